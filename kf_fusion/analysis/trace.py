"""What a report needs of a run, thinned as it comes so that its size is bounded."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from kf_fusion import rotations
from kf_fusion.analysis.comparison import Errors
from kf_fusion.analysis.evidence import GAP_PERIODS, usable
from kf_fusion.filters import protocol
from kf_fusion.fusion import output
from kf_fusion.fusion.engine import Engine, core_of
from kf_fusion.fusion.estimates import Estimates, described, parts
from kf_fusion.fusion.inputs import Input
from kf_fusion.fusion.samples import Samples
from kf_fusion.jit.kernels import Array
from kf_fusion.sources.registry import Role
from kf_fusion.sources.source import components

_POINTS = 4000
_SAME_TIME = 1e-3  # s
_SHORTEST_OUTAGE = 1.0  # s
_RECENT = 50  # samples that show an input's period
_PLACES = (Role.GNSS, Role.POSE)  # the roles that are drawn on the track

# The columns of `Trace.states`; time is first, in seconds.
POSITION, ANGLES, VELOCITY = slice(1, 4), slice(4, 7), slice(7, 10)
GYROSCOPE_BIAS, ACCELEROMETER_BIAS = slice(10, 13), slice(13, 16)
STDDEV = 15  # what to add to a column for that of its standard deviation


class Thinned:
    """Every k-th of the rows added, with k doubled whenever there are too many."""

    def __init__(self, width: int) -> None:
        self.rows: Array = np.zeros((0, width))
        self._stride, self._seen = 1, 0

    def add(self, rows: Array) -> None:
        self.rows = np.vstack([self.rows, rows[-self._seen % self._stride :: self._stride]])
        self._seen += len(rows)
        while len(self.rows) > 2 * _POINTS:
            self.rows, self._stride = self.rows[::2], 2 * self._stride


class Trace:
    def __init__(self, engine: Engine, topics: Mapping[Input, str]) -> None:
        self.engine, self.core, self.topics = engine, core_of(engine), topics
        self.states = Thinned(1 + 2 * STDDEV)
        self.passed = {role: Thinned(2) for role in topics}  # time, and innovation over its gate
        self.failed = {role: Thinned(2) for role in topics}
        self.errors: Errors | None = None
        self.duration = 0.0  # s
        self._tested = dict.fromkeys(topics, 0.0)
        self._places = {each: Thinned(4) for each in topics if each.role in _PLACES}
        self._recent = {each: np.zeros(0) for each in topics}  # times
        self._gaps = {each: Thinned(2) for each in topics}

    def add_samples(self, samples: Samples) -> None:
        for each in self.topics:
            own = usable(samples, each, self.core.parameters)
            if not len(own):
                continue
            times = own.stamps * 1e-9 + self.core.parameters[f"{each.label}.time_offset"]
            if each in self._places:
                names = components(each.source.fields)
                place = own.values[:, [names.index(n) for n in components(["position"])]]
                self._places[each].add(np.column_stack([times, place]))
            known = np.r_[self._recent[each], times]
            self._recent[each] = known[-_RECENT:]
            spans = np.column_stack([known[:-1], known[1:]])[-len(times) :]
            self._gaps[each].add(spans[np.diff(spans)[:, 0] > self._patience(known)])

    def _patience(self, times: Array) -> float:
        period = float(np.median(np.diff(times))) if len(times) > 1 else np.inf
        return max(GAP_PERIODS * period, _SHORTEST_OUTAGE)

    def outages(self, each: Input) -> Array:
        """Return rows of the start and end of each time in which an input gave nothing usable."""
        gaps, recent, end = self._gaps[each].rows, self._recent[each], self.states.rows[-1, 0]
        if len(recent) and end - recent[-1] > self._patience(recent):
            return np.vstack([gaps, (recent[-1], end)])
        return gaps

    def add(self, e: Estimates) -> None:
        if not len(e):
            return
        body_variance = described(e, protocol.VELOCITY_COVARIANCE)[:, ::4]
        bias_variance = described(
            e,
            slice(
                protocol.GYROSCOPE_BIAS_VARIANCE.start, protocol.ACCELEROMETER_BIAS_VARIANCE.stop
            ),
        )
        body_velocity = rotations.rotate(rotations.inverse(e.orientation), e.velocity)
        values = [
            e.position,
            rotations.to_euler(e.orientation),
            body_velocity,
            e.gyroscope_bias,
            e.accelerometer_bias,
        ]
        stddevs = [e.pose_stddev, np.sqrt(np.abs(body_variance)), np.sqrt(np.abs(bias_variance))]
        self.states.add(np.column_stack([e.stamps * 1e-9, *values, *stddevs]))
        self.duration = e.stamps[-1] * 1e-9 - self.states.rows[0, 0]
        descriptions = parts(e)[2]
        for role in self.topics:
            tests = descriptions[:, [output.TESTED_AT.start + role, output.TEST_RATIO.start + role]]
            new = np.diff(tests[:, 0], prepend=self._tested[role]) != 0
            self._tested[role] = tests[-1, 0]
            self.passed[role].add(tests[new & (tests[:, 1] > 0) & (tests[:, 1] <= 1)])
            self.failed[role].add(tests[new & (tests[:, 1] > 1)])

    def fixes(self) -> tuple[Array, Array]:
        """Return the fixes and poses in map, thinned, and apart from them those rejected."""
        every, rejected, datum = [np.zeros((0, 3))], [np.zeros((0, 3))], self.core.datum
        for each, kept in self._places.items():
            rows = kept.rows[np.argsort(kept.rows[:, 0])]
            if not len(rows) or (each.role == Role.GNSS and datum is None):
                continue
            if each.role == Role.GNSS and datum is not None:
                rows[:, 3] = np.where(np.abs(rows[:, 3]) < 1e5, rows[:, 3], datum.altitude)
                rows[:, 1:] = [datum.to_map(*place) for place in rows[:, 1:].tolist()]
            failed = np.searchsorted(rows[:, 0], self.failed[each].rows[:, 0] - _SAME_TIME)
            every.append(rows[:, 1:])
            rejected.append(rows[failed.clip(0, len(rows) - 1), 1:])
        return np.vstack(every), np.vstack(rejected)
