"""The IMU, which drives the prediction and is the filter's clock."""

from __future__ import annotations

import math

from kf_fusion.geometry.earth import STANDARD_GRAVITY
from kf_fusion.geometry.quaternion import normalise, rotate, take_quaternion, unrotate
from kf_fusion.geometry.vector import ZERO, add, norm, put, scale, take, within
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import Event, Health, report
from kf_fusion.inertial.settings import Sensor, Settings
from kf_fusion.kernels import Array, Record, kernel, record
from kf_fusion.sources.screening import GREATEST_RATE, OK, is_rotation
from kf_fusion.sources.source import Parameter, Source, noise

_GREATEST_FORCE = 2000.0  # m/s²


@record
class Config(Record):
    sensor: Sensor
    gyroscope_scale: float
    accelerometer_scale: float
    gravity_removed: bool


@kernel
def screen(config: Config, c: Settings, health: Health, row: Array) -> Event:
    rate = scale(take(row, sample.GYROSCOPE), config.gyroscope_scale)
    force = scale(take(row, sample.ACCELEROMETER), config.accelerometer_scale)
    if config.gravity_removed:
        orientation = take_quaternion(row, sample.ORIENTATION)
        if not is_rotation(orientation):
            return Event.INVALID
        force = add(force, unrotate(normalise(orientation), (0.0, 0.0, STANDARD_GRAVITY)))
    if not within(force, _GREATEST_FORCE):
        if c.uses_accelerometer:
            return Event.INVALID
        force = ZERO
    if not within(rate, GREATEST_RATE):
        if within(rate, math.degrees(GREATEST_RATE)):
            report(health, sample.IMU, Event.IN_DEGREES, norm(rate))
        return Event.INVALID
    put(row, sample.GYROSCOPE, rotate(config.sensor.mounting, rate))
    put(row, sample.ACCELEROMETER, rotate(config.sensor.mounting, force))
    return OK


# fmt: off
SOURCE = Source(
    topic="imu/data_raw",
    types=("sensor_msgs/msg/Imu",),
    fields=("angular_velocity", "acceleration", "orientation"),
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
    ),
)
# fmt: on
