"""The first fixes after an outage pass a wide gate, so what they teach is kept apart for a while.

If the source is then locked out, they were outliers, and it is taken back.
"""

from __future__ import annotations

import numpy as np

from kf_fusion.inertial.navigation import Navigation, covariance, reset_state
from kf_fusion.inertial.state import ATTITUDE, GYROSCOPE_BIAS, QUATERNION_W, VELOCITY, minus, plus
from kf_fusion.jit.kernels import Array, Record, array, kernel, record
from kf_fusion.kalman.matrix import copy_start

_OUTAGE = 5.0  # s
_TERM = 15.0  # s; a run of outliers and the lock-out after it are over by then
_TAUGHT = slice(VELOCITY.start, GYROSCOPE_BIAS.stop)


@record
class Probation(Record):
    until: float
    accepted_at: float
    before: Array = array(GYROSCOPE_BIAS.stop + 1)  # the state, with the quaternion's w last
    taught: Array = array(GYROSCOPE_BIAS.stop)
    variances: Array = array(GYROSCOPE_BIAS.stop)  # as the outage left them


@kernel
def begin_update(probation: Probation, nav: Navigation) -> None:
    if (
        probation.accepted_at > 0
        and nav.time - probation.accepted_at > _OUTAGE
        and nav.time > probation.until
    ):
        probation.until = nav.time + _TERM
        probation.taught.fill(0.0)
        P = covariance(nav)
        for i in range(_TAUGHT.start, _TAUGHT.stop):
            probation.variances[i] = P[i, i]
    if nav.time < probation.until:
        copy_start(probation.before, nav.x, GYROSCOPE_BIAS.stop)
        probation.before[QUATERNION_W] = nav.x[QUATERNION_W]


@kernel
def end_update(probation: Probation, nav: Navigation) -> None:
    """Call this after an update that has been accepted."""
    probation.accepted_at = nav.time
    if nav.time < probation.until:
        change = np.zeros(GYROSCOPE_BIAS.stop)
        minus(nav.x, probation.before, change)
        for i in range(ATTITUDE.start, _TAUGHT.stop):
            probation.taught[i] += change[i]


@kernel
def undo(probation: Probation, nav: Navigation) -> None:
    if nav.time < probation.until:
        probation.until, probation.accepted_at = 0.0, nav.time
        plus(nav.x, probation.taught * -1.0, nav.x)
        for i in range(_TAUGHT.start, _TAUGHT.stop):
            reset_state(nav, i, max(probation.variances[i], covariance(nav)[i, i]))
