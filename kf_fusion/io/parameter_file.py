"""Parameter files, as ROS 2 writes them and as people save them."""

from __future__ import annotations

import contextlib
import difflib
import itertools
import logging
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from kf_fusion import parameters
from kf_fusion.errors import InputError, ParameterError
from kf_fusion.interface import FILTERS
from kf_fusion.io.text import decode
from kf_fusion.sources.source import Parameter

MAX_BYTES = 256 * 1024
MAX_DEPTH = 16
MAX_ENTRIES = 20_000  # with aliases expanded
_MARKER = "ros__parameters"
_BOND_SWITCH = "bond_disable_heartbeat_timeout"  # bondpy declares it on the node
_UNSET = ("null", "None")  # what ROS's parser and `ros2 param load` make of a dumped null
_MERGE = "tag:yaml.org,2002:merge"
_THEIR_INPUT = re.compile(r"(odom|pose|twist|imu)\d+_config|magnetic_declination_radians")

Definitions = Mapping[str, Parameter]
Block = dict[str, yaml.Node]  # by dotted name


class _LineError(Exception):
    def __init__(self, line: int, reason: object) -> None:
        super().__init__(f"line {line + 1}: {reason}")


def _compose(text: str) -> yaml.Node | None:
    depth = 0
    try:
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(
                event, yaml.CollectionEndEvent
            )
            if depth > MAX_DEPTH:
                raise _LineError(
                    getattr(event.start_mark, "line", 0), f"nested more than {MAX_DEPTH} deep"
                )
        return yaml.compose(text, yaml.SafeLoader)  # type: ignore[no-any-return]
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        hint = "; indent with spaces, not tabs" if "\\t" in str(error.problem) else ""
        raise _LineError(mark.line if mark else 0, f"{error.problem}{hint}") from None
    except yaml.reader.ReaderError as error:
        raise _LineError(text.count("\n", 0, error.position), "this is not a text file") from None


def _leaves(
    node: yaml.Node, path: tuple[str, ...], depth: int, visits: Iterator[int]
) -> Iterator[tuple[tuple[str, ...], yaml.Node, bool]]:
    """Yield each value's path and node, and whether a merge key brought it."""
    if depth > MAX_DEPTH or next(visits) > MAX_ENTRIES:
        raise _LineError(
            node.start_mark.line,
            f"aliases expand beyond {MAX_ENTRIES} entries or {MAX_DEPTH} levels",
        )
    if not isinstance(node, yaml.MappingNode):
        yield path, node, False
        return
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode):
            raise _LineError(key.start_mark.line, "a name must be text")
        if key.tag == _MERGE:
            for merged in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                yield from ((p, n, True) for p, n, _ in _leaves(merged, path, depth + 1, visits))
        else:
            yield from _leaves(value, (*path, key.value), depth + 1, visits)


def _blocks(text: str) -> dict[str, Block]:
    """Return the parameters under each node name; those under none count as `/**`."""
    root = _compose(text)
    if not isinstance(root, yaml.MappingNode):
        raise _LineError(root.start_mark.line if root else 0, "expected `name: value` lines")
    leaves = list(_leaves(root, (), 0, itertools.count()))
    blocks: dict[str, Block] = {}
    for path, node, merged in sorted(leaves, key=lambda leaf: leaf[2]):
        split = path.index(_MARKER) if _MARKER in path else -1
        owner = "/" + ("/".join(part.strip("/") for part in path[: max(split, 0)]) or "**")
        name, block = ".".join(path[split + 1 :]), blocks.setdefault(owner, {})
        if name in block and not merged:
            raise _LineError(node.start_mark.line, f"{name} is set twice")
        if name:
            block.setdefault(name, node)
        elif node.value:
            raise _LineError(node.start_mark.line, f"{_MARKER} needs `name: value` lines under it")
    return blocks


def _scalar(node: yaml.Node) -> Any:
    if not isinstance(node, yaml.ScalarNode):
        raise _LineError(node.start_mark.line, "a list may hold only numbers or names")
    if "\ufffd" in node.value:
        raise _LineError(node.start_mark.line, "the text is not UTF-8; save the file as UTF-8")
    if node.tag.endswith((":int", ":float")):
        try:
            return float(node.value)  # so that 010 is ten, and 1:30 is no number
        except ValueError:
            return node.value
    if node.tag.endswith(":bool"):
        return node.value.lower() in ("true", "yes", "on")
    return None if node.tag.endswith(":null") else node.value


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
    if _MARKER not in text:  # a bare list of parameters, which no other node can read
        return []
    names: dict[bool, set[str]] = {True: set(), False: set()}
    for owner, block in _blocks(text).items():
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
    value = _raw(node)
    try:
        return parameters.check(name, from_ros(name, value, known), known)
    except ParameterError as error:
        raise _LineError(node.start_mark.line, error) from None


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
        raise _LineError(
            line, f"there are blocks for {', '.join(owners)}; keep one, or name one /{node}"
        )
    return shared + [named[owner] for owner in owners]


def _read(path: Path) -> str:
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise InputError(
            f"{path} is larger than the {MAX_BYTES // 1024} KiB that a parameter file may be"
        )
    return decode(data)  # a legacy code page is harmless in a comment, and reported in a value


def _declares(name: str) -> bool:
    return name == "extra_inputs" or name.endswith(".role")


def _raw(node: yaml.Node) -> Any:
    return list(map(_scalar, node.value)) if isinstance(node, yaml.SequenceNode) else _scalar(node)


@contextlib.contextmanager
def _naming(path: str | Path) -> Iterator[None]:
    try:
        yield
    except _LineError as error:
        raise InputError(f"{path}, {error}") from None


def _assignment(text: str) -> tuple[str, yaml.Node]:
    name, separator, value = text.partition(":=")
    if not separator:
        raise InputError(f"-p takes NAME:=VALUE, not {text!r}")
    empty = yaml.ScalarNode("tag:yaml.org,2002:null", "", yaml.Mark("", 0, 0, 0, None, 0))
    return name, _compose(value) or empty


def _load(path: str | Path, node_name: str, known: Definitions) -> dict[str, Any]:
    with _naming(path):
        text = _read(Path(path))
        chosen = _select(_blocks(text), node_name)
        foreign = [name for name in _foreign(text) if name not in known]
        if foreign:
            logging.getLogger("kf_fusion").warning(foreign_warning(path, foreign))
        return {
            n: _value(n, v, known)
            for block in chosen
            for n, v in block.items()
            if not (belongs_to_ros(n) or n in foreign)
        }


def _blocks_for(path: str | Path, node_name: str) -> list[Block]:
    """Return the blocks that apply to a node, unless the file is robot_localization's."""
    blocks = _blocks(_read(Path(path)))
    theirs = any(_THEIR_INPUT.fullmatch(name) for block in blocks.values() for name in block)
    ours = [b for owner, b in blocks.items() if _is_ours(b) or owner.endswith(f"/{node_name}")]
    if theirs and all(any(map(_THEIR_INPUT.fullmatch, block)) for block in ours):
        raise InputError(
            f"{path} holds robot_localization's parameters; convert it with "
            f"`kf_fusion migrate {path} --output params.yaml`"
        )
    return _select(blocks, node_name)


def read_nodes(path: Path) -> dict[str, dict[str, Any]]:
    """Return the unchecked values that a file has under each node name, whoever's they are."""
    with _naming(path):
        blocks = _blocks(_read(path))
        return {owner: {n: _raw(v) for n, v in block.items()} for owner, block in blocks.items()}


def gather(
    paths: Sequence[str | Path], assignments: Sequence[str], filter_name: str
) -> dict[str, Any]:
    """Return the checked values that some files, and then some NAME:=VALUE, set for a filter.

    An extra input may be declared in one of them and set up in another.
    """
    declared: dict[str, Any] = {}
    values: dict[str, Any] = {}
    node_name = f"{filter_name}_node"
    for path in paths:
        with _naming(path):
            for block in _blocks_for(path, node_name):
                declared |= {n: _raw(v) for n, v in block.items() if _declares(n)}
    try:
        given = dict(map(_assignment, assignments))
        declared |= {n: _raw(v) for n, v in given.items() if _declares(n)}
        known = parameters.definitions({n: from_ros(n, v) for n, v in declared.items()})
        for path in paths:
            values |= _load(path, node_name, known)
        return values | {
            n: _value(n, v, known) for n, v in given.items() if not parameters.is_ros_own(n)
        }
    except _LineError as error:
        raise InputError(str(error).partition(": ")[2]) from None


def load_parameters(path: str | Path, filter: str = "eskf") -> dict[str, Any]:  # noqa: A002
    """Return the checked values that a file sets for a filter, by dotted name.

    The blocks used are `/**`, and then that of the filter's node, or else the only one with our
    parameters in it. Raises `InputError`, which names the line.
    """
    return gather([path], [], filter)


def _readable_blocks(path: Path) -> dict[str, Block]:
    try:
        return _blocks(_read(path))
    except (_LineError, InputError, OSError):
        return {}


def owners_of_our_parameters(path: Path) -> list[str]:
    """Return the node names under which a file has our parameters; none if it is unreadable."""
    return [owner for owner, block in _readable_blocks(path).items() if _is_ours(block)]


def foreign_parameters(path: Path) -> list[str]:
    """Return the parameters of other nodes in a file's `/**` block; none if it is unreadable."""
    return _foreign(_read(path)) if _readable_blocks(path) else []


def is_for_other_nodes(path: Path) -> bool:
    """Tell whether a file has parameters, as Nav2's does, but no block for any of our nodes."""
    blocks, nodes = _readable_blocks(path), tuple(f"/{name}_node" for name in FILTERS)
    return bool(blocks) and not any(
        owner.endswith(nodes) or (_is_wildcard(owner) and any(map(_is_near_ours, block)))
        for owner, block in blocks.items()
    )


def format_parameters(values: Mapping[str, Any], comment: str) -> str:
    """Return a file that nodes and `replay` load as it is."""
    body = yaml.safe_dump(
        {"/**": {_MARKER: dict(values)}}, default_flow_style=False, sort_keys=False
    )
    return "".join(f"# {line}\n" for line in comment.splitlines()) + body
