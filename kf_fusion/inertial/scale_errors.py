"""The scale errors of the gyroscope and the accelerometer: six states, one for each axis.

These and each input's own scale error may start from what an earlier run had learnt.
"""

from __future__ import annotations

import numpy as np

from kf_fusion.geometry import quaternion
from kf_fusion.geometry.earth import STANDARD_GRAVITY
from kf_fusion.geometry.vector import scale
from kf_fusion.inertial.navigation import (
    Kind,
    Navigation,
    add_state,
    reset_state,
    revise,
    without_prior,
)
from kf_fusion.inertial.state import attitude
from kf_fusion.jit.dispatch import INPUTS
from kf_fusion.jit.kernels import Array, Integers, Record, array, kernel, record

SCALE_STDDEV = 0.01  # of a consumer MEMS part, before any calibration
_CALIBRATED_STDDEV = 3e-4  # a gyroscope is taken to be this good until it shows otherwise...
_EVIDENT = 3.0  # ...by so many sigmas
SCALE_WALK = 2e-5  # 1/√s; a tenth of a percent an hour, as it warms

# Where each error is in `Scales`. An input's is at `OF_INPUTS` plus its number.
OF_GYROSCOPE, OF_ACCELEROMETER, OF_INPUTS = 0, 3, 6


@record
class Scales(Record):
    states: Integers = array(OF_INPUTS + INPUTS, dtype=np.int64)  # zero until one is added
    # An earlier run's. The variance is zero where there is none.
    values: Array = array(OF_INPUTS + INPUTS)
    variances: Array = array(OF_INPUTS + INPUTS)


@kernel
def adopt(scales: Scales, which: int, nav: Navigation, state: int) -> None:
    """Say which state holds a scale error, and start it from an earlier run's if there is one."""
    scales.states[which] = state
    # A gyroscope that had shown no error is still taken to be calibrated.
    shown = which >= OF_ACCELEROMETER or abs(scales.values[which]) > _EVIDENT * _CALIBRATED_STDDEV
    if state and shown and scales.variances[which] > 0:
        nav.x[state] = scales.values[which]
        reset_state(nav, state, float(scales.variances[which]))
        if nav.walks[state] == 0:
            nav.walks[state] = SCALE_WALK**2


@kernel
def add_scale_errors(scales: Scales, nav: Navigation, grade: float) -> None:
    """Add the IMU's, of which it has this share of a consumer part's."""
    nav.scales, nav.usual_force = (
        nav.size,
        scale(quaternion.matrix(attitude(nav.x))[2], STANDARD_GRAVITY),
    )
    for i in range(6):
        stddev = _CALIBRATED_STDDEV if i < 3 else SCALE_STDDEV
        walk = 0.0 if i < 3 else grade * SCALE_WALK
        adopt(scales, i, nav, add_state(nav, grade * stddev, walk, Kind.CALIBRATION))


@kernel
def review_scale_errors(nav: Navigation) -> None:
    """Widen the prior of a gyroscope's scale error, in hindsight, once there evidently is one."""
    for i in range(nav.scales, nav.scales + 3):
        value, information = without_prior(nav, i) if nav.walks[i] == 0 else (0.0, 0.0)
        if value**2 * information > _EVIDENT**2 and abs(value) > SCALE_STDDEV / 3:
            variance = 1 / (information + 1 / SCALE_STDDEV**2)
            revise(nav, i, value * information * variance, variance)
            nav.walks[i] = SCALE_WALK**2
