"""How a Kalman filter lives with GNSS before it has a heading, and takes one from motion."""

from __future__ import annotations

from kf_fusion.aiding import alignment
from kf_fusion.aiding.alignment import Aligner
from kf_fusion.aiding.compass import Compass
from kf_fusion.compiled import kernel
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.vector import dot, horizontal, take, variances
from kf_fusion.inertial.health import Event, report
from kf_fusion.inertial.navigation import Navigation, align, has_gnss, has_wheels, loosen
from kf_fusion.inertial.sample import Role
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import ATTITUDE, GYROSCOPE_BIAS, POSITION, TILT, VELOCITY, attitude

GOOD_ENOUGH = 0.2  # rad; a linearised filter converges from three times this
SURE = 0.12  # rad; so good an estimate may overrule the filter...
WRONG = 0.6  # ...if they differ by more than this
_MANOEUVRE_TIME = 2.0  # s for which an acceleration, or a velocity, keeps its direction
_SLIP_STDDEV = 0.1  # rad between course and heading, with the mounting's error
_MISLED_TILT_STDDEV = 0.05  # rad; what accelerating under a wrong heading has done to tilt
_MISLED_BIAS_STDDEV = 0.003  # rad/s


@kernel
def follow(aligner: Aligner, nav: Navigation, T: float) -> None:
    """Account for one step. Without a heading, what the body measures may point anywhere."""
    alignment.accumulate(aligner, nav.acceleration, T)
    tilt, bias = variances(nav.P, ATTITUDE), variances(nav.P, GYROSCOPE_BIAS)
    aligner.tilt_variance = max(tilt[0], tilt[1], _MISLED_TILT_STDDEV**2)
    up = quaternion.matrix(attitude(nav.x))[2]
    aligner.drift_variance = dot(bias, (1 - up[0] ** 2, 1 - up[1] ** 2, 1 - up[2] ** 2)) / 2
    if nav.heading_known or not nav.position_known and not has_gnss(nav):
        return
    block, change = VELOCITY, horizontal(nav.recent_acceleration)
    if has_wheels(nav):
        block, change = POSITION, horizontal(take(nav.x, VELOCITY))
    elif nav.drifting:
        return
    loosen(nav, slice(block.start, block.start + 2), 2 * dot(change, change) * _MANOEUVRE_TIME * T)


@kernel
def consider(aligner: Aligner, compass: Compass, nav: Navigation, c: Settings) -> None:
    """After a GNSS measurement, take the aligner's heading if the filter has none or a bad one."""
    if has_wheels(nav):
        alignment.measure_wheels(aligner, take(nav.x, VELOCITY))
    angle, variance = alignment.heading_error(aligner)
    if nav.heading_known:
        if variance > SURE**2 or abs(quaternion.wrap(angle)) < WRONG:
            return
        report(nav.health, Role.GNSS, Event.REALIGNED, abs(quaternion.wrap(angle)))
        compass.distrusted = compass.in_use
        loosen(nav, TILT, _MISLED_TILT_STDDEV**2)
        loosen(nav, VELOCITY, 1.0)
        loosen(nav, GYROSCOPE_BIAS, _MISLED_BIAS_STDDEV**2)
    elif variance > GOOD_ENOUGH**2:
        if not c.wheeled or has_wheels(nav):
            return
        angle, variance = alignment.course_error(aligner, quaternion.yaw(attitude(nav.x)))
        if variance > 1:
            return
    align(nav, angle, variance + _SLIP_STDDEV**2)
    aligner.running = False
