"""What the engine gives out: estimates, as arrays with a row for each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from kf_fusion import packages
from kf_fusion.filters import protocol
from kf_fusion.fusion import output
from kf_fusion.fusion.messages import Problem
from kf_fusion.geometry.earth import Datum
from kf_fusion.jit.kernels import Array, Integers

# The names of each quantity's columns in a table, which are those of `replay`'s CSV.
_COLUMNS = {
    "position": ("x", "y", "z"),
    "orientation": ("qx", "qy", "qz", "qw"),
    "velocity": ("vx", "vy", "vz"),
    "geodetic": ("latitude", "longitude", "altitude"),
    "pose_stddev": tuple(f"sigma_{axis}" for axis in ("x", "y", "z", "roll", "pitch", "yaw")),
    "gyroscope_bias": tuple(f"gyroscope_bias_{axis}" for axis in "xyz"),
    "accelerometer_bias": tuple(f"accelerometer_bias_{axis}" for axis in "xyz"),
}


def datum_of(tangent: Datum | None, description: Any) -> Datum | None:
    """Return the origin of map, given that of the frame in which the filter works."""
    if tangent is None or not description[protocol.MAP_STATES]:
        return tangent
    moved = tangent.moved(description[protocol.MAP_ORIGIN], description[protocol.MAP_TURN])
    return moved if description[protocol.MAP_PLACED] else None


class Estimates:
    """The base frame's state at n stamps. Quaternions are (x, y, z, w)."""

    def __init__(
        self, keys: Integers, rows: Array, descriptions: Array, datum: Datum | None, flat: bool
    ) -> None:
        self._keys, self._rows, self._descriptions, self._flat = keys, rows, descriptions, flat
        self._tangent = datum
        self.datum = datum_of(datum, descriptions[keys[-1, 1]]) if len(keys) else datum
        """The origin of map, or None until there is one."""
        self.problems: list[Problem] = []
        """What `fuse` found wrong, the worst first. An `Engine` has `problems()` instead."""

    def __len__(self) -> int:
        return len(self._keys)

    def __getitem__(self, index: Any) -> Estimates:
        """Select by slice, mask or indices."""
        keys, rows = self._keys[index], self._rows[index]
        selected = Estimates(keys, rows, self._descriptions, self._tangent, self._flat)
        selected.problems = self.problems
        return selected

    def to_dataframe(self) -> Any:
        """Return a pandas DataFrame with the columns of `replay`'s CSV. Only this needs pandas."""
        packages.require("to_dataframe", ["pandas"])
        columns = {"stamp": self.stamps}
        for quantity, names in _COLUMNS.items():
            columns.update(zip(names, getattr(self, quantity).T, strict=True))
        return packages.load("pandas").DataFrame(columns)

    def _described(self, columns: slice | int) -> Array:
        return self._descriptions[:, columns][self._keys[:, 1]]

    def _as_published(self, columns: slice) -> Array:
        vectors = self._rows[:, columns]
        return np.where((True, True, False), vectors, 0.0) if self._flat else vectors

    @property
    def stamps(self) -> Integers:
        """(n,), ns."""
        return self._keys[:, 0]

    @property
    def position(self) -> Array:
        """(n, 3), m in map."""
        return self._as_published(output.POSITION)

    @property
    def orientation(self) -> Array:
        """(n, 4), map_from_base."""
        q = self._rows[:, output.ORIENTATION]
        if not self._flat:
            return q
        x, y, z, w = q.T
        half = np.arctan2(2 * (x * y + z * w), 1 - 2 * (y * y + z * z)) / 2
        return np.column_stack([0 * half, 0 * half, np.sin(half), np.cos(half)])

    @property
    def velocity(self) -> Array:
        """(n, 3), m/s in map."""
        return self._as_published(output.VELOCITY)

    @property
    def local_position(self) -> Array:
        """(n, 3), m in odom, which never jumps."""
        return self._rows[:, output.LOCAL_POSITION]

    @property
    def local_orientation(self) -> Array:
        """(n, 4), odom_from_base."""
        return self._rows[:, output.LOCAL_ORIENTATION]

    @property
    def gyroscope_bias(self) -> Array:
        """(n, 3), rad/s in base axes."""
        return self._described(protocol.GYROSCOPE_BIAS)

    @property
    def accelerometer_bias(self) -> Array:
        """(n, 3), m/s² in base axes."""
        return self._described(protocol.ACCELEROMETER_BIAS)

    @property
    def pose_covariance(self) -> Array:
        """(n, 6, 6), of position and of rotation about map's axes."""
        return self._described(protocol.POSE_COVARIANCE).reshape(-1, 6, 6)

    @property
    def pose_stddev(self) -> Array:
        """(n, 6), the roots of that diagonal."""
        return np.sqrt(self._described(slice(0, protocol.POSE_COVARIANCE.stop, 7)))

    @property
    def geodetic(self) -> Array:
        """(n, 3), latitude, longitude and altitude; NaN until the position is known."""
        known = self._described(protocol.POSITION_KNOWN) > 0
        result = np.full((len(self), 3), np.nan)
        if self._tangent is not None and known.any():
            (x, y, z), turn = self._rows[:, output.POSITION].T, self._described(protocol.MAP_TURN)
            flat = (x + 1j * y) * np.exp(1j * turn)
            position = np.column_stack([flat.real, flat.imag, z]) + self._described(
                protocol.MAP_ORIGIN
            )
            result[known] = self._tangent.to_geodetic(position[known])
        return result


def parts(estimates: Estimates) -> tuple[Integers, Array, Array]:
    """Return the keys, rows and descriptions, laid out as `kf_fusion.fusion.output` says."""
    return estimates._keys, estimates._rows, estimates._descriptions


def described(estimates: Estimates, columns: slice | int) -> Array:
    """Return columns of each estimate's description."""
    return estimates._described(columns)


def join(runs: Sequence[Estimates]) -> Estimates:
    """Put one or more runs end to end."""
    if len(runs) == 1:
        return runs[0]
    starts = np.cumsum([0, *(len(run._descriptions) for run in runs)])
    keys = np.concatenate(
        [run._keys + np.array([0, start]) for run, start in zip(runs, starts, strict=False)]
    )
    rows = np.concatenate([run._rows for run in runs])
    descriptions = np.concatenate([run._descriptions for run in runs])
    return Estimates(keys, rows, descriptions, runs[-1]._tangent, runs[-1]._flat)


def tangent_of(estimates: Estimates) -> Datum | None:
    return estimates._tangent
