"""A trajectory to compare with: a reference, a recorded estimate, or an input's positions."""

from __future__ import annotations

import copy
from pathlib import Path

import numpy as np

from kf_fusion.errors import InputError
from kf_fusion.io import reference, tables
from kf_fusion.io.trajectories import Recorded
from kf_fusion.jit.kernels import Array, Integers

_LARGEST = 1e9  # a value beyond it stands for none


def interpolate(stamps: Integers, known: Integers, values: Array) -> Array:
    """Return rows of values at other stamps, by straight lines."""
    x, xp = (stamps - known[0]).astype(float), (known - known[0]).astype(float)
    return np.column_stack([np.interp(x, xp, column) for column in values.T])


def continuous(q: Array) -> Array:
    """Return quaternions with their signs chosen so that neighbours can be interpolated."""
    flips = np.cumsum(np.r_[False, np.sum(q[1:] * q[:-1], axis=1) < 0])
    return q * np.where(flips % 2, -1.0, 1.0)[:, None]


class Truth:
    """Stamps with any of a place, a position and an orientation. What it lacks is NaN."""

    def __init__(self, source: Path | str, recorded: Recorded | None = None) -> None:
        """Read a file, or take what was recorded on the topic of this name."""
        table, self.frame = recorded or (reference.read_table(Path(source)), "")
        order = np.argsort(table["stamp"], kind="stable")
        self.name = str(source)
        self.is_a_receiver = recorded is not None and tables.GEODETIC[0] in table
        self.stamps: Integers = table["stamp"][order]

        def columns(names: tuple[str, ...]) -> Array:
            missing = np.full(len(order), np.nan)
            values = np.column_stack([table.get(name, missing) for name in names])[order]
            return np.where(np.abs(values) < _LARGEST, values, np.nan)

        self.geodetic = columns(tables.GEODETIC)
        self.position, q = columns(tables.POSE[:3]), columns(tables.POSE[3:])
        if (np.abs(self.geodetic[:, :2]) > (90, 360)).any():
            raise InputError(f"{source} has a latitude or a longitude that is not in degrees")
        if not np.nan_to_num(self.position).any():  # a reference for orientation alone
            self.position = self.position * np.nan
        length = np.linalg.norm(q, axis=1, keepdims=True)
        self.orientation: Array = q / np.where(length > 0, length, np.nan)
        usable = (self.geodetic[:, :2], self.position[:, :2], self.orientation)
        if not any(np.isfinite(values).all(axis=1).any() for values in usable):
            raise InputError(f"{source} has no position or orientation to compare with")

    def without(self, stamps: Integers) -> Truth:
        rest, kept = copy.copy(self), ~np.isin(self.stamps, stamps)
        rest.stamps, rest.geodetic = self.stamps[kept], self.geodetic[kept]
        rest.position, rest.orientation = self.position[kept], self.orientation[kept]
        return rest
