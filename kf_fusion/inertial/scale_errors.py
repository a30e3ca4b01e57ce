"""The scale errors of the gyroscope and the accelerometer: six states, one for each axis."""

from __future__ import annotations

from kf_fusion.geometry import quaternion
from kf_fusion.geometry.earth import STANDARD_GRAVITY
from kf_fusion.geometry.vector import scale
from kf_fusion.inertial.navigation import Kind, Navigation, add_state, revise, without_prior
from kf_fusion.inertial.state import attitude
from kf_fusion.jit.kernels import kernel

_SCALE_STDDEV = 0.01  # of a consumer MEMS part, before any calibration
_CALIBRATED_STDDEV = 3e-4  # a gyroscope is taken to be this good until it shows otherwise...
_EVIDENT = 3.0  # ...by so many sigmas
_SCALE_WALK = 2e-5  # 1/√s; a tenth of a percent an hour, as it warms


@kernel
def add_scale_errors(nav: Navigation, grade: float) -> None:
    """Add the IMU's, of which it has this share of a consumer part's."""
    nav.scales, nav.usual_force = (
        nav.size,
        scale(quaternion.matrix(attitude(nav.x))[2], STANDARD_GRAVITY),
    )
    for i in range(6):
        stddev = _CALIBRATED_STDDEV if i < 3 else _SCALE_STDDEV
        add_state(nav, grade * stddev, 0.0 if i < 3 else grade * _SCALE_WALK, Kind.CALIBRATION)


@kernel
def review_scale_errors(nav: Navigation) -> None:
    """Widen the prior of a gyroscope's scale error, in hindsight, once there evidently is one."""
    for i in range(nav.scales, nav.scales + 3):
        value, information = without_prior(nav, i) if nav.walks[i] == 0 else (0.0, 0.0)
        if value**2 * information > _EVIDENT**2 and abs(value) > _SCALE_STDDEV / 3:
            variance = 1 / (information + 1 / _SCALE_STDDEV**2)
            revise(nav, i, value * information * variance, variance)
            nav.walks[i] = _SCALE_WALK**2
