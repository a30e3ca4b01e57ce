"""One self-contained page about one or more runs over a bag."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np

from kf_fusion import __version__
from kf_fusion.analysis import plots
from kf_fusion.analysis import trace as columns
from kf_fusion.analysis.trace import Trace
from kf_fusion.analysis.verdict import Grade, Verdict
from kf_fusion.fusion import status
from kf_fusion.fusion.messages import Problem
from kf_fusion.parameters import definitions

_LONGEST_TEXT = 600  # characters; names in a bag may be any length
_FAR_LARGER = 5.0
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: #fff; overflow-wrap: anywhere; }
img { width: 100%; } h2 { margin: 2rem 0 .3rem; } p { margin: .3rem 0; }
table { border-collapse: collapse; width: 100%; }
th, td { text-align: left; vertical-align: top; padding: .3rem .7rem;
         border-bottom: 1px solid #ddd; }
th { white-space: nowrap; }
.verdict { padding: .8rem 1rem; border-left: .4rem solid; margin: .8rem 0; }
.verdict b { font-size: 1.15rem; } ul { margin: .3rem 0; } ul:empty { display: none; }
.note { border-color: #009e73; background: #eaf7f2; }
.warning { border-color: #e69f00; background: #fdf5e4; }
.error { border-color: #d5202a; background: #fbeaea; }
"""
_CLASSES = dict(zip(Grade, ("note", "warning", "error", "error"), strict=True))


class Account(NamedTuple):
    """One filter's run, and what was made of it."""

    trace: Trace
    findings: Sequence[Problem]
    verdict: Verdict
    unused: Sequence[str]


def _text(value: object) -> str:
    return escape(str(value)[:_LONGEST_TEXT])


def _cell(value: object) -> str:
    return f"<td>{'<br>'.join(map(_text, value)) if isinstance(value, list) else _text(value)}</td>"


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    head = "".join(f"<th>{_text(cell)}</th>" for cell in header)
    body = "".join(
        f"<tr><th>{_text(first)}</th>{''.join(_cell(cell) for cell in rest)}</tr>"
        for first, *rest in rows
    )
    return f"<table><tr>{head}</tr>{body}</table>"


def _claim(trace: Trace, name: str, column: int, factor: float, unit: str) -> str:
    """Give the typical σ, and the largest once the start is over, if that is far larger."""
    stddevs = trace.states.rows[:, column + columns.STDDEV] * factor
    typical, worst = np.median(stddevs), stddevs[len(stddevs) // 4 :].max()
    at_worst = f" (at worst {worst:.3g}{unit})" if worst > _FAR_LARGER * typical else ""
    return f"{name} to about {typical:.2g}{unit}{at_worst}"


def _in_words(trace: Trace) -> str:
    known = status.observable(trace.core)
    position = _claim(trace, "position", columns.POSITION.start, 1.0, " m")
    heading = _claim(trace, "heading", columns.ANGLES.stop - 1, np.degrees(1), "°")
    tilt = _claim(trace, "tilt", columns.ANGLES.start, np.degrees(1), "°")
    claims = [text for text, name in ((position, "position"), (heading, "heading")) if known[name]]
    words = f"By its own account (1σ), {trace.core.name} knows {', '.join([*claims, tilt])}."
    if lacking := [name for name in ("position", "heading") if not known[name]]:
        words += f" Nothing measured its {' or '.join(lacking)}."
    return words


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{_text(item)}</li>' for item in dict.fromkeys(items))}</ul>"


def _verdict(account: Account, named: bool) -> str:
    trace, verdict = account.trace, account.verdict
    headline = f"{trace.core.name}: " * named + verdict.headline
    # Its own figures mean nothing once the run is known to be poor.
    words = [_in_words(trace)] if verdict.grade < Grade.POOR else []
    if trace.errors and (figures := trace.errors.figures()):
        measured = ", ".join(f"{name} {figure}" for name, figure in figures.items())
        words.insert(0, f"The RMS errors against the reference are: {measured}.")
    if trace.errors and trace.errors.remark:
        words.append(f"{trace.errors.remark[0].upper()}{trace.errors.remark[1:]}.")
    told = {f"see {p.role}: {p.name}": str(p) for p in account.findings}
    reasons = _list(told.get(reason, reason) for reason in verdict.reasons)
    text = f"<p><b>{_text(headline)}</b></p>{reasons}{''.join(f'<p>{_text(w)}</p>' for w in words)}"
    return f'<div class="verdict {_CLASSES[verdict.grade]}">{text}</div>'


def _facts(trace: Trace) -> dict[str, object]:
    figures = trace.errors.figures() if trace.errors else {}
    facts: dict[str, object] = {
        f"RMS {name}": f"{figure}" + f", where σ is {figure.stddev:.2g}" * (figure.stddev >= 0)
        for name, figure in figures.items()
    }
    inputs = status.inputs(trace.core)
    for role, topic in trace.topics.items():
        rejected = "".join(f"; {count} {reason}" for reason, count in inputs[role].rejected.items())
        facts[role.label] = (
            f"{inputs[role].fused} of {inputs[role].received} used from {topic}{rejected}"
        )
    given = trace.core.parameters
    known = definitions(given)
    changed = [f"{name}: {value}" for name, value in given.items() if value != known[name].default]
    return facts | {"resets": status.resets(trace.core), "parameters": changed or "the defaults"}


def _image(title: str, figure: Any) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=100, bbox_inches="tight")
    data = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{title}" src="data:image/png;base64,{data}">'


def render(name: str, accounts: Sequence[Account], smoothed: bool) -> str:
    traces = [account.trace for account in accounts]
    verdicts = "".join(_verdict(account, len(accounts) > 1) for account in accounts)
    findings = [f"{p.severity.name.lower()}: {p}" for a in accounts for p in a.findings]
    unused = [line for account in accounts for line in account.unused]
    lists = "".join(
        f"<h2>{title}</h2>{_list(lines)}"
        for title, lines in (("Findings", findings), ("Unused topics", unused))
        if lines
    )
    about = f"{max(trace.duration for trace in traces):.1f} s, replayed by kf_fusion {__version__}"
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
        f"<h1>{_text(name)}</h1><p>{about}</p>{verdicts}"
        f"<h2>Figures</h2>{_table(header, rows)}{lists}{sections}</html>\n"
    )
