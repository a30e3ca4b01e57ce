"""`make docs`: rewrite the tables that come from the code, below the marker in each page."""

from __future__ import annotations

import dataclasses
import importlib
import json
import re
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path

from kf_fusion.faults.jump import Change, Jump, When
from kf_fusion.fusion import messages, status
from kf_fusion.inertial.error_states import ErrorState, Kind
from kf_fusion.inertial.health import Event
from kf_fusion.io import state_file
from kf_fusion.parameters import DEFINITIONS, Parameter, of_input
from kf_fusion.sources.registry import JUMPS, SENSORS, Role

DOCS = Path(__file__).resolve().parents[1] / "docs"
PACKAGE = DOCS.parent / "kf_fusion"
MARKER = "<!-- `make docs` writes the rest of this page. -->\n"
_STATES = {
    Change.POSE: "pose in map",
    Change.MOTION: "velocity, attitude",
    Change.HEADING: "velocity; heading is found anew",
    Change.SCATTER: "noise",
    Change.IMU_NOISE: "velocity, and the process noise for 2 s",
    Change.LOST: "all but the position starts again",
    Change.REVERSAL: "heading, by π",
}
# What the manual says in the place of a message that is too short to explain itself.
_EXPLANATIONS = {
    "ahead": messages.MESSAGES[Event.AHEAD][1] + ". Once the stamps agree again the message says "
    "so, and after a pause it is only a note",
    "bad_pose": "the wheels' pose does not turn as the twist in the same messages does, and the "
    "gyroscope supports the twist or the pose has no orientation, so the twist is used; mend the "
    "driver's orientation",
    "clock_jump": "the stamps jumped by SIZE s, so the filter restarted. They go back when a bag "
    "loops or a simulator resets, and forward when the samples or their logging pause, or the "
    "clock is set",
    "silent": "TOPIC has gone quiet, or has a publisher that has sent nothing yet; check the "
    "driver and its link",
    "doubted": "a [jump](equations.md#jumps) is the likeliest explanation of the inputs, and the "
    "filter allows for it; the message names the last one, its size and time, and whether it has "
    "ended. If it recurs, check the sensor, its mounting, units and ROLE.time_offset",
    "frozen": "samples that repeat the last one bit for bit, where noise or motion should have "
    "changed them, are not used until they change; restart the sensor or its driver, and have the "
    "driver publish only new readings",
    "outlier": "samples contradict the estimate and are rejected, or come while their input is "
    "doubted; if many do, check the mounting, units and ROLE.time_offset",
    "disagrees": "for over 10 s the estimate was more than 5σ from an input's positions, though "
    "they were not doubted; the message gives the distance and the time. One of the two is wrong, "
    "so check the sensor and the covariance that it reports, its mounting and ROLE.time_offset",
    "late_stamps": "motion shows the stamps to be SIZE s later, or earlier, than ROLE.time_offset "
    "allows for, and the filter makes up for it",
    "slip": "the speed was SIZE m/s off what the other inputs show, as when wheels slip or a "
    "sensor loses its lock, so it was doubted meanwhile; if it recurs, check the mounting "
    "and scale",
}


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
        (event.name.lower(), level.name.lower(), _EXPLANATIONS.get(event.name.lower(), text))
        for event, (level, text) in messages.MESSAGES.items()
    ]
    tables = messages.CONDITIONS, messages.WIRING, status.TEXTS, state_file.TEXTS
    others = [
        (name, "warning", _EXPLANATIONS.get(name, text))
        for table in tables
        for name, text in table.items()
    ]
    rows = [
        (f"`{name}`", level, re.sub(r"\{(\w+)[^}]*\}", lambda match: match[1].upper(), text))
        for name, level, text in events + others
    ]
    return _table(("Name", "Level", "Cause and cure"), sorted(rows))


def _error_states() -> str:
    def row(file: str, state: ErrorState) -> Sequence[str]:
        walk = f"walks by {state.walk:g}" if state.walk else "constant"
        process = f"Gauss-Markov, {state.time_constant:g} s" if state.time_constant else walk
        clone, learnt = state.clone_of >= 0, state.name.endswith("is learnt")
        return (
            state.name + f" ({state.size})" * (state.size > 1),
            "" if clone or learnt else f"{state.stddev:g}" + ", dormant" * (state.mimicked > 0),
            "clone" + f", {walk}" * (state.walk > 0) if clone else process,
            "" if state.kind == Kind.OTHER else state.kind.name.lower(),
            f"`{file}`",
        )

    rows = []
    for path in sorted(PACKAGE.rglob("*.py")):
        file = path.relative_to(PACKAGE)
        module = ".".join(("kf_fusion", *file.with_suffix("").parts)).removesuffix(".__init__")
        for name in re.findall(r"^(\w+) = ErrorState\(", path.read_text(encoding="utf-8"), re.M):
            rows.append(row(file.as_posix(), getattr(importlib.import_module(module), name)))
    return _table(("State", "Prior σ", "Process", "Kind", "File"), rows)


def equations() -> str:
    def row(role: Role, jump: Jump) -> Sequence[str]:
        notes = [jump.when.name.lower()] * (jump.when != When.ALWAYS) + ["drags"] * jump.drags
        ending = "until calm" if jump.change == Change.SCATTER else "for good"
        return (
            f"`{role.label}`",
            jump.name + f" ({', '.join(notes)})" * bool(notes),
            _STATES.get(jump.change, jump.change.name.lower().replace("_", " ")),
            f"{jump.rate:g}" if jump.rate else "",
            f"{jump.least:g}–{jump.greatest:g}".replace("e+0", "e") if jump.greatest else "",
            f"{jump.lasts:g} s" if jump.lasts else ending,
        )

    header = "Source", "Name", "What jumps", "Rate, 1/s", "Size", "How long"
    jumps = _table(header, (row(role, jump) for role, jump in JUMPS))
    return f"### Error states\n\n{_error_states()}\n### Jumps\n\n{jumps}"


def pages() -> dict[Path, str]:
    """Return what each page should hold."""
    tables = {
        DOCS / f"{make.__name__}.md": make() for make in (equations, parameters, troubleshooting)
    }
    return {
        path: f"{path.read_text(encoding='utf-8').split(MARKER)[0]}{MARKER}\n{table}"
        for path, table in tables.items()
    }


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, encoding="utf-8")
