"""The parameter definitions as a node's ROS parameters."""

from __future__ import annotations

import fnmatch
import itertools
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor

from kf_fusion import parameters
from kf_fusion.io.parameter_file import owners_of_our_parameters


def declare(node: Any) -> None:
    """Declare every parameter. Types are checked later, so that a bad one cannot kill the node."""
    for p in parameters.DEFINITIONS.values():
        text = f"{p.effect} [{p.unit}]" if p.unit else p.effect
        node.declare_parameter(
            p.name, p.default, ParameterDescriptor(description=text, dynamic_typing=True)
        )


def read(node: Any) -> dict[str, Any]:
    """Return every value, or raise `ParameterError` for a bad one or a name that is not ours."""
    # rclpy has no public way to list the overrides that no declaration has claimed.
    unknown = {name: None for name in node._parameter_overrides if not node.has_parameter(name)}
    return parameters.resolve(
        unknown | {n: node.get_parameter(n).value for n in parameters.DEFINITIONS}
    )


def misplaced_blocks(node: Any, arguments: Sequence[str]) -> Iterator[str]:
    """Yield a warning for each parameter file that has our parameters, but not for this node."""
    name = node.get_fully_qualified_name()
    for flag, path in itertools.pairwise([*sys.argv, *arguments]):
        owners = owners_of_our_parameters(Path(path)) if flag == "--params-file" else []
        patterns = [p for owner in owners for p in (owner, owner.replace("/**/", "/"))]
        if owners and not any(fnmatch.fnmatch(name, pattern) for pattern in patterns):
            yield (
                f"{path} has parameters under {', '.join(owners)}, "
                f"which {name} ignores; put them under /**"
            )
