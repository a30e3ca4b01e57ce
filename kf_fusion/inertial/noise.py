"""Process noise of the inertial filters: the configured densities, and what motion adds."""

from __future__ import annotations

from kf_fusion.compiled import Array, kernel
from kf_fusion.geometry.quaternion import matrix
from kf_fusion.geometry.vector import (
    IDENTITY,
    Vec3,
    add_block,
    add_scaled,
    diagonal,
    dot,
    sandwich,
    thrice,
)
from kf_fusion.inertial.imu import Imu
from kf_fusion.inertial.motion import COMPASS_ERROR_TIME
from kf_fusion.inertial.navigation import COMPASS_ERROR_STDDEV, Navigation
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    COMPASS_ERROR,
    GYROSCOPE_BIAS,
    MOUNT_PITCH,
    MOUNT_YAW,
    POSITION,
    SIZE,
    VELOCITY,
    WHEEL_SCALE,
    attitude,
)

# The share of vibration that acts as white noise. Angular vibration mostly integrates to nothing.
_GYROSCOPE_VIBRATION_SHARE = 0.07
_ACCELEROMETER_VIBRATION_SHARE = 1.0
# √s; scale and cross-axis errors of an uncalibrated MEMS part, each lasting about a second.
_GYROSCOPE_SCALE_NOISE = 0.003
_ACCELEROMETER_SCALE_NOISE = 0.005
# rad/s/√Hz; a gyroscope that is quieter than this is taken to be better calibrated in proportion.
_CONSUMER_GYROSCOPE_DENSITY = 6e-5
_GYROSCOPE_BLAME = 0.2  # the power of the innovations' noise factor that the gyroscope bears
# What vibration and motion add is partly a bias, which changes as they do, over about this long.
_GYROSCOPE_WANDER_TIME = 15.0  # s
_ACCELEROMETER_WANDER_TIME = 12.0  # s
# How fast a vehicle's motion may change unseen while the IMU is silent.
_UNSEEN_ANGULAR_ACCELERATION = 0.3  # rad/s²
_UNSEEN_JERK = 3.0  # m/s³
_VEHICLE_RANDOM_WALK = 1e-4  # 1/√s; load and tyre pressure change by half a percent an hour


@kernel
def _densities(nav: Navigation, imu: Imu, c: Settings) -> tuple[Vec3, Vec3]:
    """Return the squared noise densities of gyroscope and accelerometer, by body axis."""
    gyroscope, accelerometer = c.gyroscope_noise_density**2, c.accelerometer_noise_density**2
    if not c.adaptive:
        return thrice(gyroscope), thrice(accelerometer)
    grade = min(1.0, gyroscope / _CONSUMER_GYROSCOPE_DENSITY**2)
    gyroscope += grade * _GYROSCOPE_SCALE_NOISE**2 * dot(nav.rate, nav.rate)
    accelerometer += grade * _ACCELEROMETER_SCALE_NOISE**2 * dot(nav.acceleration, nav.acceleration)
    return (
        add_scaled(thrice(gyroscope), imu.rate_variance, _GYROSCOPE_VIBRATION_SHARE * imu.period),
        add_scaled(
            thrice(accelerometer), imu.force_variance, _ACCELEROMETER_VIBRATION_SHARE * imu.period
        ),
    )


@kernel
def fill_process_noise(Q: Array, nav: Navigation, imu: Imu, c: Settings, T: float) -> None:
    """Set Q, in error coordinates, for a step of T seconds. Uses up `nav.pending_noise`."""
    Q.fill(0.0)
    gyroscope, accelerometer = _densities(nav, imu, c)
    R = matrix(attitude(nav.x))
    boosted = T * nav.noise_factor
    add_block(
        Q,
        ATTITUDE,
        ATTITUDE,
        sandwich(R, diagonal(gyroscope)),
        T * nav.noise_factor**_GYROSCOPE_BLAME,
    )
    force_noise = sandwich(R, diagonal(accelerometer))
    add_block(Q, VELOCITY, VELOCITY, force_noise, boosted)
    add_block(Q, POSITION, VELOCITY, force_noise, boosted * T / 2)
    add_block(Q, VELOCITY, POSITION, force_noise, boosted * T / 2)
    add_block(Q, POSITION, POSITION, force_noise, boosted * T * T / 3)
    add_block(Q, GYROSCOPE_BIAS, GYROSCOPE_BIAS, IDENTITY, c.gyroscope_random_walk**2 * T)
    add_block(
        Q, ACCELEROMETER_BIAS, ACCELEROMETER_BIAS, IDENTITY, c.accelerometer_random_walk**2 * T
    )
    if c.adaptive:
        add_block(
            Q, GYROSCOPE_BIAS, GYROSCOPE_BIAS, diagonal(gyroscope), T / _GYROSCOPE_WANDER_TIME**2
        )
        add_block(
            Q,
            ACCELEROMETER_BIAS,
            ACCELEROMETER_BIAS,
            diagonal(accelerometer),
            T / _ACCELEROMETER_WANDER_TIME**2,
        )
    if imu.gap > 0:
        unseen = imu.gap**2 / 2
        turn = unseen**2 * (_UNSEEN_ANGULAR_ACCELERATION**2 + dot(nav.rate, nav.rate))
        add_block(Q, ATTITUDE, ATTITUDE, IDENTITY, min(turn, 1.0))
        add_block(Q, VELOCITY, VELOCITY, IDENTITY, (_UNSEEN_JERK * unseen) ** 2)
        add_block(Q, POSITION, POSITION, IDENTITY, (_UNSEEN_JERK * unseen * imu.gap / 2) ** 2)
        imu.gap = 0.0
    Q[COMPASS_ERROR, COMPASS_ERROR] = 2 * COMPASS_ERROR_STDDEV**2 * T / COMPASS_ERROR_TIME
    for i in (MOUNT_PITCH, MOUNT_YAW, WHEEL_SCALE):
        Q[i, i] = _VEHICLE_RANDOM_WALK**2 * T
    for i in range(SIZE):
        Q[i, i] += nav.pending_noise[i]
    nav.pending_noise.fill(0.0)
