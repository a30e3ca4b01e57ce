"""The IMU, which drives the prediction and is the filter's clock."""

from __future__ import annotations

import math

from kf_fusion.faults.jump import Change, Jump
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.earth import STANDARD_GRAVITY
from kf_fusion.geometry.quaternion import (
    Quat,
    conjugate,
    multiply,
    normalise,
    rotate,
    take_quaternion,
    unrotate,
)
from kf_fusion.geometry.vector import UP, ZERO, Vec3, add, norm, put, scale, take, within
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import Event, Health, count, report
from kf_fusion.inertial.settings import Sensor, Settings
from kf_fusion.jit.dispatch import viewer
from kf_fusion.jit.kernels import Array, Record, kernel, record
from kf_fusion.sources.repeats import Repeats, is_frozen
from kf_fusion.sources.screening import GREATEST_RATE, OK, is_rotation
from kf_fusion.sources.source import Parameter, Source, noise

_GREATEST_FORCE = 2000.0  # m/s²
_LONGEST_INTERVAL = 1.0  # s between orientations that can be differenced
_RATE_VARIANCE, _FORCE_VARIANCE = 13, 14  # columns


@record
class Config(Record):
    sensor: Sensor
    gyroscope_scale: float
    accelerometer_scale: float
    gravity_removed: bool
    use_accelerometer: bool
    gyroscope_noise_density: float
    gyroscope_random_walk: float
    accelerometer_noise_density: float
    accelerometer_random_walk: float
    was_too_fast: bool
    has_read_rate: bool
    has_read_force: bool
    # For an IMU whose rate has to be had from its orientation.
    orientation: Quat
    time: float
    rate: Vec3
    has_turned: bool
    repeats: Repeats


_config_of = viewer(Config)


@kernel
def use_noise_of(settings: Settings, index: int) -> None:
    """Give the filter the noise figures of the IMU that drives it."""
    config = _config_of(settings.inputs, index)
    settings.gyroscope_noise_density = config.gyroscope_noise_density
    settings.gyroscope_random_walk = config.gyroscope_random_walk
    settings.accelerometer_noise_density = config.accelerometer_noise_density
    settings.accelerometer_random_walk = config.accelerometer_random_walk


@kernel
def _rate_from_orientation(config: Config, q: Quat, time: float) -> Vec3:
    dt, turn = time - config.time, quaternion.log(multiply(conjugate(config.orientation), q))
    if 0 < dt < _LONGEST_INTERVAL:
        config.rate = scale(turn, 1 / dt)
        config.has_turned = config.has_turned or norm(turn) > 0
    config.orientation, config.time = q, time
    return config.rate


@kernel
def _is_blank(reading: Vec3) -> bool:
    return not (abs(reading[0]) > 0 or abs(reading[1]) > 0 or abs(reading[2]) > 0)


@kernel
def screen(config: Config, settings: Settings, health: Health, row: Array) -> Event:
    """A variance of −1 is believed only of readings that have never been anything but blank."""
    rate = scale(take(row, sample.GYROSCOPE), config.gyroscope_scale)
    force = scale(take(row, sample.ACCELEROMETER), config.accelerometer_scale)
    q, index = take_quaternion(row, sample.ORIENTATION), config.sensor.index
    oriented = is_rotation(q)
    config.has_read_rate = config.has_read_rate or not _is_blank(rate)
    config.has_read_force = config.has_read_force or not _is_blank(force)
    has_rate = config.has_read_rate or not row[_RATE_VARIANCE] < 0
    has_force = config.has_read_force or (config.gravity_removed and not row[_FORCE_VARIANCE] < 0)
    has_force = has_force and config.use_accelerometer
    if not has_rate:
        rate = _rate_from_orientation(config, normalise(q), row[sample.TIME]) if oriented else ZERO
        # An orientation that has never changed is a placeholder only if it is the message's own.
        filled_in = oriented and (q[3] != 1 or max(take(row, sample.ORIENTATION_VARIANCE)) > 0)
        has_rate = config.has_turned or filled_in
        count(health, index, Event.NO_RATE)
    if not has_force:  # what stands in says only which way is up
        tilted = oriented and (q[0] != 0 or q[1] != 0)
        force = scale(
            unrotate(normalise(q) if tilted else config.sensor.mounting, UP), STANDARD_GRAVITY
        )
        if settings.uses_accelerometer and config.use_accelerometer:
            count(health, index, Event.NO_FORCE)
    elif config.gravity_removed:
        if not oriented:
            return Event.INVALID
        force = add(force, unrotate(normalise(q), (0.0, 0.0, STANDARD_GRAVITY)))
    if not within(force, _GREATEST_FORCE):
        if settings.uses_accelerometer:
            return Event.INVALID
        force = ZERO
    again, config.was_too_fast = config.was_too_fast, not within(rate, GREATEST_RATE)
    if config.was_too_fast:
        if again and within(rate, math.degrees(GREATEST_RATE)):  # once, it is a corrupt sample
            report(health, index, Event.IN_DEGREES, norm(rate))
        return Event.INVALID
    put(row, sample.GYROSCOPE, rotate(config.sensor.mounting, rate))
    put(
        row,
        sample.ACCELEROMETER,
        rotate(config.sensor.mounting, force) if settings.uses_accelerometer or has_force else ZERO,
    )
    frozen = has_rate and settings.bridges_imu and is_frozen(config.repeats, rate, force)
    if frozen:  # it becomes a tick
        put(row, sample.ACCELEROMETER, ZERO)
    row[sample.HAS_RATE], row[sample.HAS_FORCE] = has_rate and not frozen, has_force and not frozen
    row[sample.FROZEN], row[sample.SUSPECT] = frozen, 0.0
    return OK


# fmt: off
SOURCE = Source(
    topic="imu/data_raw",
    types=("sensor_msgs/msg/Imu",),
    fields=("angular_velocity", "acceleration", "orientation", "orientation_variance", "angular_velocity_variance.x", "acceleration_variance.x"),
    screen=screen,
    config=Config,
    parameters=(
        noise("gyroscope_noise_density", 2e-4, "rad/s/√Hz", "White noise of the gyroscope. Larger trusts the other sensors more."),
        noise("gyroscope_random_walk", 2e-5, "rad/s²/√Hz", "Drift of its bias. Larger follows a changing bias faster."),
        noise("accelerometer_noise_density", 2e-3, "m/s²/√Hz", "White noise of the accelerometer. Larger follows GNSS more closely."),
        noise("accelerometer_random_walk", 5e-4, "m/s³/√Hz", "Drift of its bias."),
        Parameter("gyroscope_scale", float, 1.0, "", "Factor to rad/s: 0.0174533 for a driver that publishes deg/s.", -1e6, 1e6),
        Parameter("accelerometer_scale", float, 1.0, "", "Factor to m/s²: 9.80665 for a driver that publishes g.", -1e6, 1e6),
        Parameter("gravity_removed", bool, False, "", "The driver has subtracted gravity; put it back, using the message's orientation."),
        Parameter("use_accelerometer", bool, True, "", "False uses the gyroscope alone. Tilt is then the message's orientation's, or else level."),
        Parameter("use_orientation", bool, False, "", "The IMU's own orientation is referred to east, so use its heading. It then has the status `imu_heading`."),
    ),
    jumps=(
        Jump("the IMU missed a change of speed", Change.VELOCITY, 1e-2, 0.1, 100.0),
        Jump("the IMU was knocked", Change.MOTION, 3e-3, 1.0, 10.0),
        Jump("the gyroscope missed a turn", Change.ATTITUDE, 1e-3, 0.02, 0.5),
        Jump("the gyroscope's bias stepped", Change.GYROSCOPE_BIAS, 3e-3, 0.003, 0.03),
        Jump("the accelerometer's bias stepped", Change.ACCELEROMETER_BIAS, 5e-4, 0.1, 0.5),
        Jump("the IMU was noisier than assumed", Change.IMU_NOISE, 1e-3, 0.1, 30.0),
        Jump("the estimate was lost", Change.LOST, 1e-4, 0.0, 7.0, Event.LOCK_OUT),
        Jump("the heading was lost", Change.HEADING, 1e-4, 0.3, 30.0, Event.REALIGNED),
        Jump("the vehicle set off the other way", Change.REVERSAL, 0.0, 0.0, 0.0),
    ),
)
# fmt: on
