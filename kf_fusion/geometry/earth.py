"""The map frame on the WGS 84 Earth, and what the Earth does to sensors at a place."""

from __future__ import annotations

import functools
import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymap3d

from kf_fusion import packages
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import Quat
from kf_fusion.geometry.vector import Vec3, add_scaled, norm, scale, sub
from kf_fusion.jit.kernels import Array, Record, kernel, record

STANDARD_GRAVITY = 9.80665  # m/s²
_RATE = 7.292115e-5  # rad/s
_EQUATORIAL_RADIUS = 6378137.0  # m
_MEAN_RADIUS = 6371000.0  # m
_ECCENTRICITY_SQUARED = 6.69437999014e-3
_MODEL_YEARS = (2010.0, 2029.99)  # what pygeomag's coefficients span


@kernel
def ecef(latitude: float, longitude: float, altitude: float) -> Vec3:
    """Return Earth-centred coordinates, from degrees and metres above the ellipsoid."""
    phi, lam = math.radians(latitude), math.radians(longitude)
    N = _EQUATORIAL_RADIUS / math.sqrt(1 - _ECCENTRICITY_SQUARED * math.sin(phi) ** 2)
    from_axis = (N + altitude) * math.cos(phi)
    z = (N * (1 - _ECCENTRICITY_SQUARED) + altitude) * math.sin(phi)
    return from_axis * math.cos(lam), from_axis * math.sin(lam), z


@kernel
def ecef_from_enu(latitude: float, longitude: float) -> Quat:
    """Return the orientation of east-north-up at a place given in degrees."""
    return quaternion.multiply(
        quaternion.about_vertical(math.radians(longitude + 90)),
        quaternion.exp((math.radians(90 - latitude), 0.0, 0.0)),
    )


class Datum(NamedTuple):
    """The origin of `map`: degrees, metres above the ellipsoid, and its x axis from east, rad."""

    latitude: float
    longitude: float
    altitude: float = 0.0
    yaw: float = 0.0

    def map_from_ecef(self) -> Quat:
        enu = ecef_from_enu(self.latitude, self.longitude)
        return quaternion.conjugate(quaternion.multiply(enu, quaternion.about_vertical(self.yaw)))

    def moved(self, origin: Sequence[float], turn: float) -> Datum:
        """Return the datum of a frame that has this origin in ours, and is turned by this much."""
        latitude, longitude, altitude = self.to_geodetic(np.array(origin)).tolist()
        return Datum(latitude, longitude, altitude, quaternion.wrap(self.yaw + turn))

    def to_map(self, latitude: float, longitude: float, altitude: float) -> Vec3:
        """Return the map coordinates of a place."""
        offset = sub(ecef(latitude, longitude, altitude), ecef(*self[:3]))
        return quaternion.rotate(self.map_from_ecef(), offset)

    def to_geodetic(self, position: Array | Vec3) -> Array:
        """Return latitude, longitude and altitude, (..., 3), of map coordinates, (..., 3)."""
        R = np.array(quaternion.matrix(self.map_from_ecef()))
        centred = np.asarray(position) @ R + ecef(*self[:3])
        return np.stack(pymap3d.ecef2geodetic(*np.moveaxis(centred, -1, 0)), axis=-1)


@record
class Site(Record):
    """What a filter needs to know about the place; until `known`, a flat Earth at rest."""

    gravity: float  # m/s² at the datum
    earth_rate: Vec3  # rad/s in map
    magnetic_north: float  # rad, anticlockwise from the map's x axis
    known: bool


@kernel
def gravity_variation(site: Site, position: Vec3) -> Vec3:
    """Return how gravity at a map position differs from that at the datum, for a point mass."""
    if not site.known:
        return 0.0, 0.0, 0.0
    outward = scale((position[0], position[1], position[2] + _MEAN_RADIUS), 1 / _MEAN_RADIUS)
    distance = max(norm(outward), 0.5)
    return add_scaled((0.0, 0.0, site.gravity), outward, -site.gravity / distance**3)


def normal_gravity(latitude: float, altitude: float) -> float:
    """Return Somigliana's gravity with the free-air correction, m/s²."""
    s = math.sin(math.radians(latitude)) ** 2
    surface = 9.7803253359 * (1 + 0.00193185265241 * s) / math.sqrt(1 - _ECCENTRICITY_SQUARED * s)
    return surface * (_MEAN_RADIUS / (_MEAN_RADIUS + altitude)) ** 2


@functools.cache
def _magnetic_model(edition: int) -> Any:
    try:
        model = packages.load("pygeomag").GeoMag(base_year=edition)
        model.calculate(0.0, 0.0, 0.0, edition)  # it reads its coefficients on first use
    except Exception as error:
        if not isinstance(error, packages.UnavailableError) or error.installed:
            logging.getLogger("kf_fusion").warning("pygeomag gives no declination: %s", error)
        return None
    return model


def magnetic_declination(latitude: float, longitude: float, stamp: int) -> float | None:
    """Return the World Magnetic Model's declination, rad east of north, if pygeomag is there.

    A stamp from before the models, as simulated time is, takes the newest model's first year.
    """
    year = 1970 + stamp / 1e9 / (365.2425 * 86400)
    year = 2025.0 if year < _MODEL_YEARS[0] else min(year, _MODEL_YEARS[1])
    model = _magnetic_model(int(year // 5) * 5)
    if model is None:
        return None
    return math.radians(model.calculate(latitude, longitude, 0.0, year).d)


def describe_site(site: Site, datum: Datum, place: tuple[float, float], declination: float) -> None:
    """Fill in a site for a vehicle at a latitude and longitude, which may be far from the datum."""
    map_from_ecef = datum.map_from_ecef()
    map_from_enu = quaternion.multiply(map_from_ecef, ecef_from_enu(*place))
    north = quaternion.rotate(map_from_enu, (math.sin(declination), math.cos(declination), 0.0))
    site.gravity = normal_gravity(datum.latitude, datum.altitude)
    site.earth_rate = quaternion.rotate(map_from_ecef, (0.0, 0.0, _RATE))
    site.magnetic_north = math.atan2(north[1], north[0])
    site.known = True


@kernel
def copy_site(target: Site, source: Site) -> None:
    target.gravity, target.earth_rate = source.gravity, source.earth_rate
    target.magnetic_north, target.known = source.magnetic_north, source.known
