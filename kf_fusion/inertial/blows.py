"""A blow: readings far harder than the vehicle's usual ones, which may be the IMU's alone.

A knocked IMU rings, saturates and moves on its mount. So what a blow has added to the velocity and
the attitude, net of all that cancels, is known little better than its own size.
"""

from __future__ import annotations

import math

import numpy as np

from kf_fusion.geometry.quaternion import rotate
from kf_fusion.geometry.vector import (
    ZERO,
    Vec3,
    add_scaled,
    blend,
    norm,
    put,
    scale,
    smoothing,
    sub,
)
from kf_fusion.inertial.navigation import Navigation
from kf_fusion.inertial.state import ATTITUDE, POSITION, VELOCITY, attitude
from kf_fusion.jit.kernels import Array, Record, kernel, record
from kf_fusion.kalman.matrix import add_product, transposed

_HARD = 10.0  # m/s², which no wheel's grip can give, beyond...
_SIGMAS = 5.0  # ...so many times the RMS acceleration...
_MEMORY = 1.0  # ...of the last so many seconds
_LENGTH = 0.15  # s
_LEAST_PUSH = 1.0  # m/s; a pothole leaves less
_DOUBT = 0.5  # the variance of the share of a blow that is false
UPSET_TIME = 1.5  # s in which an error from a blow or a gap shows


@record
class Blow(Record):
    usual: float  # the mean square acceleration, vibration included
    age: float  # s, or zero while there is none
    acceleration: Vec3  # before it, in map
    rate: Vec3  # before it, as read
    # What it has added to those, integrated in map.
    push: Vec3
    turn: Vec3


@kernel
def _add_doubt(blow: Blow, Q: Array) -> None:
    """Let the push and the turn be false together, or by half as much each by itself."""
    G = np.zeros((3, len(Q)))  # transposed
    for row, share in enumerate((1.0, 0.5)):
        put(G[row], VELOCITY, scale(blow.push, share))
        put(G[row], POSITION, scale(blow.push, share * blow.age / 2))
        put(G[2 * row], ATTITUDE, scale(blow.turn, share))
    add_product(Q, transposed(G), G, _DOUBT)


@kernel
def follow(blow: Blow, nav: Navigation, T: float, Q: Array) -> None:
    """Account for a step, and add the doubt of a blow that is over to the step's Q."""
    if blow.age == 0:
        size = norm(nav.acceleration)
        if size < _HARD + _SIGMAS * math.sqrt(blow.usual):
            blow.usual += smoothing(T, _MEMORY) * (size**2 - blow.usual)
            blow.rate = blend(blow.rate, nav.rate_reading, smoothing(T, _LENGTH / 2))
            return
        blow.acceleration, blow.push, blow.turn = nav.recent_acceleration, ZERO, ZERO
    blow.age += T
    blow.push = add_scaled(blow.push, sub(nav.acceleration, blow.acceleration), T)
    blow.turn = add_scaled(blow.turn, rotate(attitude(nav.x), sub(nav.rate_reading, blow.rate)), T)
    felt = norm(blow.push) > _LEAST_PUSH
    if felt:
        nav.upset_until = max(nav.upset_until, nav.time + T + UPSET_TIME)
    if blow.age >= _LENGTH:
        if felt and not nav.observed.unaided:
            _add_doubt(blow, Q)
        blow.usual += smoothing(blow.age, _MEMORY) * _HARD**2  # it may be the start of a habit
        blow.age = 0.0
