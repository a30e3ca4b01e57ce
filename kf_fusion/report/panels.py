"""The report's plots as data, and that data as the JSON that the page draws."""

from __future__ import annotations

import base64
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kf_fusion.analysis.usage import patience
from kf_fusion.jit.kernels import Array
from kf_fusion.report import thinning

_BUDGET = 9_000_000  # characters; the plotting library adds five million
_FEWEST = 250  # points in a series, however many series there are
_CLOCK_JUMP = 3600.0  # s with no estimate, which are left out of the time axis
_MARGIN = 1.0  # s by which samples may precede the first estimate, or follow the last


class Series(NamedTuple):
    """Rows of time and value, then perhaps σ. On a track they are of time, x and y.

    A track may have a fourth column, in metres, which colours it, and which `measure` names.
    """

    name: str
    colour: str
    rows: Array
    style: str = "line"  # or another of the styles in `plots.js`
    wraps: bool = False  # at ±180
    measure: str = ""


class Spans(NamedTuple):
    """Rows of start and end, drawn between two heights from 0 to 1."""

    name: str
    colour: str
    rows: Array
    heights: tuple[float, float] = (0.0, 1.0)


class Spectrogram(NamedTuple):
    times: Array
    frequencies: Array
    decibels: Array  # a row for each frequency


class Panel(NamedTuple):
    title: str
    kind: str = "time"  # or "error", "innovation", "ratio", "strip", "track" or "spectrogram"
    series: Sequence[Series] = ()
    spans: Sequence[Spans] = ()
    notes: Sequence[str] = ()
    spectrogram: Spectrogram | None = None


class Section(NamedTuple):
    title: str
    caption: str
    panels: Sequence[Panel]


class Axis:
    """Seconds since the first estimate, less any jumps of the clock."""

    def __init__(self, times: Array) -> None:
        times = np.unique(times)
        self.start, self.end = float(times[0]), float(times[-1])
        jumps = np.flatnonzero(np.diff(times) > _CLOCK_JUMP)
        self._starts, self._ends = times[np.r_[0, jumps + 1]], times[np.r_[jumps, -1]]
        self._places = np.r_[0, np.cumsum(self._ends - self._starts + 2 * _MARGIN)]
        self.jumps, self.duration = len(jumps), float(self._places[-1] - 2 * _MARGIN)

    def _part(self, times: Array) -> Array:
        return np.maximum(np.searchsorted(self._starts - _MARGIN, times) - 1, 0)

    def holds(self, times: Array) -> Array:
        part = self._part(times)
        return (times >= self._starts[part] - _MARGIN) & (times <= self._ends[part] + _MARGIN)

    def __call__(self, times: Array) -> Array:
        part = self._part(times)
        within = np.clip(times, self._starts[part] - _MARGIN, self._ends[part] + _MARGIN)
        return within - self._starts[part] + self._places[part]


def _broken(rows: Array, series: Series, longest: float) -> Array:
    """Put NaN where a line must not be drawn: across a gap, or the wrap of an angle."""
    breaks = np.diff(rows[:, 0]) > longest
    if series.wraps:
        breaks |= np.abs(np.diff(rows[:, 1])) > 180
    after = np.flatnonzero(breaks)
    blanks = rows[after] * np.r_[1.0, np.full(rows.shape[1] - 1, np.nan)]
    return np.insert(rows, after + 1, blanks, axis=0)


class _Encoder:
    """Writes each distinct array once, as float32 from an offset that keeps it precise."""

    def __init__(self, axis: Axis, points: int) -> None:
        self._axis, self._points = axis, points
        self.arrays: dict[tuple[float, str], int] = {}

    def array(self, values: Array) -> int:
        finite = values[np.isfinite(values)]
        middle = float(np.median(finite)) if finite.size else 0.0
        offset = middle if finite.size and np.ptp(finite) < abs(middle) else 0.0
        data = base64.b64encode((values - offset).astype("<f4").tobytes()).decode()
        return self.arrays.setdefault((offset, data), len(self.arrays))

    def series(self, series: Series, on_track: bool) -> dict[str, Any]:
        rows = series.rows[self._axis.holds(series.rows[:, 0])]
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        rows[:, 0] = self._axis(rows[:, 0])
        if on_track:  # a pair of extremes would be no point of the track
            ends = np.isnan(rows[:, 1])
            ends = np.diff(ends, prepend=True) | np.diff(ends, append=True)
            rows = rows[ends | (np.arange(len(rows)) % (len(rows) // self._points + 1) == 0)]
        else:
            rows = thinning.thinned(rows, self._points)
        if series.style in ("line", "dashes"):
            rows = _broken(rows, series, patience(rows[::2, 0]))
        columns = zip("txyc" if on_track else "tys", map(self.array, rows.T), strict=False)
        return {
            "name": series.name,
            "colour": series.colour,
            "style": series.style,
            "measure": series.measure,
            **dict(columns),
        }

    def spans(self, spans: Spans) -> dict[str, Any]:
        rows = self._axis(spans.rows)
        is_first = (
            np.diff(rows[:, 0] // (self._axis.duration / self._points or 1), prepend=np.nan) != 0
        )
        starts, ends = rows[is_first, 0], rows[np.r_[is_first[1:], True][: len(rows)], 1]
        return {**spans._asdict(), "rows": [self.array(starts), self.array(ends)]}

    def panel(self, panel: Panel) -> dict[str, Any]:
        written: dict[str, Any] = {
            "title": panel.title,
            "kind": panel.kind,
            "series": [self.series(each, panel.kind == "track") for each in panel.series],
            "spans": [self.spans(each) for each in panel.spans if len(each.rows)],
        }
        if panel.spectrogram is not None:
            written["spectrogram"] = [self.array(part.ravel()) for part in panel.spectrogram]
        return written


def as_json(panels: Sequence[Panel], shading: Sequence[Spans], axis: Axis) -> str:
    """Return the panels as text that a script element can hold, with as many points as fit."""
    points = thinning.POINTS
    while True:
        encoder = _Encoder(axis, points)
        page = {
            "duration": axis.duration,
            "panels": [encoder.panel(panel) for panel in panels],
            "shading": [encoder.spans(each) for each in shading if len(each.rows)],
        }
        text = json.dumps({**page, "arrays": list(encoder.arrays)}, separators=(",", ":"))
        if len(text) < _BUDGET or points <= _FEWEST:
            return text.replace("<", "\\u003c")
        points //= 2
