"""The measurement models that several sources and constraints share."""

from __future__ import annotations

import math
from typing import NamedTuple

from kf_fusion.estimators.model import jacobian, residual
from kf_fusion.geometry.quaternion import matrix, rotate, unrotate, wrap
from kf_fusion.geometry.vector import (
    IDENTITY,
    UP,
    XYZ,
    Vec3,
    add,
    add_block,
    dot,
    product,
    put,
    scale,
    skew,
    sub,
    take,
    transpose,
)
from kf_fusion.inertial.state import ATTITUDE, GYROSCOPE_BIAS, POSITION, VELOCITY, attitude
from kf_fusion.jit.dispatch import implements
from kf_fusion.jit.kernels import Array


class Position(NamedTuple):
    """The position in map of a point on the body."""

    value: Vec3
    arm: Vec3  # from the IMU to that point, in base axes


@implements(residual, Position)
def _position_residual(model: Position, x: Array) -> Vec3:
    return sub(model.value, add(take(x, POSITION), rotate(attitude(x), model.arm)))


@implements(jacobian, Position)
def _position_jacobian(model: Position, x: Array, H: Array) -> None:
    add_block(H, XYZ, POSITION, IDENTITY, 1.0)
    add_block(H, XYZ, ATTITUDE, skew(rotate(attitude(x), model.arm)), -1.0)


class Velocity(NamedTuple):
    """The IMU's velocity in map."""

    value: Vec3


@implements(residual, Velocity)
def _velocity_residual(model: Velocity, x: Array) -> Vec3:
    return sub(model.value, take(x, VELOCITY))


@implements(jacobian, Velocity)
def _velocity_jacobian(model: Velocity, x: Array, H: Array) -> None:
    add_block(H, XYZ, VELOCITY, IDENTITY, 1.0)


class ZeroRate(NamedTuple):
    """The gyroscope of a body at rest reads its bias and the Earth's rate."""

    reading: Vec3
    earth_rate: Vec3  # in map


@implements(residual, ZeroRate)
def _rate_residual(model: ZeroRate, x: Array) -> Vec3:
    return sub(model.reading, add(take(x, GYROSCOPE_BIAS), unrotate(attitude(x), model.earth_rate)))


@implements(jacobian, ZeroRate)
def _rate_jacobian(model: ZeroRate, x: Array, H: Array) -> None:
    add_block(H, XYZ, GYROSCOPE_BIAS, IDENTITY, 1.0)
    add_block(
        H, XYZ, ATTITUDE, product(transpose(matrix(attitude(x))), skew(model.earth_rate)), 1.0
    )


class Bearing(NamedTuple):
    """A direction in base axes has this bearing in map, but for a slow error."""

    direction: Vec3
    bearing: float
    error: int  # the state that is that error, or zero for none
    deviation: int  # the first of `heading_fix.DEVIATION`, or zero
    across: Vec3  # the unit vector in base axes along which iron turns the reading


@implements(residual, Bearing)
def _bearing_residual(model: Bearing, x: Array) -> Vec3:
    east, north, _ = rotate(attitude(x), model.direction)
    error = float(x[model.error]) if model.error else 0.0
    if model.deviation:
        error += dot(take(x, slice(model.deviation, model.deviation + 3)), model.across)
    return wrap(model.bearing + error - math.atan2(north, east)), 0.0, 0.0


@implements(jacobian, Bearing)
def _bearing_jacobian(model: Bearing, x: Array, H: Array) -> None:
    east, north, up = rotate(attitude(x), model.direction)
    dip = up / max(east * east + north * north, 1e-300)
    put(H[0], ATTITUDE, (-east * dip, -north * dip, 1.0))
    if model.error:
        H[0, model.error] = -1.0
    if model.deviation:
        put(H[0], slice(model.deviation, model.deviation + 3), scale(model.across, -1.0))


class Upward(NamedTuple):
    """A unit vector in base axes is the vertical."""

    direction: Vec3


@implements(residual, Upward)
def _upward_residual(model: Upward, x: Array) -> Vec3:
    return sub(UP, rotate(attitude(x), model.direction))


@implements(jacobian, Upward)
def _upward_jacobian(model: Upward, x: Array, H: Array) -> None:
    add_block(H, XYZ, ATTITUDE, skew(rotate(attitude(x), model.direction)), -1.0)
