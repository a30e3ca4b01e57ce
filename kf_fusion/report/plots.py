"""What the report plots."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kf_fusion import rotations
from kf_fusion.analysis.comparison import ERROR_NAMES, Errors
from kf_fusion.analysis.scoring import FIXES, Scores
from kf_fusion.fusion.inputs import Input
from kf_fusion.jit.kernels import Array
from kf_fusion.report import strips
from kf_fusion.report import trace as columns
from kf_fusion.report.panels import Axis, Panel, Section, Series, Spans, Spectrogram
from kf_fusion.report.readings import Vibration
from kf_fusion.report.trace import STDDEV, Trace

_OURS = ("#0072b2", "#009e73", "#56b4e9", "#332288", "#117733")  # safe for colour blindness
_RECORDED = ("#7a9a01", "#00b3c6", "#882255", "#cc79a7")  # none that a track is coloured with
_SOURCES = ("#777777", "#8c6d31", "#7b6fd0", "#44aa99", "#aa4499")
_AXES = ("#d55e00", "#009e73", "#0072b2")
_REFERENCE, _OUTAGE, _SHADE = "#000000", "#c4c4c4", "#80808024"
_DEGREES = 180 / np.pi
_SPECTRA = 600  # across the page
_FAINTEST = 1e-12  # of a power density, so that it has a logarithm


class Runs:
    """Each filter's trace and scores. What they share is drawn as the first has it."""

    def __init__(self, traces: Sequence[Trace], scores: Sequence[Scores]) -> None:
        self.traces, self.scores = traces, scores
        self.axis = Axis(np.concatenate([trace.states.rows[:, 0] for trace in traces]))
        self.ours = list(zip(traces, _OURS, strict=False))
        self.recorded = list(zip(scores[0].recorded, itertools.cycle(_RECORDED)))
        # Outages are of the fixes, or else of whatever gives the robot's motion.
        first, placing = traces[0], scores[0].sources
        watched = [each for each in first.topics if each.role in FIXES] or list(placing)
        self.outages = {each: strips.outages(first, each, self.axis) for each in watched}

    def shading(self) -> list[Spans]:
        return [Spans(f"no {e.label} fused", _SHADE, rows) for e, rows in self.outages.items()]


class _Other(NamedTuple):
    """A trajectory that is not ours, laid in map."""

    name: str
    colour: str
    style: str
    errors: Errors
    source: tuple[Trace, Input] | None = None

    def series(self, values: Array, wraps: bool = False) -> list[Series]:
        rows = np.column_stack([self.errors.stamps * 1e-9, values])
        name = self.name + " (aligned)" * bool(self.errors.remark)
        known = np.isfinite(rows).all(axis=1)
        return [Series(name, self.colour, rows[known], self.style, wraps)] if known.any() else []


def _others(runs: Runs) -> Iterator[_Other]:
    colours, seen = itertools.cycle(_SOURCES), set()
    for trace, scores in zip(runs.traces, runs.scores, strict=True):
        for each, errors in scores.sources.items():
            if each.label not in seen:
                seen.add(each.label)
                style = "dots" if each.role in FIXES else "line"
                yield _Other(each.label, next(colours), style, errors, (trace, each))
    if errors_of_ours := runs.scores[0].ours.errors:
        yield _Other("reference", _REFERENCE, "dashes", errors_of_ours)
    for score, colour in runs.recorded:
        if score.in_map:
            yield _Other(score.name, colour, "line", score.in_map)


def _on(track: Array, times: Array) -> Array:
    return np.column_stack([times, *(np.interp(times, track[:, 0], c) for c in track.T[1:])])


def _coloured(trace: Trace, errors: Errors | None) -> Series:
    """Return a track with its error, or else with its σ in map, or else with that in odom."""
    times, _, _, in_odom, in_map = trace.track_and_stddevs.T
    measure, values = ("σ", in_map) if np.isfinite(in_map).any() else ("σ in odom", in_odom)
    if errors and (known := np.isfinite(errors.sizes[:, 0])).any():
        stamps, sizes = errors.stamps[known] * 1e-9, errors.sizes[known, 0]
        measure, values = "error", np.interp(times, stamps, sizes, np.nan, np.nan)
    rows = np.column_stack([trace.track, values])
    return Series(trace.core.name, _OURS[0], rows, measure=measure)


def _track(runs: Runs) -> Panel:
    first, series, marks = runs.traces[0], [], []
    for each, outages in runs.outages.items():
        rows = first.track.copy()
        is_out = np.searchsorted(outages.ravel(), rows[:, 0], side="right") % 2 == 1
        rows[~is_out, 1:] = np.nan
        series += [Series(f"no {each.label} fused", _OUTAGE, rows, "halo")] * bool(is_out.any())
    for other in _others(runs):
        for drawn in other.series(other.errors.track[:, :2]):
            series.append(drawn)
            if other.source and other.style == "dots":
                rows = drawn.rows[strips.is_doubted(*other.source, drawn.rows[:, 0])]
                marks.append(Series(f"{other.name} doubted", strips.DOUBTED, rows, "crosses"))
    series += [Series(trace.core.name, colour, trace.track) for trace, colour in runs.ours[1:]]
    series.append(_coloured(first, runs.scores[0].ours.errors))
    for trace in runs.traces:
        name = "reset" + f" of {trace.core.name}" * (len(runs.traces) > 1)
        marks.append(Series(name, strips.RESET, _on(trace.track, strips.resets(trace)), "diamonds"))
    marks.append(Series("start", _OURS[0], first.track[:1], "ring"))
    return Panel("x and y in map (m)", "track", [*series, *(m for m in marks if len(m.rows))])


def _state(
    runs: Runs, title: str, column: int, factor: float, under: Sequence[Series] = ()
) -> Panel:
    series, wraps = list(under), columns.ANGLES.start <= column < columns.ANGLES.stop
    for trace, colour in runs.ours:
        rows = trace.states.rows[:, [0, column, column + STDDEV]] * (1, factor, factor)
        rows = columns.once_measured(rows) if column < columns.POSITION.stop else rows
        series.append(Series(trace.core.name, colour, rows, wraps=wraps))
    return Panel(title, series=series)


def _states(runs: Runs, block: slice, names: Sequence[str], unit: str) -> list[Panel]:
    factor = _DEGREES if "°" in unit else 1.0
    if not any(trace.states.rows[:, block].any() for trace in runs.traces):
        return []
    return [_state(runs, f"{n} ({unit})", block.start + i, factor) for i, n in enumerate(names)]


def _height(runs: Runs) -> list[Panel]:
    column = columns.POSITION.stop - 1
    if not any(trace.states.rows[:, column].any() for trace in runs.traces):
        return []
    others = [s for other in _others(runs) for s in other.series(other.errors.track[:, 2])]
    varying = [s for s in others if s.name.startswith("reference") or np.ptp(s.rows[:, 1]) > 0]
    return [_state(runs, "z in map (m)", column, 1.0, varying)]


def _attitude(runs: Runs) -> Iterator[Panel]:
    others = [other for other in _others(runs) if other.source is None]
    angles = [np.degrees(rotations.to_euler(other.errors.orientation)) for other in others]
    for i, name in enumerate(("roll", "pitch", "yaw")):
        under = [s for o, a in zip(others, angles, strict=True) for s in o.series(a[:, i], True)]
        yield _state(runs, f"{name} (°)", columns.ANGLES.start + i, _DEGREES, under)


def _errors(runs: Runs) -> Iterator[Panel]:
    scored = [*runs.recorded, *zip((each.ours for each in runs.scores), _OURS, strict=False)]
    for column, name in enumerate(ERROR_NAMES):
        series = [
            Series(
                score.name,
                colour,
                np.column_stack([e.stamps * 1e-9, e.sizes[:, column], e.stddevs[:, column]]),
            )
            for score, colour in scored
            if (e := score.errors) and np.isfinite(e.sizes[:, column]).any()
        ]
        if series:
            yield Panel(name, "error", series)


def _distances(runs: Runs) -> Iterator[Panel]:
    for other in _others(runs):
        is_recorded = other.source is None and other.style == "line"
        if is_recorded and (series := other.series(other.errors.sizes[:, 0])):
            yield Panel(f"horizontal, from {runs.traces[0].core.name} (m)", "error", series)


def _strips(runs: Runs) -> Iterator[Panel]:
    for trace in runs.traces:
        for each, topic in trace.topics.items():
            whose = f"{trace.core.name}: " * (len(runs.traces) > 1)
            yield strips.strip(trace, each, runs.axis, f"{whose}{each.label} ({topic})")


def _innovations(runs: Runs) -> Iterator[Panel]:
    for each in sorted({each for trace in runs.traces for each in trace.topics}):
        signed: dict[str, list[Series]] = {}
        ratios = []  # of the filters that keep no innovations
        for trace, colour in runs.ours:
            own = {name: e.rows for (i, name), e in trace.innovations.found.items() if i == each}
            for name in sorted(own):
                signed.setdefault(name, []).append(
                    Series(trace.core.name, colour, own[name], "dots")
                )
            if not own and each in trace.tests and len(rows := trace.tests[each].rows):
                ratios.append(Series(trace.core.name, colour, rows, "dots"))
        yield from (Panel(f"{each.label}: {n}", "innovation", s) for n, s in signed.items())
        if ratios:
            yield Panel(f"{each.label}: size over the most that is accepted", "ratio", ratios)


def _sensors(runs: Runs) -> Iterator[Panel]:
    raw = {key: each for trace in runs.traces for key, each in trace.readings.raw.items()}
    for (each, quantity), envelope in raw.items():
        rows, wraps = envelope.rows, quantity.title.endswith("(°)")
        if np.nan_to_num(rows[:, 1:]).any():
            named = enumerate(zip(quantity.names, _AXES, strict=False), 1)
            series = [Series(n, colour, rows[:, [0, i]], wraps=wraps) for i, (n, colour) in named]
            outside = "Samples stamped outside the time of the estimate are not drawn."
            notes = [] if runs.axis.holds(rows[:, 0]).all() else [outside]
            yield Panel(f"{each.label}: {quantity.title}", series=series, notes=notes)


def _spectrogram(vibration: Vibration, axis: Axis) -> Spectrogram | None:
    rows = np.vstack(vibration.spectra)
    rows = rows[axis.holds(rows[:, 0])]
    if len(rows) < 2 or not rows[:, 2:].any():
        return None
    times, power, period = axis(rows[:, 0]), rows[:, 2:], float(np.median(rows[:, 1]))
    block = 2 * power.shape[1] * period
    width, first = block * np.ceil(axis.duration / block / _SPECTRA), times.min()
    column = np.rint((times - first) / width).astype(int)
    total, count = np.zeros((column.max() + 1, power.shape[1])), np.bincount(column)
    np.add.at(total, column, power)
    mean = total.T / np.where(count, count, np.nan)
    frequencies = np.arange(1, len(mean) + 1) / block
    return Spectrogram(
        first + width * np.arange(len(count)), frequencies, 10 * np.log10(mean + _FAINTEST)
    )


def _vibration(runs: Runs) -> Iterator[Panel]:
    for quantity, vibration in runs.traces[0].readings.vibration.items():
        if vibration.strength.rows[:, 1].any():
            series = [Series("RMS", _OURS[0], vibration.strength.rows)]
            yield Panel(quantity.title, "error", series)
        if spectrogram := _spectrogram(vibration, runs.axis):
            title = f"{quantity.title.split()[0]}: power density by frequency (Hz)"
            yield Panel(title, "spectrogram", spectrogram=spectrogram)


def figures(runs: Runs) -> list[Section]:
    """Return all that these runs have to show."""
    moves = any(np.ptp(trace.track[:, 1:], axis=0).any() for trace in runs.traces)
    sections = [
        Section(
            "Track",
            "From above, once the position is known. Each input's positions are moved to the "
            "base frame. A track marked as aligned has a frame of its own, and was laid on the "
            "estimate.",
            [_track(runs)] if moves else [],
        ),
        Section(
            "Inputs",
            "When each input was fused, absent, or doubted and dropped. The lane beneath marks "
            "other remarks on its samples, and a black bar marks a reset.",
            list(_strips(runs)),
        ),
        Section(
            "Errors",
            "Against the reference. The band reaches to twice the σ that the filter claims.",
            list(_errors(runs)),
        ),
        Section(
            "Differences",
            "How far each recorded estimate is from the filter's. Either may be the one at fault.",
            list(_distances(runs)),
        ),
        Section("Height", "", _height(runs)),
        Section("Attitude", "", list(_attitude(runs))),
        Section(
            "Velocity",
            "In the base frame.",
            _states(runs, columns.VELOCITY, ("forward", "left", "up"), "m/s"),
        ),
        Section("Gyroscope bias", "", _states(runs, columns.GYROSCOPE_BIAS, "xyz", "°/s")),
        Section("Accelerometer bias", "", _states(runs, columns.ACCELEROMETER_BIAS, "xyz", "m/s²")),
        Section(
            "Innovations",
            "Each sample less the filter's prediction of it, up to ten times a second. Those of a "
            "sound input scatter about zero, mostly within the band of ±2σ. An offset that lasts, "
            "or that follows the speed or the turns, points to a scale, a mounting or a delay. "
            "Wheels and twists are in the base frame's axes.",
            list(_innovations(runs)),
        ),
        Section("Sensors", "As recorded, in each sensor's own axes.", list(_sensors(runs))),
        Section(
            "Vibration",
            "The part of the IMU's readings that is too quick to be motion, with its own noise. "
            "A bright line in a spectrum is a motor, a wheel or a propeller; one above half the "
            "IMU's rate shows at a false frequency.",
            list(_vibration(runs)),
        ),
    ]
    return [section for section in sections if section.panels]
