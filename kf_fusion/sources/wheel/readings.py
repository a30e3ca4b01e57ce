"""A wheel driver's message, checked and turned into a twist in base axes."""

from __future__ import annotations

from kf_fusion.geometry.quaternion import normalise, rotate, take_quaternion
from kf_fusion.geometry.vector import Vec3, horizontal, put, scale, take, thrice, within
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import Event, Health, count
from kf_fusion.inertial.settings import Sensor, Settings
from kf_fusion.jit.kernels import Array, Record, kernel, record
from kf_fusion.sources.screening import (
    GREATEST_DISTANCE,
    GREATEST_RATE,
    GREATEST_SPEED,
    LEAST_SPEED_STDDEV,
    NOT_MEASURED,
    OK,
    is_rotation,
    usable_variances,
)
from kf_fusion.sources.wheel import wheel_twist
from kf_fusion.sources.wheel.wheel_twist import TwistCheck

_POSITION = slice(10, 13)  # of the driver's own pose
_POSITION_VARIANCE = 13
_CLIMB = 14
# Once screened.
HAS_TURNED = 6  # whether the yaw rate has ever been other than zero
REPORTED = slice(7, 10)  # the message's own twist, where `sample.VALUE` is from its pose
UPWARD = 10  # the upward speed, which a legged robot's odometry has
FROM_POSE = 11
POSE_SPEED, POSE_TURN = 12, 13  # from the pose alone, with no making up of lost distance


@record
class Config(Record):
    sensor: Sensor
    check: TwistCheck
    has_turned: bool
    scale: float


@kernel
def _checked_twist(config: Config, health: Health, row: Array, twist: Vec3) -> Vec3:
    q, position = take_quaternion(row, sample.ORIENTATION), take(row, _POSITION)
    if (
        not (is_rotation(q) and within(position, GREATEST_DISTANCE))
        or row[_POSITION_VARIANCE] >= NOT_MEASURED
    ):
        return twist
    twist = wheel_twist.best_twist(config.check, row[sample.TIME], twist, position, normalise(q))
    if wheel_twist.has_no_orientation(config.check):
        count(health, config.sensor.index, Event.BAD_POSE)
    return twist


@kernel
def _in_base_axes(config: Config, twist: Vec3) -> Vec3:
    x, y, _ = rotate(config.sensor.mounting, scale(horizontal(twist), config.scale))
    return x, y, rotate(config.sensor.mounting, (0.0, 0.0, twist[2]))[2]


@kernel
def screen(config: Config, settings: Settings, health: Health, row: Array) -> Event:
    sensor, (forward, left, turn) = config.sensor, take(row, sample.VALUE)
    if not abs(forward) <= GREATEST_SPEED:
        return Event.INVALID
    variance = usable_variances(
        health, sensor.index, row, thrice(sensor.stddev), LEAST_SPEED_STDDEV
    )
    left = left if abs(left) <= GREATEST_SPEED and variance[1] > 0 else 0.0
    has_turn = abs(turn) <= GREATEST_RATE and variance[2] > 0
    reported = (forward if variance[0] > 0 else 0.0, left, turn if has_turn else 0.0)
    forward, left, turn = _checked_twist(config, health, row, reported)
    if wheel_twist.is_not_wheels(config.check):
        return Event.NOT_WHEELS
    if variance[0] == 0 and not config.check.uses_pose:
        return Event.NOT_MEASURED
    # A yaw rate that has only ever been zero is as likely a placeholder as a measurement.
    config.has_turned = config.has_turned or turn != 0
    has_turn = (has_turn or config.check.uses_pose) and (
        config.has_turned or row[sample.VARIANCE.stop - 1] > 0
    )
    put(row, sample.VALUE, _in_base_axes(config, (forward, left, turn)))
    put(row, REPORTED, _in_base_axes(config, reported))
    climb = row[_CLIMB] * config.scale if abs(row[_CLIMB]) <= GREATEST_SPEED else 0.0
    row[UPWARD], row[FROM_POSE] = (
        rotate(sensor.mounting, (0.0, 0.0, climb))[2],
        config.check.uses_pose or config.check.turns_differ,
    )
    row[POSE_SPEED], _, row[POSE_TURN] = _in_base_axes(config, config.check.from_pose)
    put(row, sample.VARIANCE, (variance[0] or sensor.stddev**2, 0.0, 1.0 if has_turn else 0.0))
    row[HAS_TURNED] = config.has_turned
    return OK
