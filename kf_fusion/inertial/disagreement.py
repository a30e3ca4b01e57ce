"""Notice that the estimate stays far from an input's positions.

The innovations do not show it, since a state for the input's slow error can take it all up.
"""

from __future__ import annotations

import math

from kf_fusion.geometry.vector import Vec3
from kf_fusion.inertial.health import Event, Health, count
from kf_fusion.jit.kernels import kernel
from kf_fusion.kalman.matrix import copy_start

# The columns of a disagreement. Its distances are the greatest so far, of the input from us.
BEGAN, LASTED, HORIZONTAL, VERTICAL = range(4)

_BEGINS, _ENDS = 5.0, 3.0  # times the σ of the difference, by what both claim
_LEAST = 0.1  # m added to that σ, since a mounting is seldom known better
_LASTING = 10.0  # s; a receiver's multipath or a localiser's slip is over sooner
_LONGEST_STEP = 2.0  # s; a silence shows no more than this


@kernel
def watch(
    health: Health, index: int, time: float, distance: Vec3, claimed: Vec3, own: Vec3
) -> None:
    """Take a sample's distance from the estimate, before it is tested, and the variance of each."""
    row = health.disagreeing[index]
    limit = _ENDS if row[LASTED] > 0 else _BEGINS
    flat = math.hypot(distance[0] * (claimed[0] > 0), distance[1] * (claimed[1] > 0))
    up = distance[2] * (claimed[2] > 0)
    flat *= flat**2 > limit**2 * (max(claimed[0] + own[0], claimed[1] + own[1]) + _LEAST**2)
    up *= up**2 > limit**2 * (claimed[2] + own[2] + _LEAST**2)
    if flat == 0 and up == 0:
        row.fill(0.0)
        return
    if row[LASTED] == 0:
        row[BEGAN] = time
    row[LASTED] += min(time - health.tested_at[index], _LONGEST_STEP)
    row[HORIZONTAL] = max(row[HORIZONTAL], flat)
    if abs(up) > abs(row[VERTICAL]):
        row[VERTICAL] = up
    if row[LASTED] > _LASTING:
        count(health, index, Event.DISAGREES)
        copy_start(health.disagreed[index], row, len(row))
