"""The scale errors of the gyroscope and the accelerometer: six states, one for each axis.

These and each input's own scale error may start from what an earlier run had learnt.
"""

from __future__ import annotations

import numpy as np

from kf_fusion.geometry import quaternion
from kf_fusion.geometry.earth import STANDARD_GRAVITY
from kf_fusion.geometry.vector import scale
from kf_fusion.inertial import dormant
from kf_fusion.inertial.error_states import ErrorState, Kind
from kf_fusion.inertial.navigation import Navigation
from kf_fusion.inertial.operations import add_states, reset_state
from kf_fusion.inertial.state import attitude
from kf_fusion.jit.dispatch import INPUTS
from kf_fusion.jit.kernels import Array, Integers, Record, array, kernel, record

SCALE_STDDEV = 0.01  # of a consumer MEMS part, before any calibration
SCALE_WALK = 2e-5  # 1/√s; a tenth of a percent an hour, as it warms
GYROSCOPE_SCALE = ErrorState(
    "the gyroscope's scale errors",
    SCALE_STDDEV,
    SCALE_WALK,
    kind=Kind.CALIBRATION,
    size=3,
    mimicked=0.003,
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
    shown = which >= OF_ACCELEROMETER or abs(scales.values[which]) > GYROSCOPE_SCALE.mimicked
    if state and shown and scales.variances[which] > 0:
        nav.x[state] = scales.values[which]
        reset_state(nav, state, float(scales.variances[which]))
        if nav.walks[state] == 0:
            nav.walks[state], nav.unlearnt[state] = SCALE_WALK**2, 0.0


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
def review_scale_errors(nav: Navigation, grade: float) -> None:
    for i in range(nav.scales, nav.scales + 3):
        if dormant.is_dormant(nav, i):
            dormant.review(nav, i, GYROSCOPE_SCALE, grade, -1.0)
