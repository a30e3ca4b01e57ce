"""One self-contained page about one or more runs over a bag."""

from __future__ import annotations

import base64
import hashlib
import itertools
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from typing import NamedTuple

import numpy as np
from plotly.offline import get_plotlyjs

from kf_fusion import __version__
from kf_fusion.analysis.comparison import DRIFT_TIME, ERROR_NAMES, percentile
from kf_fusion.analysis.scoring import Score, Scores
from kf_fusion.analysis.verdict import Grade, Verdict, pointer
from kf_fusion.fusion import status
from kf_fusion.fusion.messages import Problem, Severity
from kf_fusion.parameters import definitions
from kf_fusion.report import panels, plots
from kf_fusion.report.panels import Section
from kf_fusion.report.prose import sentences, text, with_code
from kf_fusion.report.trace import Trace

_MOST_REASONS = 3  # beside the track; the findings have the rest
_UNLINKED = ("Unused topics", "Plots", "Accelerometer bias", "Smoothness")  # so that one line fits
_CLASSES = dict(zip(Grade, ("note", "warning", "error", "error"), strict=True))
_ERRORS = (
    "The errors are against the reference. The largest leaves out a spike at the start. "
    f"Drift is the RMS error of the motion over {DRIFT_TIME} s. σ is the RMS of what the filter "
    "claims, while something measures the quantity."
)
_MOTION = (
    "These need no reference, and are of the track from above. A jump is the part of a step that "
    "its neighbours do not explain. Acceleration is taken at 10 Hz, or at the slowest estimate's "
    "rate; the robot's own is in every figure, so the smallest is the smoothest."
)
_GUIDE = (
    "Drag across a plot to zoom them all, and double-click to zoom out. Click a name to hide its "
    "line. A band is ±2σ, and is absent while nothing measures the quantity. Grey marks the times "
    "in which a source of position was not fused. Long runs are thinned, keeping their peaks."
)


class Account(NamedTuple):
    """One filter's run, and what was made of it."""

    trace: Trace
    scores: Scores
    findings: Sequence[Problem]
    verdict: Verdict
    unused: Sequence[str]


def _cell(value: object) -> str:
    return f"<td>{'<br>'.join(map(text, value)) if isinstance(value, list) else text(value)}</td>"


def _table(rows: Mapping[str, Mapping[str, object]]) -> str:
    columns = dict.fromkeys(key for row in rows.values() for key in row)
    head = "".join(f"<th>{text(name)}</th>" for name in ["", *columns])
    body = "".join(
        f"<tr><th>{text(name)}</th>{''.join(_cell(row.get(key, '')) for key in columns)}</tr>"
        for name, row in rows.items()
        if row
    )
    return body and f"<table><tr>{head}</tr>{body}</table>"


def _list(items: Iterable[str]) -> str:
    """List some pieces of HTML, each once."""
    lines = "".join(f"<li>{item}</li>" for item in dict.fromkeys(items))
    return lines and f"<ul>{lines}</ul>"


def _stddevs(account: Account) -> dict[str, float]:
    """Return the one σ of each quantity. With a reference, it is over the scored stamps."""
    errors = account.scores.ours.errors
    figures = errors.figures() if errors else {}
    scored = {name: f.stddev for name, f in figures.items() if np.isfinite(f.stddev)}
    stddevs = account.trace.stddevs() | scored
    if account.trace.core.parameters["two_d_mode"]:
        return {
            name: s for name, s in stddevs.items() if name.startswith(("horizontal", "heading"))
        }
    return stddevs


def _quantities(values: Mapping[str, str]) -> str:
    """Turn {"tilt (°)": "2"} into "tilt 2°"."""
    named = (
        (*name.rstrip(")").split(" ("), *value.partition(" ")) for name, value in values.items()
    )
    return ", ".join(
        f"{kind} {number}{' ' * (unit == 'm')}{unit}{space}{rest}"
        for kind, unit, number, space, rest in named
    )


def _verdict(account: Account, named: bool) -> str:
    core, verdict, errors = account.trace.core, account.verdict, account.scores.ours.errors
    headline, words = f"{core.name}: " * named + verdict.headline, []
    if errors and errors.figures() and not named:  # several filters are compared further down
        median, high = (errors.scores()[measure] for measure in ("median error", "95th percentile"))
        rows = {
            n: {"median error": f"{median[n].error:.3g}", "95%": f"{high[n].error:.3g}"}
            for n in median
        }
        words.append(_table(rows))
    for each in account.scores.recorded:
        if each.in_map and np.isfinite(apart := each.in_map.sizes[:, 0]).any():
            words.append(
                f"<p>Its horizontal distance from {text(each.name)} has a median of "
                f"{percentile(50, apart):.2g} m, and a 95th percentile of "
                f"{percentile(95, apart):.2g} m.</p>"
            )
    words += [f"<p>{sentence}</p>" for sentence in sentences(verdict.agreement)]
    if verdict.grade < Grade.POOR:  # else its own figures mean nothing
        claims = _quantities({name: f"{s:.2g}" for name, s in _stddevs(account).items()})
        kinds = {"position": "horizontal", "heading": "heading"}
        lacking = " or ".join(name for name, kind in kinds.items() if kind not in claims)
        unknown = lacking and f" Nothing measured its {lacking}."
        words.append(f"<p>By its own account, its σ is: {claims}.{unknown}</p>")
    told = {
        pointer(p): f"<i>{text(p.role)}:</i> {sentences(p.message)[0]}" for p in account.findings
    }
    reasons = [told.get(reason) or " ".join(sentences(reason)) for reason in verdict.reasons]
    if len(reasons) > _MOST_REASONS + 1:
        reasons.sort(key=lambda reason: reason in told.values())  # those that are only here first
        kept = max(_MOST_REASONS, sum(reason not in told.values() for reason in reasons))
        reasons[kept:] = ["The findings below have more."]
    body = f"<p><b>{text(headline)}</b></p>{_list(reasons)}{''.join(words)}"
    return f'<div class="verdict {_CLASSES[verdict.grade]}">{body}</div>'


def _findings(accounts: Sequence[Account], notes: Sequence[str]) -> str:
    found = [p for account in accounts for p in account.findings]
    found += [Problem("recording", "", 1, Severity.WARNING, note) for note in notes]
    rows = [
        f'<tr class="{p.severity.name.lower()}"><th>{p.severity.name.capitalize()}</th>'
        f"<th>{text(p.role)}</th><td>{' '.join(sentences(p.message))} "
        f"<small>{text(p.name)}{f', {p.count} times' * (p.count > 1)}</small></td></tr>"
        for p in sorted(dict.fromkeys(found), key=lambda problem: -problem.severity)
    ]
    return f'<table class="findings">{"".join(rows)}</table>' * bool(rows)


def _figures(score: Score, stddevs: Mapping[str, float]) -> dict[str, dict[str, object]]:
    """Return the figures for each quantity, by the name of their measure."""
    found: dict[str, dict[str, object]] = {name: {} for name in ERROR_NAMES}
    for measure, figures in (score.errors.scores() if score.errors else {}).items():
        for name, figure in figures.items():
            found[name][measure] = figure
    return {
        n: row | ({"σ": f"{stddevs[n]:.2g}"} if row and n in stddevs else {})
        for n, row in found.items()
    }


def _accuracy(accounts: Sequence[Account]) -> str:
    ours, recorded = [a.scores.ours for a in accounts], accounts[0].scores.recorded
    figures = {a.scores.ours.name: _figures(a.scores.ours, _stddevs(a)) for a in accounts}
    figures |= {each.name: _figures(each, {}) for each in recorded}
    errors = _table({f"{n}, {who}": each[n] for n in ERROR_NAMES for who, each in figures.items()})
    remarks = [
        f"<i>{text(each.name)}:</i> {' '.join(sentences(remark))}"
        for each in [*ours, *recorded]
        for remark in [each.errors.remark if each.errors else "", *each.remarks]
        if remark
    ]
    return (errors and f"<p>{_ERRORS}</p>{errors}") + _list(remarks)


def _smoothness(accounts: Sequence[Account]) -> str:
    ours = (s for a in accounts for s in (a.scores.ours, a.scores.odom))
    motion = _table({each.name: each.motion for each in [*ours, *accounts[0].scores.recorded]})
    return motion and f"<p>{_MOTION}</p>{motion}"


def _facts(trace: Trace) -> dict[str, object]:
    facts: dict[str, object] = {}
    inputs = status.inputs(trace.core)
    for role, topic in trace.topics.items():
        facts[role.label] = f"{topic}: {inputs[role]}"
    given = trace.core.parameters
    known = definitions(given)
    changed = [f"{name}: {value}" for name, value in given.items() if value != known[name].default]
    return facts | {"resets": status.resets(trace.core), "parameters": changed or "the defaults"}


def _plots(section: Section) -> str:
    figures = "".join(
        f'<figure class="{panel.kind}"><figcaption>{text(panel.title)}</figcaption>'
        f'<div class="canvas"></div>{_list(map(with_code, panel.notes))}</figure>'
        for panel in section.panels
    )
    caption = f"<p>{section.caption}</p>" * bool(section.caption)
    return figures + caption if section.title == "Track" else caption + figures


def _resource(name: str) -> str:
    return resources.files("kf_fusion.report").joinpath(name).read_text("utf-8")


def _policy(scripts: Iterable[str]) -> str:
    """Let the browser run these scripts and no others, and fetch nothing."""
    digests = (base64.b64encode(hashlib.sha256(s.encode()).digest()).decode() for s in scripts)
    allowed = " ".join(f"'sha256-{digest}'" for digest in digests)
    allowed += " 'unsafe-eval'"  # for the older releases of Plotly that Ubuntu has
    return (
        f"default-src 'none'; script-src {allowed}; style-src 'unsafe-inline'; img-src data: blob:"
    )


def render(name: str, accounts: Sequence[Account], smoothed: bool, notes: Sequence[str]) -> str:
    runs = plots.Runs([a.trace for a in accounts], [a.scores for a in accounts])
    sections = plots.figures(runs)
    plotted = {section.title: _plots(section) for section in sections}
    verdicts = "".join(_verdict(account, len(accounts) > 1) for account in accounts)
    opening = f'<div id="opening"><div>{verdicts}</div><div>{plotted.pop("Track", "")}</div></div>'
    guide = _GUIDE + " Jumps of the clock are left out of the time axis." * bool(runs.axis.jumps)
    parts = {
        "Findings": _findings(accounts, notes),
        "Unused topics": _list(text(line) for account in accounts for line in account.unused),
        "Plots": f"<p>{guide}</p><noscript><p>The plots need JavaScript.</p></noscript>",
        "Inputs": plotted.pop("Inputs", ""),
        "Accuracy": _accuracy(accounts),
        **plotted,
        "Smoothness": _smoothness(accounts),
    }
    facts = {a.trace.core.name: _facts(a.trace) for a in accounts}
    keys = dict.fromkeys(key for each in facts.values() for key in each)
    parts["Run"] = _table({k: {who: each.get(k, "") for who, each in facts.items()} for k in keys})
    shown = [(f"part{i}", *part) for i, part in enumerate(parts.items()) if part[1]]
    linked = [("opening", "Verdict"), *((key, t) for key, t, _ in shown if t not in _UNLINKED)]
    links = "".join(f'<a href="#{key}">{title}</a>' for key, title in linked)
    body = "".join(f'<h2 id="{key}">{title}</h2>{html}' for key, title, html in shown)
    drawn = list(itertools.chain.from_iterable(section.panels for section in sections))
    scripts = [get_plotlyjs().replace("\r\n", "\n"), _resource("plots.js"), _resource("report.js")]
    how = "smoothed" if smoothed else "replayed"
    return (
        '<!DOCTYPE html><html lang="en"><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_policy(scripts)}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>kf_fusion: {text(name)}</title><style>{_resource('report.css')}</style>"
        f'<nav>{links}<span id="time"></span><button id="whole" hidden>Zoom out</button></nav>'
        f"<h1>{text(name)}</h1><p>{runs.axis.duration:.1f} s, {how} by kf_fusion {__version__}</p>"
        f"{opening}{body}"
        '<script id="data" type="application/json">'
        f"{panels.as_json(drawn, runs.shading(), runs.axis)}</script>"
        f"{''.join(f'<script>{script}</script>' for script in scripts)}</html>\n"
    )
