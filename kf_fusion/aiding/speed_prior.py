"""Through an outage, a vehicle goes on moving much as it has moved of late.

For a fast vehicle that says next to nothing. A slow one is kept from drifting further on its IMU
than it could have driven. Velocities are taken in the frame that turns with the vehicle's heading,
so the heading need not be known.
"""

from __future__ import annotations

from kf_fusion.aiding.models import Velocity
from kf_fusion.estimators.update import NO_GATE, Reach, update
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import about_vertical, rotate, unrotate
from kf_fusion.geometry.vector import Vec3, blend, dot, horizontal, sub, take
from kf_fusion.inertial.navigation import Navigation, speed_stddev
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import VELOCITY, attitude
from kf_fusion.kernels import Record, kernel, record

_MEMORY = 20.0  # s
_PERIOD = 1.0  # s between uses
_SILENCE = 1.5  # s without a measurement of motion that make an outage
_HABIT_TIME = 2.0  # s for which a departure from the usual velocity lasts
_LEAST_STDDEV = 0.15  # m/s
_SHARE = 0.2  # of the usual speed, by which it may change even if it never has
_NEEDED = 0.5  # of its variance; an IMU that knows the velocity better is left alone
_GATE = 16.0  # on a departure that the IMU is sure of; the habit is then given up


@record
class SpeedPrior(Record):
    mean: Vec3  # forward and leftward
    square: float  # the mean square speed
    duration: float
    used_at: float
    abandoned: bool


@kernel
def apply_update(prior: SpeedPrior, nav: Navigation, c: Settings, dt: float) -> None:
    """Learn the habit over dt seconds, or use it."""
    observed, turn = nav.observed, about_vertical(quaternion.yaw(attitude(nav.x)))
    if observed.unaided or not c.adaptive:
        return
    velocity, doubt = horizontal(take(nav.x, VELOCITY)), speed_stddev(nav) ** 2
    if nav.time - max(observed.map_motion_at, observed.body_motion_at) < _SILENCE:
        if doubt < 1.0:
            prior.duration = min(prior.duration + dt, _MEMORY)
            prior.mean = blend(prior.mean, unrotate(turn, velocity), dt / prior.duration)
            prior.square += (
                dt / prior.duration * (dot(velocity, velocity) - 2 * doubt - prior.square)
            )
        prior.used_at, prior.abandoned = nav.time, False
        return
    if prior.abandoned or prior.duration < _MEMORY / 4 or nav.time - prior.used_at < _PERIOD:
        return
    prior.used_at, usual = nav.time, rotate(turn, prior.mean)
    spread = max(prior.square - dot(usual, usual), 0.0) / 2
    variance = spread + _SHARE**2 * dot(usual, usual) + _LEAST_STDDEV**2
    departure = sub(velocity, usual)
    prior.abandoned = dot(departure, departure) > _GATE * (variance + doubt)
    if not prior.abandoned and doubt > _NEEDED * variance:
        variance *= 2 * _HABIT_TIME / _PERIOD
        update(Velocity(usual), nav, c, (variance, variance, 0.0), NO_GATE, Reach.ALL_BUT_HEADING)
