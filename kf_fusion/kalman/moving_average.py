"""The simplest filter of all."""

from __future__ import annotations

import collections
from typing import Any

import numpy as np


class MovingAverage:
    """The mean of the last `length` values, which may be numbers or arrays."""

    def __init__(self, length: int) -> None:
        if length < 1:
            raise ValueError("length must be at least 1")
        self._window: collections.deque[Any] = collections.deque(maxlen=length)

    def update(self, value: Any) -> Any:
        """Take in a value, and return the mean so far."""
        self._window.append(np.array(value, dtype=float))
        return np.mean(self._window, axis=0)
