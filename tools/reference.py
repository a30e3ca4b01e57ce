"""`make docs`: rewrite the tables that come from the code, below the marker in each page."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from kf_fusion.fusion import messages
from kf_fusion.parameters import DEFINITIONS, Parameter

DOCS = Path(__file__).resolve().parents[1] / "docs"
MARKER = "<!-- `make docs` writes the rest of this page. -->\n"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def _allowed(p: Parameter) -> str:
    if p.choices:
        return ", ".join(f"`{choice}`" for choice in p.choices)
    if p.kind in (bool, str):
        return "true, false" if p.kind is bool else "text"
    span = f"{p.low:g} to {p.high:g}"
    return f"{' or '.join(map(str, p.lengths))} numbers, {span}" if p.lengths else span


def parameters() -> str:
    def row(p: Parameter) -> Sequence[str]:
        default = "unset" if p.default is None else f"`{json.dumps(p.default)}`".replace('"', "")
        return f"`{p.name}`", default, p.unit, _allowed(p), "yes" if p.live else "", p.effect

    return _table(
        ("Name", "Default", "Unit", "Allowed", "Live", "Effect"), map(row, DEFINITIONS.values())
    )


def troubleshooting() -> str:
    events = [
        (event.name.lower(), level.name.lower(), text)
        for event, (level, text) in messages.MESSAGES.items()
    ]
    others = [
        (name, "warning", text) for name, text in (messages.CONDITIONS | messages.WIRING).items()
    ]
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
