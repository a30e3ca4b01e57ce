"""The measurement model of a position in map, with the errors that its source may have."""

from __future__ import annotations

from typing import NamedTuple

from kf_fusion.aiding.models import Position
from kf_fusion.aiding.position import local_map
from kf_fusion.estimators.model import jacobian, residual
from kf_fusion.geometry.quaternion import about_vertical, rotate
from kf_fusion.geometry.vector import (
    IDENTITY,
    UP,
    XYZ,
    ZERO,
    Vec3,
    add,
    add_block,
    add_scaled,
    cross,
    put_column,
    scale,
    sub,
    take,
)
from kf_fusion.inertial.state import VELOCITY
from kf_fusion.jit.dispatch import implements
from kf_fusion.jit.kernels import Array, kernel


class Fix(NamedTuple):
    """Where a point on the body was a moment ago, but for the source's wander."""

    value: Vec3
    arm: Vec3
    backdated: float  # s by which the sample has been moved back already
    delay_state: int  # the states, or zero for none
    wander_state: int
    map_state: int  # those of `local_map`, from whose centre the value is then measured


@kernel
def _turned(model: Fix, x: Array) -> Vec3:
    return rotate(about_vertical(x[model.map_state + local_map.TURN]), model.value)


@implements(residual, Fix)
def _residual(model: Fix, x: Array) -> Vec3:
    late = float(x[model.delay_state]) - model.backdated if model.delay_state else 0.0
    error = (
        take(x, slice(model.wander_state, model.wander_state + 3)) if model.wander_state else ZERO
    )
    value = model.value
    if model.map_state:
        value = add(take(x, slice(model.map_state, model.map_state + 3)), _turned(model, x))
    return add_scaled(residual(Position(sub(value, error), model.arm), x), take(x, VELOCITY), late)


@implements(jacobian, Fix)
def _jacobian(model: Fix, x: Array, H: Array) -> None:
    jacobian(Position(model.value, model.arm), x, H)
    if model.delay_state:
        add_block(H, XYZ, VELOCITY, IDENTITY, model.backdated - x[model.delay_state])
        put_column(H, model.delay_state, scale(take(x, VELOCITY), -1.0))
    if model.map_state:
        add_block(H, XYZ, slice(model.map_state, model.map_state + 3), IDENTITY, -1.0)
        put_column(H, model.map_state + local_map.TURN, cross(_turned(model, x), UP))
    if model.wander_state:
        add_block(H, XYZ, slice(model.wander_state, model.wander_state + 3), IDENTITY, 1.0)
