"""Every source's jumps in one array that kernels can read, and how likely each is a priori."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from kf_fusion.geometry.earth import STANDARD_GRAVITY
from kf_fusion.hypotheses.jump import Change, Jump, When
from kf_fusion.inertial.faults import BLANK, RENEWED, is_doubted
from kf_fusion.inertial.navigation import Navigation, measured_in_map
from kf_fusion.inertial.observed import is_accompanied
from kf_fusion.inertial.sample import IMU
from kf_fusion.jit.kernels import Array, kernel

ROLE, CHANGE, RATE, LEAST, GREATEST, EVENT, LASTS, WHEN, EXPOSURE, WALK, DRAGS = range(11)

_FICKLE = 3.0  # on the rate of a fault that is under way, for it to change
_UPSET = 50.0  # on the rates of the IMU's jumps, after a blow or a gap
_FIRST_SPAN = 30.0  # s; a jump that has come n times in t seconds has a rate of n / (t + this)
_FALSE_START = 0.05  # 1/s at which a track that is new proves to have been wrong...
_YOUTH = 4.0  # ...which falls by e in so many seconds of agreement
_DRIFT_TIME = 1.5  # s; a drift that stays within the tolerance for longer is wander
_BLOW = 3.0  # m/s that an IMU can miss at once; it can miss a g for the rest of the time
REACH = 3.0  # sigmas; no jump is larger
_CERTAIN = 0.5


def as_array(jumps: Sequence[tuple[int, Jump]]) -> Array:
    """Lay out jumps, each with the role that declares it."""
    return np.array([(role, *jump[1:]) for role, jump in jumps], np.float64)


@kernel
def probability(
    nav: Navigation, index: int, jump: Array, seen: int, interval: float, evidence: Array
) -> float:
    """Return the chance of a jump, which has come `seen` times, since an input last spoke."""
    faults, change, when = nav.faults, int(jump[CHANGE]), int(jump[WHEN])
    accompanied = is_accompanied(nav.observed, index, nav.time)
    if (when == When.ALONE and accompanied) or (when == When.ACCOMPANIED and not accompanied):
        return 0.0
    if when == When.BLANK and not evidence[BLANK]:
        return 0.0
    if change == Change.POSE and evidence[RENEWED]:
        return _CERTAIN
    recurs = change in (Change.OFFSET, Change.ORIGIN, Change.VELOCITY)
    rate = jump[RATE] + recurs * seen / (nav.time + _FIRST_SPAN)
    if change <= Change.SCATTER and faults.excused[index] > 0:
        return 0.0
    has_origin = faults.origin[index] != 0
    if (change == Change.ORIGIN and not has_origin) or (change == Change.POSE and has_origin):
        return 0.0
    if change == Change.HEADING and not (nav.observed.heading_known and measured_in_map(nav)):
        return 0.0
    if jump[ROLE] == IMU and nav.time - interval < nav.upset_until:
        rate *= _UPSET
    elif jump[LASTS] > 0 and is_doubted(faults, index):
        rate = jump[RATE] * _FICKLE
    elif jump[LASTS] > 0:  # it takes an estimate that has proved itself to show a fault
        rate *= 1 - math.exp(-faults.track_age[index] / _YOUTH)
    elif change == Change.POSE:
        rate += _FALSE_START * math.exp(-faults.track_age[index] / _YOUTH)
    return min(rate * min(interval, jump[EXPOSURE]), _CERTAIN)


@kernel
def limits(nav: Navigation, index: int, jump: Array, interval: float) -> tuple[float, float]:
    """Return the least and the greatest size. Errors that an input has warned of are no fault."""
    change, tolerance = int(jump[CHANGE]), float(nav.faults.tolerance[index])
    least, greatest = float(jump[LEAST]), float(jump[GREATEST])
    if change in (Change.OFFSET, Change.SCATTER):
        least = max(least, tolerance)
    elif change == Change.DRIFT:
        least = max(least, tolerance / _DRIFT_TIME)
    elif change == Change.VELOCITY:
        greatest = min(greatest, _BLOW + STANDARD_GRAVITY * interval)
    elif change == Change.POSITION:
        greatest = max(greatest, tolerance / REACH)
    return least, greatest
