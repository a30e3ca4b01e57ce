"""A log's sensors and its autopilot's estimate, turned into ROS's axes and units."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kf_fusion import geodesy, rotations
from kf_fusion.io.flight_logs.tables import Log, Table, in_order
from kf_fusion.io.tables import GEODETIC, POSE
from kf_fusion.jit.kernels import Array, Integers
from kf_fusion.sources.registry import Role

Track = tuple[Integers, Array]
GAUSS = 1e-4  # T
FIX_3D = 3  # in both autopilots; better fixes count upwards
_FLIP = np.array([1.0, -1.0, -1.0])  # between forward-right-down and forward-left-up
_FRD_FROM_FLU, _ENU_FROM_NED = (1.0, 0.0, 0.0, 0.0), (0.5**0.5, 0.5**0.5, 0.0, 0.0)
_HIGHEST_GEOID = 120.0  # m from the ellipsoid, anywhere on Earth
_UNMEASURED = 1e6  # a variance


class Sensor(NamedTuple):
    role: Role
    origin: str  # the log's name for it
    stamps: Integers
    values: Array  # the first of the role's fields
    settings: Mapping[str, Any] = {}  # the parameters of whichever input takes it
    enabled: bool = True  # the autopilot was allowed to use it


class Fixes(NamedTuple):
    """A receiver's rows. Standard deviations are zero or NaN where they are unknown."""

    usable: Array
    place: Array  # latitude, longitude, and height above sea level
    ellipsoid_height: Array
    stddev: Array  # horizontal and vertical
    velocity_ned: Array  # NaN where it is not measured
    speed_stddev: Array


@dataclasses.dataclass
class Contents:
    log: Log
    faster: str  # how to make this autopilot log its IMU, or log it faster
    sensors: list[Sensor] = dataclasses.field(default_factory=list)  # each role's best one first
    others: list[tuple[Table, str]] = dataclasses.field(default_factory=list)  # and what each is
    estimate: dict[str, Any] | None = None  # as the table of a reference file
    geoid_height: float | None = None  # above the ellipsoid, if a receiver says
    declination: float = 0.0  # rad east of north, as the autopilot had it; zero is unknown

    def _add(
        self, role: Role, table: Table, values: Array, usable: Any = True, **rest: Any
    ) -> None:
        usable = usable & np.isfinite(values).any(axis=1)
        self.sensors.append(
            Sensor(role, table.name, *in_order(table.stamps, values, usable), **rest)
        )

    def add_imu(
        self, table: Table, rate: Array, force: Array, arm: Any = (0, 0, 0), enabled: bool = True
    ) -> None:
        values, settings = np.hstack([rate * _FLIP, force * _FLIP]), _lever_arm(arm)
        self._add(Role.IMU, table, values, settings=settings, enabled=enabled)

    def add_compass(
        self, table: Table, field: Array, usable: Any = True, enabled: bool = True
    ) -> None:
        self._add(Role.MAG, table, field * _FLIP, usable & field.any(axis=1), enabled=enabled)

    def add_barometer(
        self,
        table: Table,
        pressure: Array,
        usable: Any = True,
        in_water: bool = False,
        enabled: bool = True,
    ) -> None:
        settings, usable = {"medium": "water"} if in_water else {}, usable & (pressure > 0)
        self._add(
            Role.PRESSURE, table, pressure[:, None], usable, settings=settings, enabled=enabled
        )

    def add_receiver(self, table: Table, fixes: Fixes, arm: Array, delay: float) -> None:
        """Add a receiver's fixes and velocity. `arm` is from the IMU, and `delay` in seconds."""
        usable = fixes.usable & fixes.place[:, :2].any(axis=1)
        geoid = fixes.ellipsoid_height - fixes.place[:, 2]
        known = usable & (np.abs(geoid) < _HIGHEST_GEOID) & (geoid * fixes.ellipsoid_height != 0)
        if known.any() and self.geoid_height is None:
            self.geoid_height = float(np.median(geoid[known]))
        place = fixes.place + np.outer(np.where(known, geoid, self.geoid_height or 0.0), (0, 0, 1))
        settings = _lever_arm(arm) | ({"time_offset": round(-delay, 6)} if delay else {})
        values = np.hstack([place, np.nan_to_num(fixes.stddev[:, [0, 0, 1]] ** 2)])
        self._add(Role.GNSS, table, values, usable, settings=settings)

        velocity = geodesy.ned_to_enu(fixes.velocity_ned)
        variance = np.where(
            np.isnan(velocity), _UNMEASURED, np.nan_to_num(fixes.speed_stddev[:, None] ** 2)
        )
        usable &= np.isfinite(velocity[:, :2]).all(axis=1)
        values = np.hstack([np.nan_to_num(velocity), variance])
        self._add(Role.GNSS_VELOCITY, table, values, usable, settings=settings)

    def set_estimate(
        self, attitude: Track | None, place: Track | None, position: Track | None, imu: Array
    ) -> None:
        """Keep the autopilot's estimate, moved from the vehicle's origin to the IMU's place there.

        `attitude` is the IMU's in north-east-down, and `place` has heights above sea level. The
        local `position` is used only where the estimate was never placed on the Earth.
        """
        attitude, place, position = map(_sound, (attitude, place, position))
        if not (timing := place or position or attitude):
            return
        stamps, orientation = timing[0], np.full((len(timing[0]), 4), np.nan)
        if attitude:
            orientation = rotations.multiply(_ENU_FROM_NED, _interpolated(attitude, stamps))
            orientation = rotations.multiply(orientation, _FRD_FROM_FLU)
        arm = np.nan_to_num(rotations.rotate(orientation, imu * _FLIP))
        self.estimate = {"stamp": stamps, **dict(zip(POSE[3:], orientation.T, strict=True))}
        if place:
            moved = geodesy.enu_to_geodetic(arm, place[1] + (0, 0, self.geoid_height or 0.0))
            self.estimate |= zip(GEODETIC, moved.T, strict=True)
        elif position:
            self.estimate |= zip(POSE, (geodesy.ned_to_enu(position[1]) + arm).T, strict=False)


def _lever_arm(frd: Any) -> dict[str, Any]:
    return {"lever_arm": (np.round(frd * _FLIP, 4) + 0.0).tolist()} if np.any(frd) else {}


def _sound(track: Track | None) -> Track | None:
    """Return the rows that are numbers, or None if there are none."""
    if track is not None:
        track = in_order(*track, np.isfinite(track[1]).all(axis=1))
    return track if track is not None and len(track[0]) else None


def _interpolated(attitude: Track, stamps: Integers) -> Array:
    known, q = attitude
    after = np.searchsorted(known, stamps).clip(1, len(known) - 1)
    share = ((stamps - known[after - 1]) / (known[after] - known[after - 1])).clip(0, 1)
    turn = rotations.to_rotation_vector(
        rotations.multiply(rotations.inverse(q[after - 1]), q[after])
    )
    return rotations.multiply(q[after - 1], rotations.from_rotation_vector(turn * share[:, None]))
