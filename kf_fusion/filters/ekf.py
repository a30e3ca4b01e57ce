"""The total-state EKF: the quaternion's four numbers are states, and are corrected by addition.

Its covariance has a row and a column more than the error's. Process noise and the measurement
models are written for the error, and reach it through `lift` and `lower`.
"""

from __future__ import annotations

import numpy as np

from kf_fusion.compiled import Array, kernel
from kf_fusion.filters.eskf import fill_translation_rows
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import Quat, conjugate, multiply
from kf_fusion.geometry.vector import Vec3, scale, transpose
from kf_fusion.inertial import motion, state
from kf_fusion.inertial.motion import Increment
from kf_fusion.inertial.state import (
    ATTITUDE,
    GYROSCOPE_BIAS,
    POSITION,
    QUATERNION_W,
    SIZE,
    VELOCITY,
)
from kf_fusion.kalman import steps

TOTAL = SIZE + 1
_PARTS = (ATTITUDE.start, ATTITUDE.start + 1, ATTITUDE.start + 2, QUATERNION_W)
_BASIS = ((1.0, 0.0, 0.0, 0.0), (0.0, 1.0, 0.0, 0.0), (0.0, 0.0, 1.0, 0.0), (0.0, 0.0, 0.0, 1.0))


@kernel
def _put_column(M: Array, column: int, q: Quat, k: float) -> None:
    for i in range(4):
        M[_PARTS[i], column] = k * q[i]


@kernel
def lift(x: Array) -> Array:
    """Return ∂x/∂error, whose quaternion block is δθ ↦ ½ δθ ⊗ q."""
    J = np.zeros((TOTAL, SIZE))
    for i in range(SIZE):
        J[i, i] = 1.0
    for axis in range(3):
        _put_column(J, ATTITUDE.start + axis, multiply(_BASIS[axis], state.attitude(x)), 0.5)
    return J


@kernel
def lower(x: Array) -> Array:
    """Return ∂error/∂x, whose quaternion block is δq ↦ 2 δq ⊗ q*."""
    J = np.zeros((SIZE, TOTAL))
    for i in range(SIZE):
        J[i, i] = 1.0
    for part in range(4):
        turn = multiply(_BASIS[part], conjugate(state.attitude(x)))
        for axis in range(3):
            J[ATTITUDE.start + axis, _PARTS[part]] = 2 * turn[axis]
    return J


@kernel
def _rotation_derivative(q: Quat, v: Vec3, direction: Quat) -> Vec3:
    """Return the derivative of q ⊗ v ⊗ q* along a direction of q."""
    half = multiply(multiply(direction, (v[0], v[1], v[2], 0.0)), conjugate(q))
    return scale((half[0], half[1], half[2]), 2.0)


@kernel
def transition(x: Array, step: Increment) -> Array:
    """Return F, the Jacobian of `motion.advance`, for q' = q_earth ⊗ q ⊗ Δq."""
    F = np.eye(TOTAL)
    fill_translation_rows(F, x, step)
    q, earth = state.attitude(x), motion.earth_turn(step)
    for part in range(4):
        e, column = _BASIS[part], _PARTS[part]
        _put_column(F, column, multiply(earth, multiply(e, step.rotation)), 1.0)
        dp, dv = (
            _rotation_derivative(q, step.position, e),
            _rotation_derivative(q, step.velocity, e),
        )
        for axis in range(3):
            F[POSITION.start + axis, column] = dp[axis]
            F[VELOCITY.start + axis, column] = dv[axis]
    columns = transpose(motion.bias_jacobian(step))
    for axis in range(3):
        a, b, c = columns[axis]
        change = multiply(multiply(earth, q), multiply((a, b, c, 0.0), step.rotation))
        _put_column(F, GYROSCOPE_BIAS.start + axis, change, -0.5)
    return F


@kernel
def predict(x: Array, P: Array, step: Increment, Q: Array) -> None:
    """Move x and its covariance across a step. Q is in error coordinates."""
    F = transition(x, step)
    motion.advance(x, step)
    steps.predict(P, F, steps.transform(Q, lift(x)))


@kernel
def add_correction(x: Array, P: Array, correction: Array) -> None:
    """Add a correction, and bring the quaternion and its covariance back to the unit sphere."""
    for i in range(TOTAL):
        x[i] += correction[i]
    length = quaternion.length(state.attitude(x))
    q = quaternion.normalise(state.attitude(x))
    state.set_attitude(x, q)
    J = np.eye(TOTAL)
    for i in range(4):
        for j in range(4):
            J[_PARTS[i], _PARTS[j]] = (_BASIS[i][j] - q[i] * q[j]) / length
    steps.store_symmetric(P, steps.transform(P, J))
