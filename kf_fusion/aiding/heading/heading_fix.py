"""A measured heading in map, from any source."""

from __future__ import annotations

import math

from kf_fusion.aiding import shared
from kf_fusion.aiding.models import Bearing
from kf_fusion.aiding.noise import adaptation
from kf_fusion.aiding.noise.adaptation import Adaptation
from kf_fusion.aiding.observation import Errors, Observation, observe
from kf_fusion.aiding.shared import Aiding
from kf_fusion.estimators.model import residual
from kf_fusion.estimators.update import Reach
from kf_fusion.geometry.quaternion import Quat, rotate
from kf_fusion.geometry.vector import FORWARD, ZERO
from kf_fusion.inertial.observed import Observable
from kf_fusion.inertial.operations import add_noise, one
from kf_fusion.inertial.restarts import align
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import GYROSCOPE_BIAS, YAW
from kf_fusion.jit.kernels import Record, kernel, record

_SLACK = 0.01  # rad
_GATE = 20.0  # on one component
_UNTRUSTED = 1e4  # on the variance: a prior that leaves all to the first update
_DRIFT_TIME = 10.0  # s over which a lag behind the source is taken to have built up
_ERROR_TIME = 0.5  # s; headings closer together than this mostly share their error


@record
class HeadingFix(Record):
    noise: Adaptation
    last_time: float
    acquired: bool


@kernel
def model_of(orientation: Quat, base_from_sensor: Quat, map_yaw: float, turn: int = 0) -> Bearing:
    """Return the bearing of the sensor's x axis, or of its y axis if x is steep."""
    axis = FORWARD if abs(rotate(orientation, FORWARD)[2]) < 0.7 else (0.0, 1.0, 0.0)
    x, y, _ = rotate(orientation, axis)
    return Bearing(rotate(base_from_sensor, axis), math.atan2(y, x) - map_yaw, turn)


@kernel
def fuse(
    fix: HeadingFix, a: Aiding, c: Settings, model: Bearing, variance: float, samples: int
) -> None:
    """Fuse a heading. The first replaces one from a compass or from motion."""
    nav = a.nav
    sharing = max(_ERROR_TIME / max(nav.time - fix.last_time, 1e-3) if fix.acquired else 1.0, 1.0)
    first = not (nav.observed.heading_known and (fix.acquired or nav.observed.true_heading))
    if first and not model.error:  # else it is from the north of a localiser's map
        align(nav, residual(model, nav.x)[0], min(_UNTRUSTED * variance, 1.0))
        shared.forget_course(a)
    what = Observable.LOCAL_HEADING if model.error else Observable.HEADING
    observation, errors = (
        Observation(what, _GATE, Reach.ALL, sharing),
        Errors((variance, 0.0, 0.0), ZERO, _SLACK**2),
    )
    innovation = observe(a, c, fix.noise, observation, model, errors, samples)
    lag = adaptation.trend(fix.noise, innovation)
    add_noise(nav, one(YAW), lag)
    add_noise(nav, GYROSCOPE_BIAS, lag / _DRIFT_TIME**2)
    fix.acquired, fix.last_time = True, nav.time
