"""Dates and times of day as stamps."""

from __future__ import annotations

import datetime
import re

SECOND = 10**9  # ns
DATE = r"(\d{4})[-/](\d\d?)[-/](\d\d?)"  # the year comes first, so day and month are not in doubt

_TIME = re.compile(
    DATE + r"[T ] *(\d\d?):(\d\d):(\d\d)(?:[.,](\d+))? ?(?:Z|UTC|([-+])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)
_EPOCH = datetime.datetime(1970, 1, 1)
_GPS_EPOCH, _WEEK = 315964800, 604800  # s
# GPS time was 13 s ahead of UTC from 1999, and gained a second as each of these days began.
_LEAD_IN_1999 = 13
_LEAP_DAYS = ((2006, 1, 1), (2009, 1, 1), (2012, 7, 1), (2015, 7, 1), (2017, 1, 1))
_LEAPS = [int((datetime.datetime(*day) - _EPOCH).total_seconds()) for day in _LEAP_DAYS]


def parse(text: str) -> int | None:
    """Return the ns since 1970 of an ISO 8601 time, which is UTC unless it names an offset."""
    if not (found := _TIME.fullmatch(text)):
        return None
    year, month, day, hour, minute, second = map(int, found.groups()[:6])
    fraction, sign, hours, minutes = found.groups("0")[6:]
    try:
        since = datetime.datetime(year, month, day, hour, minute, second) - _EPOCH
    except ValueError:
        return None
    ahead = (3600 * int(hours) + 60 * int(minutes)) * (-1 if sign == "-" else 1)
    stamp = (int(since.total_seconds()) - ahead) * SECOND + int(fraction[:9].ljust(9, "0"))
    return stamp if abs(stamp) < 2**63 else None


def of_week(week: int, seconds: float) -> int:
    """Return the ns since 1970 of a GPS week and the seconds into it, on the same time scale."""
    return (_GPS_EPOCH + week * _WEEK) * SECOND + round(seconds * SECOND)


def gps_to_utc(stamp: int) -> int:
    lead = _LEAD_IN_1999
    for leap in _LEAPS:
        lead += stamp >= (leap + lead + 1) * SECOND
    return stamp - lead * SECOND
