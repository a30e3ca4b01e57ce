"""The MEKF's state, and its models of the gyroscope and the star trackers, with their Jacobians.

The error is (δθ, δβ, δM, δa₁, δa₂, …), with δθ about the body's axes: q = q̂ ⊗ Exp(δθ). The state
is laid out alike: it has the vector part of q in the place of δθ, and the scalar part at its end.
"""

from __future__ import annotations

import math

import numpy as np

from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import Quat, multiply
from kf_fusion.geometry.vector import (
    IDENTITY,
    XYZ,
    ZERO,
    Vec3,
    add_block,
    apply,
    norm,
    product,
    scale,
    skew,
    sub,
    take,
    take_block,
    transpose,
)
from kf_fusion.jit.kernels import Array, kernel
from kf_fusion.sources.attitude import error_in_tracker_axes

ANGLE, BIAS = slice(0, 3), slice(3, 6)
SIZE = 6  # of those two, which are all that moves
# M, row by row: the scale errors are on its diagonal, and the axes' misalignments are off it.
SCALE = slice(6, 15)
QUATERNION, STATE_BIAS = [0, 1, 2, -1], BIAS  # in the state


@kernel
def attitude(x: Array) -> Quat:
    return x[0], x[1], x[2], x[-1]


@kernel
def set_attitude(x: Array, q: Quat) -> None:
    x[0], x[1], x[2], x[-1] = quaternion.normalise(q)


@kernel
def turn(x: Array, rotation: Vec3) -> None:
    set_attitude(x, multiply(attitude(x), quaternion.exp(rotation)))


@kernel
def three(first: int) -> slice:
    return slice(first, first + 3)


@kernel
def inject(x: Array, error: Array) -> None:
    """Do x ← x ⊞ error."""
    turn(x, take(error, ANGLE))
    for i in range(ANGLE.stop, len(error)):
        x[i] += error[i]


@kernel
def body_rate(x: Array, reading: Vec3) -> Vec3:
    """Return ω = (I − M) ω̃ − β.

    M multiplies the raw reading, so that a better β does not look like a change of rate.
    """
    i = SCALE.start
    M = take(x, three(i)), take(x, three(i + 3)), take(x, three(i + 6))
    return sub(sub(reading, apply(M, reading)), take(x, STATE_BIAS))


@kernel
def _series(angle: float, order: int) -> float:
    """Return Σ (−φ²)ᵏ / (2k + order)!, such as (1 − cos φ)/φ² for order 2, with no cancellation."""
    if angle > 2.0:
        value, reached = (math.sin(angle) / angle, 1) if order % 2 else (math.cos(angle), 0)
        while reached < order:
            value = (1 / math.gamma(reached + 1) - value) / angle**2
            reached += 2
        return value
    term = total = 1 / math.gamma(order + 1)
    for k in range(1, 13):
        term *= -angle * angle / ((2 * k + order - 1) * (2 * k + order))
        total += term
        if abs(term) < 1e-18:
            break
    return total


@kernel
def discretise(rate: Vec3, T: float, sigma_v: float, sigma_u: float) -> tuple[Array, Array]:
    """Return Φ and Q of the angle and the bias, both exact for a constant rate."""
    angle, A = norm(rate) * T, skew(scale(rate, T))
    AA = product(A, A)
    c1, c2, c3 = _series(angle, 1), _series(angle, 2), _series(angle, 3)
    F = np.eye(SIZE)
    add_block(F, ANGLE, ANGLE, A, -c1)
    add_block(F, ANGLE, ANGLE, AA, c2)
    add_block(F, ANGLE, BIAS, IDENTITY, -T)
    add_block(F, ANGLE, BIAS, A, T * c2)
    add_block(F, ANGLE, BIAS, AA, -T * c3)
    Q, walk = np.zeros((SIZE, SIZE)), sigma_u**2 * T
    add_block(Q, ANGLE, ANGLE, IDENTITY, sigma_v**2 * T + walk * T * T / 3)
    add_block(Q, ANGLE, ANGLE, AA, 2 * walk * T * T * _series(angle, 5))
    add_block(Q, ANGLE, BIAS, IDENTITY, -walk * T / 2)
    add_block(Q, ANGLE, BIAS, A, walk * T * c3)
    add_block(Q, ANGLE, BIAS, AA, -walk * T * _series(angle, 4))
    add_block(Q, BIAS, ANGLE, transpose(take_block(Q, ANGLE, BIAS)), 1.0)
    add_block(Q, BIAS, BIAS, IDENTITY, walk)
    return F, Q


@kernel
def angle_rows(F: Array, reading: Vec3, size: int) -> Array:
    """Return the rows for δθ of the whole error's transition. Its other rows are the identity's."""
    G = np.zeros((3, size))
    for row in range(3):
        for i in range(SIZE):
            G[row, i] = F[row, i]
        for i in range(3):
            for j in range(3):  # δM ω̃ acts as a bias does
                G[row, SCALE.start + 3 * i + j] = F[row, BIAS.start + i] * reading[j]
    return G


@kernel
def alignment(x: Array, first: int) -> Vec3:
    """Return a tracker's a, given its first error. The reference tracker has none, and gives 0."""
    return take(x, three(first)) if first else ZERO


@kernel
def expected_attitude(x: Array, first: int) -> Quat:
    """Return q̂ ⊗ Exp(â): the body's attitude as that tracker would report it."""
    return multiply(attitude(x), quaternion.exp(alignment(x, first)))


@kernel
def tracker_residual(x: Array, first: int, measured: Quat, mounting: Quat) -> Vec3:
    return error_in_tracker_axes(expected_attitude(x, first), measured, mounting)


@kernel
def tracker_jacobian(x: Array, first: int, mounting: Quat, size: int) -> Array:
    H, a = np.zeros((3, size)), alignment(x, first)
    add_block(
        H, XYZ, ANGLE, transpose(quaternion.matrix(multiply(quaternion.exp(a), mounting))), 1.0
    )
    if first:  # the right Jacobian of Exp
        C, A, own = transpose(quaternion.matrix(mounting)), skew(a), three(first)
        add_block(H, XYZ, own, C, 1.0)
        add_block(H, XYZ, own, product(C, A), -_series(norm(a), 2))
        add_block(H, XYZ, own, product(C, product(A, A)), _series(norm(a), 3))
    return H
