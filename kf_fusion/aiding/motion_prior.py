"""The prior that stands in when nothing measures velocity: the body stays nearby.

The filter goes on integrating velocity and position, and is told, weakly, that both stay near
zero. Tilt error makes them grow and real motion does not, so this holds tilt under accelerations
that defeat "the accelerometer reads gravity". The harder the motion, the weaker the prior.

That position is a device, not an estimate. What is published meanwhile is `PositionHold`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from kf_fusion.aiding.models import Position, ZeroRate
from kf_fusion.dispatch import implements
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
    put,
    scale,
    skew,
    smoothing,
    squares,
    sub,
    take,
    thrice,
    unit,
    variances,
)
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import Event, count
from kf_fusion.inertial.navigation import (
    GYROSCOPE_BIAS_STDDEV,
    TILT_STDDEV,
    Navigation,
    add_markov_state,
    covariance,
    loosen,
    relevel,
    reset_block,
    reset_state,
    speed_stddev,
)
from kf_fusion.inertial.observed import FRESH
from kf_fusion.inertial.position_hold import PositionHold, hold
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    GYROSCOPE_BIAS,
    HEIGHT,
    HORIZONTAL_POSITION,
    POSITION,
    TILT,
    VELOCITY,
    attitude,
)
from kf_fusion.kernels import Array, Record, kernel, record

# The prior's noise densities, in m/s·√s and m·√s, for a still body and per m/s of activity.
_VELOCITY_FLOOR = 0.05
_VELOCITY_GAIN = 1.5
_POSITION_FLOOR = 0.3
_POSITION_GAIN = 2.0
_ROAM_GAIN = 0.2  # the random walk of the place it stays near, likewise
_ROAM_FLOOR = 0.05  # m/√s
_STRIDE_GAIN = 2.0
_STRIDE_TIME = 20.0
_FIRST_STRIDE = 0.3
_FOLLOW = 1.0
_JUDGE_TIME = 15.0
_KINSHIP = 1.0
_FIRST_FLOOR = 0.25  # m/s·√s, until activity has been measured
_SWING_TIME = 1.0  # s; velocity changes slower than this could be tilt error, and do not count
_ACTIVITY_TIME = 3.0  # s for which activity is remembered
_ATTACK_TIME = 0.5  # s in which it is noticed
# A vehicle that has only lost its aiding coasts until its own velocity is no better than a guess.
_COAST_TIME = 20.0  # s, at least
_LOST_SPEED_STDDEV = 5.0  # m/s
_FIRST_HEIGHT_STDDEV = 0.01  # m; relative heights start from what has been published
_ANY_SPEED = 30.0  # m/s
_MISLED_TILT_STDDEV = 0.03  # rad; what the prior does to a vehicle that was gathering speed
_MISLED_BIAS_STDDEV = 0.003  # rad/s, at most
# Mean specific force that leans further than this is a tilt beyond what linearising can mend.
_LEAN = 0.9  # rad
_FIRST_LEAN = 0.35  # rad, while the tilt is still that of the first sample
_LEAN_TIME = 2.0  # s


@record
class MotionPrior(Record):
    anchor: Vec3
    slow_acceleration: Vec3
    swing: Vec3  # velocity, high-passed
    activity: float  # its mean square
    mean_force: Vec3  # in map
    used_at: float
    released_at: float
    stride: int  # the first of three states: the velocity that the body keeps in its own axes
    judged_bias: bool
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
    prior: MotionPrior, held: PositionHold, nav: Navigation, c: Settings, force: Vec3, T: float
) -> None:
    """Account for one step, whose mean specific force in map is given."""
    gain = smoothing(T, min(nav.time - T, _SWING_TIME))
    prior.slow_acceleration = blend(prior.slow_acceleration, nav.acceleration, gain)
    quick = add_scaled(nav.acceleration, prior.slow_acceleration, -1.0)
    prior.swing = add_scaled(scale(prior.swing, 1 - smoothing(T, _SWING_TIME)), quick, T)
    power = dot(prior.swing, prior.swing)
    time = _ATTACK_TIME if power > prior.activity else _ACTIVITY_TIME
    prior.activity += smoothing(T, time) * (power - prior.activity)
    prior.mean_force = blend(prior.mean_force, force, smoothing(T, min(nav.time - T, _LEAN_TIME)))

    unaided_for = nav.time - max(
        nav.observed.map_motion_at, nav.observed.body_motion_at, prior.released_at
    )
    if (
        not nav.observed.unaided
        and unaided_for > _COAST_TIME
        and speed_stddev(nav) > _LOST_SPEED_STDDEV
    ):
        base = add(take(nav.x, POSITION), rotate(attitude(nav.x), c.imu_to_base))
        hold(held, base, take(nav.x, VELOCITY), max(variances(covariance(nav), POSITION)))
        nav.observed.unaided = True
        _anchor(prior, nav, _LOST_SPEED_STDDEV)

    if nav.observed.unaided and prior.has_height:  # what is published is then the filter's own
        x, y, _ = held.position
        height = float(nav.x[HEIGHT]) + rotate(attitude(nav.x), c.imu_to_base)[2]
        prior.has_height = nav.time - nav.observed.height_at < FRESH
        held.position, prior.anchor = (
            (x, y, height),
            (prior.anchor[0], prior.anchor[1], float(nav.x[HEIGHT])),
        )
        held.velocity = (held.velocity[0], held.velocity[1], take(nav.x, VELOCITY)[2])

    lean = _FIRST_LEAN if nav.time < _LEAN_TIME / 2 else _LEAN
    if nav.observed.unaided and prior.mean_force[2] < norm(prior.mean_force) * math.cos(lean):
        if nav.time > _LEAN_TIME:
            count(nav.health, sample.IMU, Event.RELEVELLED)
        relevel(nav, prior.mean_force, TILT_STDDEV**2)
        prior.mean_force = (0.0, 0.0, norm(prior.mean_force))
        _anchor(prior, nav, 1.0)


@kernel
def _anchor(prior: MotionPrior, nav: Navigation, speed: float) -> None:
    prior.anchor = take(nav.x, POSITION)
    put(nav.x, VELOCITY, ZERO)
    reset_block(nav, POSITION, 1.0)
    reset_block(nav, VELOCITY, speed**2)


@kernel
def release(
    prior: MotionPrior, held: PositionHold, nav: Navigation, c: Settings, at_rest: bool
) -> None:
    """Hand over to a real source of position or velocity, from what has been published."""
    put(nav.x, POSITION, sub(held.position, rotate(attitude(nav.x), c.imu_to_base)))
    put(nav.x, VELOCITY, held.velocity)
    reset_block(nav, POSITION, held.stddev**2 + 1e-4)
    reset_block(nav, VELOCITY, _ANY_SPEED**2)
    if not at_rest:
        loosen(nav, TILT, _MISLED_TILT_STDDEV**2)
        bent = norm(sub(take(nav.x, GYROSCOPE_BIAS), nav.rest_bias))
        loosen(nav, GYROSCOPE_BIAS, min(bent, _MISLED_BIAS_STDDEV) ** 2)
        loosen(
            nav,
            ACCELEROMETER_BIAS,
            dot(take(nav.x, ACCELEROMETER_BIAS), take(nav.x, ACCELEROMETER_BIAS)),
        )
    nav.observed.unaided, prior.has_height, prior.released_at = False, False, nav.time


@kernel
def release_height(prior: MotionPrior, held: PositionHold, nav: Navigation, c: Settings) -> None:
    """Hand over the vertical alone."""
    nav.x[HEIGHT] = held.position[2] - rotate(attitude(nav.x), c.imu_to_base)[2]
    reset_state(nav, HEIGHT, _FIRST_HEIGHT_STDDEV**2)
    prior.has_height = True


@kernel
def _judge_bias(prior: MotionPrior, nav: Navigation, c: Settings) -> None:
    """A gyroscope whose level biases have proved small is calibrated about the vertical too."""
    up, bias = unit(nav.mean_up), take(nav.x, GYROSCOPE_BIAS)
    doubts = variances(covariance(nav), GYROSCOPE_BIAS)
    level = dot(doubts, sub(thrice(1.0), squares(up))) / 2
    if prior.judged_bias or nav.rested_at or nav.time < _JUDGE_TIME or not c.adaptive:
        return
    prior.judged_bias = True
    seen = (dot(bias, bias) - dot(bias, up) ** 2) / 2 + level
    variance = _KINSHIP**2 * seen
    if variance < GYROSCOPE_BIAS_STDDEV**2:
        update(
            ZeroRate(ZERO, ZERO),
            nav,
            c,
            thrice(1 / (1 / variance - 0.9 / GYROSCOPE_BIAS_STDDEV**2)),
            NO_GATE,
        )


@kernel
def apply_updates(prior: MotionPrior, nav: Navigation, c: Settings) -> None:
    dt, prior.used_at = clip(nav.time - prior.used_at, 0.01, 1.0), nav.time
    if not nav.observed.unaided:
        return
    floor = _VELOCITY_FLOOR**2 + _FIRST_FLOOR**2 * math.exp(-nav.time / _SWING_TIME)
    axes = (1.0, 1.0, 0.0 if prior.has_height else 1.0)
    variance = scale(axes, (floor + _VELOCITY_GAIN**2 * prior.activity) / dt)
    if prior.stride == 0 and nav.time > _LEAN_TIME and _STRIDE_GAIN > 0:
        prior.stride = add_markov_state(nav, _FIRST_STRIDE, _STRIDE_TIME)
        add_markov_state(nav, _FIRST_STRIDE, _STRIDE_TIME)
        add_markov_state(nav, _FIRST_STRIDE, _STRIDE_TIME)
    if prior.stride:
        put(
            nav.walks,
            slice(prior.stride, prior.stride + 3),
            thrice(2 * _STRIDE_GAIN**2 * prior.activity / _STRIDE_TIME),
        )
        kept = rotate(attitude(nav.x), take(nav.x, slice(prior.stride, prior.stride + 3)))
        prior.anchor = add_scaled(prior.anchor, kept, dt * _FOLLOW)
    _judge_bias(prior, nav, c)
    update(Strolling(prior.stride), nav, c, variance, NO_GATE, Reach.ALL_BUT_HEADING)
    variance = scale(axes, (_POSITION_FLOOR**2 + _POSITION_GAIN**2 * prior.activity) / dt)
    update(Position(prior.anchor, ZERO), nav, c, variance, NO_GATE, Reach.ALL_BUT_HEADING)
    # The place to which the body stays near can move.
    loosen(
        nav,
        HORIZONTAL_POSITION if prior.has_height else POSITION,
        (_ROAM_GAIN**2 * prior.activity + _ROAM_FLOOR**2) * dt,
    )
