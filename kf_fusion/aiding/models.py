"""The measurement models that several sources and constraints share."""

from __future__ import annotations

from typing import NamedTuple

from kf_fusion.dispatch import implements
from kf_fusion.estimators.model import jacobian, residual
from kf_fusion.geometry.quaternion import matrix, rotate, unrotate
from kf_fusion.geometry.vector import (
    IDENTITY,
    XYZ,
    Vec3,
    add,
    add_block,
    product,
    skew,
    sub,
    take,
    transpose,
)
from kf_fusion.inertial.state import ATTITUDE, GYROSCOPE_BIAS, POSITION, VELOCITY, attitude
from kf_fusion.kernels import Array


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
