"""An IMU's noise figures from a recording at rest, by Allan deviation."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import nnls

from kf_fusion.errors import InputError
from kf_fusion.jit.kernels import Array

SHORTEST = 300.0  # s
_SHORTEST_TAU = 0.1  # s; below it the sensor's own low-pass filter hides noise
_CLUSTERS = 8  # at the longest τ
_RESOLVED = 0.5  # the random walk's share of the variance there, for it to count as measured
_FLICKER_EVIDENCE = 15.0  # the drop in χ² for which a bias-instability floor is believed
_MISSING = 0.05  # the share of samples that may be lost


class Noise(NamedTuple):
    density: float
    random_walk: float
    resolved: bool  # else the random walk is an upper bound
    taus: Array
    deviations: Array  # (3, len(taus))
    model: Array


def sample_rate(times: Array) -> float:
    duration = times[-1] - times[0] if len(times) else 0.0
    if duration < SHORTEST or len(times) < SHORTEST:
        raise InputError(
            f"the recording is too short: {duration:.0f} s, where {SHORTEST:.0f} "
            "s give the densities and hours the random walks"
        )
    intervals = np.diff(times)
    lost = intervals[intervals > 10 * np.median(intervals) + _SHORTEST_TAU].sum()
    if lost > _MISSING * duration:
        raise InputError(
            f"the recording has {lost:.0f} s of gaps in {duration:.0f} s; it must be continuous"
        )
    return float(len(intervals) / (duration - lost))


def require_rest(name: str, readings: Array, rate: float, tolerance: float) -> None:
    """Raise if one-second means change, within ten seconds, by more than noise and a tolerance."""
    size = max(round(rate), 1)
    means = readings[: len(readings) // size * size].reshape(-1, size, 3).mean(axis=1)
    white = np.median(np.abs(np.diff(readings, axis=0))) / np.sqrt(size)
    for lag in (1, 10):
        moved = np.abs(means[lag:] - means[:-lag]).max(axis=1) > tolerance + 12 * white
        if moved.any():
            raise InputError(
                f"the IMU moved, by its {name}, about {moved.argmax() + lag} s "
                "into the recording; it must be at rest throughout"
            )


def _fit(terms: Array, variance: Array, freedom: Array) -> tuple[Array, float]:
    """Fit by least squares, weighted by the model's own variance; return the weights and χ²."""
    model = variance
    for _ in range(5):
        weight = np.sqrt(freedom / 2) / model
        coefficients, misfit = nnls(terms * weight[:, None], variance * weight)
        model = terms @ coefficients
    return coefficients, misfit**2


def overlapping_deviation(readings: Array, sizes: Array) -> Array:
    """Return the overlapping Allan deviation, (axes, sizes), for clusters of so many readings."""
    sums = np.cumsum(np.vstack([np.zeros_like(readings[0]), readings - readings.mean(axis=0)]), 0)
    variances = [
        np.mean((sums[2 * m :] - 2 * sums[m:-m] + sums[: -2 * m]) ** 2, axis=0) / (2 * m**2)
        for m in sizes.tolist()
    ]
    return np.sqrt(variances).T


def analyse(name: str, readings: Array, rate: float) -> Noise:
    """Fit σ²(τ) = N²/τ + K² τ/3, and a floor if there is one, to the mean of the three axes."""
    duration = len(readings) / rate
    wanted = np.geomspace(max(_SHORTEST_TAU, 1 / rate), duration / _CLUSTERS, 40)
    sizes = np.unique(np.round(wanted * rate).astype(np.int64))
    taus, deviations = sizes / rate, overlapping_deviation(readings, sizes)
    variance, freedom = np.mean(deviations**2, axis=0), duration / taus
    if not (variance > 0).all():
        raise InputError(f"the {name} shows no noise at all; is it simulated, or stuck?")
    terms = np.column_stack([1 / taus, taus / 3, np.ones_like(taus)])
    (plain, plain_misfit), (full, full_misfit) = (
        _fit(terms[:, :n], variance, freedom) for n in (2, 3)
    )
    coefficients = full if plain_misfit - full_misfit > _FLICKER_EVIDENCE else np.r_[plain, 0.0]
    model = terms @ coefficients
    resolved = bool(coefficients[1] * taus[-1] / 3 > _RESOLVED * model[-1])
    walk = coefficients[1] if resolved else 3 * model[-1] / taus[-1]
    return Noise(
        float(np.sqrt(coefficients[0])),
        float(np.sqrt(walk)),
        resolved,
        taus,
        deviations,
        np.sqrt(model),
    )


def plot(gyroscope: Noise, accelerometer: Noise) -> Any:
    figure = Figure(figsize=(10, 4), layout="constrained")
    titles = ("gyroscope (rad/s)", "accelerometer (m/s²)")
    for axes, noise, title in zip(
        figure.subplots(1, 2), (gyroscope, accelerometer), titles, strict=True
    ):
        for deviation, label in zip(noise.deviations, "xyz", strict=True):
            axes.loglog(noise.taus, deviation, label=label)
        axes.loglog(noise.taus, noise.model, "k--", label="fit")
        axes.set(xlabel="τ (s)", ylabel=f"Allan deviation, {title}")
        axes.grid(which="both", alpha=0.3)
        axes.legend()
    return figure
