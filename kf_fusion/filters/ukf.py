"""The unscented filter on the manifold: sigma points are x ⊞ ±γ Lᵢ, for P = L Lᵀ.

Two choices keep it sane while yaw is unobservable and its σ is large. No point is turned further
than `_GREATEST_TURN`, so none wraps around. And the mean follows the central point, with the
spread measured about it: a weighted mean over wide yaws shortens every acceleration, and with
the usual negative central weight can reverse it.
"""

from __future__ import annotations

import math

import numpy as np

from kf_fusion.aiding import models
from kf_fusion.aiding.observation import Observation
from kf_fusion.compiled import Array, assign, kernel
from kf_fusion.geometry.vector import norm, sub, take
from kf_fusion.inertial import motion, state
from kf_fusion.inertial.motion import Increment
from kf_fusion.inertial.state import ATTITUDE, SIZE
from kf_fusion.kalman import steps

_SPREAD = math.sqrt(3.0)  # matches a Gaussian's fourth moment along each axis
_GREATEST_TURN = 0.1  # rad
_JITTER = 1e-9  # relative, on the diagonal; lets a P that rounding has dented be factored


@kernel
def _offsets(P: Array) -> tuple[Array, Array]:
    """Return the rows γᵢ Lᵢ, and each γᵢ."""
    padded = P.copy()
    for i in range(SIZE):
        padded[i, i] *= 1 + _JITTER
    offsets = np.linalg.cholesky(padded).T.copy()
    spreads = np.zeros(SIZE)
    for i in range(SIZE):
        spreads[i] = min(_SPREAD, _GREATEST_TURN / max(norm(take(offsets[i], ATTITUDE)), 1e-12))
        assign(offsets[i], offsets[i] * spreads[i])
    return offsets, spreads


@kernel
def predict(x: Array, P: Array, step: Increment, Q: Array) -> None:
    """Move x and P across a step."""
    offsets, spreads = _offsets(P)
    before, point = x.copy(), x.copy()
    motion.advance(x, step)
    deviations = np.zeros((2 * SIZE, SIZE))
    for k in range(2 * SIZE):
        i = k // 2
        state.plus(before, offsets[i] * (1.0 if k % 2 else -1.0), point)
        motion.advance(point, step)
        state.minus(point, x, deviations[k])
        assign(deviations[k], deviations[k] * (math.sqrt(0.5) / spreads[i]))
    steps.store_symmetric(P, deviations.T @ deviations + Q)


@kernel
def linearise(x: Array, P: Array, obs: Observation, H: Array, R: Array) -> None:
    """Set H to the sigma points' regression, Pₓᵧᵀ P⁻¹, and add to R what that leaves unexplained.

    The ordinary correction with this H and R is the unscented one, in Joseph form.
    """
    offsets, spreads = _offsets(P)
    centre, point = models.residual(x, obs), x.copy()
    slopes, bends = np.zeros((SIZE, 3)), np.zeros((SIZE, 3))
    for i in range(SIZE):
        state.plus(x, offsets[i], point)
        ahead = sub(centre, models.residual(point, obs))
        state.plus(x, offsets[i] * -1.0, point)
        behind = sub(centre, models.residual(point, obs))
        for row in range(3):
            slopes[i, row] = (ahead[row] - behind[row]) / 2
            bends[i, row] = (ahead[row] + behind[row]) / (2 * spreads[i])
    # offsets Hᵀ = slopes, and the offsets are upper triangular.
    for i in range(SIZE - 1, -1, -1):
        for row in range(3):
            H[row, i] = (slopes[i, row] - offsets[i] @ H[row]) / offsets[i, i]
    assign(R, R + bends.T @ bends)
