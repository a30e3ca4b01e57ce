"""The estimate's motion beside what each input gives alone.

Mean speeds and turns over a few seconds are compared, since those need no common frame or origin.
How far the estimate is from an input's positions in map is watched by the filter itself.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from kf_fusion import geodesy, rotations
from kf_fusion.calibration.tracks import sampled
from kf_fusion.filters import protocol
from kf_fusion.fusion import output
from kf_fusion.fusion.core import Core
from kf_fusion.fusion.estimates import Estimates, described, parts
from kf_fusion.fusion.inputs import Input, gives_position
from kf_fusion.fusion.samples import Samples, concatenate
from kf_fusion.inertial.health import Event
from kf_fusion.jit.kernels import Array
from kf_fusion.sources.registry import Role
from kf_fusion.sources.source import components

_STEP = 10**8  # ns; one sample of each input is kept in each
_SPAN = 3.0  # s over which a speed is averaged
_MAJORITY = 5  # spans, of which most must be far off; a jump or a brief slip spoils only one or two
# Two speeds are far apart beyond the sum of these and the input's own noise.
_SHARE = 0.3  # of the input's; wheels that skid, or a scale that is not yet learnt, err by less
_LEAST = 0.1  # m/s
_SIGMAS = 3.0
_RESTART = 0.5  # rad; odometry that turns by more than the estimate in one span has begun anew
_UNIT = 0.01  # by which a quaternion's length may be off
_LARGEST = 1e9  # a reading beyond it is no reading
_LONGEST_GAP = 1.0  # s between estimates

_ORIENTATION, _VELOCITY, _RATE = slice(1, 5), slice(5, 8), slice(8, 11)  # after the time


class Agreement(NamedTuple):
    """An entry for each span of time in which an input was fused."""

    starts: Array  # s since the first estimate
    ends: Array
    ours: Array  # m/s
    theirs: Array
    far: Array
    turns: Array  # rad by which the estimate turned further left; zero if the input does not say

    def usual_difference(self) -> float:
        """Return the median difference of the speeds, while the robot moves if it ever does."""
        moves = np.maximum(self.ours, self.theirs) > _LEAST
        return float(np.median(np.abs(self.ours - self.theirs)[moves | ~moves.any()]))

    def covers(self, times: Array) -> Array:
        """Tell at which times the input bears the estimate out."""
        i = np.searchsorted(self.starts, times).clip(1) - 1
        return (self.starts[i] <= times) & (times <= self.ends[i]) & ~self.far[i]


class _Readings(NamedTuple):
    times: Array
    values: Array  # zero along the axes that are not measured
    are_positions: bool
    in_sensor_axes: bool
    orientation: Array  # of odometry, and else NaN


def _readings(core: Core, each: Input, samples: Samples) -> _Readings | None:
    """Return what an input says of the motion, if it says anything."""
    names, settings = components(each.source.fields), core.parameters

    def columns(field: str) -> Array:
        wanted = components([field])
        return np.column_stack(
            [
                samples.values[:, names.index(n)] if n in names else 0 * samples.stamps
                for n in wanted
            ]
        )

    are_positions = each.role in (Role.GNSS, Role.ODOMETRY) or gives_position(each, settings)
    if each.role == Role.WHEEL:
        are_positions = core.counts()[each, Event.BAD_TWIST] > 0 or not columns("vector").any()
    elif not are_positions and each.role not in (Role.TWIST, Role.GNSS_VELOCITY):
        return None
    values = columns("position" if are_positions else "vector")
    if each.role == Role.GNSS:
        values[:, 2] = 0.0
    if each.role == Role.TWIST:
        values[:, [axis not in (settings[f"{each.label}.axes"] or "xyz") for axis in "xyz"]] = 0.0
    times = samples.stamps * 1e-9 + settings[f"{each.label}.time_offset"]
    times, kept = np.unique(times, return_index=True)
    sound = (np.abs(values[kept]) < _LARGEST).all(axis=1)
    times, values = times[sound], values[kept[sound]]
    if len(times) < _MAJORITY:
        return None
    if each.role == Role.GNSS:
        values = geodesy.geodetic_to_enu(values, values[0])
    if each.role in (Role.GNSS, Role.GNSS_VELOCITY, Role.POSE):  # heights are the poorer part
        values[:, 2] = 0.0
    values *= settings[f"{each.label}.scale"] if each.role == Role.WHEEL else 1.0
    if are_positions and not np.ptp(values, axis=0)[:2].any():
        return None  # a depth, or a pose that is never filled in
    q = columns("orientation")[kept[sound]] * (each.role == Role.ODOMETRY)
    is_unit = np.abs(np.linalg.norm(q, axis=1, keepdims=True) - 1) < _UNIT
    in_sensor_axes = each.role in (Role.WHEEL, Role.TWIST)
    return _Readings(times, values, are_positions, in_sensor_axes, np.where(is_unit, q, np.nan))


def _integral(times: Array, values: Array, at: Array) -> Array:
    steps = (values[1:] + values[:-1]) / 2 * np.diff(times)[:, None]
    total = np.vstack([0 * values[:1], np.cumsum(steps, axis=0)])
    return sampled(times, total, at)


def _speeds(positions: Array, times: Array) -> Array:
    return np.linalg.norm(np.diff(positions, axis=0), axis=1) / np.diff(times)


def _turns(ours: Array, theirs: Array) -> Array:
    """Return how far the input's world turns in map from each pair of orientations to the next."""
    world = rotations.multiply(ours, rotations.inverse(theirs))
    turns = rotations.to_rotation_vector(
        rotations.multiply(world[1:], rotations.inverse(world[:-1]))
    )
    return np.where(np.abs(turns[:, 2]) < _RESTART, turns[:, 2], 0.0)


def _majority(flags: Array) -> Array:
    padded = np.pad(flags.astype(int), _MAJORITY // 2)
    return flags & (2 * np.convolve(padded, np.ones(_MAJORITY), "valid") > _MAJORITY)


def _compare(core: Core, each: Input, r: _Readings, motion: Array, tests: Array) -> Agreement:
    arm, mounting = core.mountings.of(each)
    q = motion[:, _ORIENTATION]
    velocity = motion[:, _VELOCITY] + rotations.rotate(q, np.cross(motion[:, _RATE], arm))
    if r.in_sensor_axes and not r.are_positions:
        velocity = rotations.rotate(rotations.inverse(rotations.multiply(q, mounting)), velocity)
        velocity = velocity * r.values.any(axis=0) if r.values.any() else velocity
    elif not np.ptp(r.values[:, 2]):
        velocity[:, 2] = 0.0
    first = np.flatnonzero(np.diff((r.times - r.times[0]) // _SPAN, prepend=-1))
    times = r.times[first]
    ours = _speeds(_integral(motion[:, 0], velocity, times), times)
    if r.are_positions:
        theirs = _speeds(r.values[first], times)
        noise = np.median(np.linalg.norm(np.diff(r.values, 2, axis=0), axis=1)) / np.diff(times)
    else:
        theirs, noise = _speeds(_integral(r.times, r.values, times), times), 0 * ours

    def count(among: Array) -> Array:
        return np.diff(np.searchsorted(among, times, side="right"))

    spans, passed = np.diff(times), tests[tests[:, 1] <= 1, 0]
    after = np.searchsorted(motion[:, 0], times)
    gaps = np.cumsum(np.r_[0, np.diff(motion[:, 0], prepend=-np.inf, append=np.inf) > _LONGEST_GAP])
    kept = (2 * count(passed) > count(tests[:, 0])) & (spans < 2 * _SPAN)
    kept &= gaps[after[1:] + 1] == gaps[after[:-1]]  # the estimate has none
    ours, theirs = ours[kept], theirs[kept]
    if each.role == Role.ODOMETRY and not core.parameters[f"{each.label}.metric"] and theirs.any():
        theirs = theirs * np.median(ours[theirs > 0] / theirs[theirs > 0])
    far = np.abs(ours - theirs) > _SHARE * theirs + _LEAST + _SIGMAS * noise[kept]
    far = _majority(far) if len(far) else far
    sensor = rotations.multiply(q[after.clip(0, len(q) - 1)], mounting)
    turns = _turns(sensor, r.orientation[first])[kept]
    return Agreement(times[:-1][kept], times[1:][kept], ours, theirs, far, turns)


class Motions:
    """Keeps a whole run's samples and estimates, thinned, and then compares them."""

    def __init__(self, core: Core, inputs: Iterable[Input]) -> None:
        self._core, self._samples = core, [concatenate()]
        self._motion, self._tests = (
            [np.zeros((0, _RATE.stop))],
            {each: [np.zeros((0, 2))] for each in inputs},
        )
        self._start = np.nan

    def add_samples(self, samples: Samples) -> None:
        samples = samples[samples.roles != Role.IMU]
        steps = samples.stamps // _STEP * (samples.roles.max(initial=0) + 1) + samples.roles
        self._samples.append(samples[np.unique(steps, return_index=True)[1]])

    def add(self, e: Estimates) -> None:
        self._start = np.fmin(self._start, e.stamps[0] * 1e-9)
        e = e[np.diff(e.stamps // (_STEP // 2), prepend=-1) != 0]
        rate, descriptions = parts(e)[1][:, output.RATE], parts(e)[2]
        rows = np.column_stack([e.stamps * 1e-9, e.orientation, e.velocity, rate])
        self._motion.append(rows[described(e, protocol.TRANSLATING) > 0])
        for each, tests in self._tests.items():
            rows = descriptions[:, [output.TESTED_AT.start + each, output.TEST_RATIO.start + each]]
            tests.append(rows[(np.diff(rows[:, 0], prepend=0) != 0) & (rows[:, 1] > 0)])

    @property
    def samples(self) -> Samples:
        return concatenate(*self._samples)

    def compare(self, each: Input, samples: Samples) -> Iterator[Agreement]:
        """Yield how the estimate agrees with an input's usable `samples`, if that can be told."""
        motion, tests = (np.vstack(rows) for rows in (self._motion, self._tests[each]))
        motion, tests = (
            rows[np.unique(rows[:, 0], return_index=True)[1]] for rows in (motion, tests)
        )
        if len(motion) > 1 and (readings := _readings(self._core, each, samples)):
            found = _compare(self._core, each, readings, motion, tests)
            if len(found.starts):
                yield found._replace(
                    starts=found.starts - self._start, ends=found.ends - self._start
                )
