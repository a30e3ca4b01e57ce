"""The non-holonomic constraint: a wheeled platform neither slides nor flies.

It holds for the axle that does not steer, in the frame in which the wheels roll. That frame's
pitch and yaw from the base frame, and the axle's place, are states.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from kf_fusion.estimators.model import jacobian, residual
from kf_fusion.estimators.update import GATE, Reach, Terms, linearise
from kf_fusion.faults.evidence import Faults
from kf_fusion.faults.measurement import measure
from kf_fusion.geometry.quaternion import matrix, rotate, unrotate
from kf_fusion.geometry.vector import (
    FORWARD,
    UP,
    XYZ,
    ZERO,
    Mat3,
    Vec3,
    add,
    add_block,
    add_scaled,
    apply,
    clip,
    cross,
    diagonal,
    dot,
    norm,
    product,
    put,
    put_column,
    scale,
    skew,
    sub,
    take,
    transpose,
    unit,
)
from kf_fusion.inertial.error_states import ErrorState, Kind
from kf_fusion.inertial.navigation import Navigation, covariance_of, measured_in_body
from kf_fusion.inertial.observed import FRESH, Quantity
from kf_fusion.inertial.operations import add_states
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import ATTITUDE, GYROSCOPE_BIAS, VELOCITY, attitude
from kf_fusion.jit.dispatch import implements
from kf_fusion.jit.kernels import Array, Record, kernel, record

_STEEPEST = math.radians(50.0)  # no wheel grips here; the IMU's mounting must be wrong
VEHICLE_WALK = 1e-4  # 1/√s; load and tyre pressure change by half a percent an hour
# That of a sensor fixed by eye, and of a base frame that is somewhere on a car.
MOUNTING = ErrorState(
    "the pitch and the yaw of the wheels' frame, each", 0.07, VEHICLE_WALK, kind=Kind.CALIBRATION
)
TOE = ErrorState(
    "that yaw with no IMU, which is the wheels' alignment",
    0.005,
    VEHICLE_WALK,
    kind=Kind.CALIBRATION,
)
AXLE_PLACE = ErrorState("how far ahead the axle is", 0.7, kind=Kind.CALIBRATION)
STRAFE = ErrorState(
    "the share of a sideways speed that rollers lose", 0.1, 1e-3, kind=Kind.CALIBRATION
)
# Standard deviations of the axle's sideways and upward speed, per batch.
_SLIP = 0.05  # m/s; tyres and suspension
_SLIP_ANGLE = 0.01  # rad per m/s² of acceleration: cornering stiffness, and dive under braking
_SLIP_ARM = 0.5  # m; how far from the IMU the body's rolling and pitching may be centred
_BOUNCE = 0.07  # m/s
_BRISK = 1.0  # m/s; below it the slip shrinks with the speed, where that is measured...
_SLOW_SHARE = 0.2  # ...down to this share
_UNKNOWN_SPEED = 10.0  # m/s of standard deviation; nothing has measured the velocity yet
_LOOSE = 3.0  # factor on these, where the platform is not said to be wheeled


# Where each of the chassis's states is, from the first.
PITCH, YAW, AXLE = 0, 1, 2


@record
class Chassis(Record):
    first: int  # of its states, or zero until they are needed
    strafe: int  # the state, once they have
    holonomic: bool  # the wheels have reported a sideways speed, so the constraint does not hold
    wheels_at: float  # when a wheel speed was last fused, or zero
    measured: bool  # this batch has wheel speeds, whose update includes the constraint


class AxleVelocity(NamedTuple):
    """The axle's velocity, in the frame in which the wheels roll."""

    value: Vec3
    arm: Vec3  # from the IMU to where the axle is said to be
    reading: Vec3  # the gyroscope's
    acceleration: float  # forward
    # The chassis's first state; those of the speed's relative error and its lag, or zeros for none.
    states: tuple[int, int, int]
    strafe: int  # that of `STRAFE`, or zero


@kernel
def _arm(model: AxleVelocity, x: Array) -> Vec3:
    return add_scaled(model.arm, FORWARD, x[model.states[0] + AXLE])


@kernel
def _in_base_axes(model: AxleVelocity, x: Array) -> Vec3:
    rate = sub(model.reading, take(x, GYROSCOPE_BIAS))
    return add(unrotate(attitude(x), take(x, VELOCITY)), cross(rate, _arm(model, x)))


@kernel
def _rolling_from_base(model: AxleVelocity, x: Array) -> Mat3:
    pitch, yaw = float(x[model.states[0] + PITCH]), float(x[model.states[0] + YAW])
    return (1.0, -yaw, pitch), (yaw, 1.0, 0.0), (-pitch, 0.0, 1.0)


@kernel
def _scaling(model: AxleVelocity, x: Array) -> Mat3:
    return diagonal((1.0 + (float(x[model.states[1]]) if model.states[1] else 0.0), 1.0, 1.0))


@implements(residual, AxleVelocity)
def _residual(model: AxleVelocity, x: Array) -> Vec3:
    rolling = apply(_rolling_from_base(model, x), _in_base_axes(model, x))
    lag = float(x[model.states[2]]) if model.states[2] else 0.0
    predicted = add_scaled(apply(_scaling(model, x), rolling), FORWARD, -lag * model.acceleration)
    slip = x[model.strafe] * model.value[1] if model.strafe else 0.0
    return sub(model.value, add(predicted, (0.0, slip, 0.0)))


@implements(jacobian, AxleVelocity)
def _jacobian(model: AxleVelocity, x: Array, H: Array) -> None:
    u, D, C = _in_base_axes(model, x), _scaling(model, x), _rolling_from_base(model, x)
    M, rate = product(D, C), sub(model.reading, take(x, GYROSCOPE_BIAS))
    MRt = product(M, transpose(matrix(attitude(x))))
    add_block(H, XYZ, VELOCITY, MRt, 1.0)
    add_block(H, XYZ, ATTITUDE, product(MRt, skew(take(x, VELOCITY))), 1.0)
    add_block(H, XYZ, GYROSCOPE_BIAS, product(M, skew(_arm(model, x))), 1.0)
    put_column(H, model.states[0] + AXLE, apply(M, cross(rate, FORWARD)))
    put_column(H, model.states[0] + PITCH, apply(D, cross((0.0, 1.0, 0.0), u)))
    put_column(H, model.states[0] + YAW, apply(D, cross(UP, u)))
    if model.states[1]:
        H[0, model.states[1]] = dot(C[0], u)
        H[0, model.states[2]] = -model.acceleration
    if model.strafe:
        H[1, model.strafe] = model.value[1]


@kernel
def upright(nav: Navigation) -> bool:
    """Ask the accelerometer as well as the estimate, whose tilt the wheels may have to mend."""
    return max(matrix(attitude(nav.x))[2][2], unit(nav.mean_force)[2]) > math.cos(_STEEPEST)


@kernel
def states(chassis: Chassis, nav: Navigation) -> int:
    """Return the first of the chassis's states, which are added when they are first needed."""
    if chassis.first == 0:
        chassis.first = add_states(nav, MOUNTING)
        add_states(nav, MOUNTING if nav.has_rate or nav.has_force else TOE)
        add_states(nav, AXLE_PLACE)
    if chassis.holonomic and chassis.strafe == 0:
        chassis.strafe = add_states(nav, STRAFE)
    return chassis.first


@kernel
def variance(nav: Navigation, settings: Settings) -> Vec3:
    """Return how loosely the constraint holds sideways and upward; it says nothing forward."""
    speed = norm(take(nav.x, VELOCITY))
    pace = clip(speed / _BRISK, _SLOW_SHARE, 1.0) if measured_in_body(nav) else 1.0
    slip = (_SLIP_ANGLE * speed * norm(nav.recent_acceleration)) ** 2
    sideways = (pace * _SLIP) ** 2 + slip + (_SLIP_ARM * nav.rate[0]) ** 2
    upward = _BOUNCE**2 + slip + (_SLIP_ARM * nav.rate[1]) ** 2
    return scale((0.0, sideways, upward), 1.0 if settings.wheeled else _LOOSE**2)


@kernel
def _is_linear(nav: Navigation) -> bool:
    """Tell whether the velocity is known well enough for its direction to mean something."""
    H = np.zeros((1, nav.size))
    put(H[0], VELOCITY, rotate(attitude(nav.x), (0.0, 1.0, 0.0)))
    return bool(covariance_of(nav, H)[0, 0] < _UNKNOWN_SPEED**2)


@kernel
def constrain(chassis: Chassis, nav: Navigation, faults: Faults, settings: Settings) -> None:
    """Apply the constraint by itself, where there is no wheel speed."""
    oriented = nav.observed.heading_known or measured_in_body(nav)
    has_wheels = chassis.measured or (
        chassis.wheels_at > 0 and nav.time - chassis.wheels_at < FRESH
    )
    needed = oriented and not (nav.observed.unaided or has_wheels)
    if settings.wheeled and needed and not chassis.holonomic and upright(nav) and _is_linear(nav):
        model = AxleVelocity(
            ZERO, settings.imu_to_base, nav.rate_reading, 0.0, (states(chassis, nav), 0, 0), 0
        )
        terms = Terms(variance(nav, settings), 0.0, GATE, Reach.ALL, -1.0)
        measure(nav, faults, settings, linearise(model, nav), Quantity.VELOCITY, terms)
