"""The unscented filter on the manifold: sigma points are x ⊞ ±γ Lᵢ, for P = L Lᵀ.

Two choices keep it sane while yaw is unobservable and its σ is large. No point is turned further
than `_GREATEST_TURN`, so none wraps around. And the mean follows the central point, with the
spread measured about it: a weighted mean over wide yaws shortens every acceleration, and with
the usual negative central weight can reverse it.
"""

from __future__ import annotations

import math

import numpy as np

from kf_fusion.geometry.vector import norm, take
from kf_fusion.inertial import motion, state
from kf_fusion.inertial.motion import Increment
from kf_fusion.inertial.state import ATTITUDE
from kf_fusion.jit.kernels import Array, kernel
from kf_fusion.kalman.matrix import add_product, inner, store_symmetric, transposed, upper_root

_SPREAD = math.sqrt(3.0)  # matches a Gaussian's fourth moment along each axis
_GREATEST_TURN = 0.1  # rad
_JITTER = 1e-9  # relative, on the diagonal; lets a P that rounding has dented be factored


@kernel
def sigma_points(x: Array, P: Array) -> tuple[Array, Array, Array]:
    """Return the points, ahead and behind in turn; the rows γᵢ Lᵢ; and each γᵢ."""
    n, padded = len(P), P.copy()
    for i in range(n):
        padded[i, i] *= 1 + _JITTER
    offsets, spreads, points = upper_root(padded), np.zeros(n), np.zeros((2 * n, n + 1))
    for i in range(n):
        offset = offsets[i]
        spreads[i] = min(_SPREAD, _GREATEST_TURN / max(norm(take(offset, ATTITUDE)), 1e-12))
        offset *= spreads[i]
        state.plus(x, offset, points[2 * i])
        state.plus(x, -offset, points[2 * i + 1])
    return points, offsets, spreads


@kernel
def predict(x: Array, P: Array, step: Increment, Q: Array) -> None:
    """Move x and P across a step."""
    points, _, spreads = sigma_points(x, P)
    motion.advance(x, step)
    deviations = np.zeros((len(points), len(P)))
    for k in range(len(points)):
        deviation = deviations[k]
        motion.advance(points[k], step)
        state.minus(points[k], x, deviation)
        deviation *= math.sqrt(0.5) / spreads[k // 2]
    total = Q.copy()
    add_product(total, transposed(deviations), deviations, 1.0)
    store_symmetric(P, total)


@kernel
def regress(changes: Array, offsets: Array, spreads: Array, H: Array, R: Array) -> None:
    """Set H to Pₓᵧᵀ P⁻¹, from how each point changes h; add to R what that leaves unexplained.

    The ordinary correction with this H and R is the unscented one, in Joseph form.
    """
    bends = np.zeros((len(offsets), 3))
    for i in range(len(offsets) - 1, -1, -1):  # offsets Hᵀ = slopes, and offsets is triangular
        for row in range(3):
            ahead, behind = changes[2 * i, row], changes[2 * i + 1, row]
            bends[i, row] = (ahead + behind) / (2 * spreads[i])
            H[row, i] = ((ahead - behind) / 2 - inner(offsets[i], H[row])) / offsets[i, i]
    add_product(R, transposed(bends), bends, 1.0)
