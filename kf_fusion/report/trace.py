"""What a report needs of a run, thinned as it comes."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np

from kf_fusion import rotations
from kf_fusion.analysis.comparison import ERROR_NAMES, sizes_of
from kf_fusion.analysis.usage import UsageRecorder
from kf_fusion.filters import protocol
from kf_fusion.fusion import output
from kf_fusion.fusion.engine import Engine, core_of
from kf_fusion.fusion.estimates import Estimates, described, parts
from kf_fusion.fusion.inputs import Input
from kf_fusion.fusion.samples import Samples
from kf_fusion.inertial.health import Event
from kf_fusion.jit.kernels import Array
from kf_fusion.report.innovations import Innovations
from kf_fusion.report.readings import Readings
from kf_fusion.report.thinning import Envelope

_TRACK_STEP = 50_000_000  # ns

# The columns of `Trace.states`; time is first, in seconds.
POSITION, ANGLES, VELOCITY = slice(1, 4), slice(4, 7), slice(7, 10)
GYROSCOPE_BIAS, ACCELEROMETER_BIAS = slice(10, 13), slice(13, 16)
STDDEV = 15  # what to add to a column for that of its σ, which is NaN while nothing measures it


def _pose_stddevs(e: Estimates, yaw: Array) -> Array:
    """Return σ along map's axes, and about the level forward, level left and vertical axes."""
    stddevs, tilt = e.pose_stddev, e.pose_covariance[:, 3:5, 3:5]
    for column, angle in ((3, yaw), (4, yaw + np.pi / 2)):
        axis = np.column_stack([np.cos(angle), np.sin(angle)])
        stddevs[:, column] = np.sqrt(np.abs(np.einsum("ni,nij,nj->n", axis, tilt, axis)))
    flags = [protocol.POSITION_KNOWN] * 2 + [protocol.HEIGHT_KNOWN, protocol.HEADING_KNOWN]
    for column, flag in zip((0, 1, 2, 5), flags, strict=True):
        stddevs[described(e, flag) == 0, column] = np.nan
    return stddevs


def once_measured(rows: Array) -> Array:
    """Return the rows from the first that ends in a σ, if any does. Before it, map has no place."""
    return rows[np.isfinite(rows[:, -1]).argmax() :]


class Trace:
    """Feed it in the place of its engine, and add the estimates that the report is to show."""

    def __init__(self, engine: Engine, topics: Mapping[Input, str]) -> None:
        self.engine, self.core, self.topics = engine, core_of(engine), topics
        self.states = Envelope(1 + 2 * STDDEV)
        self.tests = {each: Envelope(2) for each in topics}  # time, and innovation over its gate
        sensors = [each for each in topics if f"{each.label}.time_offset" in self.core.parameters]
        self.readings = Readings(sensors, self.core.parameters)
        self.innovations = Innovations(self.core, topics)
        self._usage = UsageRecorder(engine, topics)
        self._tested = dict.fromkeys(topics, 0.0)
        self._track = [np.zeros((0, 5))]  # time, x, y, odom's σ, and map's
        self._variances = np.zeros((2, len(ERROR_NAMES)))  # sums, and their numbers of terms

    def feed(self, samples: Samples) -> Estimates:
        self.readings.add(samples)
        estimates = self._usage.feed(samples, self.innovations.look)
        self.innovations.keep()
        return estimates

    def add(self, e: Estimates) -> None:
        if not len(e):
            return
        biases = slice(
            protocol.GYROSCOPE_BIAS_VARIANCE.start, protocol.ACCELEROMETER_BIAS_VARIANCE.stop
        )
        variances = [described(e, protocol.VELOCITY_COVARIANCE)[:, ::4], described(e, biases)]
        times, angles = e.stamps * 1e-9, rotations.to_euler(e.orientation)
        velocity = rotations.rotate(rotations.inverse(e.orientation), e.velocity)
        values = [e.position, angles, velocity, e.gyroscope_bias, e.accelerometer_bias]
        pose = _pose_stddevs(e, angles[:, 2])
        self.states.add(
            np.column_stack([times, *values, pose, *map(np.sqrt, map(np.abs, variances))])
        )
        claims = sizes_of(*np.hsplit(pose, 2))
        self._variances += np.nansum(claims**2, axis=0), np.isfinite(claims).sum(axis=0)
        steps = np.diff(e.stamps // _TRACK_STEP, prepend=-1) != 0
        drift = described(e, output.LOCAL_POSITION_STDDEV)
        self._track.append(np.column_stack([times, e.position[:, :2], drift, claims[:, 0]])[steps])
        descriptions = parts(e)[2]
        for each in self.topics:
            at, ratio = (
                descriptions[:, c.start + each] for c in (output.TESTED_AT, output.TEST_RATIO)
            )
            new = (np.diff(at, prepend=self._tested[each]) != 0) & (ratio > 0)
            self._tested[each] = at[-1]
            self.tests[each].add(np.column_stack([at[new], np.sqrt(ratio[new])]))

    @functools.cached_property
    def events(self) -> dict[Input, dict[Event, Array]]:
        """For each input and event, rows of time and count."""
        return {each: self._usage.events(each) for each in self.topics}

    @functools.cached_property
    def track_and_stddevs(self) -> Array:
        """Rows of time, x, y, and the horizontal σ in odom and in map, in order of time."""
        rows = once_measured(np.vstack(self._track))
        return rows[np.argsort(rows[:, 0], kind="stable")]

    @property
    def track(self) -> Array:
        return self.track_and_stddevs[:, :3]

    def stddevs(self) -> dict[str, float]:
        """Return the RMS σ for each of `ERROR_NAMES`, over the times at which it was measured."""
        columns = zip(ERROR_NAMES, *self._variances, strict=True)
        return {name: float(np.sqrt(total / terms)) for name, total, terms in columns if terms}
