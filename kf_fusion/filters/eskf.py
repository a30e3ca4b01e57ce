"""The error-state Kalman filter: P is that of the error, which is injected and then reset."""

from __future__ import annotations

import numpy as np

from kf_fusion.compiled import Array, kernel
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.vector import IDENTITY, add_block, product, skew, take
from kf_fusion.inertial import motion, state
from kf_fusion.inertial.motion import Increment
from kf_fusion.inertial.state import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    COMPASS_ERROR,
    GRAVITY,
    GYROSCOPE_BIAS,
    POSITION,
    SIZE,
    VELOCITY,
)
from kf_fusion.kalman import steps


@kernel
def fill_translation_rows(F: Array, x: Array, step: Increment) -> None:
    """Add to the identity F all that does not involve attitude, which the EKF shares."""
    T, R = step.duration, quaternion.matrix(state.attitude(x))
    RJ = product(R, motion.bias_jacobian(step))
    swing = product(skew(quaternion.rotate(state.attitude(x), step.velocity)), RJ)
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
    F[COMPASS_ERROR, COMPASS_ERROR] = motion.compass_decay(step)


@kernel
def transition(x: Array, step: Increment) -> Array:
    """Return F, the Jacobian of `motion.advance` in error coordinates."""
    F = np.eye(SIZE)
    fill_translation_rows(F, x, step)
    q, earth = state.attitude(x), motion.earth_turn(step)
    add_block(F, POSITION, ATTITUDE, skew(quaternion.rotate(q, step.position)), -1.0)
    add_block(F, VELOCITY, ATTITUDE, skew(quaternion.rotate(q, step.velocity)), -1.0)
    add_block(F, ATTITUDE, ATTITUDE, skew(step.earth_rate), -step.duration)
    R = quaternion.matrix(quaternion.multiply(earth, q))
    add_block(F, ATTITUDE, GYROSCOPE_BIAS, product(R, motion.bias_jacobian(step)), -1.0)
    return F


@kernel
def predict(x: Array, P: Array, step: Increment, Q: Array) -> Array:
    """Move x and P across a step, and return F."""
    F = transition(x, step)
    motion.advance(x, step)
    steps.predict(P, F, Q)
    return F


@kernel
def reset_jacobian(error: Array) -> Array:
    """Return G, which takes the error about the old estimate to that about the new one."""
    G = np.eye(SIZE)
    add_block(G, ATTITUDE, ATTITUDE, skew(take(error, ATTITUDE)), 0.5)
    return G


@kernel
def inject(x: Array, P: Array, error: Array) -> None:
    state.plus(x, error, x)
    steps.store_symmetric(P, steps.transform(P, reset_jacobian(error)))
