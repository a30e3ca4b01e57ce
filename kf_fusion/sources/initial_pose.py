"""No sensor: the user says where the robot is, or an earlier run says what it had learnt."""

from __future__ import annotations

import enum

from kf_fusion.aiding.shared import Aiding
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import about_vertical, rotate, wrap
from kf_fusion.geometry.vector import ZERO, Vec3, put, sub, take, within
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import Event, Health
from kf_fusion.inertial.navigation import Navigation, reset_block, reset_state
from kf_fusion.inertial.position_hold import hold
from kf_fusion.inertial.restarts import align, rotate_solution
from kf_fusion.inertial.settings import Sensor, Settings
from kf_fusion.inertial.state import ACCELEROMETER_BIAS, GYROSCOPE_BIAS, HEIGHT, POSITION, attitude
from kf_fusion.jit.kernels import Array, Record, kernel, number, record
from kf_fusion.sources.screening import GREATEST_DISTANCE, NOT_MEASURED, OK
from kf_fusion.sources.source import Source

PART = 6  # the column that says what the value and the variance are of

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


@record
class Nothing(Record):
    unused: float


@kernel
def screen(sensor: Sensor, c: Settings, health: Health, row: Array) -> Event:
    if not within(take(row, sample.VALUE), GREATEST_DISTANCE):
        return Event.INVALID
    for i in range(sample.VARIANCE.start, sample.VARIANCE.stop):
        row[i] = min(row[i], NOT_MEASURED) if row[i] > _LEAST_STDDEV**2 else _LEAST_STDDEV**2
    row[PART] = number(Part.POSE)
    return OK


@kernel
def _set_pose(a: Aiding, c: Settings, pose: Vec3, variance: Vec3) -> None:
    nav, (x, y, yaw) = a.nav, pose
    align(nav, wrap(yaw - quaternion.yaw(attitude(nav.x))), variance[2])
    arm = rotate(attitude(nav.x), c.imu_to_base)
    height = a.held.position[2] if nav.observed.unaided else float(nav.x[HEIGHT]) + arm[2]
    hold(a.held, (x, y, height), ZERO, variance[0])
    if not nav.observed.unaided:
        put(nav.x, POSITION, sub(a.held.position, arm))
        reset_state(nav, POSITION.start, variance[0])
        reset_state(nav, POSITION.start + 1, variance[1])
    nav.observed.placed, a.aligner.running = True, False


@kernel
def _set_position(a: Aiding, c: Settings, position: Vec3, variance: float) -> None:
    nav = a.nav
    hold(a.held, position, ZERO, variance)
    if not nav.observed.unaided:
        put(nav.x, POSITION, sub(position, rotate(attitude(nav.x), c.imu_to_base)))
        reset_block(nav, POSITION, variance + _LEAST_STDDEV**2)


@kernel
def _set_bias(nav: Navigation, block: slice, value: Vec3, variance: Vec3) -> None:
    put(nav.x, block, value)
    for axis in range(3):
        reset_state(nav, block.start + axis, variance[axis])


@kernel
def fuse(state: Nothing, sensor: Sensor, a: Aiding, c: Settings, row: Array) -> None:
    nav, part = a.nav, int(row[PART])
    value, variance = take(row, sample.VALUE), take(row, sample.VARIANCE)
    turn = wrap(value[0] - quaternion.yaw(attitude(nav.x)))
    # A measurement with the very same stamp has come first, and knows better.
    lacks_position, lacks_heading = not nav.observed.position_known, not nav.observed.heading_known
    if part == number(Part.POSE):
        _set_pose(a, c, value, variance)
    elif part == number(Part.POSITION) and lacks_position:
        _set_position(a, c, value, max(variance[0], variance[1]))
        nav.observed.placed = True
    elif part == number(Part.RECKONED_POSITION) and lacks_position:
        _set_position(a, c, value, 0.0)
    elif part == number(Part.HEADING) and lacks_heading:
        align(nav, turn, variance[0])
        nav.observed.restored = True
    elif part == number(Part.RECKONED_HEADING) and lacks_heading:
        rotate_solution(nav, about_vertical(turn))
    elif part == number(Part.GYROSCOPE_BIAS):
        _set_bias(nav, GYROSCOPE_BIAS, value, variance)
    elif part == number(Part.ACCELEROMETER_BIAS):
        _set_bias(nav, ACCELEROMETER_BIAS, value, variance)


SOURCE = Source(topic="", types=(), fields=(), screen=screen, state=Nothing, fuse=fuse)
