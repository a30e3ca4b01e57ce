"""Residuals in windows, freed of what a window does not know, and of their correlation in time.

Divided differences remove the unknown start: a constant from an angle, and a parabola from a
position. What is left is taken for white noise and its integrals, in the likeliest proportions.
"""

from __future__ import annotations

import functools

import numpy as np

from kf_fusion.jit.kernels import Array

# In sample intervals: how long it takes a random walk, or its integral, to outgrow the white noise.
_WALK_TIMES = (np.inf, 10.0, 2.0, 0.3)
_INERTIAL_TIMES = (30.0, 10.0, 4.0, 1.5, 0.6, 0.2)
_TILT_TIME = 1.5  # s after which a gyroscope's noise moves a position more than an accelerometer's
_ALIKE = np.full((3, 3), 1 / 3)
_LEVEL_AND_VERTICAL = np.array([[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]])
_HUGE = 1e100
_HUBER = 3.0  # σ


class Whitening:
    """For (..., w, n, 3) residuals at (w, n) times."""

    def __init__(self, times: Array, order: int, least: float, level: bool) -> None:
        """Take 1 for the order of angles and 3 for positions, and the least noise to believe.

        With `level`, vertical residuals have a noise of their own. That is wrong where a mounting
        could gain by turning a sensor's noise from one axis into another.
        """
        spacing = float(np.median(np.diff(times)))
        t = (times - times[:, :1]) / spacing
        D = np.broadcast_to(np.eye(t.shape[1]), (*t.shape, t.shape[1]))
        for k in range(1, order + 1):
            D = np.diff(D, axis=1) / (t[:, k:] - t[:, :-k])[..., None]
        lag = np.abs(t[:, :, None] - t[:, None, :])
        inertial = lag * lag**2 * (1 / 12 - (lag * spacing / _TILT_TIME) ** 2 / 240)
        self._white, self._walk, self._inertial = (
            D @ kernel @ D.swapaxes(1, 2) for kernel in (np.eye(t.shape[1]), -lag / 2, inertial)
        )
        self._differences, self._least, self._level = D, least, level
        self._inertial_times = _INERTIAL_TIMES if order > 1 else (np.inf,)
        self._choose(2.0, self._inertial_times[len(self._inertial_times) // 2])

    def _covariance(self, walk: float, inertial: float) -> Array:
        return self._white + self._walk / walk**2 + self._inertial / inertial**4

    def _choose(self, walk: float, inertial: float) -> None:
        self._walk_time, self._inertial_time = walk, inertial
        L = np.linalg.cholesky(self._covariance(walk, inertial))
        self._matrix = np.linalg.solve(L, self._differences)
        self._log_determinant = np.log(np.einsum("wii->wi", L)).sum(axis=1)
        self._floor = self._least**2 * np.sum(self._matrix**2, axis=2).mean(axis=1)[:, None]

    def __call__(self, residuals: Array) -> Array:
        return self._matrix @ residuals

    def _variances(self, squares: Array) -> Array:
        """Return (..., w, 3), from the mean squares of whitened residuals."""
        return squares @ (_LEVEL_AND_VERTICAL if self._level else _ALIKE) + self._floor

    def misfits(self, whitened: Array) -> Array:
        """Return each window's negative log-likelihood, at the noise that suits it best."""
        logs = np.log(self._variances(np.mean(whitened**2, axis=-2))).sum(axis=-1)
        return whitened.shape[-2] / 2 * logs + 3 * self._log_determinant

    def learn(self, residuals: Array) -> None:
        """Take the proportions of noise that make (w, n, 3) residuals likeliest."""
        level = (self._differences @ residuals)[..., :2]
        count = level.shape[1]
        # The factor of K, bordered by the residuals, has them whitened in its last rows.
        bordered = np.tile(np.eye(count + 2) * _HUGE, (len(level), 1, 1))
        bordered[:, count:, :count] = level.swapaxes(1, 2)

        @functools.cache
        def misfit(walk: float, inertial: float) -> float:
            bordered[:, :count, :count] = self._covariance(walk, inertial)
            L = np.linalg.cholesky(bordered)
            squares = np.mean(L[:, count:, :count] ** 2, axis=(1, 2)) + 1e-3 * self._least**2
            return float(
                np.sum(
                    np.log(squares) + 2 * np.log(np.einsum("wii->wi", L)[:, :count]).mean(axis=1)
                )
            )

        walk, inertial = self._walk_time, self._inertial_time
        for _ in range(2):
            inertial = min(self._inertial_times, key=functools.partial(misfit, walk))
            walk = _WALK_TIMES[np.argmin([misfit(each, inertial) for each in _WALK_TIMES])]
        if (walk, inertial) != (self._walk_time, self._inertial_time):
            self._choose(walk, inertial)

    def weights(self, whitened: Array) -> Array:
        """Return the factors that give (w, m, 3) residuals unit variance, and cap outliers.

        No window counts as quieter than the typical one, since a short one may be so by luck.
        """
        variances = self._variances(np.mean(whitened**2, axis=1))
        stddev = np.sqrt(np.maximum(variances, np.median(variances, axis=0)))[:, None]
        return 1 / stddev / np.sqrt(np.maximum(np.abs(whitened) / stddev / _HUBER, 1))
