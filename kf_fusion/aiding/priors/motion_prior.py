"""The prior that stands in when nothing measures velocity: the body is going nowhere fast.

The filter goes on integrating velocity, and is told, weakly, that it stays near a slow stride in
the body's own axes. Tilt error makes velocity grow and real motion does not, so this holds tilt
under accelerations that defeat "the accelerometer reads gravity". The harder the motion, the weaker
the prior.

The position that results is no estimate. What is published meanwhile is `PositionHold`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from kf_fusion.estimators.model import jacobian, residual
from kf_fusion.estimators.update import NO_GATE, Reach, update
from kf_fusion.geometry.quaternion import matrix, rotate
from kf_fusion.geometry.vector import (
    IDENTITY,
    XYZ,
    ZERO,
    Vec3,
    add,
    add_block,
    add_scaled,
    blend,
    clip,
    dot,
    norm,
    scale,
    skew,
    smoothing,
    sub,
    take,
)
from kf_fusion.inertial import sample
from kf_fusion.inertial.error_states import ErrorState
from kf_fusion.inertial.health import Event, count
from kf_fusion.inertial.navigation import TILT_STDDEV, Navigation, speed_stddev, variances_of
from kf_fusion.inertial.observed import FRESH, set_aiding
from kf_fusion.inertial.operations import (
    add_noise,
    add_states,
    reset_block,
    reset_state,
    set_block,
    set_state,
    set_walk,
)
from kf_fusion.inertial.position_hold import PositionHold, hold
from kf_fusion.inertial.restarts import relevel
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    HEIGHT,
    POSITION,
    TILT,
    VELOCITY,
    attitude,
)
from kf_fusion.jit.dispatch import implements
from kf_fusion.jit.kernels import Array, Record, kernel, record

_VELOCITY_FLOOR = 0.05  # m/s·√s; the prior's noise density for a still body...
_VELOCITY_GAIN = 1.1  # ...and per m/s of activity
_STRIDE_GAIN = 0.7  # a body that bobs by so many m/s is travelling about as fast
_STRIDE_TIME = 40.0  # s for which it keeps its pace
STRIDE = ErrorState(
    "the velocity that an unaided body keeps in its own axes",
    0.3,
    time_constant=_STRIDE_TIME,
    size=3,
)
_SWING_TIME = 1.0  # s; velocity changes slower than this could be tilt error, and do not count
_ACTIVITY_TIME = 2.0  # s for which activity is remembered
# A vehicle that has only lost its aiding coasts until its own velocity is no better than a guess.
_COAST_TIME = 20.0  # s, at least
_LOST_SPEED_STDDEV = 5.0  # m/s
_FIRST_HEIGHT_STDDEV = 0.01  # m; relative heights start from what has been published
_ANY_SPEED = 30.0  # m/s
_MISLED_TILT_STDDEV = 0.03  # rad; what the prior does to a vehicle that was gathering speed
# Mean specific force that leans further than this is a tilt beyond what linearising can mend.
_LEAN = 0.9  # rad
_FIRST_LEAN = 0.35  # rad, while the tilt is still that of the first sample
_LEAN_TIME = 2.0  # s


@record
class MotionPrior(Record):
    slow_acceleration: Vec3
    swing: Vec3  # velocity, high-passed
    activity: float  # its mean square
    mean_force: Vec3  # in map
    used_at: float
    released_at: float
    stride: int  # the first of three states: the velocity that the body keeps in its own axes
    has_height: bool  # something measures height, so the prior is horizontal only


class Strolling(NamedTuple):
    """The body's velocity is one that it keeps in its own axes, as a walker does round a bend."""

    stride: int


@implements(residual, Strolling)
def _residual(model: Strolling, x: Array) -> Vec3:
    kept = take(x, slice(model.stride, model.stride + 3)) if model.stride else ZERO
    return sub(rotate(attitude(x), kept), take(x, VELOCITY))


@implements(jacobian, Strolling)
def _jacobian(model: Strolling, x: Array, H: Array) -> None:
    add_block(H, XYZ, VELOCITY, IDENTITY, 1.0)
    if model.stride:
        stride = slice(model.stride, model.stride + 3)
        add_block(H, XYZ, stride, matrix(attitude(x)), -1.0)
        add_block(H, XYZ, ATTITUDE, skew(rotate(attitude(x), take(x, stride))), 1.0)


@kernel
def follow(
    prior: MotionPrior,
    held: PositionHold,
    nav: Navigation,
    settings: Settings,
    force: Vec3,
    T: float,
) -> None:
    """Account for one step, whose mean specific force in map is given."""
    gain = smoothing(T, min(nav.time - T, _SWING_TIME))
    prior.slow_acceleration = blend(prior.slow_acceleration, nav.acceleration, gain)
    quick = add_scaled(nav.acceleration, prior.slow_acceleration, -1.0)
    prior.swing = add_scaled(scale(prior.swing, 1 - smoothing(T, _SWING_TIME)), quick, T)
    power = dot(prior.swing, prior.swing)
    prior.activity += smoothing(T, min(nav.time, _ACTIVITY_TIME)) * (power - prior.activity)
    prior.mean_force = blend(prior.mean_force, force, smoothing(T, min(nav.time - T, _LEAN_TIME)))

    unaided_for = nav.time - max(
        nav.observed.map_motion_at, nav.observed.body_motion_at, prior.released_at
    )
    if (
        not nav.observed.unaided
        and unaided_for > _COAST_TIME
        and speed_stddev(nav) > max(_LOST_SPEED_STDDEV, norm(take(nav.x, VELOCITY)) / 2)
    ):
        base = add(take(nav.x, POSITION), rotate(attitude(nav.x), settings.imu_to_base))
        hold(held, base, take(nav.x, VELOCITY), max(variances_of(nav, POSITION)))
        set_aiding(nav.observed, True)
        _halt(nav, _LOST_SPEED_STDDEV)

    if nav.observed.unaided and prior.has_height:  # what is published is then the filter's own
        x, y, _ = held.position
        height = float(nav.x[HEIGHT]) + rotate(attitude(nav.x), settings.imu_to_base)[2]
        prior.has_height = nav.time - nav.observed.height_at < FRESH
        held.position = (x, y, height)
        held.velocity = (held.velocity[0], held.velocity[1], take(nav.x, VELOCITY)[2])

    lean = _FIRST_LEAN if nav.time < _LEAN_TIME / 2 else _LEAN
    if nav.observed.unaided and prior.mean_force[2] < norm(prior.mean_force) * math.cos(lean):
        if nav.time > _LEAN_TIME:
            count(nav.health, sample.IMU, Event.RELEVELLED)
        relevel(nav, prior.mean_force, TILT_STDDEV**2)
        prior.mean_force = (0.0, 0.0, norm(prior.mean_force))
        _halt(nav, 1.0)


@kernel
def _halt(nav: Navigation, speed: float) -> None:
    set_block(nav, VELOCITY, ZERO)
    reset_block(nav, POSITION, 1.0)
    reset_block(nav, VELOCITY, speed**2)


@kernel
def release(
    prior: MotionPrior, held: PositionHold, nav: Navigation, settings: Settings, at_rest: bool
) -> None:
    """Hand over to a real source of position or velocity, from what has been published."""
    set_block(nav, POSITION, sub(held.position, rotate(attitude(nav.x), settings.imu_to_base)))
    set_block(nav, VELOCITY, held.velocity)
    reset_block(nav, POSITION, held.stddev**2 + 1e-6)
    reset_block(nav, VELOCITY, _ANY_SPEED**2)
    if not at_rest:
        add_noise(nav, TILT, _MISLED_TILT_STDDEV**2)
        add_noise(
            nav,
            ACCELEROMETER_BIAS,
            dot(take(nav.x, ACCELEROMETER_BIAS), take(nav.x, ACCELEROMETER_BIAS)),
        )
    set_aiding(nav.observed, False)
    prior.has_height, prior.released_at = False, nav.time


@kernel
def release_height(
    prior: MotionPrior, held: PositionHold, nav: Navigation, settings: Settings
) -> None:
    """Hand over the vertical alone."""
    set_state(nav, HEIGHT, held.position[2] - rotate(attitude(nav.x), settings.imu_to_base)[2])
    reset_state(nav, HEIGHT, _FIRST_HEIGHT_STDDEV**2)
    prior.has_height = True


@kernel
def apply_updates(prior: MotionPrior, nav: Navigation, settings: Settings) -> None:
    dt, prior.used_at = clip(nav.time - prior.used_at, 0.01, 1.0), nav.time
    if not nav.observed.unaided:
        return
    axes = (1.0, 1.0, 0.0 if prior.has_height else 1.0)
    variance = scale(axes, (_VELOCITY_FLOOR**2 + _VELOCITY_GAIN**2 * prior.activity) / dt)
    if prior.stride == 0 and nav.time > _LEAN_TIME:
        prior.stride = add_states(nav, STRIDE)
    if prior.stride:
        walk = 2 * _STRIDE_GAIN**2 * prior.activity / _STRIDE_TIME
        set_walk(nav, slice(prior.stride, prior.stride + 3), walk)
    update(Strolling(prior.stride), nav, settings, variance, NO_GATE, Reach.ALL_BUT_HEADING)
