"""The engine a few samples at a time, as a node drives it.

A node sleeps between samples and wakes to cold caches, where each NumPy call costs ten times what
it does in a loop. So the buffers are made once, and are written and read with `struct`.

An interpreted filter may need more than a core while its hypotheses are in dispute, since each late
sample runs every one of them again. So the CPU time is held against a budget, and the further it
is overdrawn, the sooner the bank gives up a hypothesis that is behind. That is beam pruning.
"""

from __future__ import annotations

import struct
import time
from collections.abc import Callable, Sequence

import numpy as np

from kf_fusion.fusion import output, timeline
from kf_fusion.fusion.core import FIRST_TICKS, Core, output_buffers
from kf_fusion.inertial.sample import WIDTH

BATCH = 64  # the most samples in one call

_BUDGET = 0.7  # s of CPU for each second of stamps; messages and DDS need the rest of a core
# s of CPU beyond the budget: what a single late sample may cost, and at which no rival is kept.
_ALLOWED_OVERRUN, _GREATEST_OVERRUN = 0.1, 0.4

_put_values, _VALUES_SIZE = struct.Struct(f"{WIDTH}d").pack_into, 8 * WIDTH
_take_row, _ROW_SIZE = struct.Struct(f"{output.ROW}d").unpack_from, 8 * output.ROW
_DESCRIPTION = struct.Struct(f"{output.DESCRIPTION}d")


class RealTimeFeed:
    """`add` samples, `run` them, and read those of the estimates that are wanted."""

    def __init__(self, core: Core, cpu_time: Callable[[], float] = time.thread_time) -> None:
        self._core, self._count = core, 0
        self._cpu_time, self._overrun = cpu_time, 0.0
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
        clock = state.admission.clock
        stamp, cursor, started = clock.newest, state.timeline.cursor, self._cpu_time()
        core.fill(arrays)
        if stamp and state.timeline.cursor != cursor:  # else the samples only wait for the clock
            self._keep_to_budget(self._cpu_time() - started, max(clock.newest - stamp, 0) * 1e-9)
        self._latest = latest = state.descriptions - 1
        if latest > 0 or (latest == 0 and self._former is None):
            core.description = _DESCRIPTION.unpack_from(
                self._descriptions, latest * _DESCRIPTION.size
            )
        return self._row_stamps[: state.rows].tolist()

    def _keep_to_budget(self, spent: float, elapsed: float) -> None:
        self._overrun = min(max(self._overrun + spent - _BUDGET * elapsed, 0.0), _GREATEST_OVERRUN)
        excess = max(self._overrun - _ALLOWED_OVERRUN, 0.0)
        self._core.settings.haste = excess / (_GREATEST_OVERRUN - _ALLOWED_OVERRUN)

    def estimate(self, index: int) -> tuple[Sequence[float], Sequence[float]]:
        """Return a row and its description, which is the very same object until it changes."""
        row, number = _take_row(self._rows, index * _ROW_SIZE), self._numbers[index]
        if number == self._latest:
            return row, self._core.description
        if number == 0 and self._former is not None:
            return row, self._former
        return row, _DESCRIPTION.unpack_from(self._descriptions, number * _DESCRIPTION.size)
