"""Parameter files, as ROS 2 writes them and as people save them."""

from __future__ import annotations

import contextlib
import difflib
import logging
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from kf_fusion import parameters
from kf_fusion.errors import InputError, ParameterError
from kf_fusion.interface import FILTERS
from kf_fusion.io import rcl_yaml
from kf_fusion.io.parameter_blocks import (
    Block,
    LineError,
    blocks_in,
    compose,
    naming,
    raw,
    read,
    read_bytes,
)
from kf_fusion.io.rcl_yaml import MARKER
from kf_fusion.sources.source import Parameter

_BOND_SWITCH = "bond_disable_heartbeat_timeout"  # bondpy declares it on the node
_UNSET = ("null", "None")  # what ROS's parser and `ros2 param load` make of a dumped null
_LOG = logging.getLogger("kf_fusion")
_THEIR_INPUT = re.compile(r"(odom|pose|twist|imu)\d+_config|magnetic_declination_radians")

Definitions = Mapping[str, Parameter]


def from_ros(name: str, value: Any, known: Definitions = parameters.DEFINITIONS) -> Any:
    """Return the value that was meant, where ROS's tools have turned it into text."""
    definition = known.get(name)
    if definition is None or not isinstance(value, str):
        return value
    if definition.default is None and value in _UNSET:
        return None
    if definition.kind is list and value.startswith("["):  # it held a number such as 1e-05
        return value.strip("[]").split(",")
    return value


def belongs_to_ros(name: str) -> bool:
    """Tell whether ROS or a library declares a parameter, so that a node's dump holds it."""
    return parameters.is_ros_own(name) or name.lstrip("/") == _BOND_SWITCH


def _shortened(name: str) -> set[str]:
    """Return a name and all that lack one letter of it. Names one slip apart share one."""
    name = name.lower().replace(".", "_")
    return {name, *(name[:i] + name[i + 1 :] for i in range(len(name)) if len(name) > 3)}


def _is_near_ours(name: str) -> bool:
    """Tell whether a name is ours, or was meant to be. `odom_frame_id` and `imu_frame` are not."""
    group, slips = name.rpartition(".")[0], _shortened(name[:100])
    for ours in parameters.DEFINITIONS:
        likeness = 0.75 if group and ours.startswith(f"{group}.") else 0.88
        if slips & _shortened(ours) or difflib.get_close_matches(name, [ours], cutoff=likeness):
            return True
    return False


def _is_extra(name: str, names: Collection[str]) -> bool:
    """Tell whether a name belongs to an extra input, which has a role among these names."""
    return f"{name.partition('.')[0]}.role" in names


def _foreign(text: str) -> list[str]:
    """Return the names that only a block shared by all nodes has, and that are unlike ours."""
    if MARKER not in text:  # a bare list of parameters, which no other node can read
        return []
    names: dict[bool, set[str]] = {True: set(), False: set()}
    for owner, block in blocks_in(text).items():
        names[_is_wildcard(owner)].update(block if _is_wildcard(owner) or _is_ours(block) else ())
    shared = names[True] - names[False]
    return sorted(
        name
        for name in shared
        if not (belongs_to_ros(name) or _is_near_ours(name) or _is_extra(name, shared))
    )


def foreign_warning(path: object, names: list[str]) -> str:
    return f"{path} has {', '.join(names)} under /**; they are taken to be for other nodes"


def _value(name: str, node: yaml.Node, known: Definitions) -> Any:
    value = raw(node)
    try:
        return parameters.check(name, from_ros(name, value, known), known)
    except ParameterError as error:
        raise LineError(node.start_mark.line, error) from None


def _is_wildcard(owner: str) -> bool:
    return owner.rsplit("/", 1)[-1] in ("*", "**")


def _is_ours(block: Block) -> bool:
    names = [name for name in block if not belongs_to_ros(name)]
    return 2 * sum(
        name in parameters.DEFINITIONS or _is_extra(name, block) for name in names
    ) > len(names)


def _select(blocks: dict[str, Block], node: str) -> list[Block]:
    shared = [block for owner, block in blocks.items() if _is_wildcard(owner)]
    named = {owner: block for owner, block in blocks.items() if not _is_wildcard(owner)}
    owners = [owner for owner in named if owner.endswith(f"/{node}")]
    owners = (
        owners
        or [owner for owner in named if _is_ours(named[owner])]
        or ([] if shared else list(named))
    )
    if len(owners) > 1:
        line = min((value.start_mark.line for value in named[owners[1]].values()), default=0)
        raise LineError(
            line, f"there are blocks for {', '.join(owners)}; keep one, or name one /{node}"
        )
    return shared + [named[owner] for owner in owners]


def _declares(name: str) -> bool:
    return name == "extra_inputs" or name.endswith(".role")


def _assignment(text: str) -> tuple[str, yaml.Node]:
    name, separator, value = text.partition(":=")
    if not separator:
        raise InputError(f"-p takes NAME:=VALUE, not {text!r}")
    empty = yaml.ScalarNode("tag:yaml.org,2002:null", "", yaml.Mark("", 0, 0, 0, None, 0))
    return name, compose(value) or empty


def _load(path: str | Path, node_name: str, known: Definitions) -> dict[str, Any]:
    with naming(path):
        text = read(Path(path))
        chosen = _select(blocks_in(text), node_name)
        foreign = [name for name in _foreign(text) if name not in known]
        if foreign:
            _LOG.warning(foreign_warning(path, foreign))
        return {
            n: _value(n, v, known)
            for block in chosen
            for n, v in block.items()
            if not (belongs_to_ros(n) or n in foreign)
        }


def _blocks_for(path: str | Path, node_name: str) -> list[Block]:
    """Return the blocks that apply to a node, unless the file is robot_localization's."""
    blocks = blocks_in(read(Path(path)))
    theirs = any(_THEIR_INPUT.fullmatch(name) for block in blocks.values() for name in block)
    ours = [b for owner, b in blocks.items() if _is_ours(b) or owner.endswith(f"/{node_name}")]
    if theirs and all(any(map(_THEIR_INPUT.fullmatch, block)) for block in ours):
        raise InputError(
            f"{path} holds robot_localization's parameters; convert it with "
            f"`kf_fusion migrate {path} --output params.yaml`"
        )
    return _select(blocks, node_name)


def _misread(block: Block, known: Definitions) -> Iterator[rcl_yaml.Objection]:
    """Yield the values that a node would refuse or take for others, as rcl reads them."""
    for name, node in block.items():
        theirs = rcl_yaml.value_of(node)
        if name in known:
            with contextlib.suppress(ParameterError):
                taken = parameters.check(name, from_ros(name, theirs, known), known)
                if (taken or None) == (_value(name, node, known) or None):
                    continue
        elif name != "use_sim_time" or isinstance(theirs, bool):
            continue
        yield node.start_mark.line, f"ROS reads {name} as {theirs!r:.60}"


def _warn_of_nodes(path: str | Path, node_name: str, known: Definitions) -> None:
    """Say why a node would not take a file that the commands have taken."""
    found = list(rcl_yaml.objections(read_bytes(Path(path))))
    outcome = "a node will not start with this file" if found else "a node will not take that value"
    found = found or [o for block in _blocks_for(path, node_name) for o in _misread(block, known)]
    if found:
        line, reason = found[0]
        more = f" (and {len(found) - 1} more)" if len(found) > 1 else ""
        text = "".join(c if c.isprintable() else "?" for c in reason)
        _LOG.warning(f"{path}, line {line + 1}: {outcome}: {text}{more}")


def gather(
    paths: Sequence[str | Path],
    assignments: Sequence[str],
    filter_name: str,
    for_nodes: bool = True,
    beneath: Mapping[str, Any] = {},
) -> dict[str, Any]:
    """Return the checked values that some files, and then some NAME:=VALUE, set for a filter.

    An extra input may be declared in one of them and set up in another, or be declared by the
    values `beneath` them all. With `for_nodes`, a file that a node would not take is warned of.
    """
    declared = {name: value for name, value in beneath.items() if _declares(name)}
    values: dict[str, Any] = {}
    node_name = f"{filter_name}_node"
    for path in paths:
        with naming(path):
            for block in _blocks_for(path, node_name):
                declared |= {n: raw(v) for n, v in block.items() if _declares(n)}
    try:
        given = dict(map(_assignment, assignments))
        declared |= {n: raw(v) for n, v in given.items() if _declares(n)}
        known = parameters.definitions({n: from_ros(n, v) for n, v in declared.items()})
        for path in paths:
            values |= _load(path, node_name, known)
            if for_nodes:
                _warn_of_nodes(path, node_name, known)
        return values | {
            n: _value(n, v, known) for n, v in given.items() if not parameters.is_ros_own(n)
        }
    except LineError as error:
        raise InputError(str(error).partition(": ")[2]) from None


def load_parameters(path: str | Path, filter: str = "eskf") -> dict[str, Any]:  # noqa: A002
    """Return the checked values that a file sets for a filter, by dotted name.

    The blocks used are `/**`, and then that of the filter's node, or else the only one with our
    parameters in it. Raises `InputError`, which names the line.
    """
    return gather([path], [], filter, for_nodes=False)


def _readable_blocks(path: Path) -> dict[str, Block]:
    try:
        return blocks_in(read(path))
    except (LineError, InputError, OSError):
        return {}


def owners_of_our_parameters(path: Path) -> list[str]:
    """Return the node names under which a file has our parameters; none if it is unreadable."""
    return [owner for owner, block in _readable_blocks(path).items() if _is_ours(block)]


def foreign_parameters(path: Path) -> list[str]:
    """Return the parameters of other nodes in a file's `/**` block; none if it is unreadable."""
    return _foreign(read(path)) if _readable_blocks(path) else []


def file_switch(path: str | Path, node_name: str, switch: str) -> dict[str, bool]:
    """Return a boolean parameter that a file sets for a node, if it is readable and sets it."""
    return {
        name: rcl_yaml.value_of(node) is True
        for owner, block in _readable_blocks(Path(path)).items()
        for name, node in block.items()
        if name == switch and (_is_wildcard(owner) or owner.endswith(f"/{node_name}"))
    }


def is_for_other_nodes(path: Path) -> bool:
    """Tell whether a file has parameters, as Nav2's does, but no block for any of our nodes."""
    blocks, nodes = _readable_blocks(path), tuple(f"/{name}_node" for name in FILTERS)
    return bool(blocks) and not any(
        owner.endswith(nodes) or (_is_wildcard(owner) and any(map(_is_near_ours, block)))
        for owner, block in blocks.items()
    )


def format_parameters(values: Mapping[str, Any], comment: str) -> str:
    """Return a file that nodes and `replay` load as it is."""
    return "".join(f"# {line}\n" for line in comment.splitlines()) + rcl_yaml.dump(values)
