"""The engine a few samples at a time, as a node drives it.

A node sleeps between samples and wakes to cold caches, where each NumPy call costs ten times what
it does in a loop. So the buffers are made once, and are written and read with `struct`.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence

import numpy as np

from kf_fusion.fusion import output, timeline
from kf_fusion.fusion.core import FIRST_TICKS, Core, output_buffers
from kf_fusion.inertial.sample import WIDTH

BATCH = 64  # the most samples in one call

_put_values, _VALUES_SIZE = struct.Struct(f"{WIDTH}d").pack_into, 8 * WIDTH
_take_row, _ROW_SIZE = struct.Struct(f"{output.ROW}d").unpack_from, 8 * output.ROW
_DESCRIPTION = struct.Struct(f"{output.DESCRIPTION}d")


class RealTimeFeed:
    """`add` samples, `run` them, and read those of the estimates that are wanted."""

    def __init__(self, core: Core) -> None:
        self._core, self._count = core, 0
        inputs = np.zeros(BATCH, np.int64), np.zeros(BATCH, np.int64), np.zeros((BATCH, WIDTH))
        outputs = output_buffers(BATCH + timeline.CAPACITY + FIRST_TICKS)
        self._arrays = [(*(a[:count] for a in inputs), *outputs) for count in range(BATCH + 1)]
        self._stamps, self._inputs, self._values = (array.data for array in inputs)
        keys, self._rows, self._descriptions = (a.reshape(-1).data for a in outputs)
        self._row_stamps, self._numbers = keys[::2], keys[1::2]  # of their descriptions
        self._state = core.sequencer
        self._former: Sequence[float] | None = None  # the description that a run began with
        self._latest = -1  # the number of the one that it ended with

    def add(self, stamp: int, index: int, values: Sequence[float]) -> None:
        count = self._count
        self._stamps[count], self._inputs[count], self._count = stamp, index, count + 1
        _put_values(self._values, count * _VALUES_SIZE, *values)

    def run(self) -> list[int]:
        """Give the engine the samples that have been added, and return its estimates' stamps."""
        core, state = self._core, self._state
        arrays, self._count = self._arrays[self._count], 0
        self._former = core.description if state.described else None
        core.fill(arrays)
        self._latest = latest = state.descriptions - 1
        if latest > 0 or (latest == 0 and self._former is None):
            core.description = _DESCRIPTION.unpack_from(
                self._descriptions, latest * _DESCRIPTION.size
            )
        return self._row_stamps[: state.rows].tolist()

    def estimate(self, index: int) -> tuple[Sequence[float], Sequence[float]]:
        """Return a row and its description, which is the very same object until it changes."""
        row, number = _take_row(self._rows, index * _ROW_SIZE), self._numbers[index]
        if number == self._latest:
            return row, self._core.description
        if number == 0 and self._former is not None:
            return row, self._former
        return row, _DESCRIPTION.unpack_from(self._descriptions, number * _DESCRIPTION.size)
