"""How far map's x-y plane can stand for the Earth, and the place that a point on it stands for."""

from __future__ import annotations

import math

from kf_fusion.geometry.earth import Datum, ecef
from kf_fusion.geometry.vector import Vec3, norm, sub

RADIUS = 1e4  # m from the datum; there the ground is 8 m below the plane, and tilts by 0.09°
_ITERATIONS = 5  # each leaves 1 − cos(tilt) of the error in altitude, which is 0.01 at 1000 km


def distance(datum: Datum, place: Vec3) -> float:
    """Return about how far over the ground an Earth-centred point on the ellipsoid is, in m."""
    origin = ecef(datum.latitude, datum.longitude, 0.0)
    diameter = norm(origin) + norm(place)
    return diameter * math.asin(min(norm(sub(place, origin)) / diameter, 1.0))


def to_geodetic(datum: Datum, x: float, y: float, altitude: float) -> Vec3:
    """Return the place that has this x and y in map, and this altitude above the ellipsoid.

    Away from the datum map's z axis is not vertical, so the altitude decides the place too.
    """
    z = altitude - datum.altitude
    for _ in range(_ITERATIONS):
        latitude, longitude, found = datum.to_geodetic((x, y, z)).tolist()
        z += altitude - found
    return latitude, longitude, altitude
