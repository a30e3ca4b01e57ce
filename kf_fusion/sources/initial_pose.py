"""No sensor: the user says where the robot is, or an earlier run says what it had learnt."""

from __future__ import annotations

import enum

from kf_fusion.aiding.position import local_map
from kf_fusion.aiding.shared import Aiding, check_restored
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import about_vertical, multiply, rotate, wrap
from kf_fusion.geometry.vector import ZERO, Vec3, add, horizontal, norm, sub, take, within
from kf_fusion.inertial import sample, scale_errors
from kf_fusion.inertial.health import Event, Health
from kf_fusion.inertial.navigation import Navigation, variance_of
from kf_fusion.inertial.observed import leave_own_north, note_placed
from kf_fusion.inertial.operations import reset_block, reset_state, set_block
from kf_fusion.inertial.position_hold import hold
from kf_fusion.inertial.restarts import align, rotate_solution
from kf_fusion.inertial.settings import Sensor, Settings
from kf_fusion.inertial.state import (
    ACCELEROMETER_BIAS,
    GYROSCOPE_BIAS,
    HEIGHT,
    POSITION,
    YAW,
    attitude,
)
from kf_fusion.jit.kernels import Array, Record, kernel, number, record
from kf_fusion.sources.screening import GREATEST_DISTANCE, NOT_MEASURED, OK
from kf_fusion.sources.source import Source

PART = 6  # the column that says what the value and the variance are of
WHICH = 7  # of a scale error, its place in `Scales`
TURN, TURN_VARIANCE, NEAR = 7, 8, slice(9, 12)  # of a localiser's map, as in `Expected`

_LEAST_STDDEV = 0.01  # m and rad


class Part(enum.IntEnum):
    """All but the first come only with the filter's first step."""

    POSE = 0  # x, y and yaw in map
    POSITION = enum.auto()
    HEADING = enum.auto()
    RECKONED_POSITION = enum.auto()  # nothing had measured it, so it is still not known
    RECKONED_HEADING = enum.auto()
    GYROSCOPE_BIAS = enum.auto()
    ACCELEROMETER_BIAS = enum.auto()
    SCALE_ERROR = enum.auto()
    LOCAL_MAP = enum.auto()  # the origin of a localiser's map


@record
class Nothing(Record):
    unused: float


@kernel
def screen(sensor: Sensor, settings: Settings, health: Health, row: Array) -> Event:
    if not within(take(row, sample.VALUE), GREATEST_DISTANCE):
        return Event.INVALID
    for i in range(sample.VARIANCE.start, sample.VARIANCE.stop):
        row[i] = min(row[i], NOT_MEASURED) if row[i] > _LEAST_STDDEV**2 else _LEAST_STDDEV**2
    row[PART] = number(Part.POSE)
    return OK


@kernel
def _set_pose(aiding: Aiding, settings: Settings, pose: Vec3, variance: Vec3) -> None:
    nav, (x, y, yaw) = aiding.nav, pose
    align(nav, wrap(yaw - quaternion.yaw(attitude(nav.x))), variance[2])
    arm = rotate(attitude(nav.x), settings.imu_to_base)
    height = aiding.held.position[2] if nav.observed.unaided else float(nav.x[HEIGHT]) + arm[2]
    hold(aiding.held, (x, y, height), ZERO, variance[0])
    if not nav.observed.unaided:
        set_block(nav, POSITION, sub(aiding.held.position, arm))
        reset_state(nav, POSITION.start, variance[0])
        reset_state(nav, POSITION.start + 1, variance[1])
    note_placed(nav.observed, False)
    aiding.aligner.running = False


@kernel
def _set_position(aiding: Aiding, settings: Settings, position: Vec3, variance: float) -> None:
    nav = aiding.nav
    hold(aiding.held, position, ZERO, variance)
    if not nav.observed.unaided:
        set_block(nav, POSITION, sub(position, rotate(attitude(nav.x), settings.imu_to_base)))
        reset_block(nav, POSITION, variance + _LEAST_STDDEV**2)


@kernel
def _set_bias(nav: Navigation, block: slice, value: Vec3, variance: Vec3) -> None:
    set_block(nav, block, value)
    for axis in range(3):
        reset_state(nav, block.start + axis, variance[axis])


@kernel
def _move_to_earth(aiding: Aiding) -> None:
    """A pose has started the filter in the localiser's map, whose place has come only now."""
    nav, frame, expected = aiding.nav, aiding.frame, aiding.frame.expected
    position = take(nav.x, POSITION)
    variance, yaw_variance = variance_of(nav, POSITION.start), variance_of(nav, YAW)
    if nav.observed.own_north:
        rotate_solution(nav, about_vertical(expected.turn))
    here = add(expected.origin, rotate(about_vertical(expected.turn), position))
    set_block(nav, POSITION, here)
    spread = local_map.expected_variance(expected, here)
    for axis in range(3):
        reset_state(nav, POSITION.start + axis, spread[axis])
    reset_state(nav, YAW, expected.turn_variance)
    q = multiply(about_vertical(-expected.turn), attitude(nav.x))
    local_map.begin(frame, nav, position, q, variance, yaw_variance)
    frame.unchecked, frame.oriented = True, nav.observed.heading_known
    leave_own_north(nav.observed)


@kernel
def fuse(state: Nothing, sensor: Sensor, aiding: Aiding, settings: Settings, row: Array) -> None:
    nav, part = aiding.nav, int(row[PART])
    value, variance = take(row, sample.VALUE), take(row, sample.VARIANCE)
    turn = wrap(value[0] - quaternion.yaw(attitude(nav.x)))
    # A measurement with the very same stamp has come first, and knows better.
    lacks_position, lacks_heading = not nav.observed.position_known, not nav.observed.heading_known
    if part == number(Part.POSE):
        _set_pose(aiding, settings, value, variance)
    elif part == number(Part.POSITION) and lacks_position:
        _set_position(aiding, settings, value, max(variance[0], variance[1]))
        note_placed(nav.observed, False)
    elif part == number(Part.POSITION):
        here = add(take(nav.x, POSITION), rotate(attitude(nav.x), settings.imu_to_base))
        check_restored(nav, norm(horizontal(sub(value, here))) ** 2, variance[0])
    elif part == number(Part.RECKONED_POSITION) and lacks_position:
        _set_position(aiding, settings, value, 0.0)
    elif part == number(Part.HEADING) and lacks_heading:
        align(nav, turn, variance[0])
        note_placed(nav.observed, True)
    elif part == number(Part.RECKONED_HEADING) and lacks_heading:
        rotate_solution(nav, about_vertical(turn))
    elif part == number(Part.GYROSCOPE_BIAS):
        _set_bias(nav, GYROSCOPE_BIAS, value, variance)
    elif part == number(Part.ACCELEROMETER_BIAS):
        _set_bias(nav, ACCELEROMETER_BIAS, value, variance)
    elif part == number(Part.SCALE_ERROR):
        scale_errors.recall(aiding.scales, int(row[WHICH]), nav, value[0], variance[0])
    elif part == number(Part.LOCAL_MAP):
        expected = aiding.frame.expected
        expected.saved, expected.origin, expected.variance = True, value, variance
        expected.turn, expected.turn_variance = float(row[TURN]), float(row[TURN_VARIANCE])
        expected.near = take(row, NEAR)
        if nav.observed.localised and nav.observed.geodetic_at < 0:
            _move_to_earth(aiding)


SOURCE = Source(topic="", types=(), fields=(), screen=screen, state=Nothing, fuse=fuse)
