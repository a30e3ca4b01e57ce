"""A reference trajectory, and an estimate's errors against it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from kf_fusion import geodesy, rotations
from kf_fusion.errors import InputError
from kf_fusion.io import reference, tables
from kf_fusion.kernels import Array, Integers

_LONGEST_GAP = 1.01e9  # ns; an estimate is not interpolated across more


def interpolate(stamps: Integers, known: Integers, values: Array) -> Array:
    """Return rows of values at other stamps, by straight lines."""
    x, xp = (stamps - known[0]).astype(float), (known - known[0]).astype(float)
    return np.column_stack([np.interp(x, xp, column) for column in values.T])


def continuous(q: Array) -> Array:
    """Return quaternions with their signs chosen so that neighbours can be interpolated."""
    flips = np.cumsum(np.r_[False, np.sum(q[1:] * q[:-1], axis=1) < 0])
    return q * np.where(flips % 2, -1.0, 1.0)[:, None]


class Truth:
    """A CSV with stamps and any of: latitude, longitude, altitude; x, y, z; qx, qy, qz, qw."""

    def __init__(self, path: Path) -> None:
        table = reference.read_table(path)
        order = np.argsort(table["stamp"])
        self.stamps: Integers = table["stamp"][order]

        def columns(names: tuple[str, ...]) -> Array:
            missing = np.full(len(order), np.nan)
            return np.column_stack([table.get(name, missing) for name in names])[order]

        self.geodetic = columns(tables.GEODETIC)
        self.position, self.orientation = columns(tables.POSE[:3]), columns(tables.POSE[3:])
        if np.isfinite(self.geodetic).any() or not np.nan_to_num(self.position).any():
            self.position = self.position * np.nan  # its origin need not be the datum
        if not np.isfinite(np.hstack([self.geodetic, self.position, self.orientation])).any():
            raise InputError(f"{path} has no position or orientation to compare with")

    def errors(
        self, stamps: Integers, position: Array, geodetic: Array, q: Array
    ) -> tuple[Integers, Array]:
        """Return the reference's stamps among these, and errors east, north, up and about those."""
        i: Any = np.flatnonzero((self.stamps > stamps[0]) & (self.stamps <= stamps[-1]))
        after = np.searchsorted(stamps, self.stamps[i]).clip(1, len(stamps) - 1)
        i = i[stamps[after] - stamps[after - 1] < _LONGEST_GAP]
        at = interpolate(
            self.stamps[i],
            stamps,
            np.hstack([position, geodesy.geodetic_to_ecef(geodetic), continuous(q)]),
        )
        offset = at[:, :3] - self.position[i]
        placed = np.isfinite(self.geodetic[i]).all(axis=1)
        if placed.any():
            offset[placed] = geodesy.ecef_to_enu(at[placed, 3:6], self.geodetic[i][placed])
        turn = rotations.multiply(at[:, 6:], rotations.inverse(self.orientation[i]))
        return self.stamps[i], np.hstack([offset, rotations.to_rotation_vector(turn)])
