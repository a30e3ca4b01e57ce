"""The prediction and the correction that every Kalman filter in this package uses."""

from __future__ import annotations

from kf_fusion.jit.kernels import Array, kernel
from kf_fusion.kalman.matrix import (
    add_product,
    inner,
    inverse,
    store_rows,
    store_symmetric,
    times,
    times_vector,
    transposed,
)


@kernel
def transform(P: Array, F: Array) -> Array:
    """Return F P Fᵀ."""
    return times(F, transposed(times(F, P)))


@kernel
def transform_rows(P: Array, start: int, G: Array) -> None:
    """Do P ← F P Fᵀ, for an F that is the identity but for the rows G, from `start` on."""
    GP = times(G, P)
    store_rows(P, start, GP, times(G, transposed(GP)))


@kernel
def predict(P: Array, F: Array, Q: Array) -> None:
    """Do P ← F P Fᵀ + Q."""
    store_symmetric(P, transform(P, F) + Q)


@kernel
def normalised_square(S: Array, r: Array) -> float:
    """Return rᵀ S⁻¹ r, which is χ² distributed when r has the covariance S."""
    return inner(r, times_vector(inverse(S), r))


@kernel
def apply_gain(P: Array, H: Array, R: Array, K: Array) -> None:
    """Do P ← (I − K H) P (I − K H)ᵀ + K R Kᵀ, the Joseph form, which holds for any gain.

    It is evaluated without forming I − K H, in O(n² m).
    """
    add_product(P, K, times(H, P), -1.0)
    excess = times(H, transposed(P))
    add_product(excess, R, transposed(K), -1.0)
    add_product(P, transposed(excess), transposed(K), -1.0)
    store_symmetric(P, P)


@kernel
def correct(P: Array, H: Array, R: Array, r: Array) -> tuple[Array, float]:
    """Update P for the innovation r; return the state's correction and rᵀ S⁻¹ r."""
    HP = times(H, P)
    S_inverse = inverse(times(H, transposed(HP)) + R)
    K = transposed(times(S_inverse, HP))
    apply_gain(P, H, R, K)
    return times_vector(K, r), inner(r, times_vector(S_inverse, r))


@kernel
def reset_variance(P: Array, i: int, variance: float) -> None:
    """Give one state this variance, and no correlation with any other."""
    for j in range(len(P)):
        P[i, j] = P[j, i] = 0.0
    P[i, i] = variance
