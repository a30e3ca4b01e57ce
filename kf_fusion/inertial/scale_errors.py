"""The scale errors of the gyroscope and the accelerometer: six states, one for each axis.

These and each input's own scale error may start from what an earlier run had learnt.
"""

from __future__ import annotations

import numpy as np

from kf_fusion.geometry import quaternion
from kf_fusion.geometry.earth import STANDARD_GRAVITY
from kf_fusion.geometry.vector import scale
from kf_fusion.inertial.error_states import ErrorState, Kind
from kf_fusion.inertial.navigation import Navigation, without_prior
from kf_fusion.inertial.operations import add_states, reset_state, revise
from kf_fusion.inertial.state import attitude
from kf_fusion.jit.dispatch import INPUTS
from kf_fusion.jit.kernels import Array, Integers, Record, array, kernel, record

SCALE_STDDEV = 0.01  # of a consumer MEMS part, before any calibration
_CALIBRATED_STDDEV = 3e-4  # a gyroscope is taken to be this good until it shows otherwise...
_EVIDENT = 3.0  # ...by so many sigmas
SCALE_WALK = 2e-5  # 1/√s; a tenth of a percent an hour, as it warms
GYROSCOPE_SCALE = ErrorState(
    "the gyroscope's scale errors", _CALIBRATED_STDDEV, kind=Kind.CALIBRATION, size=3
)
ACCELEROMETER_SCALE = ErrorState(
    "the accelerometer's scale errors", SCALE_STDDEV, SCALE_WALK, kind=Kind.CALIBRATION, size=3
)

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
def recall(scales: Scales, which: int, nav: Navigation, value: float, variance: float) -> None:
    """Take up what an earlier run had learnt of a scale error."""
    scales.values[which], scales.variances[which] = value, variance
    adopt(scales, which, nav, int(scales.states[which]))


@kernel
def add_scale_errors(scales: Scales, nav: Navigation, grade: float) -> None:
    """Add the IMU's, of which it has this share of a consumer part's."""
    nav.usual_force = scale(quaternion.matrix(attitude(nav.x))[2], STANDARD_GRAVITY)
    nav.scales = add_states(nav, GYROSCOPE_SCALE, grade)
    add_states(nav, ACCELEROMETER_SCALE, grade)
    for i in range(6):
        adopt(scales, i, nav, nav.scales + i)


@kernel
def review_scale_errors(nav: Navigation) -> None:
    """Widen the prior of a gyroscope's scale error, in hindsight, once there evidently is one."""
    for i in range(nav.scales, nav.scales + 3):
        value, information = without_prior(nav, i) if nav.walks[i] == 0 else (0.0, 0.0)
        if value**2 * information > _EVIDENT**2 and abs(value) > SCALE_STDDEV / 3:
            variance = 1 / (information + 1 / SCALE_STDDEV**2)
            revise(nav, i, value * information * variance, variance)
            nav.walks[i] = SCALE_WALK**2
