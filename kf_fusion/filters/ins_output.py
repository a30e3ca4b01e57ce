"""What the inertial navigation filter publishes: the base frame's motion, and its covariance."""

from __future__ import annotations

import numpy as np

from kf_fusion.aiding.position import local_map
from kf_fusion.aiding.priors import nonholonomic
from kf_fusion.aiding.rest import stillness
from kf_fusion.filters import protocol
from kf_fusion.filters.ins import Ins
from kf_fusion.filters.protocol import ROTATION, TRANSLATION
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import Quat, multiply, rotate, unrotate
from kf_fusion.geometry.vector import (
    IDENTITY,
    XYZ,
    Vec3,
    add,
    add_block,
    add_scaled,
    cross,
    diagonal,
    norm,
    product,
    put,
    scale,
    skew,
    sub,
    take,
    take_block,
    transpose,
    variances,
)
from kf_fusion.inertial import dormant, motion
from kf_fusion.inertial.navigation import Navigation, covariance, measured_in_body
from kf_fusion.inertial.observed import FRESH
from kf_fusion.inertial.position_hold import UNKNOWN_SPEED_STDDEV
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    GYROSCOPE_BIAS,
    POSITION,
    VELOCITY,
    attitude,
)
from kf_fusion.jit.kernels import Array, assign, kernel
from kf_fusion.kalman.matrix import store_symmetric, times, transposed

# Steady errors that nothing shows without a measured velocity, and which the published σ includes.
_TILT_FLOOR = 0.009  # rad; the accelerometer's axes are not quite those of its case
_COMPASS_FLOOR = 0.05  # rad; what calibration leaves, and a building's own declination
_TWIST = slice(6, 9)  # the rows that follow TRANSLATION and ROTATION


@kernel
def _chassis_states(ins: Ins) -> int:
    """Wheels roll along the base frame's axes, so the angles between them are the IMU's mounting.

    A source of orientation knows the base frame better.
    """
    aiding = ins.aiding
    return (
        aiding.chassis.first
        if aiding.chassis.wheels_at > 0
        and not (aiding.nav.observed.true_heading or aiding.frame.first or aiding.nav.delayed)
        else 0
    )


@kernel
def _evident(nav: Navigation, i: int) -> float:
    """Return a state, shrunk towards zero while it may be noise: most mountings are square."""
    value = float(nav.x[i])
    return value**3 / (value**2 + float(covariance(nav)[i, i]))


@kernel
def _map_states(ins: Ins, settings: Settings) -> int:
    """With no datum, a localiser's map is the one that is published."""
    return 0 if settings.has_datum else ins.aiding.frame.first


@kernel
def base_motion(ins: Ins, settings: Settings) -> tuple[Vec3, Quat, Vec3, Vec3, Vec3]:
    x, step, held = ins.aiding.nav.x, ins.step, ins.aiding.held
    q = motion.attitude_after(x, step, step.rotation)
    rate = sub(ins.turning, unrotate(q, step.earth_rate))
    force = sub(ins.imu.force, step.accelerometer_bias)
    if ins.aiding.nav.observed.unaided:
        position = add_scaled(held.position, held.velocity, step.duration)
        return position, q, held.velocity, rate, force
    position, velocity = motion.translation_after(x, step, step.position, step.velocity)
    position = add(position, rotate(q, settings.imu_to_base))
    velocity = add(velocity, rotate(q, cross(rate, settings.imu_to_base)))
    if ins.aiding.standstill.standing:
        lifted = ins.aiding.nav.time - ins.aiding.nav.observed.height_at < FRESH
        velocity = (0.0, 0.0, velocity[2] if lifted else 0.0)
    chassis = _chassis_states(ins)
    if chassis:
        pitch = _evident(ins.aiding.nav, chassis + nonholonomic.PITCH)
        mount = quaternion.exp((0.0, -pitch, -_evident(ins.aiding.nav, chassis + nonholonomic.YAW)))
        q, rate, force = multiply(q, mount), unrotate(mount, rate), unrotate(mount, force)
    if _map_states(ins, settings):
        origin, turn = local_map.earth_from_map(ins.aiding.frame, ins.aiding.nav)
        back = quaternion.about_vertical(-turn)
        position, q, velocity = (
            rotate(back, sub(position, origin)),
            multiply(back, q),
            rotate(back, velocity),
        )
    return position, q, velocity, rate, force


@kernel
def _describe_motion(ins: Ins, settings: Settings, pose: Array, twist: Array) -> None:
    """Carry P to the base frame's pose, with its position p + R arm, and to its velocity, Rᵀ v."""
    q = attitude(ins.aiding.nav.x)
    Rt = transpose(quaternion.matrix(q))
    J = np.zeros((9, ins.aiding.nav.size))
    add_block(J, TRANSLATION, POSITION, IDENTITY, 1.0)
    add_block(J, TRANSLATION, ATTITUDE, skew(rotate(q, settings.imu_to_base)), -1.0)
    add_block(J, ROTATION, ATTITUDE, IDENTITY, 1.0)
    add_block(J, _TWIST, VELOCITY, Rt, 1.0)
    add_block(J, _TWIST, ATTITUDE, product(Rt, skew(take(ins.aiding.nav.x, VELOCITY))), 1.0)
    chassis = _chassis_states(ins)
    if chassis:
        put(J[:, chassis + nonholonomic.PITCH], ROTATION, scale(Rt[1], -1.0))
        put(J[:, chassis + nonholonomic.YAW], ROTATION, scale(Rt[2], -1.0))
    if _map_states(ins, settings):
        local_map.fill_jacobian(ins.aiding.frame, ins.aiding.nav, J)
    JP = times(J, covariance(ins.aiding.nav))
    C = times(J, transposed(JP))
    dormant.add_unlearnt(ins.aiding.nav, JP, C)
    store_symmetric(C, C)
    add_block(
        C,
        TRANSLATION,
        TRANSLATION,
        diagonal(ins.aiding.slow_variance),
        1.0 * (_map_states(ins, settings) == 0),
    )
    assign(pose, C[:6, :6])
    assign(twist, C[6:, 6:])


@kernel
def describe(ins: Ins, settings: Settings, row: Array, pose: Array, twist: Array) -> None:
    nav = ins.aiding.nav
    if nav.observed.unaided:
        add_block(pose, ROTATION, ROTATION, take_block(covariance(nav), ATTITUDE, ATTITUDE), 1.0)
        add_block(pose, TRANSLATION, TRANSLATION, IDENTITY, ins.aiding.held.stddev**2)
        if ins.aiding.prior.has_height:
            pose[2, 2] = variances(covariance(nav), POSITION)[2]
        add_block(twist, XYZ, XYZ, IDENTITY, UNKNOWN_SPEED_STDDEV**2)
    else:
        _describe_motion(ins, settings, pose, twist)
    # The base frame may be anywhere around the measured point.
    if not (nav.observed.heading_known or _map_states(ins, settings)):
        reach = norm(sub(nav.pivot, settings.imu_to_base)) ** 2
        add_block(pose, TRANSLATION, TRANSLATION, diagonal((reach, reach, 0.0)), 1.0)
    if nav.observed.unaided and settings.adaptive and not nav.observed.true_heading:
        heading_floor = _COMPASS_FLOOR**2 if nav.observed.magnetic_heading else 0.0
        add_block(
            pose, ROTATION, ROTATION, diagonal((_TILT_FLOOR**2, _TILT_FLOOR**2, heading_floor)), 1.0
        )
    gyroscope, accelerometer = (
        variances(covariance(nav), GYROSCOPE_BIAS),
        variances(covariance(nav), ACCELEROMETER_BIAS),
    )
    put(row, protocol.GYROSCOPE_BIAS, take(nav.x, GYROSCOPE_BIAS))
    put(row, protocol.ACCELEROMETER_BIAS, take(nav.x, ACCELEROMETER_BIAS))
    put(row, protocol.GYROSCOPE_BIAS_VARIANCE, gyroscope)
    put(row, protocol.ACCELEROMETER_BIAS_VARIANCE, accelerometer)
    row[protocol.POSITION_KNOWN] = nav.observed.position_known or nav.observed.placed
    row[protocol.HEIGHT_KNOWN] = nav.observed.height_at >= 0
    row[protocol.HEADING_KNOWN] = nav.observed.heading_known
    row[protocol.CHASSIS_STATES] = _chassis_states(ins)
    if _map_states(ins, settings):
        origin, row[protocol.MAP_TURN] = local_map.earth_from_map(ins.aiding.frame, nav)
        put(row, protocol.MAP_ORIGIN, origin)
        row[protocol.MAP_STATES], row[protocol.MAP_PLACED] = (
            ins.aiding.frame.first,
            nav.observed.heading_known,
        )
        row[protocol.HEADING_KNOWN] = ins.aiding.frame.oriented or nav.observed.heading_known
        row[protocol.EARTH_VARIANCE] = max(
            covariance(nav)[0, 0] + ins.aiding.slow_variance[0] - pose[0, 0], 0.0
        )
    elif not settings.has_datum and nav.observed.geodetic_at < 0:  # the pose is an earlier run's
        here = ins.aiding.held.position if nav.observed.unaided else take(nav.x, POSITION)
        row[protocol.EARTH_VARIANCE] = local_map.expected_variance(ins.aiding.frame.expected, here)[
            0
        ]
    row[protocol.TRANSLATING] = not nav.observed.unaided
    row[protocol.CLIMBING] = ins.aiding.prior.has_height or not nav.observed.unaided
    row[protocol.AT_REST] = stillness.at_rest(ins.aiding.still) or ins.aiding.standstill.standing
    put(row, protocol.ODOM_SHIFT, nav.odom_shift)
    row[protocol.ODOM_TURN], row[protocol.RELATIVE] = nav.odom_turn, measured_in_body(nav)
