"""The track that wheels give along the estimated attitude, beside the one the IMU has given."""

from __future__ import annotations

from typing import NamedTuple

from kf_fusion.geometry.quaternion import Quat, matrix, rotate
from kf_fusion.geometry.vector import (
    ZERO,
    Vec3,
    add,
    add_scaled,
    cross,
    horizontal,
    scale,
    sub,
    take,
    transpose,
)
from kf_fusion.inertial.navigation import Navigation
from kf_fusion.inertial.state import VELOCITY, attitude
from kf_fusion.jit.kernels import Record, kernel, record


class Calibration(NamedTuple):
    """The wheels' errors, as the filter has learnt them."""

    scale: float
    pitch: float
    yaw: float
    lag: float
    strafe: float


@record
class Reckoning(Record):
    forward: Vec3  # the wheels' displacement in map since the last comparison, from each component
    leftward: Vec3
    upward: Vec3  # what a pitch of one radian between the wheels and the base frame would add
    turned: Vec3  # and a yaw
    swung: Vec3  # and a lag of one second, by which each step belongs to an earlier heading
    mark: Vec3  # the IMU's own sum of displacements then, carried to the axle and the last sample


@kernel
def add_sample(reckoning: Reckoning, velocity: Vec3, dt: float, attitude: Quat, rate: Vec3) -> None:
    """Add an interval's mean velocity in base axes, given the attitude and rate at its middle."""
    swing = rotate(attitude, cross(rate, horizontal(velocity)))
    reckoning.swung = add_scaled(reckoning.swung, swing, -dt)
    forward, left, up = transpose(matrix(attitude))
    reckoning.forward = add_scaled(reckoning.forward, forward, velocity[0] * dt)
    reckoning.leftward = add_scaled(reckoning.leftward, left, velocity[1] * dt)
    reckoning.upward = add_scaled(reckoning.upward, up, velocity[0] * dt)
    reckoning.turned = add_scaled(reckoning.turned, left, -velocity[0] * dt)


@kernel
def _mark(nav: Navigation, arm: Vec3, age: float) -> Vec3:
    q = attitude(nav.x)
    velocity = add(take(nav.x, VELOCITY), rotate(q, cross(nav.rate, arm)))
    return add_scaled(add(nav.travel, rotate(q, arm)), velocity, -age)


@kernel
def shortfall(
    reckoning: Reckoning, nav: Navigation, errors: Calibration, arm: Vec3, age: float
) -> Vec3:
    """Return how much further the wheels have gone than the estimate, up to `age` seconds ago."""
    rolled = add_scaled(
        add_scaled(reckoning.forward, reckoning.upward, errors.pitch), reckoning.turned, errors.yaw
    )
    rolled = add_scaled(rolled, reckoning.swung, errors.lag)
    measured = add_scaled(
        scale(reckoning.leftward, 1 - errors.strafe), rolled, 1 / (1 + errors.scale)
    )
    return sub(measured, sub(_mark(nav, arm, age), reckoning.mark))


@kernel
def restart(reckoning: Reckoning, nav: Navigation, arm: Vec3, age: float) -> None:
    reckoning.forward = reckoning.leftward = reckoning.upward = reckoning.turned = ZERO
    reckoning.swung, reckoning.mark = ZERO, _mark(nav, arm, age)
