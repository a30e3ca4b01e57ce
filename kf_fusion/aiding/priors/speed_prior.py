"""Through an outage, a vehicle goes on moving much as it has moved of late.

While motion is measured, the horizontal velocity is fitted by least squares as

    v = w + Rz(yaw) m + k f,

where w is a wind or a current, m the vehicle's usual velocity along its own heading, and f the
specific force along its x and y axes, turned into map. The last term is a multicopter's rotor
drag; for other vehicles k comes out near zero. In an outage the fit is a measurement, trusted as
far as it has been predicting. For a car that says next to nothing. A slow rover is kept from
drifting further on its IMU than it could have driven, and the heading need not be known for it.
"""

from __future__ import annotations

import math

import numpy as np

from kf_fusion.aiding.heading.alignment import place
from kf_fusion.aiding.models import Velocity
from kf_fusion.estimators.update import NO_GATE, Reach, update
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.vector import ZERO, Vec3, add_scaled, dot, horizontal, scale, sub, take
from kf_fusion.inertial.navigation import Navigation, speed_stddev
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import VELOCITY, attitude
from kf_fusion.jit.kernels import Array, Record, array, kernel, record
from kf_fusion.kalman.matrix import add_product, inverse, times, transposed

_SIZE = 5  # w, m and k
_PERIOD = 0.5  # s over which each term is averaged
_MEMORY = 30.0  # s
_LEAST_LEARNING = 5.0  # s
_NO_TERM = 0.02  # the weight of the prior that a term is zero, as so many seconds of data
_NO_WIND = 30.0  # times as much for the wind, which most vehicles do not feel
_KNOWN_SPEED = 1.0  # m/s of standard deviation; a worse velocity teaches nothing
_SILENCE = 1.5  # s without a measurement of motion that make an outage
_LONGEST_OUTAGE = 60.0  # s after which the fit says nothing
_FAST = 10.0  # m/s; but what moves as fast as this does not stop unnoticed
_LASTING_TIME = 4.0  # s for which an error of the fit itself counts as one error
_DEPARTURE_TIME = 1.5  # s for which a departure from the fit lasts
_LEAST_STDDEV = 0.15  # m/s
_SHARE = 0.1  # of the speed along the heading, by which it may change even if it never has
_NEEDED = 0.5  # of the fit's variance; an IMU that knows the velocity better is left alone
_MANOEUVRE = 36.0  # a departure of six sigma is a manoeuvre that the IMU saw, and ends the fit


@record
class SpeedPrior(Record):
    normal: Array = array(_SIZE, _SIZE)  # the normal equations
    moments: Array = array(_SIZE, 1)
    fit: Array = array(_SIZE, 1)
    misfit: float  # the mean square error of its predictions, per axis
    square: float  # the mean square velocity, likewise
    doubt: float  # the mean variance of that velocity
    learnt_for: float
    # Integrals over the current period.
    duration: float
    velocity: Vec3
    ahead: Vec3
    drag: Vec3


@kernel
def follow(prior: SpeedPrior, nav: Navigation, force: Vec3, T: float) -> None:
    """Account for a step, given its mean specific force in base axes."""
    q = attitude(nav.x)
    yaw = quaternion.yaw(q)
    prior.duration += T
    prior.velocity = add_scaled(prior.velocity, horizontal(take(nav.x, VELOCITY)), T)
    prior.ahead = add_scaled(prior.ahead, (math.cos(yaw), math.sin(yaw), 0.0), T)
    prior.drag = add_scaled(prior.drag, quaternion.rotate(q, horizontal(force)), T)


@kernel
def _regressors(prior: SpeedPrior) -> Array:
    X, k = np.zeros((2, _SIZE)), 1 / prior.duration
    place(X, 0, 0, 1.0, 0.0)
    place(X, 0, 2, prior.ahead[0] * k, prior.ahead[1] * k)
    X[0, 4], X[1, 4] = prior.drag[0] * k, prior.drag[1] * k
    return X


@kernel
def _inverse_normal(prior: SpeedPrior) -> Array:
    """Invert the normal matrix, with priors that keep the velocity's own noise out of the fit."""
    noise = 2 * _DEPARTURE_TIME * prior.doubt / max(prior.square - prior.doubt, _LEAST_STDDEV**2)
    held = prior.normal.copy()
    for i in range(_SIZE):
        held[i, i] += (_NO_TERM + noise) * (_NO_WIND if i < 2 else 1.0)
    return inverse(held)


@kernel
def _learn(prior: SpeedPrior, nav: Navigation, X: Array, departure: Vec3) -> None:
    share, measured = min(prior.duration / _MEMORY, 1.0), np.zeros((2, 1))
    measured[0, 0], measured[1, 0], _ = prior.velocity
    for i in range(_SIZE):
        prior.moments[i, 0] *= 1 - share
        for j in range(_SIZE):
            prior.normal[i, j] *= 1 - share
    add_product(prior.normal, transposed(X), X, prior.duration)
    add_product(prior.moments, transposed(X), measured, 1.0)
    prior.learnt_for = min(prior.learnt_for + prior.duration, _MEMORY)
    gain, doubt = min(prior.duration / prior.learnt_for, 1.0), speed_stddev(nav) ** 2
    square = dot(prior.velocity, prior.velocity) / (2 * prior.duration**2)
    prior.square += gain * (square - prior.square)
    prior.doubt += gain * (doubt - prior.doubt)
    if prior.learnt_for > prior.duration:
        prior.misfit += gain * (dot(departure, departure) / 2 - prior.misfit)
    prior.fit.fill(0.0)
    add_product(prior.fit, _inverse_normal(prior), prior.moments, 1.0)


@kernel
def _use(prior: SpeedPrior, nav: Navigation, settings: Settings, X: Array, departure: Vec3) -> None:
    expected = 2 * speed_stddev(nav) ** 2 + prior.misfit + _LEAST_STDDEV**2
    if dot(departure, departure) > _MANOEUVRE * expected:
        prior.learnt_for = 0.0
        return
    spread = times(times(X, _inverse_normal(prior)), transposed(X))
    quick = max(prior.misfit - prior.doubt, prior.misfit / 4)
    # The errors of the fit itself, and a change of pace, last for the whole outage.
    lasting = (
        prior.misfit * _DEPARTURE_TIME * (spread[0, 0] + spread[1, 1])
        + _SHARE**2 * (prior.fit[2, 0] ** 2 + prior.fit[3, 0] ** 2)
        + _LEAST_STDDEV**2
    )
    if speed_stddev(nav) ** 2 > _NEEDED * (quick + lasting):
        variance = float(2 * (quick * _DEPARTURE_TIME + lasting * _LASTING_TIME) / prior.duration)
        model = Velocity(sub(take(nav.x, VELOCITY), departure))
        update(model, nav, settings, (variance, variance, 0.0), NO_GATE, Reach.ALL_BUT_HEADING)


@kernel
def apply_update(prior: SpeedPrior, nav: Navigation, settings: Settings) -> None:
    """At the end of each period, learn from it or use what has been learnt."""
    if prior.duration < _PERIOD:
        return
    X = _regressors(prior)
    predicted = times(X, prior.fit)
    usual = (float(predicted[0, 0]), float(predicted[1, 0]), 0.0)
    departure = sub(scale(prior.velocity, 1 / prior.duration), usual)
    outage = nav.time - max(nav.observed.map_motion_at, nav.observed.body_motion_at)
    if outage < _SILENCE:
        if speed_stddev(nav) < _KNOWN_SPEED:
            _learn(prior, nav, X, departure)
    elif prior.learnt_for >= _LEAST_LEARNING and (
        outage < _LONGEST_OUTAGE or prior.square > _FAST**2
    ):
        _use(prior, nav, settings, X, departure)
    prior.duration = 0.0
    prior.velocity = prior.ahead = prior.drag = ZERO
