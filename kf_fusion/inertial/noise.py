"""Process noise of the inertial filters: the configured densities, and what motion adds."""

from __future__ import annotations

import math

import numpy as np

from kf_fusion.geometry.quaternion import matrix
from kf_fusion.geometry.vector import (
    IDENTITY,
    ZERO,
    Vec3,
    add,
    add_block,
    add_scaled,
    diagonal,
    dot,
    norm,
    sandwich,
    scale,
    smoothing,
    take,
    thrice,
)
from kf_fusion.inertial.imu import Imu
from kf_fusion.inertial.motion import Increment, projection
from kf_fusion.inertial.navigation import Navigation, measured_in_map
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
from kf_fusion.jit.kernels import Array, kernel

# The share of vibration that acts as white noise. Angular vibration mostly integrates to nothing.
_GYROSCOPE_VIBRATION_SHARE = 0.15
_ACCELEROMETER_VIBRATION_SHARE = 0.5
# √s; scale and cross-axis errors of a MEMS part, each lasting about a second.
_GYROSCOPE_SCALE_NOISE = 0.0008
_UNCHECKED_SCALE_NOISE = 0.005  # the same for the worst parts, while no innovations can tell
_ACCELEROMETER_SCALE_NOISE = 0.005
# rad/s/√Hz; a gyroscope that is quieter than this is taken to be better calibrated in proportion.
_CONSUMER_GYROSCOPE_DENSITY = 6e-5
_GYROSCOPE_BLAME = 0.3  # the power of the innovations' noise factor that the gyroscope bears
# A consumer part's noise, and what vibration adds, is partly a bias, which changes
# over about this long.
_WANDER_TIME = 25.0  # s
_EXCESS_TIME = 2.0  # s in which an IMU that has misbehaved is trusted again, by e
_EXCESS_TURNING = 0.003  # (rad/s per m/s²)²; a tilt that errs so for two seconds does as much harm
_EXCESS_BIAS = 0.3  # 1/s²; an error that lasts those two seconds is a bias
# How fast a vehicle's motion may change unseen while the IMU is silent.
_UNSEEN_ANGULAR_ACCELERATION = 0.3  # rad/s²
_UNSEEN_JERK = 3.0  # m/s³
_UNSEEN_RATE, _UNSEEN_ACCELERATION = 0.3, 3.0  # per √Hz; in a long gap the changes come and go
_UNSEEN_TILT = 0.3  # rad; no vehicle leans much further
# The same as densities, while part or all of the IMU is absent.
_UNFELT_ACCELERATION = 0.5  # m/s²/√Hz
_UNFELT_RATE = 0.5  # rad/s/√Hz
_WHEEL_TURN_ERROR = 0.02  # √s; the share by which the wheels' yaw rate errs, for about a second
_WHEEL_VEER = 0.007  # rad/m·√s
_GROUND_TILT = 0.02  # rad/m·√s by which the ground's slope changes


@kernel
def imu_grade(settings: Settings) -> float:
    """Return the share of a consumer part's errors of calibration that the IMU is taken to have."""
    return min(1.0, settings.gyroscope_noise_density / _CONSUMER_GYROSCOPE_DENSITY)


@kernel
def _shaken(configured: float, vibration: Vec3, share: float, period: float) -> Vec3:
    """Return a squared density, with a share of the vibration that exceeds it."""
    x, y, z = add_scaled(thrice(-configured), vibration, period)
    return add_scaled(thrice(configured), (max(x, 0.0), max(y, 0.0), max(z, 0.0)), share)


@kernel
def _add_bias_walk(Q: Array, bias: slice, walk: float, wander: Vec3, T: float) -> None:
    add_block(Q, bias, bias, diagonal(add(wander, thrice(walk**2))), T)


@kernel
def _without_gyroscope(nav: Navigation) -> Vec3:
    """Return the squared densities of the error of the rate that stands in for a gyroscope's."""
    if nav.observed.turn_rate_at == 0 or nav.time - nav.observed.turn_rate_at > FRESH / 2:
        return thrice(_UNFELT_RATE**2)
    speed = norm(take(nav.x, VELOCITY))
    turning = (_WHEEL_TURN_ERROR * nav.rate[2]) ** 2 + (_WHEEL_VEER * speed) ** 2
    return (_GROUND_TILT * speed) ** 2, (_GROUND_TILT * speed) ** 2, turning


@kernel
def process_noise(nav: Navigation, imu: Imu, settings: Settings, step: Increment) -> Array:
    """Return Q, in error coordinates, for a step. Uses up `nav.pending_noise`."""
    Q, T = np.zeros((nav.size, nav.size)), step.duration
    sigma_g, sigma_a = settings.gyroscope_noise_density, settings.accelerometer_noise_density
    turning, pushing = thrice(sigma_g**2), thrice(sigma_a**2)
    grade = swing = push = 0.0
    calm, boost = min(nav.noise_factor, 1.0), max(nav.noise_factor, 1.0)
    if settings.adaptive:
        grade = imu_grade(settings) ** 2
        error = _UNCHECKED_SCALE_NOISE if nav.observed.unaided else _GYROSCOPE_SCALE_NOISE
        swing = grade * error**2 * dot(nav.rate, nav.rate) * nav.noise_factor
        push = grade * _ACCELEROMETER_SCALE_NOISE**2 * dot(nav.acceleration, nav.acceleration)
        turning = _shaken(
            sigma_g**2, imu.rate_variance, math.sqrt(calm) * _GYROSCOPE_VIBRATION_SHARE, imu.period
        )
        pushing = _shaken(
            sigma_a**2, imu.force_variance, calm * _ACCELEROMETER_VIBRATION_SHARE, imu.period
        )
    wander = grade / _WANDER_TIME**2
    drift = ZERO if nav.observed.dead_reckoning else scale(turning, wander)
    _add_bias_walk(Q, GYROSCOPE_BIAS, settings.gyroscope_random_walk, drift, T)
    _add_bias_walk(
        Q, ACCELEROMETER_BIAS, settings.accelerometer_random_walk, scale(pushing, wander), T
    )
    gyroscope = diagonal(add(turning, thrice(swing)))
    accelerometer = diagonal(add(pushing, thrice(push)))
    R = matrix(attitude(nav.x))
    if not nav.has_rate:
        gyroscope = diagonal(_without_gyroscope(nav))
    if not nav.has_force:
        accelerometer = diagonal(thrice(_UNFELT_ACCELERATION**2))
    if step.held != ZERO:
        gyroscope = sandwich(projection(step), gyroscope)
    boosted = T * boost
    add_block(Q, ATTITUDE, ATTITUDE, sandwich(R, gyroscope), T * boost**_GYROSCOPE_BLAME)
    force_noise = sandwich(R, accelerometer)
    add_block(Q, VELOCITY, VELOCITY, force_noise, boosted)
    add_block(Q, POSITION, VELOCITY, force_noise, boosted * T / 2)
    add_block(Q, VELOCITY, POSITION, force_noise, boosted * T / 2)
    add_block(Q, POSITION, POSITION, force_noise, boosted * T * T / 3)
    if nav.excess_noise > 0:
        add_block(Q, VELOCITY, VELOCITY, IDENTITY, nav.excess_noise * T)
        add_block(
            Q,
            ATTITUDE,
            ATTITUDE,
            diagonal((1.0, 1.0, 1.0 * measured_in_map(nav))),
            _EXCESS_TURNING * nav.excess_noise * T,
        )
        add_block(
            Q, ACCELEROMETER_BIAS, ACCELEROMETER_BIAS, IDENTITY, _EXCESS_BIAS * nav.excess_noise * T
        )
        nav.excess_noise *= (1 - smoothing(T, _EXCESS_TIME)) * (nav.excess_noise > sigma_a**2)
    if imu.gap > 0:
        unseen = imu.gap**2 / 2
        turn = unseen**2 * (_UNSEEN_ANGULAR_ACCELERATION**2 + dot(nav.rate, nav.rate))
        turn, speed = (
            min(turn, _UNSEEN_RATE**2 * imu.gap),
            min((_UNSEEN_JERK * unseen) ** 2, _UNSEEN_ACCELERATION**2 * imu.gap),
        )
        add_block(
            Q,
            ATTITUDE,
            ATTITUDE,
            diagonal((min(turn, _UNSEEN_TILT**2), min(turn, _UNSEEN_TILT**2), turn)),
            1.0,
        )
        add_block(Q, VELOCITY, VELOCITY, IDENTITY, speed)
        add_block(Q, POSITION, POSITION, IDENTITY, speed * imu.gap**2 / 3)
        imu.gap = 0.0
    for i in range(nav.size):
        Q[i, i] += nav.walks[i] * T + nav.pending_noise[i]
        original = nav.originals[i] - 1
        if original >= 0 and nav.pending_noise[original] > 0:
            Q[i, original] = Q[original, i] = nav.pending_noise[original]
            for j in range(CORE, nav.size):
                Q[i, j] += nav.pending_noise[original] * (nav.originals[j] == nav.originals[i])
    nav.pending_noise.fill(0.0)
    return Q
