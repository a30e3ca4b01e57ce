"""The course of a slow wheeled vehicle, from many fixes along the turns that its gyroscope saw.

As complex numbers its velocity is w e^{i yaw}, where w is its speed, turned by the error of yaw.
The speed changes only as much as the accelerometer allows, so w can be averaged for long.
"""

from __future__ import annotations

import math

import numpy as np

from kf_fusion.aiding.heading.alignment import place
from kf_fusion.geometry.vector import ZERO, Vec3, add_scaled
from kf_fusion.jit.kernels import Array, Record, array, kernel, record
from kf_fusion.kalman import steps
from kf_fusion.kalman.matrix import copy_start, identity_rows, times_vector

_POSITION, _SPEED = 0, 2  # where the real part of each complex state is
_SIZE = 4
_SPEED_WALK = 0.02  # m/s/√s that the accelerometer would not notice
_PUSH_TIME = 1.0  # s for which a felt acceleration keeps its direction
_ANY_SPEED = 30.0  # m/s


@record
class Course(Record):
    x: Array = array(_SIZE)
    P: Array = array(_SIZE, _SIZE)
    running: bool
    # Since the last fix.
    path: Vec3  # at unit speed
    speed_variance: float
    duration: float


@kernel
def accumulate(course: Course, yaw: float, push: float, dt: float) -> None:
    """Take in a step, with the part of the forward acceleration that cannot be a slope."""
    course.path = add_scaled(course.path, (math.cos(yaw), math.sin(yaw), 0.0), dt)
    course.speed_variance += (_SPEED_WALK**2 + push**2 * _PUSH_TIME) * dt
    course.duration += dt


@kernel
def measure(course: Course, position: Vec3, variance: float) -> None:
    x, P, T = course.x, course.P, course.duration
    if not course.running:
        x.fill(0.0)
        P.fill(0.0)
        x[_POSITION], x[_POSITION + 1], course.running = position[0], position[1], True
        place(P, _POSITION, _POSITION, variance, 0.0)
        place(P, _SPEED, _SPEED, _ANY_SPEED**2, 0.0)
    else:
        F, Q = identity_rows(_SIZE, _SIZE, 0), np.zeros((_SIZE, _SIZE))
        place(F, _POSITION, _SPEED, course.path[0], course.path[1])
        place(Q, _POSITION, _POSITION, course.speed_variance * T * T / 3, 0.0)
        place(Q, _SPEED, _SPEED, course.speed_variance, 0.0)
        steps.predict(P, F, Q)
        ahead, r = times_vector(F, x), np.zeros(2)
        r[0], r[1] = position[0] - ahead[_POSITION], position[1] - ahead[_POSITION + 1]
        change, _ = steps.correct(
            P, identity_rows(_SIZE, 2, 0), identity_rows(2, 2, 0) * variance, r
        )
        copy_start(x, ahead + change, _SIZE)
    course.path, course.speed_variance, course.duration = ZERO, 0.0, 0.0


@kernel
def heading_error(course: Course) -> tuple[float, float, float]:
    """Return what yaw lacks if the vehicle drives forward, its variance, and the speed."""
    speed = math.hypot(course.x[_SPEED], course.x[_SPEED + 1])
    if not course.running or speed == 0:
        return 0.0, math.inf, 0.0
    angle = math.atan2(course.x[_SPEED + 1], course.x[_SPEED])
    return angle, float(course.P[_SPEED, _SPEED]) / speed**2, speed
