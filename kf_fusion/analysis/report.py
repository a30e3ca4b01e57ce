"""One self-contained page about one or more runs over a bag."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np

from kf_fusion.analysis import plots
from kf_fusion.analysis import trace as columns
from kf_fusion.analysis.trace import Trace
from kf_fusion.fusion import status
from kf_fusion.fusion.messages import Severity

_LONGEST_TEXT = 600  # characters; names in a bag may be any length
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: #fff; overflow-wrap: anywhere; }
img { width: 100%; } h2 { margin: 2rem 0 .3rem; } p { margin: .3rem 0; }
table { border-collapse: collapse; width: 100%; }
th, td { text-align: left; vertical-align: top; padding: .3rem .7rem;
         border-bottom: 1px solid #ddd; }
th { white-space: nowrap; }
.verdict { padding: .8rem 1rem; border-left: .4rem solid; font-size: 1.1rem; }
.note { border-color: #009e73; background: #eaf7f2; }
.warning { border-color: #e69f00; background: #fdf5e4; }
.error { border-color: #d5202a; background: #fbeaea; }
"""
_VERDICTS = {
    Severity.NOTE: "Nothing looks wrong with this run.",
    Severity.WARNING: "The filter ran, but there is something to look into.",
    Severity.ERROR: "Do not trust this result: an input is wrong.",
}


def _text(value: object) -> str:
    return escape(str(value)[:_LONGEST_TEXT])


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    head = "".join(f"<th>{_text(cell)}</th>" for cell in header)
    body = "".join(
        f"<tr><th>{_text(first)}</th>{''.join(f'<td>{_text(cell)}</td>' for cell in rest)}</tr>"
        for first, *rest in rows
    )
    return f"<table><tr>{head}</tr>{body}</table>"


def _typical_stddev(trace: Trace, column: int) -> float:
    return float(np.median(trace.states.rows[:, column + columns.STDDEV]))


def _in_words(trace: Trace) -> str:
    known = status.observable(trace.core)
    position = f"position to about {_typical_stddev(trace, columns.POSITION.start):.2g} m"
    heading = f"heading to about {np.degrees(_typical_stddev(trace, columns.ANGLES.stop - 1)):.2g}°"
    tilt = f"tilt to about {np.degrees(_typical_stddev(trace, columns.ANGLES.start)):.2g}°"
    claims = [text for text, name in ((position, "position"), (heading, "heading")) if known[name]]
    words = f"By its own account (1σ), {trace.core.name} knows {', '.join([*claims, tilt])}."
    if lacking := [name for name in ("position", "heading") if not known[name]]:
        words += f" Nothing measured its {' or '.join(lacking)}."
    return words


def _verdict(traces: Sequence[Trace], notes: Sequence[str]) -> str:
    problems = {(p.role, p.name): p for trace in traces for p in trace.engine.problems()}.values()
    worst = max([Severity.WARNING if notes else Severity.NOTE, *(p.severity for p in problems)])
    faults = [*notes, *(str(p) for p in problems if p.severity > Severity.NOTE)]
    items = "".join(f"<li>{_text(fault)}</li>" for fault in faults)
    accounts = "".join(f"<p>{_text(_in_words(trace))}</p>" for trace in traces)
    listed = f"<ul>{items}</ul>" if items else ""
    words = f"<p><b>{_VERDICTS[worst]}</b></p>{accounts}{listed}"
    return f'<div class="verdict {worst.name.lower()}">{words}</div>'


def _facts(trace: Trace) -> dict[str, object]:
    facts: dict[str, object] = {
        f"RMS {name}": f"{value:.3g}" for name, value in trace.error_figures().items()
    }
    inputs = status.inputs(trace.core)
    for role, topic in trace.topics.items():
        rejected = "".join(f"; {count} {reason}" for reason, count in inputs[role].rejected.items())
        facts[role.label] = (
            f"{inputs[role].fused} of {inputs[role].received} used from {topic}{rejected}"
        )
    return facts | {"resets": status.resets(trace.core)}


def _image(title: str, figure: Any) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=100, bbox_inches="tight")
    data = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{title}" src="data:image/png;base64,{data}">'


def render(name: str, notes: Sequence[str], traces: Sequence[Trace], smoothed: bool) -> str:
    facts = [_facts(trace) for trace in traces]
    rows = [
        [key, *(each.get(key, "") for each in facts)]
        for key in dict.fromkeys(k for each in facts for k in each)
    ]
    header = ["", *(trace.core.name + (", smoothed" if smoothed else "") for trace in traces)]
    sections = "".join(
        f"<h2>{title}</h2><p>{caption}</p>{_image(title, figure)}"
        for title, caption, figure in plots.figures(traces)
    )
    return (
        '<!DOCTYPE html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>kf_fusion: {_text(name)}</title><style>{_STYLE}</style>"
        f"<h1>{_text(name)}</h1>{_verdict(traces, notes)}"
        f"<h2>Figures</h2>{_table(header, rows)}{sections}</html>\n"
    )
