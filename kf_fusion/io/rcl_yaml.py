"""YAML as rcl reads it when a node starts, which is stricter than our own reader."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator, Mapping
from typing import Any

import yaml

MARKER = "ros__parameters"
Objection = tuple[int, str]  # a line, counted from zero, and what to do about it

_SWITCHES = {
    spelt: value
    for value, words in ((True, "y yes true on"), (False, "n no false off"))
    for word in words.split()
    for spelt in (word, word.title(), word.upper())
}
_INTEGER = re.compile(r"[-+]?(0[xX][0-9a-fA-F]+|(?P<octal>0[0-7]*)|[1-9][0-9]*)")
_FLOAT = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|\.?(inf|nan)|infinity)", re.I | re.A)
_LONGEST_INTEGER = 19  # characters; what overflows 64 bits is read as a float
_COMMENT = re.compile(r"(?<!\S)#[^\r\n]*")
_NODE_NAME = re.compile(r"(/(\*\*?|[A-Za-z_]\w*))+", re.A)


def loader_for(text: str) -> Any:
    """Return libyaml, as rcl uses, for tabs between tokens, which PyYAML's own scanner refuses.

    Any other text is left to that scanner, whose errors say more.
    """
    if "\t" in _COMMENT.sub("", text) and not yaml.reader.Reader.NON_PRINTABLE.search(text):
        return getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    return yaml.SafeLoader


def _plain(text: str) -> bool | int | float | str:
    """Return what unquoted text means to rcl, which has no null, and reads numbers as C does."""
    if len(text) <= _LONGEST_INTEGER and (match := _INTEGER.fullmatch(text)):
        return int(text, 8 if match["octal"] else 0)
    if _FLOAT.fullmatch(text):
        return float(re.sub(r"\.(?=[iInN])", "", text))
    return _SWITCHES.get(text, text)


def value_of(node: yaml.Node) -> Any:
    """Return the value that a node is given for a scalar, or for a list of scalars."""
    if isinstance(node, yaml.ScalarNode):
        return node.value if node.style in ("'", '"') else _plain(node.value)
    return [value_of(item) for item in node.value if isinstance(item, yaml.ScalarNode)] or None


def _is_blank(node: yaml.Node) -> bool:
    return isinstance(node, yaml.ScalarNode) and not node.value and node.style not in ("'", '"')


def _in_list(name: str, node: yaml.Node) -> Iterator[str]:
    scalars = [item for item in node.value if isinstance(item, yaml.ScalarNode)]
    kinds = {type(value_of(item)) for item in scalars}
    if any(isinstance(item, yaml.SequenceNode) for item in node.value[:-1]):
        yield f"{name} has a list within a list"
    elif any(map(_is_blank, scalars)):
        yield f"{name} has an empty item"
    elif kinds == {int, float}:
        floats = ", ".join(repr(float(value_of(item))) for item in scalars)
        yield f"{name} mixes integers and floats; write [{floats}]"
    elif len(kinds) > 1:
        yield f"{name} mixes types; put each item in quotes, since a bare y or n is true or false"


def _in_parameters(node: yaml.Node, name: str) -> Iterator[Objection]:
    line = node.start_mark.line
    if isinstance(node, yaml.SequenceNode):
        yield from ((line, reason) for reason in _in_list(name, node))
    elif isinstance(node, yaml.MappingNode) and (node.value or not name):
        for key, value in node.value:
            yield from _in_parameters(value, f"{name}.{key.value}".lstrip("."))
    elif _is_blank(node) or isinstance(node, yaml.MappingNode):
        yield line, f'{name or MARKER} has no value; remove it, or write "" for empty text'


def _in_nodes(node: yaml.Node, owner: str) -> Iterator[Objection]:
    for key, value in node.value:
        line = key.start_mark.line
        if key.value == MARKER and owner:
            if not _NODE_NAME.fullmatch("/" + owner.removeprefix("/")):
                yield line, f"{owner} is no node's name; use letters, digits and _, or /**"
            yield from _in_parameters(value, "")
        elif key.value != MARKER and isinstance(value, yaml.MappingNode):
            joint = "/" if owner and not owner.endswith("/") else ""
            yield from _in_nodes(value, f"{owner}{joint}{key.value}")
        else:
            yield line, f"{key.value} belongs to no node; put parameters under /** and {MARKER}"


def objections(data: bytes) -> Iterator[Objection]:
    """Yield rcl's reasons for refusing a file that our own reader has taken."""
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    if odd := re.search("[\0\x1a\ufffd]", text):
        yield text.count("\n", 0, odd.start()), "the text is not UTF-8; save the file as UTF-8"
        return
    if odd := re.search("^[^#\n]*\xa0", text, re.M):
        yield text.count("\n", 0, odd.start()), "there is a no-break space; type a plain one"
        return
    text = text.replace("\xa0", " ")
    for event in yaml.parse(text, loader_for(text)):
        if isinstance(event, yaml.AliasEvent):
            line = getattr(event.start_mark, "line", 0)
            yield line, f"*{event.anchor} is an alias; write its value out"
            return
    if root := yaml.compose(text, loader_for(text)):
        yield from _in_nodes(root, "")


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def text(self, data: str) -> yaml.Node:
        style = None if isinstance(_plain(data), str) else "'"
        return self.represent_scalar("tag:yaml.org,2002:str", data, style)

    def items(self, data: list[Any]) -> yaml.Node:
        return self.represent_list([float(item) if type(item) is int else item for item in data])


_Dumper.add_representer(str, _Dumper.text)
_Dumper.add_representer(list, _Dumper.items)


def dump(values: Mapping[str, Any]) -> str:
    """Return a block for every node, in which rcl finds these very values."""
    block = {"/**": {MARKER: dict(values)}}
    return yaml.dump(block, Dumper=_Dumper, default_flow_style=False, sort_keys=False)
