"""A parameter file's YAML as blocks of values, each of which knows its line."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from kf_fusion.errors import InputError, PicklableError
from kf_fusion.io.rcl_yaml import MARKER, loader_for
from kf_fusion.io.text import decode

MAX_BYTES = 256 * 1024
MAX_DEPTH = 16
MAX_ENTRIES = 20_000  # with aliases expanded
_MERGE = "tag:yaml.org,2002:merge"

Block = dict[str, yaml.Node]  # by dotted name


class LineError(PicklableError):
    def __init__(self, line: int, reason: object) -> None:
        super().__init__(f"line {line + 1}: {reason}")


def compose(text: str) -> yaml.Node | None:
    depth, loader = 0, loader_for(text)
    try:
        for event in yaml.parse(text, loader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(
                event, yaml.CollectionEndEvent
            )
            if depth > MAX_DEPTH:
                raise LineError(
                    getattr(event.start_mark, "line", 0), f"nested more than {MAX_DEPTH} deep"
                )
        return yaml.compose(text, loader)  # type: ignore[no-any-return]
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        at_a_tab = mark is not None and text[mark.index :].startswith("\t")
        hint = "; indent with spaces, not tabs" if at_a_tab else ""
        raise LineError(mark.line if mark else 0, f"{error.problem}{hint}") from None
    except yaml.reader.ReaderError as error:
        raise LineError(text.count("\n", 0, error.position), "this is not a text file") from None


def _leaves(
    node: yaml.Node, path: tuple[str, ...], depth: int, visits: Iterator[int]
) -> Iterator[tuple[tuple[str, ...], yaml.Node, bool]]:
    """Yield each value's path and node, and whether a merge key brought it."""
    if depth > MAX_DEPTH or next(visits) > MAX_ENTRIES:
        raise LineError(
            node.start_mark.line,
            f"aliases expand beyond {MAX_ENTRIES} entries or {MAX_DEPTH} levels",
        )
    if not isinstance(node, yaml.MappingNode):
        yield path, node, False
        return
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode):
            raise LineError(key.start_mark.line, "a name must be text")
        if key.tag == _MERGE:
            for merged in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                yield from ((p, n, True) for p, n, _ in _leaves(merged, path, depth + 1, visits))
        else:
            yield from _leaves(value, (*path, key.value), depth + 1, visits)


def blocks_in(text: str, may_repeat: bool = False) -> dict[str, Block]:
    """Return the parameters under each node name; those under none count as `/**`.

    If a name may be repeated, its last value counts, as it does in ROS.
    """
    root = compose(text)
    if not isinstance(root, yaml.MappingNode):
        raise LineError(root.start_mark.line if root else 0, "expected `name: value` lines")
    leaves = list(_leaves(root, (), 0, itertools.count()))
    blocks: dict[str, Block] = {}
    for path, node, merged in sorted(leaves, key=lambda leaf: leaf[2]):
        split = path.index(MARKER) if MARKER in path else -1
        owner = "/" + ("/".join(part.strip("/") for part in path[: max(split, 0)]) or "**")
        name, block = ".".join(path[split + 1 :]), blocks.setdefault(owner, {})
        if name in block and not (merged or may_repeat):
            raise LineError(node.start_mark.line, f"{name} is set twice")
        if name:
            block[name] = block.get(name, node) if merged else node
        elif node.value:
            raise LineError(node.start_mark.line, f"{MARKER} needs `name: value` lines under it")
    return blocks


def _scalar(node: yaml.Node) -> Any:
    if not isinstance(node, yaml.ScalarNode):
        raise LineError(node.start_mark.line, "a list may hold only numbers or names")
    if "\ufffd" in node.value:
        raise LineError(node.start_mark.line, "the text is not UTF-8; save the file as UTF-8")
    if node.tag.endswith((":int", ":float")):
        try:
            return float(node.value)  # so that 010 is ten, and 1:30 is no number
        except ValueError:
            return node.value
    if node.tag.endswith(":bool"):
        return node.value.lower() in ("true", "yes", "on")
    return None if node.tag.endswith(":null") else node.value


def raw(node: yaml.Node) -> Any:
    return list(map(_scalar, node.value)) if isinstance(node, yaml.SequenceNode) else _scalar(node)


@contextlib.contextmanager
def naming(path: str | Path) -> Iterator[None]:
    try:
        yield
    except LineError as error:
        raise InputError(f"{path}, {error}") from None


def read_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise InputError(
            f"{path} is larger than the {MAX_BYTES // 1024} KiB that a parameter file may be"
        )
    return data


def read(path: Path) -> str:
    """Return the text. A legacy code page is harmless in a comment, and reported in a value."""
    return decode(read_bytes(path))
