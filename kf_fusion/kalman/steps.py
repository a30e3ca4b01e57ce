"""The prediction and the correction that every Kalman filter in this package uses."""

from __future__ import annotations

import numpy as np

from kf_fusion.compiled import Array, assign, kernel


@kernel
def transform(P: Array, F: Array) -> Array:
    """Return F P Fᵀ."""
    return F @ P @ F.T


@kernel
def store_symmetric(P: Array, value: Array) -> None:
    """Set P to the symmetric part of a matrix, which rounding has left nearly symmetric."""
    assign(P, (value + value.T) * 0.5)


@kernel
def predict(P: Array, F: Array, Q: Array) -> None:
    """Do P ← F P Fᵀ + Q."""
    store_symmetric(P, transform(P, F) + Q)


@kernel
def normalised_square(S: Array, r: Array) -> float:
    """Return rᵀ S⁻¹ r, which is χ² distributed when r has the covariance S."""
    return float(r @ (np.linalg.inv(S) @ r))


@kernel
def correct(P: Array, H: Array, R: Array, r: Array, M: Array) -> tuple[Array, float]:
    """Update P for the innovation r; return the state's correction and rᵀ S⁻¹ r.

    The gain is M K, where K is Kalman's. M is the identity, or a projection that keeps the
    measurement away from some states. The Joseph form, (I − K H) P (I − K H)ᵀ + K R Kᵀ, holds
    for any gain; it is evaluated without forming I − K H, in O(n² m).
    """
    HP = H @ P
    S_inverse = np.linalg.inv(HP @ H.T + R)
    K = M @ (HP.T @ S_inverse)
    half = P - K @ HP
    store_symmetric(P, half - (half @ H.T - K @ R) @ K.T)
    return K @ r, float(r @ (S_inverse @ r))
