"""Process noise of the inertial filters: the configured densities, and what motion adds."""

from __future__ import annotations

import numpy as np

from kf_fusion.geometry.quaternion import matrix
from kf_fusion.geometry.vector import (
    IDENTITY,
    ZERO,
    Mat3,
    Vec3,
    add,
    add_block,
    add_scaled,
    diagonal,
    dot,
    norm,
    sandwich,
    take,
    thrice,
)
from kf_fusion.inertial.imu import Imu
from kf_fusion.inertial.motion import Increment, projection
from kf_fusion.inertial.navigation import Navigation
from kf_fusion.inertial.observed import FRESH
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    CORE,
    GYROSCOPE_BIAS,
    POSITION,
    VELOCITY,
    attitude,
)
from kf_fusion.kernels import Array, kernel

# The share of vibration that acts as white noise. Angular vibration mostly integrates to nothing.
_GYROSCOPE_VIBRATION_SHARE = 0.07
_ACCELEROMETER_VIBRATION_SHARE = 1.0
# √s; scale and cross-axis errors of an uncalibrated MEMS part, each lasting about a second.
_GYROSCOPE_SCALE_NOISE = 0.003
_ACCELEROMETER_SCALE_NOISE = 0.005
# rad/s/√Hz; a gyroscope that is quieter than this is taken to be better calibrated in proportion.
_CONSUMER_GYROSCOPE_DENSITY = 6e-5
_GYROSCOPE_BLAME = 0.2  # the power of the innovations' noise factor that the gyroscope bears
# A consumer part's noise, and what vibration and motion add, is partly a bias, which changes
# over about this long.
_GYROSCOPE_WANDER_TIME = 15.0  # s
_ACCELEROMETER_WANDER_TIME = 12.0  # s
# How fast a vehicle's motion may change unseen while the IMU is silent.
_UNSEEN_ANGULAR_ACCELERATION = 0.3  # rad/s²
_UNSEEN_JERK = 3.0  # m/s³
# The same as densities, while part or all of the IMU is absent.
_UNFELT_ACCELERATION = 1.0  # m/s²/√Hz
_UNFELT_RATE = 0.5  # rad/s/√Hz
_WHEEL_TURN_ERROR = 0.05  # √s; the share by which the wheels' yaw rate errs, for about a second
_WHEEL_VEER = 0.02  # rad/m·√s
_GROUND_TILT = 0.02  # rad/m·√s by which the ground's slope changes


@kernel
def _excess(configured: float, motion: float, vibration: Vec3, share: float, period: float) -> Vec3:
    """Return what is added to a squared density: motion, and vibration beyond that density."""
    x, y, z = add_scaled(thrice(-configured), vibration, period)
    return add_scaled(thrice(motion), (max(x, 0.0), max(y, 0.0), max(z, 0.0)), share)


@kernel
def _add_sensor(
    Q: Array,
    bias: slice,
    density: float,
    walk: float,
    excess: Vec3,
    grade: float,
    wander_time: float,
    T: float,
) -> Mat3:
    """Add a sensor's bias walk to Q, and return its squared noise density by body axis."""
    noise = diagonal(add(excess, thrice(density**2)))
    add_block(Q, bias, bias, IDENTITY, walk**2 * T)
    add_block(Q, bias, bias, noise, grade * T / wander_time**2)
    return noise


@kernel
def _without_gyroscope(nav: Navigation) -> Vec3:
    """Return the squared densities of the error of the rate that stands in for a gyroscope's."""
    if nav.observed.turn_rate_at == 0 or nav.time - nav.observed.turn_rate_at > FRESH / 2:
        return thrice(_UNFELT_RATE**2)
    speed = norm(take(nav.x, VELOCITY))
    turning = (_WHEEL_TURN_ERROR * nav.rate[2]) ** 2 + (_WHEEL_VEER * speed) ** 2
    return (_GROUND_TILT * speed) ** 2, (_GROUND_TILT * speed) ** 2, turning


@kernel
def process_noise(nav: Navigation, imu: Imu, c: Settings, step: Increment) -> Array:
    """Return Q, in error coordinates, for a step. Uses up `nav.pending_noise`."""
    Q, T = np.zeros((nav.size, nav.size)), step.duration
    sigma_g, sigma_a = c.gyroscope_noise_density, c.accelerometer_noise_density
    grade, turning, pushing = 0.0, ZERO, ZERO
    if c.adaptive:
        grade = min(1.0, sigma_g / _CONSUMER_GYROSCOPE_DENSITY) ** 2
        motion = grade * _GYROSCOPE_SCALE_NOISE**2 * dot(nav.rate, nav.rate)
        turning = _excess(
            sigma_g**2, motion, imu.rate_variance, _GYROSCOPE_VIBRATION_SHARE, imu.period
        )
        motion = grade * _ACCELEROMETER_SCALE_NOISE**2 * dot(nav.acceleration, nav.acceleration)
        pushing = _excess(
            sigma_a**2, motion, imu.force_variance, _ACCELEROMETER_VIBRATION_SHARE, imu.period
        )
    gyroscope = _add_sensor(
        Q,
        GYROSCOPE_BIAS,
        sigma_g,
        c.gyroscope_random_walk,
        turning,
        0.0 if nav.observed.dead_reckoning else grade,
        _GYROSCOPE_WANDER_TIME,
        T,
    )
    accelerometer = _add_sensor(
        Q,
        ACCELEROMETER_BIAS,
        sigma_a,
        c.accelerometer_random_walk,
        pushing,
        grade,
        _ACCELEROMETER_WANDER_TIME,
        T,
    )
    R = matrix(attitude(nav.x))
    if not nav.has_rate:
        gyroscope = diagonal(_without_gyroscope(nav))
    if not nav.has_force:
        accelerometer = diagonal(thrice(_UNFELT_ACCELERATION**2))
    if step.held != ZERO:
        gyroscope = sandwich(projection(step), gyroscope)
    boosted = T * nav.noise_factor
    add_block(Q, ATTITUDE, ATTITUDE, sandwich(R, gyroscope), T * nav.noise_factor**_GYROSCOPE_BLAME)
    force_noise = sandwich(R, accelerometer)
    add_block(Q, VELOCITY, VELOCITY, force_noise, boosted)
    add_block(Q, POSITION, VELOCITY, force_noise, boosted * T / 2)
    add_block(Q, VELOCITY, POSITION, force_noise, boosted * T / 2)
    add_block(Q, POSITION, POSITION, force_noise, boosted * T * T / 3)
    if imu.gap > 0:
        unseen = imu.gap**2 / 2
        turn = unseen**2 * (_UNSEEN_ANGULAR_ACCELERATION**2 + dot(nav.rate, nav.rate))
        add_block(Q, ATTITUDE, ATTITUDE, IDENTITY, min(turn, 1.0))
        add_block(Q, VELOCITY, VELOCITY, IDENTITY, (_UNSEEN_JERK * unseen) ** 2)
        add_block(Q, POSITION, POSITION, IDENTITY, (_UNSEEN_JERK * unseen * imu.gap / 2) ** 2)
        imu.gap = 0.0
    for i in range(nav.size):
        Q[i, i] += nav.walks[i] * T + nav.pending_noise[i]
        twin = nav.twins[i] - 1
        if twin >= 0 and nav.pending_noise[twin] > 0:
            Q[i, twin] = Q[twin, i] = nav.pending_noise[twin]
            for j in range(CORE, nav.size):
                Q[i, j] += nav.pending_noise[twin] * (nav.twins[j] == nav.twins[i])
    nav.pending_noise.fill(0.0)
    return Q
