"""What stands in for the part of an IMU that is absent, and how tilt is held without a force."""

from __future__ import annotations

from kf_fusion.aiding.models import Upward
from kf_fusion.estimators.update import NO_GATE, Reach, update
from kf_fusion.geometry.quaternion import unrotate
from kf_fusion.geometry.vector import UP, Vec3, add, add_scaled, cross, sub, take
from kf_fusion.inertial.navigation import Navigation, earth_rate
from kf_fusion.inertial.observed import FRESH
from kf_fusion.inertial.operations import transform
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import (
    ACCELEROMETER_BIAS,
    GRAVITY,
    GYROSCOPE_BIAS,
    VELOCITY,
    YAW,
    attitude,
)
from kf_fusion.jit.kernels import kernel
from kf_fusion.kalman.matrix import identity_rows

# Densities of the tilt's error in rad·√s: where wheels say that the body is on the ground or the
# driver gives a tilt, and where nothing does.
_GROUNDED, _FREE = 0.02, 0.3


@kernel
def has_turn_rate(nav: Navigation) -> bool:
    """Tell whether something other than a gyroscope measures the yaw rate."""
    return nav.observed.turn_rate_at > 0 and nav.time - nav.observed.turn_rate_at < FRESH / 2


@kernel
def rate_stand_in(nav: Navigation) -> Vec3:
    """Return what a gyroscope would read, as far as anything else tells."""
    turn = nav.observed.turn_rate if has_turn_rate(nav) else 0.0
    resting = add(take(nav.x, GYROSCOPE_BIAS), unrotate(attitude(nav.x), earth_rate(nav)))
    return add_scaled(resting, UP, turn)


@kernel
def force_stand_in(nav: Navigation, rate: Vec3) -> Vec3:
    """Return what an accelerometer would read if the velocity were steady in the body's frame."""
    q = attitude(nav.x)
    turning = cross(sub(rate, take(nav.x, GYROSCOPE_BIAS)), unrotate(q, take(nav.x, VELOCITY)))
    return add(sub(take(nav.x, ACCELEROMETER_BIAS), unrotate(q, take(nav.x, GRAVITY))), turning)


@kernel
def hold_tilt(nav: Navigation, settings: Settings, up: Vec3, dt: float) -> None:
    """Keep the vertical near this direction in base axes."""
    density = _GROUNDED if nav.has_rate or has_turn_rate(nav) else _FREE
    variance = density**2 / max(dt, 0.01)
    update(Upward(up), nav, settings, (variance, variance, 0.0), NO_GATE, Reach.ALL_BUT_HEADING)


@kernel
def couple_turn(nav: Navigation, T: float) -> None:
    """Let the errors of the yaw rate that has stood in for a step reach the yaw."""
    first = nav.observed.turn_state
    if first and has_turn_rate(nav):
        G = identity_rows(nav.size, 1, YAW)
        G[0, first], G[0, first + 1] = (
            nav.observed.turn_slopes[0] * T,
            nav.observed.turn_slopes[1] * T,
        )
        transform(nav, YAW, G)
