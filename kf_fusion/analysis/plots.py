"""The report's figures. None holds text from the bag."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from kf_fusion.analysis import trace as columns
from kf_fusion.analysis.comparison import ERROR_NAMES
from kf_fusion.analysis.trace import STDDEV, Trace
from kf_fusion.fusion.inputs import Input
from kf_fusion.jit.kernels import Array

_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9")  # safe for colour blindness
_REJECTED = "#d5202a"
_OUTAGE = "0.5"
_DEGREES = 180 / np.pi
_SETTLING = 0.1  # the share of a run, at its start, that does not set a plot's scale
_POINTS = 8000  # of a reference


def _shade(panel: Any, trace: Trace, start: float, inputs: Sequence[Input]) -> None:
    """Shade the times in which some inputs were absent, and those in which they were rejected."""
    duration = trace.states.rows[-1, 0] - start
    width = duration / 400  # so that one rejection shows, and a run of them is one band
    failed = np.concatenate([np.zeros(0), *(trace.failed[each].rows[:, 0] for each in inputs)])
    cells = np.unique(np.floor((failed - start) / width)) * width if width > 0 else []
    outages = np.vstack([np.zeros((0, 2)), *map(trace.outages, inputs)]) - start
    for spans, colour, label in (
        ([(a, b - a) for a, b in outages.clip(0, max(duration, 0))], _OUTAGE, "an input is absent"),
        ([(a, width) for a in cells if 0 <= a <= duration], _REJECTED, "samples are rejected"),
    ):
        if spans:
            panel.broken_barh(
                spans,
                (0, 1),
                transform=panel.get_xaxis_transform(),
                facecolor=colour,
                alpha=0.18,
                linewidth=0,
                label=label,
            )


def _settled(values: Array) -> Array:
    """Return the values that set a plot's scale. Those of the start would flatten the rest."""
    rest = values[int(_SETTLING * len(values)) :]
    return rest[np.isfinite(rest)]


def _figure(
    panels: int, traces: Sequence[Trace], start: float, shaded: Sequence[Input] = ()
) -> tuple[Any, Any]:
    figure = Figure(figsize=(10, 0.7 + 1.55 * panels), layout="constrained")
    axes = figure.subplots(panels, 1, sharex=True, squeeze=False)[:, 0]
    axes[-1].set_xlabel("time (s)")
    first = traces[0]
    for i, panel in enumerate(axes):
        panel.grid(alpha=0.3)
        inputs = [e for e in first.topics if not shaded or e == shaded[i]]
        _shade(panel, first, start, inputs)
    for trace, colour in zip(traces, _COLOURS, strict=False):
        axes[0].plot([], [], color=colour, label=trace.core.name)
    keys = {k: h for panel in axes for h, k in zip(*panel.get_legend_handles_labels(), strict=True)}
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncol": len(keys), "frameon": False}
    axes[0].legend(keys.values(), keys, **place)
    return figure, axes


def track(traces: Sequence[Trace]) -> Any:
    figure = Figure(figsize=(10, 6), layout="constrained")
    axes = figure.subplots()
    fixes, _ = traces[0].fixes()
    axes.plot(*fixes.T[:2], ".", color="0.6", markersize=3, label="fixes" if len(fixes) else None)
    if (errors := traces[0].errors) and np.isfinite(errors.track[:, 0]).any():
        reference = errors.track[:: len(errors.track) // _POINTS + 1]
        axes.plot(*reference.T[:2], "--", color="black", linewidth=1, label="reference", zorder=3)
    for trace, colour in zip(traces, _COLOURS, strict=False):
        axes.plot(
            *trace.states.rows[:, columns.POSITION].T[:2], color=colour, label=trace.core.name
        )
        if len(rejected := trace.fixes()[1]):
            axes.plot(*rejected.T[:2], "x", color=_REJECTED, label=f"rejected by {trace.core.name}")
    axes.set(xlabel="map x (m)", ylabel="map y (m)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def _bands(
    traces: Sequence[Trace], start: float, block: slice, names: Sequence[str], factor: float
) -> Any:
    figure, axes = _figure(3, traces, start)
    for panel, column, name in zip(axes, range(block.start, block.stop), names, strict=True):
        shown: list[Array] = []
        for trace, colour in zip(traces, _COLOURS, strict=False):
            rows = trace.states.rows
            time, value, band = (
                rows[:, 0] - start,
                rows[:, column] * factor,
                2 * rows[:, column + STDDEV] * factor,
            )
            if block == columns.ANGLES:
                value[1:][np.abs(np.diff(value)) > 180] = np.nan  # no line across the wrap
            panel.fill_between(
                time, value - band, value + band, color=colour, alpha=0.2, linewidth=0
            )
            panel.plot(time, value, color=colour, linewidth=1)
            shown += [_settled(value + sign * np.median(band)) for sign in (-1, 1)]
        values = np.concatenate(shown)
        low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
        margin = 0.1 * (high - low) or 1.0
        panel.set(ylabel=name, ylim=(low - margin, high + margin))
    return figure


def _innovations(traces: Sequence[Trace], start: float, roles: Sequence[Input]) -> Any:
    figure, axes = _figure(len(roles), traces, start, roles)
    for panel, role in zip(axes, roles, strict=True):
        for trace, colour in zip(traces, _COLOURS, strict=False):
            if role in trace.topics:
                for tests, style in ((trace.passed, "."), (trace.failed, "x")):
                    time, ratio = tests[role].rows.T
                    panel.semilogy(
                        time - start,
                        np.sqrt(ratio),
                        style,
                        color=colour,
                        markersize=2 if style == "." else 5,
                    )
        panel.axhline(1.0, color=_REJECTED, linewidth=1)
        panel.set(ylabel=role.label, ylim=(1e-3, None))
    return figure


def _errors(traces: Sequence[Trace], start: float, names: Sequence[str]) -> Any:
    figure, axes = _figure(len(names), traces, start)
    for panel, name in zip(axes, names, strict=True):
        top, column = 0.0, ERROR_NAMES.index(name)
        for trace, colour in zip(traces, _COLOURS, strict=False):
            if errors := trace.errors:
                rows = slice(None, None, len(errors.stamps) // _POINTS + 1)
                time, size = errors.stamps[rows] * 1e-9 - start, errors.sizes[rows, column]
                band = 2 * errors.stddevs[rows, column]
                panel.fill_between(time, 0, band, color=colour, alpha=0.2, linewidth=0)
                panel.plot(time, size, color=colour, linewidth=1)
                usual = np.median(_settled(band)) if len(_settled(band)) else 0.0
                top = max(top, _settled(size).max(initial=usual))
        panel.set(ylabel=name, ylim=(0, 1.2 * top or 1.0))
    return figure


def figures(traces: Sequence[Trace]) -> Iterator[tuple[str, str, Any]]:
    """Yield the title, caption and figure of all that these runs have to show."""
    start = min(trace.states.rows[0, 0] for trace in traces)
    moves = any(np.ptp(trace.states.rows[:, columns.POSITION], axis=0).any() for trace in traces)
    band = "The band is ±2σ."
    if moves:
        yield (
            "Track",
            "The estimate from above, over any fixes and reference. A cross marks a rejected fix.",
            track(traces),
        )
    measured = {name for t in traces if t.errors for name in t.errors.figures()}
    if names := [name for name in ERROR_NAMES if name in measured]:
        yield (
            "Errors",
            "Against the reference. The band is the 2σ that the filter claims.",
            _errors(traces, start, names),
        )
    angles = [f"{name} (°)" for name in ("roll", "pitch", "yaw")]
    yield (
        "Attitude",
        f"{band} It is about the map's x, y and z axes.",
        _bands(traces, start, columns.ANGLES, angles, _DEGREES),
    )
    if moves:
        speeds = [f"{name} (m/s)" for name in ("forward", "left", "up")]
        yield (
            "Velocity",
            f"In the base frame. {band}",
            _bands(traces, start, columns.VELOCITY, speeds, 1.0),
        )
    yield (
        "Gyroscope bias",
        band,
        _bands(traces, start, columns.GYROSCOPE_BIAS, [f"{a} (°/s)" for a in "xyz"], _DEGREES),
    )
    if any(trace.states.rows[:, columns.ACCELEROMETER_BIAS].any() for trace in traces):
        yield (
            "Accelerometer bias",
            band,
            _bands(traces, start, columns.ACCELEROMETER_BIAS, [f"{a} (m/s²)" for a in "xyz"], 1.0),
        )
    tested = {
        role
        for t in traces
        for role in t.topics
        if len(t.passed[role].rows) + len(t.failed[role].rows)
    }
    if tested:
        caption = (
            "How far each sample was from the prediction (its innovation), as a share of the most "
            "that is accepted. Those above the red line were rejected."
        )
        yield "Innovations", caption, _innovations(traces, start, sorted(tested))
