"""The error-state Kalman filter: P is that of the error, which is injected and then reset."""

from __future__ import annotations

from kf_fusion.geometry import quaternion
from kf_fusion.geometry.vector import IDENTITY, XYZ, add_block, product, skew, take
from kf_fusion.inertial import motion, state
from kf_fusion.inertial.motion import Increment
from kf_fusion.inertial.state import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    GRAVITY,
    GYROSCOPE_BIAS,
    MOVING,
    POSITION,
    VELOCITY,
)
from kf_fusion.jit.kernels import Array, kernel
from kf_fusion.kalman import steps
from kf_fusion.kalman.matrix import add_to, identity_rows


@kernel
def fill_translation_rows(F: Array, x: Array, step: Increment) -> None:
    """Add to the identity F all that does not involve attitude, which the EKF shares."""
    T, R = step.duration, quaternion.matrix(state.attitude(x))
    RJ = product(R, motion.bias_jacobian(step))
    swing = product(
        skew(quaternion.rotate(state.attitude(x), step.velocity)),
        product(R, motion.gyroscope_jacobian(step)),
    )
    coriolis = skew(step.earth_rate)
    add_block(F, POSITION, VELOCITY, IDENTITY, T)
    add_block(F, POSITION, VELOCITY, coriolis, -T * T)
    add_block(F, POSITION, ACCELEROMETER_BIAS, RJ, -T / 2)
    add_block(F, POSITION, GYROSCOPE_BIAS, swing, T / 6)
    add_block(F, POSITION, GRAVITY, IDENTITY, T * T / 2)
    add_block(F, VELOCITY, VELOCITY, coriolis, -2 * T)
    add_block(F, VELOCITY, ACCELEROMETER_BIAS, RJ, -1.0)
    add_block(F, VELOCITY, GYROSCOPE_BIAS, swing, 0.5)
    add_block(F, VELOCITY, GRAVITY, IDENTITY, T)


@kernel
def fill_scale_columns(row: Array, step: Increment) -> None:
    """Complete a row of F: a scale error acts as a bias of the mean reading times it."""
    for axis in range(3 if step.scales else 0):
        rate, force = step.rate_total[axis] / step.duration, step.force_total[axis] / step.duration
        row[step.scales + axis] = row[GYROSCOPE_BIAS.start + axis] * rate
        row[step.scales + 3 + axis] = row[ACCELEROMETER_BIAS.start + axis] * force


@kernel
def transition(x: Array, step: Increment, n: int) -> Array:
    """Return the rows of F, the Jacobian of `motion.advance`, that are not the identity's."""
    F = identity_rows(n, MOVING, 0)
    fill_translation_rows(F, x, step)
    q, earth = state.attitude(x), motion.earth_turn(step)
    add_block(F, POSITION, ATTITUDE, skew(quaternion.rotate(q, step.position)), -1.0)
    add_block(F, VELOCITY, ATTITUDE, skew(quaternion.rotate(q, step.velocity)), -1.0)
    add_block(F, ATTITUDE, ATTITUDE, skew(step.earth_rate), -step.duration)
    R = quaternion.matrix(quaternion.multiply(earth, q))
    add_block(F, ATTITUDE, GYROSCOPE_BIAS, product(R, motion.gyroscope_jacobian(step)), -1.0)
    for i in range(MOVING):
        fill_scale_columns(F[i], step)
    return F


@kernel
def predict(x: Array, P: Array, step: Increment, Q: Array) -> Array:
    """Move x and P across a step, and return those rows of F."""
    F = transition(x, step, len(P))
    motion.advance(x, step)
    steps.transform_rows(P, 0, F)
    add_to(P, Q)
    return F


@kernel
def reset_jacobian(error: Array) -> Array:
    """Return how the attitude's error about the new estimate follows from the old error."""
    G = identity_rows(len(error), 3, ATTITUDE.start)
    add_block(G, XYZ, ATTITUDE, skew(take(error, ATTITUDE)), 0.5)
    return G


@kernel
def inject(x: Array, P: Array, error: Array) -> None:
    state.plus(x, error, x)
    steps.transform_rows(P, ATTITUDE.start, reset_jacobian(error))
