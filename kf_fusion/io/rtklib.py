"""RTKLIB's solution files, which end in .pos."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from kf_fusion import geodesy
from kf_fusion.io import dates
from kf_fusion.io.tables import GEODETIC, POSE

_SEPARATOR = re.compile(r"[\s,;]+")
_HEADER = re.compile(r"%\s*(GPST|UTC|JST)[\s,;]+(latitude\(d(?:eg|'\")\)|x-ecef|e-baseline)")
_JAPAN = 9 * 3600 * dates.SECOND  # ahead of UTC


def is_header(line: str) -> bool:
    return bool(_HEADER.match(line))


def _stamp(first: str, second: str, scale: str) -> int:
    """Read a date and a time of day, or a week and its seconds."""
    by_week = first.isdecimal()
    stamp = (
        dates.of_week(int(first), float(second)) if by_week else dates.parse(f"{first} {second}")
    )
    if stamp is None or abs(stamp) >= 2**63:
        raise ValueError
    return dates.gps_to_utc(stamp) if scale == "GPST" else stamp - _JAPAN * (scale == "JST")


def _place(cells: Sequence[str], sexagesimal: bool) -> tuple[float, float, float]:
    if not sexagesimal:
        return float(cells[0]), float(cells[1]), float(cells[2])
    latitude, longitude = (
        math.copysign(
            abs(float(degrees)) + float(minutes) / 60 + float(seconds) / 3600, float(degrees)
        )
        for degrees, minutes, seconds in (cells[:3], cells[3:6])
    )
    return latitude, longitude, float(cells[6])


def table(lines: Sequence[str], header: int) -> dict[str, Any]:
    """Return the columns of a solution whose header has this index. The stamps are UTC."""
    found, legend = _HEADER.match(lines[header]), " ".join(lines[:header])
    assert found is not None
    scale, form = found.groups()
    if "height=Tokyo" in legend:
        raise ValueError("the solution is in the Tokyo datum; have RTKLIB write WGS84")
    stamps, places = [], []
    for number, line in enumerate(lines[header:], header + 1):
        if not line or line.startswith("%"):
            continue
        try:
            first, second, *cells = _SEPARATOR.split(line)
            stamps.append(_stamp(first, second, scale))
            places.append(_place(cells, "'" in form))
        except (ValueError, IndexError, OverflowError):
            raise ValueError(f"line {number}: {line!r:.60} is not a time and a position") from None
    if not stamps:
        raise ValueError("there are no rows under the header")
    values = geodesy.ecef_to_geodetic(places) if form == "x-ecef" else np.array(places)
    if "/geodetic" in legend:  # above the geoid, which is up to 100 m from the ellipsoid
        values[:, 2] = np.nan
    names = POSE[:3] if form == "e-baseline" else GEODETIC
    return {"stamp": np.array(stamps, np.int64), **dict(zip(names, values.T, strict=True))}
