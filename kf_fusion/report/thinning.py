"""Rows whose first column is time, made fewer in a way that keeps every peak."""

from __future__ import annotations

import numpy as np

from kf_fusion.jit.kernels import Array

POINTS = 16_000  # the most rows that are kept
_FIRST_WIDTH = 1e-3  # s


def extremes(rows: Array, width: float) -> Array:
    """Replace the rows of each interval of time by two, with each column's least and greatest."""
    if not len(rows):
        return rows
    first = np.flatnonzero(np.diff(np.floor(rows[:, 0] / width), prepend=np.nan))
    last = np.r_[first[1:], len(rows)] - 1
    low, high = np.fmin.reduceat(rows, first), np.fmax.reduceat(rows, first)
    falls = rows[first] > rows[last]
    pairs = np.stack([np.where(falls, high, low), np.where(falls, low, high)], axis=1)
    return pairs[np.column_stack([first >= 0, last > first])]


def _count(times: Array, width: float) -> int:
    """Return how many rows `extremes` leaves of some rising times."""
    intervals = np.floor(times / width)
    return 2 + int(np.count_nonzero(intervals[2:] != intervals[:-2]))


class Envelope:
    """Takes rows as they come, and doubles the interval whenever there are too many."""

    def __init__(self, columns: int, most: int = POINTS) -> None:
        self.rows: Array = np.zeros((0, columns))
        self._most, self._width = most, 0.0

    def add(self, rows: Array) -> None:
        self.rows = np.vstack([self.rows, extremes(rows, self._width) if self._width else rows])
        if len(self.rows) > self._most:
            rows = self.rows[np.argsort(self.rows[:, 0], kind="stable")]
            self._width = 2 * self._width or _FIRST_WIDTH
            while _count(rows[:, 0], self._width) > self._most:
                self._width *= 2
            self.rows = extremes(rows, self._width)


def thinned(rows: Array, most: int) -> Array:
    envelope = Envelope(rows.shape[1], most)
    envelope.add(rows)
    return envelope.rows
