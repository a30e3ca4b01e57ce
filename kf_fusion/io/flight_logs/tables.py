"""A log's messages as columns, whose names change from one firmware to the next."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kf_fusion.jit.kernels import Array, Integers

_LATEST = 2.0**31  # s, which a ROS stamp can hold
_ALONE = 10**9  # ns; a sample is stray if no other is this near, or within `_PERIODS`
_PERIODS = 10
_RUN = 5  # samples that must all be earlier than those before, to show that a clock restarted


@dataclasses.dataclass(frozen=True)
class Table:
    """One instance of one kind of message."""

    kind: str
    instance: int
    stamps: Integers  # ns since boot
    columns: Mapping[str, Any]

    @property
    def name(self) -> str:
        return f"{self.kind}[{self.instance}]"

    def has(self, *names: str) -> bool:
        return any(name in self.columns for name in names)

    def get(self, *names: str, default: float = np.nan) -> Array:
        """Return the first of these columns that there is."""
        found = next((self.columns[name] for name in names if name in self.columns), default)
        return np.broadcast_to(np.asarray(found, float), self.stamps.shape)

    def stack(self, *names: str) -> Array:
        return np.column_stack([self.get(name) for name in names])

    def rows(self, index: Any) -> Table:
        columns = {name: column[index] for name, column in self.columns.items()}
        return dataclasses.replace(self, stamps=self.stamps[index], columns=columns)

    def at(self, stamps: Integers) -> Table:
        """Return the row that is nearest to each stamp."""
        return self.rows(nearest(self.stamps, stamps))


@dataclasses.dataclass
class Log:
    """What a file holds, whichever its format."""

    firmware: str
    parameters: dict[str, float]  # as they were last set
    tables: list[Table]
    is_damaged: bool
    is_cut: bool  # it ends within a record

    def all(self, *kinds: str) -> list[Table]:
        """Return the instances of the first of these kinds of message that there is."""
        found = ([table for table in self.tables if table.kind == kind] for kind in kinds)
        return sorted(next(filter(None, found), []), key=lambda table: table.instance)

    def parameter(self, *names: str, default: float = 0.0) -> float:
        values = (self.parameters.get(name, np.nan) for name in names)
        return next((float(value) for value in values if np.isfinite(value)), default)

    def offset(self, *prefixes: str) -> Array:
        """Return a place on the vehicle, from the parameters that end in X, Y and Z."""
        return np.array([self.parameter(*(name + axis for name in prefixes)) for axis in "XYZ"])


def nanoseconds(microseconds: Any) -> Integers:
    """Return stamps, with zero for those that damage has put out of range."""
    time = np.asarray(microseconds, float)
    return np.where((time > 0) & (time < _LATEST * 1e6), time, 0).astype(np.int64) * 1000


def nearest(known: Integers, stamps: Integers) -> Integers:
    """Return the index of the known stamp that is nearest to each of the others."""
    order = np.argsort(known, kind="stable")
    return order[np.searchsorted((known[order[1:]] + known[order[:-1]]) // 2, stamps)]


def rate(stamps: Integers) -> float:
    """Return the usual rate in Hz, which pauses do not lower."""
    steps = np.diff(np.unique(stamps))
    return 1e9 / float(np.median(steps)) if len(steps) else 0.0


def restart(stamps: Integers) -> int:
    """Return the index at which the clock starts again, or the length if it never does."""
    if len(stamps) >= 2 * _RUN:
        runs = np.lib.stride_tricks.sliding_window_view(stamps, _RUN)
        before, after = runs[:-_RUN].min(axis=1), runs[_RUN:].max(axis=1)
        if len(found := np.flatnonzero((after < before - _ALONE) & (after > 0))):
            return int(found[0]) + _RUN
    return len(stamps)


def in_order(stamps: Integers, values: Array, usable: Any = True) -> tuple[Integers, Array]:
    """Return the usable samples in order of time, without repeats and strays.

    A stray is a stamp that damage has changed, or the stale sample with which a ULog's topic opens.
    """
    kept = np.flatnonzero(((stamps > 0) & usable)[: restart(stamps)])
    times, first = np.unique(stamps[kept], return_index=True)
    steps = np.diff(times)
    near = steps < max(_ALONE, _PERIODS * np.median(steps)) if len(steps) else steps > 0
    accompanied = (np.r_[False, near] | np.r_[near, False])[: len(times)]
    return times[accompanied], values[kept[first[accompanied]]]


def first_of(tables: Sequence[Table], instance: float) -> list[Table]:
    """Put one instance before the others."""
    return sorted(tables, key=lambda table: table.instance != instance)
