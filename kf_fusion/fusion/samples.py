"""Runs of samples, built from arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from kf_fusion.inertial import sample
from kf_fusion.inertial.sample import WIDTH
from kf_fusion.jit.kernels import Array, Integers
from kf_fusion.sources import attitude, ranges
from kf_fusion.sources.registry import Role
from kf_fusion.sources.source import components

ArrayLike = Any


def _nanoseconds(stamps: ArrayLike) -> Integers:
    # NumPy would make objects of pandas's times that have a zone, unless it is asked for times.
    kind = getattr(getattr(stamps, "dtype", None), "kind", None) or np.asarray(stamps).dtype.kind
    stamps = np.atleast_1d(np.asarray(stamps, f"{kind}8[ns]" if kind in "Mm" else None))
    if stamps.ndim != 1 or (stamps.size and kind not in "iuMm"):
        raise TypeError("stamps are integer nanoseconds or datetime64, in one dimension")
    return stamps.astype(np.int64)


def _run(role: Role, stamps: ArrayLike, *columns: tuple[Any, ArrayLike]) -> Samples:
    stamps = _nanoseconds(stamps)
    values = np.zeros((len(stamps), WIDTH))
    for block, data in columns:
        values[:, block] = data
    return Samples(stamps, np.full(len(stamps), role, np.int64), values)


@dataclass(frozen=True)
class Samples:
    """Samples of any sensors, in the order of their arrival.

    Each constructor takes n stamps, as integer nanoseconds, `datetime64` or `timedelta64`, and
    arrays that broadcast to n rows. A variance of zero is unknown, and takes the default.
    """

    stamps: Integers
    roles: Integers
    values: Array
    # The extra inputs among them, each a name and a role. They are numbered on from the roles.
    extras: tuple[tuple[str, Role], ...] = ()

    @staticmethod
    def imu(stamps: ArrayLike, gyroscope: ArrayLike, accelerometer: ArrayLike = 0.0) -> Samples:
        """Angular rate in rad/s and specific force in m/s², each (n, 3)."""
        readings = (sample.GYROSCOPE, gyroscope), (sample.ACCELEROMETER, accelerometer)
        return _run(Role.IMU, stamps, *readings, (sample.ORIENTATION_VARIANCE, (-1, 0, 0)))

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
    def odometry(stamps: ArrayLike, position: ArrayLike, orientation: ArrayLike) -> Samples:
        """A sensor's pose in a frame of its own: m, (n, 3), and (x, y, z, w), (n, 4)."""
        return of_fields(Role.ODOMETRY, stamps, position=position, orientation=orientation)

    @staticmethod
    def pose(
        stamps: ArrayLike,
        position: ArrayLike,
        orientation: ArrayLike = 0.0,
        variance: ArrayLike = 0.0,
    ) -> Samples:
        """A position in map, perhaps an orientation, and variances from x to yaw, (n, 6)."""
        variance = np.asarray(variance, float) + np.zeros(6)
        return of_fields(
            Role.POSE,
            stamps,
            position=position,
            position_variance=variance[..., :3],
            orientation=orientation,
            orientation_variance=variance[..., 3:],
        )

    @staticmethod
    def twist(stamps: ArrayLike, velocity: ArrayLike, variance: ArrayLike = 0.0) -> Samples:
        """Velocity along the sensor's own axes in m/s, (n, 3), and its variances."""
        return of_fields(Role.TWIST, stamps, vector=velocity, vector_variance=variance)

    @staticmethod
    def heading(stamps: ArrayLike, yaw: ArrayLike, variance: ArrayLike = 0.0) -> Samples:
        """The sensor's yaw in rad anticlockwise from east, (n,), and its variance."""
        half = np.asarray(yaw, float) / 2
        q = np.stack([0 * half, 0 * half, np.sin(half), np.cos(half)], axis=-1)
        return of_fields(
            Role.HEADING,
            stamps,
            orientation=q,
            orientation_variance=np.asarray(variance)[..., None],
        )

    @staticmethod
    def pressure(stamps: ArrayLike, pressure: ArrayLike, variance: ArrayLike = 0.0) -> Samples:
        """Pressure in Pa, (n,), and its variance."""
        columns = (np.asarray(values)[..., None] for values in (pressure, variance))
        return of_fields(
            Role.PRESSURE,
            stamps,
            **dict(zip(("pressure", "pressure_variance"), columns, strict=True)),
        )

    @staticmethod
    def range(
        stamps: ArrayLike, beacon: ArrayLike, distance: ArrayLike, variance: ArrayLike = 0.0
    ) -> Samples:
        """A beacon's position in map, (n, 3), the distance to it in m, (n,), and its variance."""
        measured = (ranges.DISTANCE, distance), (ranges.VARIANCE, variance)
        return _run(Role.RANGE, stamps, (ranges.PLACE, beacon), *measured)

    def named(self, name: str) -> Samples:
        """Return these samples, which are all of one role, as those of one of `extra_inputs`."""
        roles = np.unique(self.roles)
        if len(roles) > 1 or (roles >= len(Role)).any():
            raise ValueError("only samples of one role, with no name yet, can be named")
        extras = tuple((name, Role(role)) for role in roles)
        return Samples(self.stamps, np.full_like(self.roles, len(Role)), self.values, extras)

    @staticmethod
    def merge(*runs: Samples) -> Samples:
        """Interleave runs by stamp."""
        joined = concatenate(*runs)
        return joined[np.lexsort((joined.roles, joined.stamps))]

    def __len__(self) -> int:
        return len(self.stamps)

    def __getitem__(self, index: Any) -> Samples:
        """Select by slice, mask or indices."""
        return Samples(self.stamps[index], self.roles[index], self.values[index], self.extras)


def of_fields(role: Role, stamps: ArrayLike, **quantities: ArrayLike) -> Samples:
    """Make samples of any role, from the quantities that its source lists as its fields."""
    names = components(role.source.fields)
    blocks = ([names.index(part) for part in components([name])] for name in quantities)
    return _run(role, stamps, *zip(blocks, quantities.values(), strict=True))


def concatenate(*runs: Samples) -> Samples:
    extras = tuple(dict.fromkeys(extra for run in runs for extra in run.extras))

    def renumbered(run: Samples) -> Integers:
        numbers = [*Role, *(len(Role) + extras.index(extra) for extra in run.extras)]
        return np.array(numbers, np.int64)[run.roles] if len(run.extras) else run.roles

    return Samples(
        np.concatenate([np.zeros(0, np.int64), *(run.stamps for run in runs)]),
        np.concatenate([np.zeros(0, np.int64), *map(renumbered, runs)]),
        np.concatenate([np.zeros((0, WIDTH)), *(run.values for run in runs)]),
        extras,
    )


def of_role(samples: Samples, role: int) -> Samples:
    return samples[samples.roles == role]


def pose_sample(stamp: int, pose: ArrayLike, variance: ArrayLike) -> Samples:
    return _run(Role.INITIAL_POSE, stamp, (sample.VALUE, pose), (sample.VARIANCE, variance))
