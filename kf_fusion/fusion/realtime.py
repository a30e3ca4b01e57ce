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

_VALUES = struct.Struct(f"{WIDTH}d")
_ROW = struct.Struct(f"{output.ROW}d")
_DESCRIPTION = struct.Struct(f"{output.DESCRIPTION}d")


class RealTimeFeed:
    """`add` samples, `run` them, and read those of the estimates that are wanted."""

    def __init__(self, core: Core) -> None:
        self._core, self._count = core, 0
        inputs = np.zeros(BATCH, np.int64), np.zeros(BATCH, np.int64), np.zeros((BATCH, WIDTH))
        outputs = output_buffers(BATCH + timeline.CAPACITY + FIRST_TICKS)
        self._arrays = [(*(a[:count] for a in inputs), *outputs) for count in range(BATCH + 1)]
        self._stamps, self._inputs, self._values = (array.data for array in inputs)
        self._keys, self._rows, self._descriptions = (a.reshape(-1).data for a in outputs)
        self._described: dict[int, Sequence[float]] = {}

    def add(self, stamp: int, index: int, values: Sequence[float]) -> None:
        count = self._count
        self._stamps[count], self._inputs[count] = stamp, index
        _VALUES.pack_into(self._values, count * _VALUES.size, *values)
        self._count += 1

    def run(self) -> list[int]:
        """Give the engine the samples that have been added, and return its estimates' stamps."""
        core, state = self._core, self._core.sequencer
        arrays, self._count = self._arrays[self._count], 0
        self._described = {0: core.description} if state.described else {}
        core.fill(arrays)
        if state.descriptions:
            core.description = self._description(state.descriptions - 1)
        return self._keys[: 2 * state.rows : 2].tolist()

    def _description(self, index: int) -> Sequence[float]:
        if index not in self._described:
            offset = index * _DESCRIPTION.size
            self._described[index] = _DESCRIPTION.unpack_from(self._descriptions, offset)
        return self._described[index]

    def estimate(self, index: int) -> tuple[Sequence[float], Sequence[float]]:
        """Return a row and its description. Rows that share one get the very same object."""
        row = _ROW.unpack_from(self._rows, index * _ROW.size)
        return row, self._description(self._keys[2 * index + 1])
