"""A measured heading in map, from any source."""

from __future__ import annotations

import math

from kf_fusion.aiding import adaptation, shared
from kf_fusion.aiding.adaptation import Adaptation
from kf_fusion.aiding.models import Bearing
from kf_fusion.aiding.shared import Aiding
from kf_fusion.estimators.measurement import measure
from kf_fusion.estimators.model import residual
from kf_fusion.estimators.update import Innovation
from kf_fusion.geometry.quaternion import Quat, rotate
from kf_fusion.geometry.vector import FORWARD
from kf_fusion.inertial.faults import Quantity
from kf_fusion.inertial.navigation import loosen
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
def fuse(fix: HeadingFix, a: Aiding, c: Settings, model: Bearing, variance: float) -> Innovation:
    """Fuse a heading. The first replaces one from a compass or from motion."""
    nav = a.nav
    if c.adaptive:
        shared_error = _ERROR_TIME / max(nav.time - fix.last_time, 1e-3) if fix.acquired else 1.0
        variance *= max(shared_error, 1.0, adaptation.factor(fix.noise))
    first = not (nav.observed.heading_known and (fix.acquired or nav.observed.true_heading))
    if first and not model.error:  # else it is from the north of a localiser's map
        align(nav, residual(model, nav.x)[0], min(_UNTRUSTED * variance, 1.0))
        shared.forget_course(a)
    fix.acquired, nav.observed.true_heading = True, nav.observed.true_heading or not model.error
    innovation = measure(model, nav, c, (variance, 0.0, 0.0), Quantity.BEARING, _SLACK**2, _GATE)
    if c.adaptive:
        adaptation.learn(fix.noise, nav, innovation, 0.0)
        lag = adaptation.trend(fix.noise, innovation)
        nav.pending_noise[YAW] += lag
        loosen(nav, GYROSCOPE_BIAS, lag / _DRIFT_TIME**2)
    fix.last_time = nav.time
    return innovation
