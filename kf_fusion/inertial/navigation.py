"""What an inertial filter believes, and the ways in which part of that can start again."""

from __future__ import annotations

import math

import numpy as np

from kf_fusion.compiled import Array, Record, array, kernel, record
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.earth import STANDARD_GRAVITY, Site, copy_site
from kf_fusion.geometry.quaternion import Quat
from kf_fusion.geometry.vector import (
    IDENTITY,
    UP,
    Vec3,
    add,
    add_block,
    cross,
    dot,
    norm,
    put,
    scale,
    sub,
    take,
    variances,
)
from kf_fusion.inertial.health import Health
from kf_fusion.inertial.state import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    AXLE_OFFSET,
    COMPASS_ERROR,
    GRAVITY,
    GYROSCOPE_BIAS,
    MOUNT_PITCH,
    MOUNT_YAW,
    POSITION,
    SIZE,
    TILT,
    VELOCITY,
    VELOCITY_LAG,
    WHEEL_SCALE,
    YAW,
    attitude,
    set_attitude,
)
from kf_fusion.kalman.steps import store_symmetric, transform

NEVER = -1e9  # s; the time of something that has not happened
FRESH = 2.5  # s for which an input counts as present: two missed fixes at 1 Hz

# Standard deviations at the start.
TILT_STDDEV = 0.3  # rad; one accelerometer sample, taken in motion
_CALM_TILT_STDDEV = 0.1  # rad; the same, if it shows plain gravity and no turning
_CALM_TIME = 1.0  # s; a turn at 0.1 rad/s and 10 m/s leans the force by 0.1 rad
GYROSCOPE_BIAS_STDDEV = 0.01  # rad/s; most MEMS gyroscopes, as their drivers publish them
RAW_BIAS_STDDEV = 0.05  # rad/s; the others, once they have given themselves away
ACCELEROMETER_BIAS_STDDEV = 0.07  # m/s²; 10 mg
COMPASS_ERROR_STDDEV = 0.08  # rad; what calibration and nearby steel leave
_SPEED_STDDEV = 1.0  # m/s; a hand or a walker. A source of velocity replaces it.
_GRAVITY_STDDEV = 0.02  # m/s²; from pole to equator
_DEFLECTION_STDDEV = 3e-4  # m/s²; gravity's departure from normal at a known place
_MOUNT_STDDEV = 0.07  # rad; a sensor fixed by eye
_AXLE_STDDEV = 0.7  # m; a base frame somewhere on a car
_WHEEL_SCALE_STDDEV = 0.03  # tyre wear and pressure
_LAG_STDDEV = 0.1  # s; receivers smooth velocity over a few epochs


@record
class Navigation(Record):
    x: Array = array(SIZE + 1)
    P: Array = array(SIZE, SIZE)  # of the error
    pending_noise: Array = array(SIZE)  # variances that the next step adds
    noise_factor: float  # on the IMU's noise, from the innovations; at least 1
    site: Site
    health: Health

    time: float  # s since the first sample
    rate: Vec3  # rad/s in base axes, without bias, over the last step
    acceleration: Vec3  # m/s² in map, without gravity, over the last step
    manoeuvre: float  # its mean square over the last second
    mean_up: Vec3  # the vertical in base axes, over the last seconds
    recent_acceleration: Vec3  # the same over the last few

    rest_bias: Vec3  # of the gyroscope, when last at rest
    antenna: Vec3  # from the IMU, once a fix has placed that point
    released_at: float  # when `drifting` last ended
    gnss_at: float  # when GNSS was last fused
    wheels_at: float  # when a wheel speed was
    height_at: float  # when an altitude was
    turned: float  # rad by which resets have turned the heading
    position_known: bool  # from a fix
    placed: bool  # by the user
    heading_known: bool
    raw_gyroscope: bool  # its bias has outgrown the usual prior
    drifting: bool  # nothing measures velocity, so the prior of `aiding.nearby` stands in
    was_reset: bool  # x and P were edited directly since the last step


@kernel
def reset_state(nav: Navigation, i: int, variance: float) -> None:
    """Forget all that is known of one component of the error."""
    for j in range(SIZE):
        nav.P[i, j] = nav.P[j, i] = 0.0
    nav.P[i, i] = variance
    nav.was_reset = True


@kernel
def reset_block(nav: Navigation, block: slice, variance: float) -> None:
    for i in range(block.start, block.stop):
        reset_state(nav, i, variance)


@kernel
def loosen(nav: Navigation, block: slice, variance: float) -> None:
    """Add uncertainty as process noise, with the next step."""
    for i in range(block.start, block.stop):
        nav.pending_noise[i] += variance


@kernel
def start(nav: Navigation, rate: Vec3, force: Vec3, site: Site) -> None:
    """Start level with the first sample, at the origin, with a yaw of zero by definition."""
    copy_site(nav.site, site)
    set_attitude(nav.x, quaternion.from_gravity(force))
    put(nav.x, GRAVITY, (0.0, 0.0, -site.gravity if site.known else -STANDARD_GRAVITY))
    reset_block(nav, POSITION, 1e-4)
    reset_block(nav, VELOCITY, _SPEED_STDDEV**2)
    upset = abs(norm(force) / STANDARD_GRAVITY - 1) + norm(rate) * _CALM_TIME
    reset_block(nav, TILT, min(_CALM_TILT_STDDEV + upset, TILT_STDDEV) ** 2)
    reset_state(nav, YAW, 1e-6)
    reset_block(nav, ACCELEROMETER_BIAS, ACCELEROMETER_BIAS_STDDEV**2)
    reset_block(nav, GYROSCOPE_BIAS, GYROSCOPE_BIAS_STDDEV**2)
    reset_block(nav, GRAVITY, _DEFLECTION_STDDEV**2)
    if not site.known:
        reset_state(nav, GRAVITY.stop - 1, _GRAVITY_STDDEV**2)
    reset_state(nav, COMPASS_ERROR, COMPASS_ERROR_STDDEV**2)
    reset_state(nav, MOUNT_PITCH, _MOUNT_STDDEV**2)
    reset_state(nav, MOUNT_YAW, _MOUNT_STDDEV**2)
    reset_state(nav, AXLE_OFFSET, _AXLE_STDDEV**2)
    reset_state(nav, WHEEL_SCALE, _WHEEL_SCALE_STDDEV**2)
    reset_state(nav, VELOCITY_LAG, _LAG_STDDEV**2)
    nav.gnss_at = nav.wheels_at = nav.height_at = NEVER
    nav.noise_factor, nav.drifting = 1.0, True


@kernel
def doubt_gyroscope(nav: Navigation) -> None:
    """Widen the bias's prior, once: the spread of real gyroscopes has a heavy tail."""
    if not nav.raw_gyroscope:
        nav.raw_gyroscope = True
        loosen(nav, GYROSCOPE_BIAS, RAW_BIAS_STDDEV**2)
        loosen(nav, TILT, RAW_BIAS_STDDEV**2)


@kernel
def relearn(nav: Navigation, tilt: Vec3, variance: float) -> None:
    """Mend the tilt, and give up what the biases have taken on to fit an error now found."""
    set_attitude(nav.x, quaternion.multiply(quaternion.exp(tilt), attitude(nav.x)))
    reset_block(nav, TILT, variance)
    loosen(nav, VELOCITY, _SPEED_STDDEV**2)
    up = quaternion.matrix(attitude(nav.x))[2]  # about which a heading misleads nobody
    put(nav.x, ACCELEROMETER_BIAS, scale(up, dot(up, take(nav.x, ACCELEROMETER_BIAS))))
    reset_block(nav, ACCELEROMETER_BIAS, ACCELEROMETER_BIAS_STDDEV**2)
    bias = take(nav.x, GYROSCOPE_BIAS)
    doubt = norm(sub(bias, nav.rest_bias)) ** 2 + max(variances(nav.P, GYROSCOPE_BIAS))
    if norm(nav.rest_bias) == 0:
        doubt += GYROSCOPE_BIAS_STDDEV**2
    reset_block(nav, GYROSCOPE_BIAS, doubt)


@kernel
def has_gnss(nav: Navigation) -> bool:
    return nav.time - nav.gnss_at < FRESH


@kernel
def has_wheels(nav: Navigation) -> bool:
    return nav.time - nav.wheels_at < FRESH


@kernel
def speed_stddev(nav: Navigation) -> float:
    """Return the horizontal velocity's standard deviation, per axis."""
    i = VELOCITY.start
    return math.sqrt(max(nav.P[i, i] + nav.P[i + 1, i + 1], 0.0) / 2)


@kernel
def _carries_velocity(nav: Navigation) -> bool:
    """Tell whether velocity is known in the body's frame, rather than measured in map."""
    return has_wheels(nav) or not has_gnss(nav)


@kernel
def rotate_solution(nav: Navigation, rotation: Quat) -> None:
    """Rotate the body about the antenna, with its errors."""
    arm = quaternion.rotate(attitude(nav.x), nav.antenna)
    put(nav.x, POSITION, add(take(nav.x, POSITION), sub(arm, quaternion.rotate(rotation, arm))))
    G = np.eye(SIZE)
    R = quaternion.matrix(rotation)
    set_attitude(nav.x, quaternion.multiply(rotation, attitude(nav.x)))
    add_block(G, ATTITUDE, ATTITUDE, IDENTITY, -1.0)
    add_block(G, ATTITUDE, ATTITUDE, R, 1.0)
    if _carries_velocity(nav):
        put(nav.x, VELOCITY, quaternion.rotate(rotation, take(nav.x, VELOCITY)))
        add_block(G, VELOCITY, VELOCITY, IDENTITY, -1.0)
        add_block(G, VELOCITY, VELOCITY, R, 1.0)
    store_symmetric(nav.P, transform(nav.P, G))
    nav.was_reset = True


@kernel
def align(nav: Navigation, angle: float, variance: float) -> None:
    """Turn the heading by an angle that a source has found, and trust it this far."""
    rotate_solution(nav, quaternion.about_vertical(angle))
    reset_state(nav, YAW, 0.0)
    along = np.zeros((SIZE, 1))  # the error that a turn of the whole solution makes
    along[YAW, 0] = 1.0
    put(along[:, 0], POSITION, cross(quaternion.rotate(attitude(nav.x), nav.antenna), UP))
    if _carries_velocity(nav):
        put(along[:, 0], VELOCITY, cross(UP, take(nav.x, VELOCITY)))
    store_symmetric(nav.P, nav.P + along @ along.T * variance)
    if not nav.heading_known:  # the Earth's rate was taken for bias
        loosen(nav, GYROSCOPE_BIAS, nav.site.earth_rate[0] ** 2 + nav.site.earth_rate[1] ** 2)
    nav.heading_known = True
    nav.turned += angle


@kernel
def relevel(nav: Navigation, up: Vec3, variance: float) -> None:
    """Tilt the attitude so that this direction in map becomes the vertical."""
    set_attitude(
        nav.x, quaternion.multiply(quaternion.exp(quaternion.levelling(up)), attitude(nav.x))
    )
    reset_block(nav, TILT, variance)


@kernel
def earth_rate(nav: Navigation) -> Vec3:
    """Return the part of the Earth's rate, in map, that can be told from bias."""
    return nav.site.earth_rate if nav.heading_known else (0.0, 0.0, nav.site.earth_rate[2])


@kernel
def move_to_site(nav: Navigation, site: Site) -> None:
    """Take up the place that a fix has revealed."""
    if not nav.site.known:
        vertical = GRAVITY.stop - 1
        loosen(nav, ACCELEROMETER_BIAS, (nav.x[vertical] + site.gravity) ** 2)
        loosen(nav, GYROSCOPE_BIAS, dot(site.earth_rate, site.earth_rate))
        nav.x[vertical] = -site.gravity
        reset_state(nav, vertical, _DEFLECTION_STDDEV**2)
    copy_site(nav.site, site)
