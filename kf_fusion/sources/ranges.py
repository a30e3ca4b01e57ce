"""Distances to beacons at known places in map, each fused as it comes.

The first place comes from a search, and so does the next when the ranges deny the estimate. A
blocked path is a jump of one sample, after which that beacon alone is left out while it reads long.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from kf_fusion.aiding import shared
from kf_fusion.aiding.models import Position, Velocity
from kf_fusion.aiding.noise.adaptation import LEAST_WHITE, Adaptation, factor, resume, slack
from kf_fusion.aiding.observation import Errors, Observation, observe_linear, release_priors
from kf_fusion.aiding.shared import Aiding
from kf_fusion.estimators.model import jacobian, residual
from kf_fusion.estimators.update import GATE, NO_GATE, Reach, linearise, update
from kf_fusion.faults import offsets
from kf_fusion.faults.jump import Change, Jump
from kf_fusion.faults.measurement import believed
from kf_fusion.geometry.quaternion import rotate
from kf_fusion.geometry.vector import (
    ZERO,
    Vec3,
    cross,
    horizontal,
    norm,
    put,
    scale,
    sub,
    take,
    thrice,
    within,
)
from kf_fusion.inertial.error_states import ErrorState
from kf_fusion.inertial.health import Event, Health, count, report
from kf_fusion.inertial.navigation import (
    SPEED_STDDEV,
    Navigation,
    covariance_of,
    measured_in_body,
    variances_of,
)
from kf_fusion.inertial.observed import FRESH, Observable, lose_heading
from kf_fusion.inertial.operations import add_states
from kf_fusion.inertial.restarts import locate, set_pivot
from kf_fusion.inertial.sample import IMU
from kf_fusion.inertial.settings import Pace, Sensor, Settings
from kf_fusion.inertial.state import ATTITUDE, POSITION, VELOCITY, attitude
from kf_fusion.jit.dispatch import implements
from kf_fusion.jit.kernels import Array, Record, array, assign, kernel, record
from kf_fusion.kalman.matrix import copy_start
from kf_fusion.sources.screening import GREATEST_DISTANCE, OK, usable_variance
from kf_fusion.sources.source import Source, noise

# The columns of a sample. The table of beacons has its own in the place of the limits.
PLACE, DISTANCE, VARIANCE, LEAST, GREATEST = slice(0, 3), 3, 4, 5, 6
_HEARD_AT, _BLOCKED, _SIGMAS = 5, 6, 7
_BEACONS, _PATIENCE = 16, 20  # how many are remembered, and the ranges in which all should be heard
_BEARINGS, _HEIGHTS = 180, 41  # of the grid on which the tag is sought

BIAS = ErrorState(
    "what all ranges read too long, as from the delay in the tag's antenna", 0.2, 0.002
)
SCALE = ErrorState("the ranges' scale error, as from the speed of sound", 0.02, 1e-5)
_LEAST_STDDEV = 0.005  # m
_SLOW = 0.05  # m; what each beacon's own delay and survey leave in the position
_SHARP = 0.3  # of the mean range; a place that is less sure than this cannot be linearised about
_DECISIVE = 6.0  # nats by which one place must fit better than another
_LONG = 2.5  # sigmas; an echo can only lengthen a range, so the gate is narrower on that side
_CLIMB = 0.5  # m/s·√s; holds the vertical channel, which beacons level with the tag do not show


@record
class Ranges(Record):
    bias: int  # the state, which the scale error follows
    beacons: Array = array(_BEACONS, _SIGMAS + 1)  # the last range to each, the newest first
    heard: int  # ranges
    denied: int  # how many more of the late ranges have been denied than believed
    noise: Adaptation


class Range(NamedTuple):
    """The distance from a point on the body to a beacon, but for a bias and a scale error."""

    value: float
    beacon: Vec3
    arm: Vec3
    bias: int


@implements(residual, Range)
def _residual(model: Range, x: Array) -> Vec3:
    distance = norm(residual(Position(model.beacon, model.arm), x))
    return model.value - distance * (1 + x[model.bias + 1]) - x[model.bias], 0.0, 0.0


@implements(jacobian, Range)
def _jacobian(model: Range, x: Array, H: Array) -> None:
    sight = residual(Position(model.beacon, model.arm), x)
    slope = scale(sight, -(1 + x[model.bias + 1]) / max(norm(sight), _LEAST_STDDEV))
    put(H[0], POSITION, slope)
    put(H[0], ATTITUDE, cross(rotate(attitude(x), model.arm), slope))
    H[0, model.bias], H[0, model.bias + 1] = 1.0, norm(sight)


@kernel
def screen(sensor: Sensor, settings: Settings, health: Health, row: Array) -> Event:
    distance, reported = float(row[DISTANCE]), float(row[VARIANCE])
    if not within(take(row, PLACE), GREATEST_DISTANCE):
        return Event.NO_BEACON
    beyond = row[LEAST] < row[GREATEST] and not row[LEAST] <= distance <= row[GREATEST]
    if beyond or not 0 < distance < GREATEST_DISTANCE:
        return Event.INVALID
    if not reported > 0:
        count(health, sensor.index, Event.NO_COVARIANCE if reported == 0 else Event.BAD_COVARIANCE)
    row[VARIANCE] = usable_variance(reported, sensor.stddev, _LEAST_STDDEV)
    return OK if row[VARIANCE] > 0 else Event.NOT_MEASURED


@kernel
def _remember(beacons: Array, row: Array, time: float) -> bool:
    """Move a beacon to the top of the table, and tell whether its range is a new one."""
    i = 0
    while i < _BEACONS - 1 and take(beacons[i], PLACE) != take(row, PLACE):
        i += 1
    entry = beacons[i] * (take(beacons[i], PLACE) == take(row, PLACE))
    repeats = entry[DISTANCE] > 0 and entry[_HEARD_AT] == time
    for j in range(i, 0, -1):
        assign(beacons[j], beacons[j - 1])
    assign(beacons[0], entry)
    copy_start(beacons[0], row, _HEARD_AT)
    beacons[0, _HEARD_AT] = time
    return not repeats


@kernel
def _are_in_a_line(beacons: Array) -> bool:
    """Tell whether, seen from above, the tag has a mirror image. Two beacons always are."""
    for i in range(1, len(beacons)):
        side = horizontal(sub(take(beacons[i], PLACE), take(beacons[0], PLACE)))
        for j in range(1, len(beacons)):
            other = sub(take(beacons[j], PLACE), take(beacons[0], PLACE))
            if abs(cross(side, other)[2]) > BIAS.stddev * max(norm(side), norm(other)):
                return False
    return True


@kernel
def _trilaterate(beacons: Array, nav: Navigation, tag: Vec3) -> tuple[Vec3, float, float]:
    """Search the sphere of the newest range, preferring the height that the `tag` is thought to have.

    Return the best place, its variance, and the nats by which it fits better than `tag` does.
    """
    (east, north, up), radius = take(beacons[0], PLACE), beacons[0, DISTANCE]
    point = np.arange(_BEARINGS * _HEIGHTS + 1)  # the last one is the tag
    level, bearing = point // _BEARINGS % _HEIGHTS, point * (2 * math.pi / _BEARINGS)
    z = np.where(level == 0, tag[2], up + radius * (2 * level / _HEIGHTS - 1))
    flat = np.sqrt(np.maximum(radius**2 - (z - up) ** 2, 0.0))
    x, y = east + flat * np.cos(bearing), north + flat * np.sin(bearing)
    x[-1], y[-1] = tag[0], tag[1]
    cost = (level > 0) * (_DECISIVE + (z > up))  # beacons in one plane are likelier overhead
    speed = SPEED_STDDEV if nav.observed.unaided else norm(take(nav.x, VELOCITY))
    for i in range(len(beacons)):
        (bx, by, bz), distance = take(beacons[i], PLACE), beacons[i, DISTANCE]
        stale = (speed * (nav.time - beacons[i, _HEARD_AT])) ** 2
        lasting = BIAS.stddev**2 + (SCALE.stddev * (distance + radius)) ** 2
        error = np.sqrt((x - bx) ** 2 + (y - by) ** 2 + (z - bz) ** 2) - distance
        cost += 3 * np.log1p(error**2 / (5 * (beacons[i, VARIANCE] + stale + lasting)))  # t, ν = 5
    best = int(np.argmin(cost[:-1]))
    weight = np.exp(cost[best] - cost[:-1])
    spread = np.sum(weight * ((x - x[best]) ** 2 + (y - y[best]) ** 2)[:-1]) / np.sum(weight)
    meet = cost[best] < _DECISIVE + len(beacons)
    return (x[best], y[best], z[best]), spread if meet else math.inf, cost[-1] - cost[best]


@kernel
def _find(beacons: Array, sensor: Sensor, aiding: Aiding, settings: Settings) -> None:
    """Put the tag where the ranges meet, if it has no place or they clearly deny the one it has."""
    nav, was_known = aiding.nav, aiding.nav.observed.position_known
    tag = scale(residual(Position(ZERO, sensor.arm), nav.x), -1.0)
    place, spread, gain = _trilaterate(beacons, nav, tag)
    if spread > (_SHARP * np.mean(beacons[:, DISTANCE])) ** 2 or (was_known and gain < _DECISIVE):
        return
    release_priors(aiding, settings, Observable.POSITION)
    offset = residual(Position(place, sensor.arm), nav.x)
    variance = spread + beacons[0, VARIANCE] + BIAS.stddev**2
    vertical = (BIAS.stddev + _SHARP * abs(offset[2])) ** 2
    shared.check_restored(nav, norm(offset) ** 2, variance)
    locate(nav, offset, (variance, variance, vertical * (not nav.observed.altitude_known)))
    shared.forget_course(aiding)
    if was_known:
        report(nav.health, sensor.index, Event.LOCK_OUT, norm(offset))
        lose_heading(nav.observed)


@kernel
def _observe(
    ranges: Ranges, sensor: Sensor, aiding: Aiding, settings: Settings, row: Array
) -> bool:
    """Fuse a range, and tell whether it was believed. A blocked path stays so while it reads long."""
    nav, beacon, variance = aiding.nav, ranges.beacons[0], float(row[VARIANCE])
    model = Range(float(row[DISTANCE]), take(row, PLACE), sensor.arm, ranges.bias)
    linear = linearise(model, nav)
    expected = covariance_of(nav, linear[1])[0, 0] + variance * factor(ranges.noise)
    sigmas = linear[0][0] / math.sqrt(expected)
    if beacon[_BLOCKED] and sigmas > _LONG:
        count(nav.health, sensor.index, Event.OUTLIER)
        return False
    curvature = max(horizontal(variances_of(nav, POSITION))) / max(model.value, _SLOW)
    errors = Errors((variance, 0.0, 0.0), (curvature**2 / 2, 0.0, 0.0), slack(variance))
    gate = _LONG**2 if sigmas > 0 else GATE
    observation = Observation(Observable.POSITION, gate, Reach.ALL, LEAST_WHITE, False)
    if beacon[_SIGMAS]:  # a straying estimate shows differently in each beacon, and so seems noise
        resume(ranges.noise, (beacon[_SIGMAS], 0.0, 0.0))
    innovation = observe_linear(aiding, settings, ranges.noise, observation, linear, errors, 1, 0.0)
    gross = abs(linear[0][0]) > BIAS.stddev + SCALE.stddev * model.value
    beacon[_SIGMAS] = ranges.noise.previous[0] * gross  # a smaller error may be the beacon's own
    sound = believed(nav, aiding.faults, innovation)
    beacon[_BLOCKED] = 1.0 * (sigmas > 0 and not sound)
    if sound:
        shared.rank_source(aiding, variance, thrice(_SLOW**2))
    return sound


@kernel
def fuse(ranges: Ranges, sensor: Sensor, aiding: Aiding, settings: Settings, row: Array) -> None:
    nav, index, interval = aiding.nav, sensor.index, aiding.nav.time - ranges.beacons[0, _HEARD_AT]
    if not _remember(ranges.beacons, row, nav.time):
        count(nav.health, index, Event.DUPLICATE)
        return
    beacons = ranges.beacons[: np.count_nonzero(ranges.beacons[:, DISTANCE])]
    ranges.heard, in_a_line = ranges.heard + 1, _are_in_a_line(beacons)
    lost = ranges.denied > len(beacons) and aiding.best_input in (index, IMU)
    if not in_a_line and (lost or not nav.observed.position_known):
        ranges.denied = 0
        _find(beacons, sensor, aiding, settings)
    if ranges.heard > _PATIENCE and (in_a_line or not nav.observed.position_known):
        report(nav.health, index, Event.FEW_BEACONS, len(beacons))
    if not nav.observed.position_known:
        count(nav.health, index, Event.BEFORE_START)
        return
    if ranges.bias == 0:
        ranges.bias = add_states(nav, BIAS)
        add_states(nav, SCALE)
    offsets.confine(nav, aiding.faults)
    release_priors(aiding, settings, Observable.POSITION)
    set_pivot(nav, sensor.arm)
    sound = _observe(ranges, sensor, aiding, settings, row)
    ranges.denied = max(ranges.denied + (-1 if sound else 1), 0)
    if interval > 0 and nav.time - nav.observed.height_at > FRESH and not measured_in_body(nav):
        update(Velocity(ZERO), nav, settings, (0.0, 0.0, _CLIMB**2 / min(interval, FRESH)), NO_GATE)


# fmt: off
SOURCE = Source(
    types=("sensor_msgs/msg/Range",),
    fields=("position", "range", "range_variance", "min_range", "max_range"),
    screen=screen,
    state=Ranges,
    fuse=fuse,
    pace=Pace.STARTS,
    parameters=(noise("stddev", 0.1, "m", "Error of a range that reports none.", 100.0),),
    mounting="lever_arm",
    jumps=(
        Jump("a blocked path or an echo changed a range", Change.OFFSET, 1.0, 0.3, 1e4, lasts=1.0),
    ),
)
# fmt: on
