"""The position that is published while nothing measures it: it glides to a stop, and stays."""

from __future__ import annotations

from kf_fusion.geometry.vector import Vec3, add_scaled, norm, scale, smoothing
from kf_fusion.jit.kernels import Record, kernel, record

UNKNOWN_SPEED_STDDEV = 10.0  # m/s
_GLIDE_TIME = 5.0  # s


@record
class PositionHold(Record):
    position: Vec3  # of the base frame
    velocity: Vec3
    stddev: float  # m
    growth: float  # m/s; the body may have kept its last speed, or be walking


@kernel
def hold(held: PositionHold, position: Vec3, velocity: Vec3, variance: float) -> None:
    held.position, held.velocity = position, velocity
    held.stddev, held.growth = variance**0.5, max(norm(velocity), 1.0)


@kernel
def glide(held: PositionHold, dt: float) -> None:
    held.position = add_scaled(held.position, held.velocity, dt)
    slower = scale(held.velocity, 1 - smoothing(dt, _GLIDE_TIME))
    held.velocity = slower if norm(slower) > 1e-6 else (0.0, 0.0, 0.0)
    held.stddev += held.growth * dt
