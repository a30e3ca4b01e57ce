"""`make docs`: rewrite the tables that come from the code, below the marker in each page."""

from __future__ import annotations

import dataclasses
import json
import re
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path

from kf_fusion.fusion import messages, status
from kf_fusion.io import state_file
from kf_fusion.parameters import DEFINITIONS, Parameter, of_input
from kf_fusion.sources.registry import SENSORS, Role

DOCS = Path(__file__).resolve().parents[1] / "docs"
MARKER = "<!-- `make docs` writes the rest of this page. -->\n"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def _allowed(p: Parameter) -> str:
    if p.choices:
        return "some of " * (p.kind is tuple) + ", ".join(f"`{choice}`" for choice in p.choices)
    if p.kind is tuple:
        return "a list of names"
    if p.kind in (bool, str):
        return "true, false" if p.kind is bool else "text"
    span = f"{p.low:g} to {p.high:g}"
    return f"{' or '.join(map(str, p.lengths))} numbers, {span}" if p.lengths else span


def _definitions(definitions: Iterable[Parameter]) -> str:
    def row(p: Parameter) -> Sequence[str]:
        default = "unset" if p.default is None else f"`{json.dumps(p.default)}`".replace('"', "")
        default = "see above" if p.name == "NAME.topic" else default
        return f"`{p.name}`", default, p.unit, _allowed(p), "yes" if p.live else "", p.effect

    return _table(("Name", "Default", "Unit", "Allowed", "Live", "Effect"), map(row, definitions))


def parameters() -> str:
    labels = [role.label for role in SENSORS]
    shared = list(of_input("NAME", dataclasses.replace(Role.IMU.source, parameters=())))
    repeated = {p.name.replace("NAME", label) for p in shared for label in labels}
    rest = [p for p in DEFINITIONS.values() if p.name not in repeated]
    own = [p for label in labels for p in rest if p.name.startswith(f"{label}.")]
    topics = [f"`{role.source.topic}` for `{role.label}`" for role in SENSORS if role.source.topic]
    off = ", ".join(f"`{role.label}`" for role in SENSORS if not role.source.topic)
    inputs = (
        f"`NAME` is a role or the name of an extra input. The default topics are "
        f"{', '.join(topics)}. "
        f"The roles {off} and the extra inputs have none, and are off until they are given one."
    )
    return (
        f"### The filter\n\n{_definitions(p for p in rest if p not in own)}\n"
        f"### Every input\n\n{textwrap.fill(inputs, 100)}\n\n{_definitions(shared)}\n"
        f"### Each role\n\n{_definitions(own)}"
    )


def troubleshooting() -> str:
    events = [
        (event.name.lower(), level.name.lower(), text)
        for event, (level, text) in messages.MESSAGES.items()
    ]
    tables = messages.CONDITIONS, messages.WIRING, status.TEXTS, state_file.TEXTS
    others = [(name, "warning", text) for table in tables for name, text in table.items()]
    rows = [
        (f"`{name}`", level, re.sub(r"\{(\w+)[^}]*\}", lambda match: match[1].upper(), text))
        for name, level, text in events + others
    ]
    return _table(("Name", "Level", "Cause and cure"), sorted(rows))


def pages() -> dict[Path, str]:
    """Return what each page should hold."""
    tables = {DOCS / f"{make.__name__}.md": make() for make in (parameters, troubleshooting)}
    return {
        path: f"{path.read_text(encoding='utf-8').split(MARKER)[0]}{MARKER}\n{table}"
        for path, table in tables.items()
    }


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, encoding="utf-8")
