"""Every source's jumps in one array that kernels can read, and how likely each is a priori."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from kf_fusion.faults.evidence import (
    BLANK,
    RENEWED,
    SUDDEN,
    Faults,
    is_doubted,
    is_horizontal,
    shape,
    strain_of,
)
from kf_fusion.faults.jump import Change, Jump, When
from kf_fusion.faults.offsets import has_room
from kf_fusion.geometry.earth import STANDARD_GRAVITY
from kf_fusion.geometry.vector import clip, norm, take
from kf_fusion.inertial.navigation import (
    Navigation,
    measured_in_body,
    measured_in_map,
    speed_stddev,
)
from kf_fusion.inertial.observed import Quantity, companion, is_accompanied
from kf_fusion.inertial.sample import IMU
from kf_fusion.inertial.state import VELOCITY
from kf_fusion.jit.kernels import Array, kernel, number

ROLE, CHANGE, RATE, LEAST, GREATEST, EVENT, LASTS, WHEN, EXPOSURE, WALK, DRAGS = range(11)

_CHANGING = 3.0  # on the rate of a fault that is under way, for it to change
_ROUGH = 0.04  # 1/s at which an input that is already wrong begins to scatter
_SUSPECT = 50.0  # on the rates of the IMU's jumps, after a gap or beside an IMU that disagrees
_SPARED = 3.0  # nats that each jump of a run has cost, at least
_CALM = 0.5  # jumps of late; an input that has needed fewer vouches for the estimate
_FIRST_SPAN = 30.0  # s; a jump that has come n times in t seconds has a rate of n / (t + this)
_FALSE_START = 0.05  # 1/s at which a track that is new proves to have been wrong...
CONVERGENCE_TIME = 4.0  # ...which falls by e in so many seconds of agreement
_RECOVERY = 20.0  # s after its own trouble, before one input can fully speak against another
_LEAST_STANDING = 0.1  # of that, which it has at once
_DRIFT_TIME = 2.5  # s; a drift that stays within the tolerance for longer is wander...
_RECKONED_DRIFT_TIME = 1.5  # ...or this, beside dead reckoning, whose heading may be the cause
_SILENT_TIME = 3.0  # s of silence, in which the estimate may drift as far as the least offset
_SHOCK = 3.0  # m/s that an IMU can miss at once; it can miss a g for the rest of the time
_REFINED_TURN = 0.025  # rad, or 5 cm in a scene that is 2 m away
GREATEST_SIGMAS = 3.0  # no jump is larger
CERTAIN = 0.5


def as_array(jumps: Sequence[tuple[int, Jump]]) -> Array:
    """Lay out jumps, each with the role that declares it."""
    return np.array([(role, *jump[1:]) for role, jump in jumps], np.float64)


@kernel
def is_possible(nav: Navigation, faults: Faults, index: int, jump: Array, evidence: Array) -> bool:
    """Tell whether a jump applies to an input as things stand."""
    change, when = int(jump[CHANGE]), int(jump[WHEN])
    accompanied, has_origin = (
        is_accompanied(nav.observed, index, nav.time),
        faults.origin[index] != 0,
    )
    if (when == When.ALONE and accompanied) or (when == When.ACCOMPANIED and not accompanied):
        return False
    if when == When.BLANK and not evidence[BLANK]:
        return False
    if change <= Change.SCATTER:
        return bool(faults.overdue[index] == 0) and (change == Change.SCATTER or has_room(nav))
    if change == Change.ORIGIN:
        return bool(has_origin)
    if change == Change.POSE:
        return bool(evidence[RENEWED] or not has_origin)
    if jump[ROLE] == IMU and has_origin and not is_horizontal(evidence) and measured_in_map(nav):
        return False  # a barometer alone cannot speak against the IMU and a receiver
    if change == Change.LOST:  # a height or a bearing alone cannot show it
        other = companion(nav.observed, index)
        vouched = (
            accompanied and faults.strain_count[other] < _CALM and not is_doubted(faults, other)
        )
        return is_horizontal(evidence) and nav.has_force and not (vouched or nav.observed.unaided)
    if change == Change.POSITION:  # a height that steps is wander, and a turn is no refinement
        return (
            is_horizontal(evidence)
            if not has_origin
            else bool(evidence[number(Quantity.ROTATION)] < _REFINED_TURN)
        )
    if change == Change.HEADING:  # a heading that is measured need not be found again
        measured = evidence[number(Quantity.BEARING)] != 0
        return bool(nav.observed.heading_known and measured_in_map(nav) and not measured)
    return True


@kernel
def _tolerance(faults: Faults, index: int, evidence: Array) -> float:
    """Return an input's tolerance, which is a distance, and so excuses no turn."""
    turned = _angle(evidence) > evidence[number(Quantity.POSITION)]
    return 0.0 if turned else float(faults.tolerance[index])


@kernel
def _angle(evidence: Array) -> float:
    return float(max(abs(evidence[number(Quantity.BEARING)]), evidence[number(Quantity.ROTATION)]))


@kernel
def is_sudden(
    nav: Navigation, faults: Faults, index: int, jump: Array, interval: float, evidence: Array
) -> bool:
    """Tell whether a position's innovation came fast enough to be a fault, and not just wander."""
    tolerance = _tolerance(faults, index, evidence)
    if int(jump[CHANGE]) != Change.DRIFT:
        least = jump[LEAST] * max(min(interval, jump[EXPOSURE]) / _SILENT_TIME, 1.0)
        return bool(max(evidence[SUDDEN], _angle(evidence)) > max(tolerance, least))
    speed = evidence[SUDDEN] * shape(evidence)[0] / interval
    return bool(
        speed > max(jump[LEAST], tolerance / _RECKONED_DRIFT_TIME) or not measured_in_body(nav)
    )


@kernel
def _rate_of_imu(
    nav: Navigation, faults: Faults, index: int, jump: Array, size: float, interval: float
) -> float:
    rate, change = float(jump[RATE]), int(jump[CHANGE])
    suspect = nav.time - interval < nav.suspect_until
    if change == Change.LOST:  # taken at the start of a run of jumps, it would have spared them
        rate *= math.exp(min(_SPARED * strain_of(faults, index), 20.0))
    elif change < Change.GYROSCOPE_BIAS:  # what it can miss has no bound, but the larger the rarer
        rarity = (
            1.0
            if suspect
            else min(GREATEST_SIGMAS * max(float(jump[LEAST]), speed_stddev(nav)) / size, 1.0)
        )
        rate = rate * rarity
    return rate * _SUSPECT if suspect else rate


@kernel
def _rate_of_input(
    nav: Navigation, faults: Faults, index: int, jump: Array, recurrence: float
) -> float:
    rate, change = float(jump[RATE]), int(jump[CHANGE])
    young = math.exp(-faults.track_age[index] / CONVERGENCE_TIME)
    if change <= Change.SCATTER and is_doubted(faults, index):
        rate = _ROUGH if change == Change.SCATTER else rate * _CHANGING
    elif change in (Change.OFFSET, Change.ORIGIN, Change.VELOCITY):
        rate += recurrence
    if jump[LASTS] > 0 and not is_doubted(faults, index):
        rate *= 1 - young  # it takes an estimate that has proved itself to show a fault
    elif change == Change.POSE:
        rate += _FALSE_START * young
    blamed_at = faults.blamed_at[companion(nav.observed, index)]
    if int(jump[WHEN]) == When.ACCOMPANIED and blamed_at > 0:
        rate *= clip((nav.time - blamed_at) / _RECOVERY, _LEAST_STANDING, 1.0) ** 2
    return rate


@kernel
def probability(
    nav: Navigation,
    faults: Faults,
    index: int,
    jump: Array,
    size: float,
    seen: int,
    interval: float,
) -> float:
    """Return the chance of a jump, which has come `seen` times, since an input last spoke."""
    if jump[ROLE] == IMU:
        rate = _rate_of_imu(nav, faults, index, jump, size, interval)
    else:
        rate = _rate_of_input(nav, faults, index, jump, seen / (nav.time + _FIRST_SPAN))
    return min(rate * min(interval, float(jump[EXPOSURE])), CERTAIN)


@kernel
def limits(
    nav: Navigation, faults: Faults, index: int, jump: Array, surprised: bool, evidence: Array
) -> tuple[float, float]:
    """Return the least and the greatest size.

    An error that an input has warned of is no fault, if that input itself is the one `surprised`.
    """
    change, tolerance = int(jump[CHANGE]), _tolerance(faults, index, evidence) * surprised
    least, greatest = float(jump[LEAST]), float(jump[GREATEST])
    if change in (Change.OFFSET, Change.SCATTER):
        least = max(least, tolerance)
    elif change == Change.DRIFT:
        least = max(least, tolerance / _DRIFT_TIME)
    elif change == Change.VELOCITY:
        unchecked = nav.time - faults.agreed_at[index]
        greatest = min(greatest, _SHOCK + STANDARD_GRAVITY * unchecked)
    elif change == Change.LOST:  # the speed that it has run away to may be all error
        greatest += norm(take(nav.x, VELOCITY))
    elif change == Change.POSITION:
        greatest = max(greatest, tolerance / GREATEST_SIGMAS)
    return least, greatest
