"""The parameters with which the filter best predicts each next sample: a prediction-error fit.

The filter is a black box, so each source's own measurement model is used, and all inputs are fitted
together. A sensor that has no first estimate is calibrated here with no code of its own.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from kf_fusion.calibration.estimate import Estimate
from kf_fusion.calibration.innovations import Channel, Predictor, Series
from kf_fusion.jit.kernels import Array

_CELL = 0.25  # s over which innovations are pooled, so that two runs can be compared row by row
_BLOCK = 5.0  # s after which the filter has forgotten an error
_FEWEST = 20  # innovations in a channel
_OUTLIER = 3.0  # σ
_WIDE = 25.0  # steps; the σ of a value that has no first estimate
_LINEAR = 1.0  # steps from where the Jacobian was measured, within which it is kept
_JACOBIANS, _EVALUATIONS = 3, 5
_WEAKER = 3.0  # innovations whose σ is this many times what is known already have nothing to add
_QUIETEST = 0.1  # of the σ that the filter expects; a simulator's innovations may be nothing


def runs_needed(estimates: Sequence[Estimate]) -> int:
    """Return about how many runs of the filter a fit takes; later passes have fewer unknowns."""
    return 4 * sum(len(e.value) for e in estimates) + _JACOBIANS * (_EVALUATIONS + 1)


class _Cells:
    """Innovations as a vector of fixed length and unit variance, however the stamps are moved.

    They are weighed as in the first run. Otherwise a fit could gain by making the filter unsure.
    """

    def __init__(self, first: Mapping[Channel, Series], usable: Callable[[Array], Array]) -> None:
        self._first = {key: s for key, s in first.items() if len(s.times) >= _FEWEST}
        self._cells, self._scales, times = {}, {}, [np.zeros(0)]
        for key, series in self._first.items():
            cells = np.unique(np.round(series.times[usable(series.times)] / _CELL))
            self._cells[key], self._scales[key] = cells, 1.0
            pooled = self._pooled(key, series)
            spread = np.percentile(np.abs(pooled), 68) if len(pooled) else 1.0
            self._scales[key] = 1 / max(spread, _QUIETEST)
            times.append(cells * _CELL)
        self.times = np.concatenate(times)

    def _pooled(self, key: Channel, series: Series | None) -> Array:
        cells, first = self._cells[key], self._first[key]
        if series is None or not len(cells):
            return 0 * cells
        values = series.values / np.sqrt(np.interp(series.times, first.times, first.variances))
        # Each is shared between the cells on either side, so that nothing jumps as stamps move.
        place = np.interp(series.times / _CELL, cells, np.arange(len(cells)))
        near = np.abs(series.times / _CELL - cells[np.round(place).astype(int)]) < 1
        before, share, values = place[near].astype(int), place[near] % 1, values[near]
        index, weights = np.r_[before, before + 1], np.r_[1 - share, share]
        total, count = (
            np.bincount(index, w, len(cells) + 1)[:-1]
            for w in (weights * np.tile(values, 2), weights)
        )
        return total / np.sqrt(np.maximum(count, 1)) * self._scales[key]

    def __call__(self, run: Mapping[Channel, Series]) -> Array:
        return np.concatenate([np.zeros(0), *(self._pooled(k, run.get(k)) for k in self._first)])


def _weights(r: Array) -> Array:
    return (1 + (r / _OUTLIER) ** 2) ** -0.25


class _Fit:
    """The unknowns are the changes from the first estimates, each in its kind's steps."""

    def __init__(
        self, estimates: Sequence[Estimate], predict: Predictor, usable: Callable[[Array], Array]
    ) -> None:
        self._estimates, self._predict = estimates, predict
        self.steps = np.concatenate([np.full(len(e.value), e.kind.step) for e in estimates])
        self.origin = np.concatenate([e.settled for e in estimates])
        first = predict(self._parameters(0 * self.steps))
        self.cells = _Cells(first, usable)
        self._last = 0 * self.steps, self.cells(first)
        self._ahead, self._behind = np.zeros((2, len(self.cells.times), len(self.steps)))

    def split(self, values: Array) -> list[Array]:
        return np.split(values, np.cumsum([len(e.value) for e in self._estimates])[:-1])

    def _parameters(self, x: Array) -> dict[str, Any]:
        pairs = zip(self._estimates, self.split(self.origin + x * self.steps), strict=True)
        return {e.name: e.parameter(value) for e, value in pairs}

    def innovations(self, x: Array) -> Array:
        if not np.array_equal(x, self._last[0]):
            self._last = x.copy(), self.cells(self._predict(self._parameters(x)))
        return self._last[1]

    def measure_slopes(self, x: Array, which: Array) -> None:
        r, here = self.innovations(x), self._last
        for i, step in zip(np.flatnonzero(which), np.eye(len(x))[which], strict=True):
            self._ahead[:, i] = self.innovations(x + step) - r
            self._behind[:, i] = r - self.innovations(x - step)
        self._last = here

    def _jacobian(self, r: Array) -> Array:
        """Where the two sides disagree, a gate or a switch has flipped, and that is no slope."""
        limit = 2 * np.minimum(np.abs(self._ahead), np.abs(self._behind))
        limit *= self._ahead * self._behind > 0
        return ((self._ahead + self._behind) / 2).clip(-limit, limit) * _weights(r)[:, None]

    def stddev(self, x: Array) -> Array:
        """Return each unknown's σ from the innovations alone, allowing for their correlation."""
        r = self.innovations(x)
        w = _weights(r)[:, None]
        shared = (self._ahead * w**2).T @ (self._behind * w**2)  # what is not slope cancels in it
        information = np.diag(shared).clip(0)
        J = self._jacobian(r)
        own = np.sum(J**2, axis=0) + 1e-30
        shrink = np.sqrt(np.minimum(information / own, 1))
        P = np.linalg.inv((J * shrink).T @ (J * shrink) + np.eye(len(x)) / _WIDE**2)
        blocks = np.unique(self.cells.times // _BLOCK, return_inverse=True)[1]
        gradients = np.zeros((blocks.max() + 1, len(x)))
        np.add.at(gradients, blocks, J * shrink * w * r[:, None])
        return np.sqrt(np.maximum(np.diag(P), np.sum((gradients @ P) ** 2, axis=0))) * self.steps

    def solve(self, x: Array, free: Array, mean: Array, prior: Array) -> Array:
        """Change the free unknowns, which have a prior in steps, with the slopes as measured."""

        def whole(change: Array) -> Array:
            return x + np.eye(len(x))[:, free] @ change

        def residuals(change: Array) -> Array:
            r = self.innovations(whole(change))
            return np.r_[r * _weights(r), ((whole(change) - mean) / prior)[free]]

        def jacobian(change: Array) -> Array:
            J = self._jacobian(self.innovations(whole(change)))
            return np.vstack([J[:, free], np.diag(1 / prior[free])])

        start = np.zeros(free.sum())
        return whole(
            least_squares(
                residuals,
                start,
                jacobian,
                x_scale=_WIDE,
                xtol=0.02,
                ftol=1e-4,
                max_nfev=_EVALUATIONS,
            ).x
        )


def refine(
    estimates: Sequence[Estimate], predict: Predictor, usable: Callable[[Array], Array]
) -> list[Estimate]:
    """Improve on first estimates, by the innovations at usable times.

    The filter learns some errors by itself, such as the wheels' scale, and its innovations then say
    little of them. There, and wherever else they say little, the first estimate stands.
    """
    if not estimates or not len((fit := _Fit(estimates, predict, usable)).cells.times):
        return list(estimates)
    first, first_stddev, rough = np.hstack(
        [(e.value, e.stddev, np.full(len(e.value), e.kind.rough)) for e in estimates]
    )
    known, x = first_stddev < rough, np.zeros(len(first))
    mean = np.where(known, first - fit.origin, 0.0) / fit.steps
    prior = np.where(known, first_stddev / fit.steps, _WIDE)
    free = np.concatenate([np.broadcast_to(e.visible, len(e.value)) for e in estimates])
    for _ in range(_JACOBIANS):
        fit.measure_slopes(x, free)
        free &= fit.stddev(x) < np.where(known, _WEAKER * first_stddev, _WEAKER * rough)
        before, x = x, fit.solve(x, free, mean, prior) if free.any() else x
        if np.abs(x - before).max() < _LINEAR:
            break
    value = np.where(free, fit.origin + x * fit.steps, first)
    # Both rest on the same samples, so together they are no surer than one, or than they agree.
    least = np.concatenate([np.full(len(e.value), e.least) for e in estimates])
    stddev = np.minimum(np.hypot(fit.stddev(x), least), np.where(known, first_stddev, np.inf))
    doubt = np.where(first_stddev < _WEAKER * rough, np.abs(value - first) / 2, 0.0)
    stddev = np.where(free, np.maximum(stddev, doubt), first_stddev)
    return [
        dataclasses.replace(e, value=v, stddev=s)
        for e, v, s in zip(estimates, fit.split(value), fit.split(stddev), strict=True)
    ]
