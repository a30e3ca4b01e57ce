"""Linear, extended and unscented Kalman filters for a model of your own.

Each keeps the state `x`, (n,), and its covariance `P`, (n, n). The model is given at each call,
so it may change from step to step. `update` returns the normalised innovation squared, rᵀ S⁻¹ r,
whose mean is the number of measured components if the model is right. Where a measurement is an
angle, pass a `residual(z, predicted)` that wraps the difference.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from kf_fusion.jit.kernels import Array
from kf_fusion.kalman import steps

ArrayLike = Any
Model = Callable[[Array], ArrayLike]
Residual = Callable[[Array, Array], ArrayLike]


def _vector(a: ArrayLike) -> Array:
    return np.array(a, dtype=float).reshape(-1)


def _matrix(a: ArrayLike, rows: int, columns: int) -> Array:
    matrix = np.array(a, dtype=float, ndmin=2)
    if matrix.shape != (rows, columns):
        raise ValueError(f"expected a matrix of shape {(rows, columns)}, not {matrix.shape}")
    return matrix


class _Gaussian:
    def __init__(self, x: ArrayLike, P: ArrayLike) -> None:
        self.x = _vector(x)
        self.P = self._square(P)

    def _square(self, M: ArrayLike) -> Array:
        return _matrix(M, len(self.x), len(self.x))

    def _predict(self, x: ArrayLike, F: ArrayLike, Q: ArrayLike) -> None:
        P = self._square(self.P)
        steps.predict(P, self._square(F), self._square(Q))
        self.x, self.P = _vector(x), P

    def _correct(self, r: ArrayLike, H: ArrayLike, R: ArrayLike) -> float:
        r, P, n = _vector(r), self._square(self.P), len(self.x)
        change, nis = steps.correct(P, _matrix(H, len(r), n), _matrix(R, len(r), len(r)), r)
        self.x, self.P = self.x + change, P
        return nis


class KalmanFilter(_Gaussian):
    """For x ← F x + control + noise, and z = H x + noise."""

    def predict(self, F: ArrayLike, Q: ArrayLike, control: ArrayLike = 0.0) -> None:
        """`control` is the known input's effect on the state, B u."""
        self._predict(self._square(F) @ self.x + control, F, Q)

    def update(self, z: ArrayLike, H: ArrayLike, R: ArrayLike) -> float:
        z = _vector(z)
        return self._correct(z - _matrix(H, len(z), len(self.x)) @ self.x, H, R)


class ExtendedKalmanFilter(_Gaussian):
    """For x ← f(x) + noise, and z = h(x) + noise. F and H are functions that give the Jacobians."""

    def predict(self, f: Model, F: Model, Q: ArrayLike) -> None:
        self._predict(f(self.x.copy()), F(self.x), Q)

    def update(
        self, z: ArrayLike, h: Model, H: Model, R: ArrayLike, *, residual: Residual = np.subtract
    ) -> float:
        return self._correct(residual(_vector(z), _vector(h(self.x))), H(self.x), R)


class UnscentedKalmanFilter(_Gaussian):
    """For the same models without Jacobians, by scaled sigma points drawn anew at each call."""

    def __init__(
        self,
        x: ArrayLike,
        P: ArrayLike,
        *,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
    ) -> None:
        super().__init__(x, P)
        n = len(self.x)
        self._spread = alpha**2 * (n + kappa)
        if self._spread <= 0:
            raise ValueError("alpha² (n + kappa) must be positive")
        self._mean_weights = np.full(2 * n + 1, 0.5 / self._spread)
        self._mean_weights[0] = 1 - n / self._spread
        self._weights = self._mean_weights.copy()
        self._weights[0] += 1 - alpha**2 + beta

    def _transform(self, model: Model, residual: Residual) -> tuple[Array, Array, Array]:
        """Return the mean and covariance of the model's output, and its covariance with x."""
        root = np.linalg.cholesky(self._spread * self._square(self.P)).T
        offsets = np.vstack([np.zeros_like(self.x), root, -root])
        outputs = [_vector(model(self.x + offset)) for offset in offsets]
        about_centre = np.array([_vector(residual(y, outputs[0])) for y in outputs])
        shift = self._mean_weights @ about_centre
        weighted = self._weights[:, None] * (about_centre - shift)
        return outputs[0] + shift, (about_centre - shift).T @ weighted, offsets.T @ weighted

    def predict(self, f: Model, Q: ArrayLike) -> None:
        self.x, spread, _ = self._transform(f, np.subtract)
        self.P = (spread + spread.T) / 2 + self._square(Q)

    def update(
        self, z: ArrayLike, h: Model, R: ArrayLike, *, residual: Residual = np.subtract
    ) -> float:
        predicted, spread, cross = self._transform(h, residual)
        H = np.linalg.solve(self.P, cross).T  # the regression of z on x; the rest acts as noise
        unexplained = spread - H @ self.P @ H.T
        noise = _matrix(R, len(predicted), len(predicted)) + unexplained
        return self._correct(residual(_vector(z), predicted), H, noise)
