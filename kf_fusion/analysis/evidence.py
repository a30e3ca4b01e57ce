"""A run of a filter over a recording, with what is needed to look back on it."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from kf_fusion import rotations
from kf_fusion.analysis.agreement import Agreement, Motions
from kf_fusion.calibration.survey import Survey
from kf_fusion.fusion import output
from kf_fusion.fusion.engine import Engine, core_of
from kf_fusion.fusion.estimates import Estimates, parts
from kf_fusion.fusion.inputs import IMU_HEADING, Input
from kf_fusion.fusion.samples import Samples, concatenate
from kf_fusion.inertial.sample import ACCELEROMETER
from kf_fusion.io.recording import Frame, Link, Run
from kf_fusion.jit.kernels import Array, Integers
from kf_fusion.sources import gnss
from kf_fusion.sources.registry import Role
from kf_fusion.sources.screening import OK
from kf_fusion.sources.source import components

GAP_PERIODS = 5.0
_SURVEYED = 90.0  # s of each input's liveliest motion, in which its mounting and stamps are judged
_THINNING = 10  # estimates, of which one is kept
_LARGEST = 1e12  # a reading beyond it is no reading


@dataclasses.dataclass(frozen=True)
class Stream:
    rate: float  # Hz
    gaps: int
    longest_gap: float  # s
    delay: float  # s from stamp to recording, the median
    bunching: float  # how many times closer the stamps usually are than steady arrivals


def _stream(stamps: Integers, arrivals: Integers) -> Stream:
    intervals: Array = np.diff(np.unique(stamps[stamps > 0])) * 1e-9
    period = float(np.median(intervals)) if len(intervals) else np.inf
    long = intervals > GAP_PERIODS * period
    rate = 1 / intervals[~long].mean() if len(intervals) else 0.0
    delay = float(np.median(arrivals - stamps)) * 1e-9
    steady = min(np.median(np.diff(arrivals)) * 1e-9, intervals.mean()) if len(intervals) else 0.0
    return Stream(rate, int(long.sum()), intervals.max(initial=0.0), delay, float(steady / period))


def belong_to(samples: Samples, each: Input) -> Array:
    """Return the mask of an input's samples. A run numbers the extra inputs in its own way."""
    if each < len(Role):
        return samples.roles == each
    names = [name for name, _ in samples.extras]
    return samples.roles == (len(Role) + names.index(each.label) if each.label in names else -1)


def usable(samples: Samples, each: Input, parameters: Mapping[str, Any]) -> Samples:
    """Return an input's samples, but for those with no stamp and fixes that are none."""
    own = samples[belong_to(samples, each) & (samples.stamps > 0)]
    if not parameters.get(f"{each.label}.use_accelerometer", True):
        own.values[:, ACCELEROMETER] = 0
    if each.role != Role.GNSS:
        return own
    lenient = parameters[f"{each.label}.accept_unknown_status"]
    return own[np.array([gnss.verdict(lenient, row) == OK for row in own.values], bool)]


class Evidence:
    """Keeps the first `most` samples of a run, and the motion that was estimated from them."""

    def __init__(self, engine: Engine, topics: Mapping[Input, str], most: float = math.inf) -> None:
        self.engine, self.core, self._most = engine, core_of(engine), most
        self.parameters, self.imu = self.core.parameters, self.core.inputs[Role.IMU]
        self.topics = dict(topics)
        if self.imu in topics:
            self.topics |= {i: topics[self.imu] for i in self.core.inputs if i.label == IMU_HEADING}
        self._runs: list[Run] = []
        self._motions = Motions(self.core, topics)
        self._motion, self._estimated = [np.zeros((0, 5))], 0
        self._series: dict[Input, tuple[Array, Array]] = {}
        self._ratios, self._steps = np.zeros(output.TEST_RATIO.stop - output.TEST_RATIO.start), 0

    def keep(self, items: Iterable[Run | Frame | Link]) -> Iterator[Run | Frame | Link]:
        """Pass a bag's items on, and keep their samples."""
        kept = 0
        for item in items:
            if isinstance(item, Run):
                self._motions.add_samples(item.stamped(self.parameters["use_receive_time"]))
            if isinstance(item, Run) and kept < self._most:
                self._runs.append(item)
                kept += len(item.samples)
            yield item

    def add(self, estimates: Estimates) -> None:
        if len(estimates):
            self._motions.add(estimates)
        if self._estimated < self._most and len(estimates):
            keys, rows, descriptions = parts(estimates)
            rows = rows[::_THINNING]
            up, velocity = (
                rotations.rotate(rotations.inverse(rows[:, output.ORIENTATION]), vector)
                for vector in ((0, 0, 1), rows[:, output.VELOCITY])
            )
            self._motion.append(np.column_stack([velocity, rows[:, output.RATE][:, 2], up[:, 2]]))
            self._ratios += np.nan_to_num(descriptions[:, output.TEST_RATIO]).clip(0, 1).sum(axis=0)
            self._steps += len(descriptions)
            self._estimated += len(keys)

    @property
    def motion(self) -> Array:
        """Rows of the velocity and the yaw rate in base axes, and the cosine of the tilt."""
        return np.vstack(self._motion)

    @property
    def misfit(self) -> float:
        """The mean of each input's innovation over its gate, summed over the inputs."""
        return float(self._ratios.sum() / max(self._steps, 1))

    @functools.cached_property
    def samples(self) -> Samples:
        return concatenate(
            *(run.stamped(self.parameters["use_receive_time"]) for run in self._runs)
        )

    @functools.cached_property
    def agreements(self) -> dict[Input, Agreement]:
        """How the whole run's motion compares with each input that measures it."""
        samples, inputs = self._motions.samples, [i for i in self.topics if i.label != IMU_HEADING]
        return {
            each: found
            for each in inputs
            for found in self._motions.compare(each, usable(samples, each, self.parameters))
        }

    @functools.cached_property
    def survey(self) -> Survey:
        return Survey(self, _SURVEYED)

    @functools.cached_property
    def streams(self) -> dict[Input, Stream]:
        arrivals = np.concatenate([np.zeros(0, np.int64), *(run.arrivals for run in self._runs)])
        masks = {each: belong_to(self.samples, each) for each in self.topics}
        return {
            each: _stream(self.samples.stamps[mask], arrivals[mask])
            for each, mask in masks.items()
            if mask.any()
        }

    def readings(self, each: Input, *fields: str) -> tuple[Array, Array]:
        """Return times on the filter's clock, rising, and some quantities as they were recorded.

        Rows in which one of them is missing are left out, and all are if the role lacks one.
        """
        names, wanted = components(each.source.fields), components(fields)
        if not set(wanted) <= set(names) or each not in self.streams:
            return np.zeros(0), np.zeros((0, len(wanted)))
        if each not in self._series:
            samples = usable(self.samples, each, self.parameters)
            times = samples.stamps * 1e-9 + self.parameters[f"{each.label}.time_offset"]
            times, first = np.unique(times, return_index=True)
            self._series[each] = times, samples.values[first]
        times, values = self._series[each]
        values = values[:, [names.index(name) for name in wanted]]
        sound = (np.abs(values) < _LARGEST).all(axis=1)
        return times[sound], values[sound]
