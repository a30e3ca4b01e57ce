"""The ways in which a solution, or its position, heading, tilt, biases or site, starts again."""

from __future__ import annotations

import numpy as np

from kf_fusion.geometry import quaternion
from kf_fusion.geometry.earth import STANDARD_GRAVITY, Site, copy_site
from kf_fusion.geometry.quaternion import Quat
from kf_fusion.geometry.vector import (
    IDENTITY,
    UP,
    ZERO,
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
)
from kf_fusion.inertial.error_states import Kind
from kf_fusion.inertial.navigation import (
    ACCELEROMETER_BIAS_STDDEV,
    DEFLECTION_STDDEV,
    GYROSCOPE_BIAS_STDDEV,
    RAW_BIAS_STDDEV,
    SPEED_STDDEV,
    TILT_STDDEV,
    Navigation,
    covariance,
    measured_in_body,
    measured_in_map,
    variance_of,
    variances_of,
)
from kf_fusion.inertial.observed import begin_unobserved
from kf_fusion.inertial.operations import (
    add_noise,
    forget,
    note_reset,
    reset_block,
    reset_state,
    revise,
    set_walk,
)
from kf_fusion.inertial.state import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    CORE,
    GRAVITY,
    GYROSCOPE_BIAS,
    MOVING,
    POSITION,
    TILT,
    VELOCITY,
    YAW,
    attitude,
    set_attitude,
)
from kf_fusion.jit.kernels import kernel, number
from kf_fusion.kalman.matrix import add_product, identity_rows, transposed
from kf_fusion.kalman.steps import transform_rows

_CALM_TILT_STDDEV = 0.1  # rad; from a sample that shows plain gravity and no turning
_CALM_TIME = 1.0  # s; a turn at 0.1 rad/s and 10 m/s leans the force by 0.1 rad
_GRAVITY_STDDEV = 0.02  # m/s²; from pole to equator
_LOST_TILT_STDDEV = 0.2  # rad; a vehicle's acceleration leans the force about so far
_RESTED_BIAS_STDDEV = 0.002  # rad/s by which a bias may have drifted since it was last measured
_UNLEARNT = 0.5  # of its first standard deviation; a bias so unsure is little more than its prior
_LINEAR = 0.3  # rad; the largest error of attitude that can be linearised


@kernel
def start(nav: Navigation, rate: Vec3, force: Vec3, site: Site) -> None:
    """Start level with the first sample, at the origin, with a yaw of zero by definition."""
    nav.size = CORE
    copy_site(nav.site, site)
    set_attitude(nav.x, quaternion.from_gravity(force))
    put(nav.x, GRAVITY, (0.0, 0.0, -site.gravity if site.known else -STANDARD_GRAVITY))
    reset_block(nav, POSITION, 1e-4)
    reset_block(nav, VELOCITY, SPEED_STDDEV**2)
    unrest = abs(norm(force) / STANDARD_GRAVITY - 1) + norm(rate) * _CALM_TIME
    reset_block(nav, TILT, min(_CALM_TILT_STDDEV + unrest, TILT_STDDEV) ** 2)
    reset_state(nav, YAW, 1e-6)
    reset_block(nav, ACCELEROMETER_BIAS, ACCELEROMETER_BIAS_STDDEV**2)
    reset_block(nav, GYROSCOPE_BIAS, GYROSCOPE_BIAS_STDDEV**2)
    reset_block(nav, GRAVITY, DEFLECTION_STDDEV**2)
    if not site.known:
        reset_state(nav, GRAVITY.stop - 1, _GRAVITY_STDDEV**2)
    nav.kinds[YAW], nav.noise_factor = number(Kind.HEADING), 1.0
    begin_unobserved(nav.observed)


@kernel
def locate(nav: Navigation, offset: Vec3, variance: Vec3) -> None:
    """Move by an offset that a source has found, along each axis that has a variance."""
    for axis in range(3):
        if variance[axis] > 0:
            nav.x[POSITION.start + axis] += offset[axis]
            reset_state(nav, POSITION.start + axis, variance[axis])
    nav.observed.position_known = nav.observed.position_known or variance[0] > 0
    nav.observed.altitude_known = nav.observed.altitude_known or variance[2] > 0


@kernel
def set_pivot(nav: Navigation, arm: Vec3) -> None:
    nav.pivot = arm


@kernel
def turn_back(nav: Navigation, angle: float) -> None:
    """Make up a turn about the vertical that was withheld, in map and in odom."""
    set_attitude(nav.x, quaternion.multiply(quaternion.about_vertical(angle), attitude(nav.x)))
    nav.odom_turn += angle


@kernel
def doubt_gyroscope(nav: Navigation) -> None:
    """Widen the bias's prior, once: the spread of real gyroscopes has a heavy tail."""
    if not nav.raw_gyroscope:
        nav.raw_gyroscope = True
        P = covariance(nav)
        for i in range(GYROSCOPE_BIAS.start, GYROSCOPE_BIAS.stop):
            turned = norm(take(P[i], ATTITUDE)) / P[i, i] * RAW_BIAS_STDDEV
            if P[i, i] > (_UNLEARNT * GYROSCOPE_BIAS_STDDEV) ** 2 and turned < _LINEAR:
                revise(nav, i, float(nav.x[i]), P[i, i] + RAW_BIAS_STDDEV**2)  # in hindsight too
            else:
                nav.pending_noise[i] += RAW_BIAS_STDDEV**2
        add_noise(nav, TILT, RAW_BIAS_STDDEV**2)


@kernel
def relearn(nav: Navigation, tilt: Vec3, variance: float) -> None:
    """Mend the tilt, and give up what the biases have taken on to fit an error now found."""
    set_attitude(nav.x, quaternion.multiply(quaternion.exp(tilt), attitude(nav.x)))
    reset_block(nav, TILT, variance)
    add_noise(nav, VELOCITY, SPEED_STDDEV**2)
    up = quaternion.matrix(attitude(nav.x))[2]  # about which a heading misleads nobody
    put(nav.x, ACCELEROMETER_BIAS, scale(up, dot(up, take(nav.x, ACCELEROMETER_BIAS))))
    reset_block(nav, ACCELEROMETER_BIAS, ACCELEROMETER_BIAS_STDDEV**2)
    bias = take(nav.x, GYROSCOPE_BIAS)
    doubt = norm(sub(bias, nav.rest_bias)) ** 2 + max(variances_of(nav, GYROSCOPE_BIAS))
    if norm(nav.rest_bias) == 0:
        doubt += GYROSCOPE_BIAS_STDDEV**2
    reset_block(nav, GYROSCOPE_BIAS, doubt)


@kernel
def _carries_velocity(nav: Navigation) -> bool:
    """Tell whether velocity is known in the body's frame, rather than measured in map."""
    return measured_in_body(nav) or not measured_in_map(nav)


@kernel
def rotate_solution(nav: Navigation, rotation: Quat) -> None:
    """Rotate the body about the pivot, with its errors."""
    arm = quaternion.rotate(attitude(nav.x), nav.pivot)
    put(nav.x, POSITION, add(take(nav.x, POSITION), sub(arm, quaternion.rotate(rotation, arm))))
    G = identity_rows(nav.size, MOVING, 0)
    R = quaternion.matrix(rotation)
    set_attitude(nav.x, quaternion.multiply(rotation, attitude(nav.x)))
    add_block(G, ATTITUDE, ATTITUDE, IDENTITY, -1.0)
    add_block(G, ATTITUDE, ATTITUDE, R, 1.0)
    if _carries_velocity(nav):
        put(nav.x, VELOCITY, quaternion.rotate(rotation, take(nav.x, VELOCITY)))
        add_block(G, VELOCITY, VELOCITY, IDENTITY, -1.0)
        add_block(G, VELOCITY, VELOCITY, R, 1.0)
    transform_rows(covariance(nav), 0, G)
    note_reset(nav, True)


@kernel
def align(nav: Navigation, angle: float, variance: float) -> None:
    """Turn the heading by an angle that a source has found, and trust it this far."""
    rotate_solution(nav, quaternion.about_vertical(angle))
    reset_state(nav, YAW, 0.0)
    along = np.zeros((1, nav.size))  # the error that a turn of the whole solution makes
    along[0, YAW] = 1.0
    put(along[0], POSITION, cross(quaternion.rotate(attitude(nav.x), nav.pivot), UP))
    if _carries_velocity(nav):
        put(along[0], VELOCITY, cross(UP, take(nav.x, VELOCITY)))
    add_product(covariance(nav), transposed(along), along, variance)
    if not nav.observed.heading_known:  # the Earth's rate was taken for bias
        add_noise(nav, GYROSCOPE_BIAS, nav.site.earth_rate[0] ** 2 + nav.site.earth_rate[1] ** 2)
    nav.observed.heading_known = True
    nav.turned += angle


@kernel
def relevel(nav: Navigation, up: Vec3, variance: float) -> None:
    """Tilt the attitude so that this direction in map becomes the vertical."""
    set_attitude(
        nav.x, quaternion.multiply(quaternion.exp(quaternion.levelling(up)), attitude(nav.x))
    )
    reset_block(nav, TILT, variance)


@kernel
def move_to_site(nav: Navigation, site: Site) -> None:
    """Take up the place that a fix has revealed, and with it the declination."""
    if not nav.site.known:
        if nav.observed.magnetic_heading and not nav.observed.true_heading:
            declination = site.magnetic_north - nav.site.magnetic_north
            rotate_solution(nav, quaternion.about_vertical(declination))
            nav.turned += declination
        vertical = GRAVITY.stop - 1
        add_noise(nav, ACCELEROMETER_BIAS, (nav.x[vertical] + site.gravity) ** 2)
        add_noise(nav, GYROSCOPE_BIAS, dot(site.earth_rate, site.earth_rate))
        nav.x[vertical] = -site.gravity
        reset_state(nav, vertical, DEFLECTION_STDDEV**2)
    copy_site(nav.site, site)


@kernel
def start_over(nav: Navigation, distance: float, speed: float) -> None:
    """Give a lost estimate its priors back. It keeps its place, which is off by about so much."""
    force = add(nav.recent_acceleration, (0.0, 0.0, STANDARD_GRAVITY))
    relevel(nav, force, _LOST_TILT_STDDEV**2)
    nav.recent_acceleration = nav.smooth_acceleration = ZERO
    nav.mean_up = quaternion.matrix(attitude(nav.x))[2]
    reset_block(nav, POSITION, max(variances_of(nav, POSITION)) + distance**2)
    reset_block(nav, VELOCITY, (SPEED_STDDEV + speed) ** 2)
    reset_state(nav, YAW, variance_of(nav, YAW))
    put(nav.x, GYROSCOPE_BIAS, nav.rest_bias)
    reset_block(
        nav, GYROSCOPE_BIAS, (_RESTED_BIAS_STDDEV if nav.rested_at else GYROSCOPE_BIAS_STDDEV) ** 2
    )
    put(nav.x, ACCELEROMETER_BIAS, ZERO)
    reset_block(nav, ACCELEROMETER_BIAS, ACCELEROMETER_BIAS_STDDEV**2)
    for i in range(CORE, nav.size):
        if int(nav.kinds[i]) == Kind.CALIBRATION:
            forget(nav, i, 1)
    if nav.scales:  # the gyroscope's are dormant again
        set_walk(nav, slice(nav.scales, nav.scales + 3), 0.0)
    nav.noise_factor, nav.excess_noise = 1.0, 0.0
    nav.corrections.fill(0.0)
    nav.observed.heading_known = nav.observed.compass_distrusted = False
    nav.losses += 1
