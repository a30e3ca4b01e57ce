"""The height of a vehicle on the ground, while nothing measures it.

Its grade is the IMU's pitch plus that of the wheels' frame, which only the ground itself can show.
Most ground is a level floor, and the rest slopes. So each stretch measures a grade of zero, as
sharply as it is likely to be a floor, and a climb counts as far as it is likely to be a slope.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from kf_fusion.aiding.priors.nonholonomic import PITCH
from kf_fusion.estimators.model import jacobian, residual
from kf_fusion.estimators.update import NO_GATE, Reach, linearise, update
from kf_fusion.geometry.quaternion import rotate, unrotate
from kf_fusion.geometry.vector import UP, Vec3, horizontal, norm, put, smoothing, take
from kf_fusion.inertial.navigation import Navigation, covariance_of, measured_in_body, owe_odom
from kf_fusion.inertial.observed import FRESH
from kf_fusion.inertial.operations import set_state
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import ATTITUDE, HEIGHT, VELOCITY, attitude
from kf_fusion.jit.dispatch import implements
from kf_fusion.jit.kernels import Array, Record, kernel, record

_FLOOR = 0.012  # the grade of a floor, over a stretch
_SLOPE = 0.06  # the grade of a road or a ramp...
_SLOPE_LENGTH = 30.0  # ...which holds for this many metres
_STRETCH = 0.5  # m, and as far again as it goes in...
_STRETCH_TIME = 1.0  # ...this many seconds
_NOTICEABLE = 0.025  # a grade that is as likely an error of pitch as a slope


@record
class Ground(Record):
    height: float  # the estimate's, after the last batch
    epoch: int
    following: bool
    doubt: float  # the variance of the grade, or zero until it has been measured
    # The climb of late, which leaks away with distance, and the part of it that has been counted.
    climb: float
    counted: float
    # Of this stretch.
    distance: float
    rise: float


class Grade(NamedTuple):
    """The direction in which the wheels roll is level."""

    chassis: int
    excess: float  # of the grade that has been driven, over the present one


@implements(residual, Grade)
def _grade_residual(model: Grade, x: Array) -> Vec3:
    return (
        -rotate(attitude(x), (1.0, 0.0, float(x[model.chassis + PITCH])))[2] - model.excess,
        0.0,
        0.0,
    )


@implements(jacobian, Grade)
def _grade_jacobian(model: Grade, x: Array, H: Array) -> None:
    east, north, _ = rotate(attitude(x), (1.0, 0.0, float(x[model.chassis + PITCH])))
    put(H[0], ATTITUDE, (north, -east, 0.0))
    H[0, model.chassis + PITCH] = rotate(attitude(x), UP)[2]


@kernel
def _measure_grade(
    ground: Ground, chassis: int, nav: Navigation, settings: Settings, ahead: float
) -> None:
    grade = (
        ground.rise / ground.distance * ahead
        if ground.distance
        else -residual(Grade(chassis, 0.0), nav.x)[0]
    )
    model = Grade(chassis, grade + residual(Grade(chassis, 0.0), nav.x)[0])
    H = linearise(model, nav)[1]
    doubt = float(covariance_of(nav, H)[0, 0])
    floor, slope = doubt + _FLOOR**2, doubt + _SLOPE**2
    odds = math.sqrt(slope / floor) * math.exp(grade**2 / 2 * (1 / slope - 1 / floor))
    sharp = odds / (1 + odds) / (_FLOOR**2)
    information = sharp + ground.distance / _SLOPE_LENGTH / _SLOPE**2
    update(model, nav, settings, (1 / information, 0.0, 0.0), NO_GATE, Reach.ALL_BUT_HEADING)
    ground.distance, ground.rise, ground.doubt = 0.0, 0.0, 1 / (1 / doubt + information)


@kernel
def follow(ground: Ground, chassis: int, nav: Navigation, settings: Settings, dt: float) -> None:
    """Revise the height that the last batch has added."""
    observed, speed = nav.observed, norm(horizontal(take(nav.x, VELOCITY)))
    blind = nav.time - max(observed.height_at, observed.climb_at) > FRESH
    following, ground.following = ground.following, chassis > 0 and blind and measured_in_body(nav)
    unbroken, ground.epoch = ground.epoch == nav.epoch, nav.epoch  # a reset is no climb
    if following and ground.following and unbroken:
        rise, length = (nav.x[HEIGHT] - ground.height, _STRETCH + _STRETCH_TIME * speed)
        leak = ground.climb * smoothing(speed * dt, length)
        ground.climb += rise - leak
        sloping = (ground.climb / (math.sqrt(_NOTICEABLE**2 + 2**2 * ground.doubt) * length)) ** 4
        chance = sloping / (1 + sloping)
        climbed, ground.counted = (
            chance * (leak + ground.climb) - ground.counted,
            chance * ground.climb,
        )
        ground.distance, ground.rise = ground.distance + speed * dt, ground.rise + rise
        if ground.doubt == 0 and nav.rested_at > 0 and nav.time > 1 and speed < 0.01:
            ground.distance = 0.0
            _measure_grade(ground, chassis, nav, settings, 1.0)
        elif ground.distance > length:
            _measure_grade(
                ground,
                chassis,
                nav,
                settings,
                math.copysign(1.0, unrotate(attitude(nav.x), take(nav.x, VELOCITY))[0]),
            )
        set_state(nav, HEIGHT, ground.height + climbed)
        owe_odom(nav, (0.0, 0.0, climbed - rise), 0.0)
    ground.height = float(nav.x[HEIGHT])
