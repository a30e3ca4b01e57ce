"""The total-state EKF: the quaternion's four numbers are states, and are corrected by addition.

Its covariance has a row and a column more than the error's. The models are written for the error,
and P is kept in that form between steps. `lift` and `lower` pass from one form to the other, and
lose nothing, since a unit quaternion has no variance along itself.
"""

from __future__ import annotations

import numpy as np

from kf_fusion.estimators.eskf import fill_scale_columns, fill_translation_rows
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import Quat, conjugate, multiply
from kf_fusion.geometry.vector import Vec3, scale, transpose
from kf_fusion.inertial import motion, state
from kf_fusion.inertial.motion import Increment
from kf_fusion.inertial.state import (
    ATTITUDE,
    GYROSCOPE_BIAS,
    MOVING,
    POSITION,
    QUATERNION_W,
    VELOCITY,
)
from kf_fusion.jit.kernels import Array, kernel
from kf_fusion.kalman import steps
from kf_fusion.kalman.matrix import identity_rows, store_symmetric, times, times_vector

_PARTS = (ATTITUDE.start, ATTITUDE.start + 1, ATTITUDE.start + 2, QUATERNION_W)
_BASIS = ((1.0, 0.0, 0.0, 0.0), (0.0, 1.0, 0.0, 0.0), (0.0, 0.0, 1.0, 0.0), (0.0, 0.0, 0.0, 1.0))


@kernel
def _put_column(M: Array, column: int, q: Quat, k: float) -> None:
    for i in range(4):
        M[_PARTS[i], column] = k * q[i]


@kernel
def lift(x: Array, n: int) -> Array:
    """Return ∂x/∂error, whose quaternion block is δθ ↦ ½ δθ ⊗ q."""
    J = np.zeros((n + 1, n))
    for i in range(n):
        J[i, i] = 1.0
    for axis in range(3):
        _put_column(J, ATTITUDE.start + axis, multiply(_BASIS[axis], state.attitude(x)), 0.5)
    return J


@kernel
def lower(x: Array, n: int) -> Array:
    """Return ∂error/∂x, whose quaternion block is δq ↦ 2 δq ⊗ q*."""
    J = np.zeros((n, n + 1))
    for i in range(n):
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
def transition(x: Array, step: Increment, n: int) -> Array:
    """Return F, the Jacobian of `motion.advance`, for q' = q_earth ⊗ q ⊗ Δq."""
    F = identity_rows(n + 1, n + 1, 0)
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
    columns = transpose(motion.gyroscope_jacobian(step))
    for axis in range(3):
        a, b, c = columns[axis]
        change = multiply(multiply(earth, q), multiply((a, b, c, 0.0), step.rotation))
        _put_column(F, GYROSCOPE_BIAS.start + axis, change, -0.5)
    for i in range(QUATERNION_W, MOVING):
        fill_scale_columns(F[i], step)
    return F


@kernel
def predict(x: Array, P: Array, step: Increment, Q: Array) -> None:
    """Move x and P across a step."""
    n = len(P)
    total, F = steps.transform(P, lift(x, n)), transition(x, step, n)
    motion.advance(x, step)
    steps.predict(total, F, steps.transform(Q, lift(x, n)))
    store_symmetric(P, steps.transform(total, lower(x, n)))


@kernel
def correct(x: Array, P: Array, H: Array, R: Array, K: Array, r: Array) -> None:
    """Add a correction, and bring the quaternion and its covariance back to the unit sphere."""
    n = len(P)
    total, gain = steps.transform(P, lift(x, n)), times(lift(x, n), K)
    steps.apply_gain(total, times(H, lower(x, n)), R, gain)
    correction = times_vector(gain, r)
    for i in range(n):
        x[i] += correction[i]
    x[QUATERNION_W] += correction[QUATERNION_W]
    length = quaternion.length(state.attitude(x))
    q = quaternion.normalise(state.attitude(x))
    state.set_attitude(x, q)
    J = identity_rows(n + 1, n + 1, 0)
    for i in range(4):
        for j in range(4):
            J[_PARTS[i], _PARTS[j]] = (_BASIS[i][j] - q[i] * q[j]) / length
    store_symmetric(P, steps.transform(total, times(lower(x, n), J)))
