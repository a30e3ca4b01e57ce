"""The parameter definitions as a node's ROS parameters."""

from __future__ import annotations

import contextlib
import fnmatch
import itertools
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor

from kf_fusion import parameters
from kf_fusion.errors import ParameterError
from kf_fusion.io import parameter_file
from kf_fusion.sources.source import Parameter

_GROUPS = {name.partition(".")[0] for name in parameters.DEFINITIONS}
_OF_INPUTS = {"role", *(name.partition(".")[2] for name in parameters.DEFINITIONS if "." in name)}


def parameter_files(arguments: Sequence[str]) -> list[Path]:
    """Return the files that the command line, and then a node's own arguments, name."""
    pairs = itertools.pairwise([*sys.argv, *arguments])
    return [Path(path) for flag, path in pairs if flag == "--params-file"]


class Declarations:
    """A node's parameters. Which there are depends on `extra_inputs` and on each one's role.

    Their types are checked later, so that a bad value cannot kill the node.
    """

    def __init__(self, node: Any) -> None:
        self._node = node
        self.known: dict[str, Parameter] = {}
        self._claimed: set[str] = set()  # every name that has ever been known
        self._early: set[str] = set()  # set before the input that they belong to was named
        self.busy = False  # declaring sets a value too, which is not to be checked yet
        self._declare(parameters.DEFINITIONS.values())
        self.follow_extras()

    def _declare(self, definitions: Iterable[Parameter]) -> None:
        self.busy = True
        try:
            for p in definitions:
                text = f"{p.effect} [{p.unit}]" if p.unit else p.effect
                descriptor = ParameterDescriptor(description=text, dynamic_typing=True)
                if not self._node.has_parameter(p.name):
                    self._node.declare_parameter(p.name, p.default, descriptor)
        finally:
            self.busy = False

    def _value(self, name: str) -> Any:
        node = self._node
        value = node.get_parameter(name).value if node.has_parameter(name) else None
        return parameter_file.from_ros(name, value)

    def _wanted(self) -> dict[str, Parameter]:
        """Return the definitions, as far as the values allow. `read` says what is wrong."""
        wanted = dict(parameters.DEFINITIONS)
        with contextlib.suppress(ParameterError):
            for name in parameters.check("extra_inputs", self._value("extra_inputs")) or ():
                role = f"{name}.role"
                wanted[role] = parameters.definitions({"extra_inputs": name, role: "gnss"})[role]
                self._declare([wanted[role]])
                with contextlib.suppress(ParameterError):
                    wanted |= parameters.definitions(
                        {"extra_inputs": name, role: self._value(role)}
                    )
        return wanted

    def follow_extras(self) -> None:
        """Declare the parameters that the extra inputs now have, and undeclare the others."""
        wanted = self._wanted()
        for name, former in self.known.items():
            has_new_default = wanted.get(name) != former and self._value(name) == former.default
            if (name not in wanted or has_new_default) and self._node.has_parameter(name):
                self._node.undeclare_parameter(name)
        self._declare(p for name, p in wanted.items() if self.known.get(name) != p)
        self.known = wanted
        self._claimed |= wanted.keys()
        self._early -= wanted.keys()

    def admit(self, names: Iterable[str]) -> None:
        """Declare those that could be an extra input's, since a dump is loaded in any order."""
        for name in names:
            group, _, rest = name.partition(".")
            if rest in _OF_INPUTS and group not in _GROUPS and not self._node.has_parameter(name):
                self._declare([Parameter(name, str, None, "", "Belongs to an extra input.")])
                self._early.add(name)

    def ours(self, changes: Iterable[Any]) -> dict[str, Any]:
        """Return the values of those among some ROS parameters that are ours."""
        return {
            change.name: parameter_file.from_ros(change.name, change.value, self.known)
            for change in changes
            if change.name in self.known
        }

    def read(self, files: Sequence[Path]) -> dict[str, Any]:
        """Return every value, or raise `ParameterError` for a bad one or an unknown name."""
        node = self._node
        # rclpy has no public way to list the overrides that no declaration has claimed.
        unknown = {
            name: None
            for name in node._parameter_overrides
            if not (node.has_parameter(name) or parameter_file.belongs_to_ros(name))
            if name not in self._claimed
        }
        for path in files:
            if foreign := [n for n in parameter_file.foreign_parameters(path) if n in unknown]:
                node.get_logger().warning(parameter_file.foreign_warning(path, foreign))
                unknown = {name: None for name in unknown if name not in foreign}
        if self._early:
            names = ", ".join(sorted(self._early))
            node.get_logger().warning(f"no input in extra_inputs has {names}, so they are ignored")
        declared = filter(node.has_parameter, self.known)  # unsetting one undeclares it
        return parameters.resolve(unknown | self.ours(map(node.get_parameter, declared)))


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
