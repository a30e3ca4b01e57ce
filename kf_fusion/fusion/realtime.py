"""The engine one sample at a time, as a node drives it.

A node sleeps between samples and wakes to cold caches, where each NumPy call costs ten times what
it does in a sequencer. So the buffers are made once, and are written and read with `struct`.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence

import numpy as np

from kf_fusion.fusion import output, timeline
from kf_fusion.fusion.core import Core, output_buffers
from kf_fusion.inertial.sample import WIDTH

Estimate = tuple[int, Sequence[float], Sequence[float]]  # stamp, row and description

_SAMPLE = struct.Struct(f"2q{WIDTH}d")
_KEY = struct.Struct("2q")
_ROW = struct.Struct(f"{output.ROW}d")
_DESCRIPTION = struct.Struct(f"{output.DESCRIPTION}d")


class RealTimeFeed:
    def __init__(self, core: Core) -> None:
        self._core = core
        sample = np.zeros(2 + WIDTH, np.int64)
        outputs = output_buffers(1 + timeline.CAPACITY)
        self._arrays = (sample[:1], sample[1:2], sample[None, 2:].view(np.float64), *outputs)
        self._sample, self._keys, self._rows, self._descriptions = (
            array.data for array in (sample, *outputs)
        )

    def push(self, stamp: int, role: int, values: Sequence[float]) -> list[Estimate]:
        """Take in a sample. Estimates that share a description get the very same object."""
        core, state = self._core, self._core.sequencer
        _SAMPLE.pack_into(self._sample, 0, stamp, role, *values)
        descriptions = [core.description] if state.described else []
        core.fill(self._arrays)
        for index in range(len(descriptions), state.descriptions):
            core.description = _DESCRIPTION.unpack_from(
                self._descriptions, index * _DESCRIPTION.size
            )
            descriptions.append(core.description)
        estimates: list[Estimate] = []
        for i in range(state.rows):
            stamp, index = _KEY.unpack_from(self._keys, i * _KEY.size)
            row = _ROW.unpack_from(self._rows, i * _ROW.size)
            estimates.append((stamp, row, descriptions[index]))
        return estimates
