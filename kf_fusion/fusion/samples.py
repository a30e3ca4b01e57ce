"""Runs of samples, built from arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from kf_fusion.inertial import sample
from kf_fusion.inertial.sample import WIDTH
from kf_fusion.kernels import Array, Integers
from kf_fusion.sources import attitude
from kf_fusion.sources.registry import Role

ArrayLike = Any


def _run(role: Role, stamps: ArrayLike, *columns: tuple[slice, ArrayLike]) -> Samples:
    stamps = np.atleast_1d(stamps)
    if stamps.ndim != 1 or (stamps.size and stamps.dtype.kind not in "iu"):
        raise TypeError("stamps are integer nanoseconds, in one dimension")
    values = np.zeros((len(stamps), WIDTH))
    for block, data in columns:
        values[:, block] = data
    return Samples(stamps.astype(np.int64), np.full(len(stamps), role, np.int64), values)


@dataclass(frozen=True)
class Samples:
    """Samples of any sensors, in the order of their arrival.

    Each constructor takes n stamps in integer nanoseconds, and arrays that broadcast to n rows.
    A variance of zero is unknown, and takes the configured default.
    """

    stamps: Integers
    roles: Integers
    values: Array

    @staticmethod
    def imu(stamps: ArrayLike, gyroscope: ArrayLike, accelerometer: ArrayLike = 0.0) -> Samples:
        """Angular rate in rad/s and specific force in m/s², each (n, 3)."""
        return _run(
            Role.IMU, stamps, (sample.GYROSCOPE, gyroscope), (sample.ACCELEROMETER, accelerometer)
        )

    @staticmethod
    def mag(stamps: ArrayLike, field: ArrayLike) -> Samples:
        """Magnetic field in any unit, (n, 3)."""
        return _run(Role.MAG, stamps, (sample.VALUE, field))

    @staticmethod
    def gnss(stamps: ArrayLike, geodetic: ArrayLike, variance: ArrayLike = 0.0) -> Samples:
        """Latitude and longitude in degrees and altitude in m; variances east, north and up."""
        return _run(Role.GNSS, stamps, (sample.VALUE, geodetic), (sample.VARIANCE, variance))

    @staticmethod
    def gnss_velocity(stamps: ArrayLike, velocity: ArrayLike, variance: ArrayLike = 0.0) -> Samples:
        """Velocity east, north and up in m/s, and its variances."""
        return _run(
            Role.GNSS_VELOCITY, stamps, (sample.VALUE, velocity), (sample.VARIANCE, variance)
        )

    @staticmethod
    def wheel(stamps: ArrayLike, twist: ArrayLike, variance: ArrayLike = 0.0) -> Samples:
        """Forward and leftward speed in m/s and yaw rate in rad/s, and their variances."""
        return _run(Role.WHEEL, stamps, (sample.VALUE, twist), (sample.VARIANCE, variance))

    @staticmethod
    def attitude(stamps: ArrayLike, quaternion: ArrayLike) -> Samples:
        """The star tracker's orientation as (x, y, z, w), (n, 4)."""
        return _run(Role.ATTITUDE, stamps, (attitude.QUATERNION, quaternion))

    @staticmethod
    def merge(*runs: Samples) -> Samples:
        """Interleave runs by stamp."""
        joined = concatenate(*runs)
        return joined[np.lexsort((joined.roles, joined.stamps))]

    def __len__(self) -> int:
        return len(self.stamps)

    def __getitem__(self, index: Any) -> Samples:
        """Select by slice, mask or indices."""
        return Samples(self.stamps[index], self.roles[index], self.values[index])


def concatenate(*runs: Samples) -> Samples:
    return Samples(
        np.concatenate([np.zeros(0, np.int64), *(run.stamps for run in runs)]),
        np.concatenate([np.zeros(0, np.int64), *(run.roles for run in runs)]),
        np.concatenate([np.zeros((0, WIDTH)), *(run.values for run in runs)]),
    )


def of_role(samples: Samples, role: Role) -> Samples:
    return samples[samples.roles == role]


def pose_sample(stamp: int, pose: ArrayLike, variance: ArrayLike) -> Samples:
    return _run(Role.INITIAL_POSE, stamp, (sample.VALUE, pose), (sample.VARIANCE, variance))
