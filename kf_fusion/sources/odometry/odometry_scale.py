"""The relative error of an odometry's distances, which fixes show, and an accelerometer roughly."""

from __future__ import annotations

from kf_fusion.geometry.quaternion import rotate, unrotate
from kf_fusion.geometry.vector import ZERO, Vec3, add, limited, norm, scale, sub, take
from kf_fusion.inertial.error_states import ErrorState
from kf_fusion.inertial.navigation import Navigation, measured_in_map, variance_of
from kf_fusion.inertial.operations import add_states, inflate
from kf_fusion.inertial.state import VELOCITY, attitude
from kf_fusion.jit.kernels import Record, kernel, record

KNOWN = 0.1  # relative standard deviation, within which the scale's effect is linear
# A stereo baseline's calibration, and some 2% an hour as the rig warms and the scene changes. A
# single camera's unit is about the depth of its first scene.
METRIC_SCALE = ErrorState("an odometry's scale error", 0.007, 4e-4)
UNKNOWN_SCALE = ErrorState("a single camera's scale error", 10.0, 4e-4)
_SLACK = 0.2  # m/s; an estimate's velocity wavers by less
_LEAST_SPEED = 0.2  # m/s; a slower step is mostly jitter


@record
class Scale(Record):
    state: int
    metric: bool
    velocity: Vec3  # in base axes: the estimate's, followed with some slack


@kernel
def add_to(size: Scale, nav: Navigation, metric: bool) -> None:
    size.metric = metric
    size.state = add_states(nav, METRIC_SCALE if metric else UNKNOWN_SCALE)


@kernel
def factor(size: Scale, nav: Navigation) -> float:
    return 1 + float(nav.x[size.state])


@kernel
def is_known(size: Scale, nav: Navigation) -> bool:
    return bool(variance_of(nav, size.state) < (KNOWN * factor(size, nav)) ** 2)


@kernel
def slope(size: Scale, nav: Navigation, step: Vec3, dt: float, shared: bool) -> Vec3:
    """Return the derivative by the scale of a reported step, or zero if nothing can show it.

    `shared` says that another source measures relative motion. That one's scale then adapts to
    this, or the two would wander together.
    """
    velocity = unrotate(attitude(nav.x), take(nav.x, VELOCITY))
    size.velocity = add(velocity, limited(sub(size.velocity, velocity), _SLACK))
    if not (measured_in_map(nav) or (nav.has_force and not (shared and size.metric))):
        return ZERO
    if not is_known(size, nav):
        return step if norm(velocity) > _LEAST_SPEED else ZERO
    # Noise in the step would pass for the changes of speed that show the scale.
    return scale(rotate(attitude(nav.x), size.velocity), dt / factor(size, nav))


@kernel
def doubt(size: Scale, nav: Navigation) -> None:
    """Let a single camera's scale be found again, since a new map has a new one."""
    if not size.metric:
        inflate(nav, slice(size.state, size.state + 1), max(factor(size, nav) ** 2, 1.0))
