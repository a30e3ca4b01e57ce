"""What a report needs of a run, thinned as it comes so that its size is bounded."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from kf_fusion import rotations
from kf_fusion.analysis.truth import Truth
from kf_fusion.filters import protocol
from kf_fusion.fusion import output
from kf_fusion.fusion.engine import Engine, core_of
from kf_fusion.fusion.estimates import Estimates, described, parts
from kf_fusion.fusion.inputs import Input, own_input
from kf_fusion.fusion.samples import Samples, of_role
from kf_fusion.inertial import sample
from kf_fusion.kernels import Array
from kf_fusion.sources import gnss
from kf_fusion.sources.registry import Role
from kf_fusion.sources.screening import OK

_POINTS = 4000
_SAME_TIME = 1e-3  # s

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
    def __init__(self, engine: Engine, topics: Mapping[Input, str], truth: Truth | None) -> None:
        self.engine, self.core, self.topics, self.truth = engine, core_of(engine), topics, truth
        self.states, self.errors = Thinned(1 + 2 * STDDEV), Thinned(7)
        self.passed = {role: Thinned(2) for role in topics}  # time, and innovation over its gate
        self.failed = {role: Thinned(2) for role in topics}
        self._tested = dict.fromkeys(topics, 0.0)
        self._fixes: list[Array] = []
        self._last: Estimates | None = None
        self._squares, self._counts = np.zeros(4), np.zeros(4)

    def add_samples(self, samples: Samples) -> None:
        fixes, given = of_role(samples, Role.GNSS), self.core.parameters
        lenient = given["gnss.accept_unknown_status"]
        good = np.array([gnss.verdict(lenient, row) == OK for row in fixes.values], bool)
        times = fixes.stamps[good] * 1e-9 + given["gnss.time_offset"]
        self._fixes.append(np.column_stack([times, fixes.values[good, sample.VALUE]]))

    def add_estimates(self, e: Estimates) -> None:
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
        descriptions = parts(e)[2]
        for role in self.topics:
            tests = descriptions[:, [output.TESTED_AT.start + role, output.TEST_RATIO.start + role]]
            new = np.diff(tests[:, 0], prepend=self._tested[role]) != 0
            self._tested[role] = tests[-1, 0]
            self.passed[role].add(tests[new & (tests[:, 1] > 0) & (tests[:, 1] <= 1)])
            self.failed[role].add(tests[new & (tests[:, 1] > 1)])
        if self.truth is not None:
            runs = [e] if self._last is None else [self._last, e]
            names = ("stamps", "position", "geodetic", "orientation")
            self._add_errors(
                *self.truth.errors(*(np.concatenate([getattr(r, n) for r in runs]) for n in names))
            )
            self._last = e[-1:]

    def _add_errors(self, stamps: Array, errors: Array) -> None:
        self.errors.add(np.column_stack([stamps * 1e-9, errors]))
        sizes = error_sizes(errors)
        self._squares += np.nansum(sizes**2, axis=0)
        self._counts += np.isfinite(sizes).sum(axis=0)

    def error_figures(self) -> dict[str, float]:
        """Return each RMS error that the reference allows, over all its stamps."""
        figures = zip(ERROR_NAMES, self._squares, self._counts, strict=True)
        return {name: float(np.sqrt(total / count)) for name, total, count in figures if count}

    def error_lines(self) -> list[str]:
        if self.truth is None:
            return []
        figures = [f"{name}: {value:.3g}" for name, value in self.error_figures().items()]
        return [
            f"RMS error, {'; '.join(figures)}"
            if figures
            else "the reference and the bag share no time"
        ]

    def fixes(self) -> tuple[Array, Array]:
        """Return the fixes in map, thinned, and apart from them those that were rejected."""
        fixes, datum = np.vstack([np.zeros((0, 4)), *self._fixes]), self.core.datum
        if datum is None or not len(fixes):
            return np.zeros((0, 3)), np.zeros((0, 3))
        fixes = fixes[np.argsort(fixes[:, 0])]
        rejected = np.searchsorted(
            fixes[:, 0], self.failed[own_input(Role.GNSS)].rows[:, 0] - _SAME_TIME
        ).clip(0, len(fixes) - 1)

        def in_map(rows: Array) -> Array:
            places = [
                (lat, lon, alt if abs(alt) < 1e5 else datum.altitude) for _, lat, lon, alt in rows
            ]
            return np.reshape([datum.to_map(*place) for place in places], (-1, 3))

        return in_map(fixes[:: len(fixes) // _POINTS + 1]), in_map(fixes[rejected])


ERROR_NAMES = ("horizontal (m)", "vertical (m)", "tilt (°)", "heading (°)")


def error_sizes(errors: Array) -> Array:
    east, north, up, about_east, about_north, about_up = errors.T
    tilt = np.degrees(np.hypot(about_east, about_north))
    return np.column_stack([np.hypot(east, north), np.abs(up), tilt, np.abs(np.degrees(about_up))])
