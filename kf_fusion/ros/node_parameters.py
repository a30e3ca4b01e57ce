"""The parameter definitions as a node's ROS parameters."""

from __future__ import annotations

import fnmatch
import itertools
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor

from kf_fusion import parameters
from kf_fusion.io import parameter_file


def declare(node: Any) -> None:
    """Declare every parameter. Types are checked later, so that a bad one cannot kill the node."""
    for p in parameters.DEFINITIONS.values():
        text = f"{p.effect} [{p.unit}]" if p.unit else p.effect
        node.declare_parameter(
            p.name, p.default, ParameterDescriptor(description=text, dynamic_typing=True)
        )


def parameter_files(arguments: Sequence[str]) -> list[Path]:
    """Return the files that the command line, and then a node's own arguments, name."""
    pairs = itertools.pairwise([*sys.argv, *arguments])
    return [Path(path) for flag, path in pairs if flag == "--params-file"]


def ours(changes: Iterable[Any]) -> dict[str, Any]:
    """Return the values of those among some ROS parameters that are ours."""
    return {
        change.name: parameter_file.from_ros(change.name, change.value)
        for change in changes
        if change.name in parameters.DEFINITIONS
    }


def read(node: Any, files: Sequence[Path]) -> dict[str, Any]:
    """Return every value, or raise `ParameterError` for a bad one or a name that is no node's."""
    # rclpy has no public way to list the overrides that no declaration has claimed.
    unknown = {
        name: None
        for name in node._parameter_overrides
        if not (node.has_parameter(name) or parameter_file.belongs_to_ros(name))
    }
    for path in files:
        if foreign := [n for n in parameter_file.foreign_parameters(path) if n in unknown]:
            node.get_logger().warning(parameter_file.foreign_warning(path, foreign))
            unknown = {name: None for name in unknown if name not in foreign}
    declared = filter(node.has_parameter, parameters.DEFINITIONS)  # unsetting one undeclares it
    return parameters.resolve(unknown | ours(map(node.get_parameter, declared)))


def misplaced_blocks(node: Any, files: Sequence[Path]) -> Iterator[str]:
    """Yield a warning for each parameter file that has our parameters, but not for this node."""
    name = node.get_fully_qualified_name()
    for path in files:
        owners = parameter_file.owners_of_our_parameters(path)
        patterns = [p for owner in owners for p in (owner, owner.replace("/**/", "/"))]
        if owners and not any(fnmatch.fnmatch(name, pattern) for pattern in patterns):
            yield (
                f"{path} has parameters under {', '.join(owners)}, "
                f"which {name} ignores; put them under /**"
            )
