"""The complementary filter's attitude and gyroscope bias, and the fixed gains that steer them.

Tilt follows the specific force, low-passed to second order in the frame that the gyroscope holds
still. Accelerations that come and go cancel there, which they do not in the body's frame. Heading
is steered about the vertical only. The bias integrates both corrections. Every time constant
starts short and grows to its full value, so that the first estimate is a plain average.
"""

from __future__ import annotations

from kf_fusion.geometry import quaternion
from kf_fusion.geometry.earth import STANDARD_GRAVITY
from kf_fusion.geometry.quaternion import Quat, multiply
from kf_fusion.geometry.vector import (
    ZERO,
    Vec3,
    add_scaled,
    blend,
    clip,
    horizontal,
    scale,
    smoothing,
)
from kf_fusion.jit.kernels import Record, kernel, record

_SETTLING = 0.4  # a time constant grows by this much of the time that has passed
_HEADING_SETTLING = 0.3  # the same, for heading
_BIAS_SETTLING = 0.5  # and for the bias
_BIAS_TIME = 100.0  # s; the bias's time constant once it is known
_BIAS_START = 3.0  # s; corrections before this mend the first sample's tilt, not a bias
_BIAS_LEAST = 1.5  # of the steering's time constant; the loop is stable above a half
_HEADING_BIAS_LEAST = 2.0  # the same, for what heading teaches
_HEADING_DRIFT = 0.002  # rad/s, nominal
_FIRST_MEAN = 0.5  # s for which tilt is the plain mean of the force
_FIRST_TIME = 0.2  # s; where the tilt's time constant starts


@record
class Leveller(Record):
    attitude: Quat  # map_from_base
    bias: Vec3
    swing: Vec3  # the low-pass filter's state: horizontal velocity that leaks away
    east: Vec3  # map's axes in base axes, smoothed as the corrections are
    north: Vec3
    up: Vec3
    upside: float  # s for which the force has pointed down, where steering has no hold
    bias_age: float  # s of evidence behind the bias
    heading_age: float
    heading_stddev: float
    heading_known: bool


@kernel
def turn(level: Leveller, rotation: Vec3) -> None:
    """Rotate the attitude about map's axes."""
    level.attitude = quaternion.normalise(multiply(quaternion.exp(rotation), level.attitude))


@kernel
def follow(level: Leveller, time: float, time_constant: float, T: float) -> None:
    east, north, up = quaternion.matrix(level.attitude)
    gain = smoothing(T, min(time_constant, _SETTLING * (time - T)))
    level.east, level.north = blend(level.east, east, gain), blend(level.north, north, gain)
    level.up = blend(level.up, up, gain)
    level.bias_age += T
    level.heading_stddev += _HEADING_DRIFT * T


@kernel
def _bias_time(level: Leveller, least: float) -> float:
    return clip(_BIAS_SETTLING * level.bias_age, least, max(_BIAS_TIME, least))


@kernel
def lean(level: Leveller, acceleration: Vec3, time: float, time_constant: float) -> Vec3:
    """Tilt so as to take this much off the horizontal acceleration; return the rotation."""
    rotation = (acceleration[1] / STANDARD_GRAVITY, -acceleration[0] / STANDARD_GRAVITY, 0.0)
    turn(level, rotation)
    if time > _BIAS_START:
        gain = -1 / _bias_time(level, _BIAS_LEAST * time_constant)
        felt = add_scaled(scale(level.east, rotation[0]), level.north, rotation[1])
        level.bias = add_scaled(level.bias, felt, gain)
    return rotation


@kernel
def level_by_force(
    level: Leveller, force: Vec3, time: float, time_constant: float, T: float
) -> Vec3:
    """Steer tilt by a step's mean specific force in map; return the rotation."""
    upside_down = force[2] < 0 and level.upside > time_constant
    if time < _FIRST_MEAN or upside_down:  # level directly, which is right at any attitude
        rotation = scale(quaternion.levelling(force), T / time if time < _FIRST_MEAN else 1.0)
        turn(level, rotation)
        level.swing, level.upside = ZERO, 0.0
        return rotation
    level.upside = max(0.0, level.upside + (T if force[2] < 0 else -T))
    tau = max(min(time_constant, _FIRST_TIME + _SETTLING * time), 2 * T)
    level.swing = add_scaled(scale(level.swing, 1 - 2 * T / tau), horizontal(force), T)
    return lean(level, scale(level.swing, 2 * T / tau**2), time, tau)


@kernel
def steer(
    level: Leveller, error: float, stddev: float, dt: float, time_constant: float, weight: float
) -> Vec3:
    """Steer heading by a source that finds it short by `error`; return the rotation."""
    tau = min(time_constant, _HEADING_SETTLING * level.heading_age)
    gain = weight * smoothing(dt, tau) if level.heading_known else 1.0
    rotation = (0.0, 0.0, gain * error)
    turn(level, rotation)
    if not level.heading_known:
        yaw = quaternion.exp(rotation)
        level.swing = quaternion.rotate(yaw, level.swing)
        level.east, level.north, _ = quaternion.matrix(level.attitude)
        level.heading_age = 0.0
    elif level.heading_age > _BIAS_START:
        level.bias = add_scaled(
            level.bias, level.up, -rotation[2] / _bias_time(level, _HEADING_BIAS_LEAST * tau)
        )
    level.heading_stddev += gain * (stddev - level.heading_stddev)
    level.heading_age += dt
    level.heading_known = True
    return rotation


@kernel
def learn_at_rest(level: Leveller, rate: Vec3) -> None:
    level.bias, level.bias_age = rate, max(level.bias_age, _BIAS_TIME / _BIAS_SETTLING)
