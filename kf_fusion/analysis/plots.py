"""The report's figures. None holds text from the bag."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from kf_fusion.analysis import trace as columns
from kf_fusion.analysis.trace import ERROR_NAMES, STDDEV, Trace, error_sizes
from kf_fusion.fusion.inputs import Input
from kf_fusion.kernels import Array

_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9")  # safe for colour blindness
_REJECTED = "#d5202a"
_DEGREES = 180 / np.pi


def _figure(panels: int, traces: Sequence[Trace]) -> tuple[Any, Any]:
    figure = Figure(figsize=(10, 0.7 + 1.55 * panels), layout="constrained")
    axes = figure.subplots(panels, 1, sharex=True, squeeze=False)[:, 0]
    axes[-1].set_xlabel("time (s)")
    for panel in axes:
        panel.grid(alpha=0.3)
    for trace, colour in zip(traces, _COLOURS, strict=False):
        axes[0].plot([], [], color=colour, label=trace.core.name)
    axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncol=len(traces), frameon=False)
    return figure, axes


def track(traces: Sequence[Trace]) -> Any:
    figure = Figure(figsize=(10, 6), layout="constrained")
    axes = figure.subplots()
    fixes, _ = traces[0].fixes()
    axes.plot(*fixes.T[:2], ".", color="0.6", markersize=3, label="fixes" if len(fixes) else None)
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
    figure, axes = _figure(3, traces)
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
            settled = value[len(value) // 20 :]  # the first uncertainty would flatten the rest
            shown += [settled - np.median(band), settled + np.median(band)]
        low, high = np.nanmin(np.concatenate(shown)), np.nanmax(np.concatenate(shown))
        margin = 0.1 * (high - low) or 1.0
        panel.set(ylabel=name, ylim=(low - margin, high + margin))
    return figure


def _innovations(traces: Sequence[Trace], start: float, roles: Sequence[Input]) -> Any:
    figure, axes = _figure(len(roles), traces)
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
    figure, axes = _figure(len(names), traces)
    for panel, name in zip(axes, names, strict=True):
        for trace, colour in zip(traces, _COLOURS, strict=False):
            rows = trace.errors.rows
            size = error_sizes(rows[:, 1:])[:, ERROR_NAMES.index(name)]
            panel.plot(rows[:, 0] - start, size, color=colour, linewidth=1)
        panel.set(ylabel=name, ylim=(0, None))
    return figure


def figures(traces: Sequence[Trace]) -> Iterator[tuple[str, str, Any]]:
    """Yield the title, caption and figure of all that these runs have to show."""
    start = min(trace.states.rows[0, 0] for trace in traces)
    moves = any(np.ptp(trace.states.rows[:, columns.POSITION], axis=0).any() for trace in traces)
    band = "The band is ±2σ."
    if moves:
        yield "Track", "The estimate over the fixes; a cross marks a rejected fix.", track(traces)
    if names := [name for name in ERROR_NAMES if any(name in t.error_figures() for t in traces)]:
        yield "Errors", "Against the reference.", _errors(traces, start, names)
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
        caption = "Each innovation over its gate; those above the red line were rejected."
        yield "Innovations", caption, _innovations(traces, start, sorted(tested))
