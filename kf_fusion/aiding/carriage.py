"""Whether a robot whose wheels read zero is being moved: towed, pushed, or on a conveyor.

A slow start escapes the accelerometer, so this asks the other sources of relative motion.
"""

from __future__ import annotations

import math

from kf_fusion.geometry.vector import ZERO, Vec3, add_scaled, horizontal, norm, smoothing
from kf_fusion.jit.kernels import Record, kernel, record

_MEMORY = 1.0  # s in which a displacement is forgotten
_LEAST_SHIFT = 0.03  # m; a body rocks less on its wheels, and a camera at rest drifts less
_SIGMAS = 4.0
_HYSTERESIS = 0.5  # the share of the limit below which the robot stands again


@record
class Carriage(Record):
    shift: Vec3  # in map: the leaky sum of what has been seen since the wheels stopped
    time: float
    watching: bool
    since: float
    moving: bool


@kernel
def note_wheels(carriage: Carriage, time: float, stopped: bool, standing: bool) -> None:
    """Watch from when the robot has come to stand, for as long as its wheels read zero."""
    carriage.watching = stopped and (standing or is_carried(carriage, time))
    if not carriage.watching:
        carriage.shift, carriage.time, carriage.moving = ZERO, time, False
        carriage.since = time


@kernel
def note_step(
    carriage: Carriage, time: float, dt: float, step: Vec3, jitter: float, drift: float
) -> None:
    """Take in a displacement, with the variance of its ends and that which each second adds."""
    if not carriage.watching or time - dt < carriage.since:
        return
    keep = 1 - smoothing(time - carriage.time, _MEMORY)
    carriage.shift, carriage.time = add_scaled(horizontal(step), carriage.shift, keep), time
    limit = _LEAST_SHIFT + _SIGMAS * math.sqrt(jitter + drift * _MEMORY / 2)
    carriage.moving = norm(carriage.shift) > limit * (_HYSTERESIS if carriage.moving else 1.0)


@kernel
def is_carried(carriage: Carriage, time: float) -> bool:
    return carriage.moving and time - carriage.time < _MEMORY
