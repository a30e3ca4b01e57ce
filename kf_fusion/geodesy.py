"""WGS 84 coordinates, on arrays of shape (..., 3).

Geodetic coordinates are latitude and longitude in degrees, and metres above the ellipsoid.
ENU and NED are metres in the tangent frame at a geodetic origin.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pymap3d

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, NDArray

    Array = NDArray[np.float64]

__all__ = [
    "ecef_to_enu",
    "ecef_to_geodetic",
    "enu_to_ecef",
    "enu_to_geodetic",
    "enu_to_ned",
    "geodetic_to_ecef",
    "geodetic_to_enu",
    "ned_to_enu",
]


def _convert(function: Any, *points: ArrayLike) -> Array:
    parts = [part for point in points for part in np.moveaxis(np.asarray(point, float), -1, 0)]
    return np.stack(np.broadcast_arrays(*function(*parts)), axis=-1)


def geodetic_to_ecef(geodetic: ArrayLike) -> Array:
    return _convert(pymap3d.geodetic2ecef, geodetic)


def ecef_to_geodetic(ecef: ArrayLike) -> Array:
    return _convert(pymap3d.ecef2geodetic, ecef)


def ecef_to_enu(ecef: ArrayLike, origin: ArrayLike) -> Array:
    return _convert(pymap3d.ecef2enu, ecef, origin)


def enu_to_ecef(enu: ArrayLike, origin: ArrayLike) -> Array:
    return _convert(pymap3d.enu2ecef, enu, origin)


def geodetic_to_enu(geodetic: ArrayLike, origin: ArrayLike) -> Array:
    return ecef_to_enu(geodetic_to_ecef(geodetic), origin)


def enu_to_geodetic(enu: ArrayLike, origin: ArrayLike) -> Array:
    return ecef_to_geodetic(enu_to_ecef(enu, origin))


def enu_to_ned(enu: ArrayLike) -> Array:
    return np.asarray(enu, dtype=float)[..., [1, 0, 2]] * np.array([1.0, 1.0, -1.0])


def ned_to_enu(ned: ArrayLike) -> Array:
    return enu_to_ned(ned)  # the swap is its own inverse
