"""The offset between GNSS stamps and the IMU's, from the manoeuvres that both have seen.

Changes of acceleration are compared, as they are free of the IMU's slow errors: third differences
of the fixes, or second differences of the velocities, against the same of the integrated IMU.
Horizontal vectors are complex numbers, so that one fitted factor absorbs any error of heading.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from kf_fusion.jit.kernels import Array

_REACH = 3.0  # s either way
_COARSE_GRID, _GRID = 0.2, 0.02  # s
_SPACINGS = (1.0, 2.0, 4.0)  # s; noisy fixes need the longer ones
_FEWEST = 8  # differences
_MOST = 3000
_WORST_STDDEV = 0.1  # s


class Offset(NamedTuple):
    seconds: float  # to add to the GNSS stamps
    stddev: float


def _integrate(times: Array, values: Any) -> Any:
    return np.r_[0, np.cumsum(values[1:] * np.diff(times))]


def _fit(
    times: Array, inertial: Any, at: Array, measured: Any, order: int, spacing: float
) -> Offset | None:
    period = float(np.median(np.diff(at)))
    stride = max(round(spacing / period), 1)
    index = np.arange(len(at) - order * stride)[:, None] + stride * np.arange(order + 1)
    spans = np.diff(at[index], axis=1)
    even = np.abs(spans / (stride * period) - 1).max(axis=1, initial=0) < 0.3
    index = index[
        even & (at[index[:, 0]] > times[0] + _REACH) & (at[index[:, -1]] < times[-1] - _REACH)
    ]
    thinning = len(index) // _MOST + 1
    index = index[::thinning]
    if len(index) < _FEWEST:
        return None
    apart = at[index][:, :, None] - at[index][:, None, :] + np.eye(order + 1)
    weights = 1 / apart.prod(axis=2)  # of a divided difference
    seen = (weights * measured[index]).sum(axis=1)

    def felt(offset: float) -> Any:
        return (weights * np.interp(at + offset, times, inertial)[index]).sum(axis=1)

    def misfit(offset: float) -> Array:
        model = felt(offset)
        return np.abs(seen - model * np.exp(1j * np.angle(np.vdot(model, seen))))

    cap = 4 * np.sqrt(
        np.mean(np.minimum(np.abs(seen), 10 * np.median(np.abs(seen))) ** 2)
    )  # on outliers

    def cost(offset: float) -> float:
        return float(np.mean(np.minimum(misfit(offset), cap) ** 2))

    rough = min(np.arange(-_REACH, _REACH + _GRID, _COARSE_GRID), key=cost)
    offsets = rough + np.arange(-_COARSE_GRID, _COARSE_GRID + _GRID / 2, _GRID)
    costs = np.array([cost(offset) for offset in offsets])
    best = int(costs.argmin())
    if best in (0, len(costs) - 1) or not costs[best] < 0.7 * np.mean(
        np.minimum(np.abs(seen), cap) ** 2
    ):
        return None
    before, here, after = costs[best - 1 : best + 2]
    offset = offsets[best] + _GRID * (before - after) / (2 * (before - 2 * here + after))
    slope = np.sum(np.abs(felt(offset + _GRID) - felt(offset - _GRID)) ** 2) / (2 * _GRID) ** 2
    overlap = max((order + 1) / thinning, 1)  # each sample is in this many differences
    return Offset(float(offset), float(np.sqrt(here / 2 * overlap / slope)))


def estimate(
    times: Array, acceleration: Array, at: Array, measured: Array, is_fix: bool
) -> Offset | None:
    """Compare (n, 2) accelerations in map with fixes or velocities; None for too dull a motion."""
    if len(at) < _FEWEST:
        return None
    inertial = _integrate(times, (acceleration - acceleration.mean(axis=0)) @ (1, 1j))
    if is_fix:
        inertial = _integrate(times, np.r_[0, inertial[1:] + inertial[:-1]] / 2)
    fits = [_fit(times, inertial, at, measured @ (1, 1j), 3 if is_fix else 2, s) for s in _SPACINGS]
    return min(
        (fit for fit in fits if fit and fit.stddev < _WORST_STDDEV),
        key=lambda f: f.stddev,
        default=None,
    )
