"""Hard and soft iron: the offset and the matrix that put a magnetometer's readings on a sphere."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import least_squares

from kf_fusion.errors import InputError
from kf_fusion.jit.kernels import Array

_FEWEST = 100  # samples
_MOST = 5000
_LEAST_COVERAGE = 0.03  # a full sphere scores 1, and a hemisphere about 0.05
_WORST_SCATTER = 0.1  # of the strength, after correction
_WORST_STRETCH = 3.0  # no steel squeezes the field more along one axis than this
_UPPER = np.triu_indices(3)
_FEW_DIRECTIONS = (
    "the recording covers too few directions; turn the sensor, with the robot, about all three axes"
)


class Iron(NamedTuple):
    hard: Array
    soft: Array
    scatter_before: float  # of the strength, relative
    scatter: float


def _coverage(directions: Array) -> float:
    """Return how well the worst-known combination of the nine unknowns is seen."""
    x, y, z = directions.T
    harmonics = [
        1 + 0 * x,
        *(3**0.5 * directions.T),
        *(15**0.5 * np.array([x * y, y * z, z * x, (x * x - y * y) / 2])),
        1.25**0.5 * (3 * z * z - 1),
    ]
    return float(np.sqrt(max(np.linalg.eigvalsh(np.inner(harmonics, harmonics) / len(x))[0], 0.0)))


def _matrix(entries: Array) -> Array:
    matrix = np.zeros((3, 3))
    matrix[_UPPER] = matrix.T[_UPPER] = entries
    return matrix


def _scatter(field: Array) -> float:
    strength = np.linalg.norm(field, axis=1)
    return float(np.std(strength) / np.mean(strength))


def _spread_out(field: Array) -> Array:
    """Keep one sample from each small cell, so that a long rest does not outweigh the turning."""
    order = np.random.default_rng(0).permutation(len(field))
    _, first = np.unique(np.round(field[order] * 30), axis=0, return_index=True)
    return field[np.sort(order[first])][:: len(first) // _MOST + 1]


def fit(field: Array) -> Iron:
    if len(field) < _FEWEST:
        raise InputError(
            f"the recording is too short: {len(field)} usable samples, "
            f"where {_FEWEST} are the least"
        )
    low, high = np.percentile(field, (0.5, 99.5), axis=0)
    middle, radius = (low + high) / 2, np.max(high - low) / 2
    if radius == 0:
        raise InputError(_FEW_DIRECTIONS)
    points = _spread_out((field - middle) / radius)
    points = points[np.linalg.norm(points, axis=1) < 2.5]  # spikes

    def misfit(unknowns: Array) -> Array:
        matrix = _matrix(unknowns[3:])
        # Shrinking all to a point must be no gain.
        size = np.abs(np.linalg.det(matrix)) ** (1 / 3)
        return (np.linalg.norm((points - unknowns[:3]) @ matrix, axis=1) - 1) / size

    unknowns = least_squares(
        misfit, np.r_[0, 0, 0, np.eye(3)[_UPPER]], loss="soft_l1", f_scale=0.02, max_nfev=100
    ).x
    matrix = _matrix(unknowns[3:])
    corrected, stretch = (points - unknowns[:3]) @ matrix, np.linalg.eigvalsh(matrix)
    directions = corrected / np.linalg.norm(corrected, axis=1, keepdims=True)
    if not stretch[-1] < _WORST_STRETCH * stretch[0] or _coverage(directions) < _LEAST_COVERAGE:
        raise InputError(_FEW_DIRECTIONS)
    if _scatter(corrected) > _WORST_SCATTER:
        raise InputError(
            "the readings lie on no ellipsoid: the field changed "
            f"during the recording, or {_FEW_DIRECTIONS}"
        )
    soft = matrix / np.linalg.det(matrix) ** (1 / 3)
    return Iron(
        middle + unknowns[:3] * radius,
        soft,
        _scatter(points * radius + middle),
        _scatter(corrected),
    )


def plot(field: Array, iron: Iron) -> Any:
    figure, shown = (
        Figure(figsize=(10, 3.6), layout="constrained"),
        field[:: len(field) // _MOST + 1],
    )
    for axes, pair in zip(figure.subplots(1, 3), ([0, 1], [0, 2], [1, 2]), strict=True):
        axes.plot(*shown[:, pair].T, ".", markersize=2, color="0.6", label="measured")
        axes.plot(
            *((shown - iron.hard) @ iron.soft)[:, pair].T, ".", markersize=2, label="corrected"
        )
        axes.set(xlabel="xyz"[pair[0]], ylabel="xyz"[pair[1]])
        axes.set_aspect("equal", adjustable="datalim")
    axes.legend()
    return figure
