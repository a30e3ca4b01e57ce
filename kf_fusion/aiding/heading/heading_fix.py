"""A measured heading in map, from any source."""

from __future__ import annotations

import math

from kf_fusion.aiding import shared
from kf_fusion.aiding.models import Bearing
from kf_fusion.aiding.noise.adaptation import Adaptation
from kf_fusion.aiding.observation import Errors, Observation, observe
from kf_fusion.aiding.shared import Aiding
from kf_fusion.estimators.model import residual
from kf_fusion.estimators.update import Reach
from kf_fusion.geometry.quaternion import Quat, rotate, unrotate
from kf_fusion.geometry.vector import FORWARD, ZERO
from kf_fusion.inertial.error_states import ErrorState, Kind
from kf_fusion.inertial.navigation import Navigation, measured_in_map
from kf_fusion.inertial.observed import Observable
from kf_fusion.inertial.operations import add_noise, add_states, one
from kf_fusion.inertial.restarts import align
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import YAW
from kf_fusion.jit.kernels import Record, kernel, record

_SLACK = 0.01  # rad
_GATE = 20.0  # on one component
_UNTRUSTED = 1e4  # on the variance: a prior that leaves all to the first update
_ERROR_TIME = 0.5  # s; headings closer together than this mostly share their error


# Iron and currents on the body turn a compass by an angle that depends on the heading.
DEVIATION = ErrorState(
    "the deviation of a compass or a heading", 0.03, 5e-4, kind=Kind.HEADING, size=3
)


@record
class HeadingFix(Record):
    noise: Adaptation
    last_time: float
    deviation: int
    acquired: bool


@kernel
def model_of(
    orientation: Quat, base_from_sensor: Quat, map_yaw: float, turn: int = 0, deviation: int = 0
) -> Bearing:
    """Return the bearing of the sensor's x axis, or of its y axis if x is steep."""
    axis = FORWARD if abs(rotate(orientation, FORWARD)[2]) < 0.7 else (0.0, 1.0, 0.0)
    x, y, _ = rotate(orientation, axis)
    return Bearing(
        rotate(base_from_sensor, axis),
        math.atan2(y, x) - map_yaw,
        turn,
        deviation,
        rotate(base_from_sensor, unrotate(orientation, FORWARD)),
    )


@kernel
def deviation_states(first: int, nav: Navigation, settings: Settings) -> int:
    """Return a deviation's states, added once motion in map can tell it from a gyroscope's."""
    if first == 0 and settings.adaptive and measured_in_map(nav):
        add_noise(nav, one(YAW), DEVIATION.stddev**2)
        return add_states(nav, DEVIATION)
    return first


@kernel
def fuse(
    fix: HeadingFix,
    aiding: Aiding,
    settings: Settings,
    model: Bearing,
    variance: float,
    samples: int,
) -> None:
    """Fuse a heading. The first replaces one from a compass or from motion."""
    nav = aiding.nav
    sharing = max(_ERROR_TIME / max(nav.time - fix.last_time, 1e-3) if fix.acquired else 1.0, 1.0)
    first = not (nav.observed.heading_known and (fix.acquired or nav.observed.true_heading))
    if first and not model.error:  # else it is from the north of a localiser's map
        align(nav, residual(model, nav.x)[0], min(_UNTRUSTED * variance, 1.0))
        shared.forget_course(aiding)
    what = Observable.LOCAL_HEADING if model.error else Observable.HEADING
    observation, errors = (
        Observation(what, _GATE, Reach.ALL, sharing, False),
        Errors((variance, 0.0, 0.0), ZERO, _SLACK**2),
    )
    observe(aiding, settings, fix.noise, observation, model, errors, samples)
    fix.acquired, fix.last_time = True, nav.time
