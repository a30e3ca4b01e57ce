"""Zero-rate and zero-velocity updates, while `aiding.rest.stillness` finds the body at rest."""

from __future__ import annotations

from kf_fusion.aiding.models import Velocity, ZeroRate
from kf_fusion.aiding.rest import stillness
from kf_fusion.aiding.rest.stillness import Stillness
from kf_fusion.estimators.update import accepted, update
from kf_fusion.geometry.vector import ZERO, dot, horizontal, norm, sub, take, thrice
from kf_fusion.inertial.navigation import (
    Navigation,
    earth_rate,
    measured_in_body,
    measured_in_map,
    note_rest,
    speed_stddev,
    variances_of,
)
from kf_fusion.inertial.operations import add_noise
from kf_fusion.inertial.restarts import doubt_gyroscope
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import GYROSCOPE_BIAS, VELOCITY
from kf_fusion.jit.kernels import kernel

_SWAY = 0.02  # m/s; how much a body at rest still moves, on its suspension or in a hand
_CREEP = 0.1  # m/s; an estimate that exceeds this by some sigmas is motion
_UNSURE_SPEED = 1.0  # m/s of standard deviation; with GNSS there, wait until it knows better...
_STOP_TIME = 3.0  # ...and without, for readings that stay steady this many seconds
_SETTLING_RATE = 0.08  # m/s of standard deviation that each second of steady readings excuses
_STOP_SIGMAS = 2.5  # within which an estimated speed may be none
_MOTION_SIGMAS = 3.0  # beyond which it is motion, where something measures it
_DOUBT_TIME = 5.0  # s of rest that contradict the bias, after which the bias is doubted
_UNLEARNT = 0.003  # rad/s of standard deviation; a bias so unsure is little more than its prior
_RAW_TIME = 2.0  # s of steady readings before a large rate is put down to a raw gyroscope
_DRIFT = 0.002  # rad/s; a difference so small is thermal drift, since nothing turns so slowly


@kernel
def follow(still: Stillness, nav: Navigation) -> None:
    """Veto rest if the filter knows that it is moving."""
    speed = norm(horizontal(take(nav.x, VELOCITY)))
    # With nothing to measure motion, a false rest would never be found out.
    sigmas = _MOTION_SIGMAS if measured_in_map(nav) or measured_in_body(nav) else _STOP_SIGMAS
    if (
        not nav.observed.unaided
        and still.steady_for > 0.5
        and speed > _CREEP + sigmas * speed_stddev(nav)
    ):
        stillness.veto(still)


@kernel
def _usable(still: Stillness, nav: Navigation) -> bool:
    doubt = 0.0 if nav.observed.unaided else speed_stddev(nav)
    if measured_in_map(nav):
        unsure = doubt > _UNSURE_SPEED
    else:
        unsure = doubt > _CREEP and still.steady_for < _STOP_TIME
    return (
        nav.has_rate
        and nav.has_force
        and still.block_ready
        and stillness.at_rest(still)
        and not unsure
    )


@kernel
def _zero_rate(still: Stillness, nav: Navigation, settings: Settings) -> bool:
    """A rate that contradicts the bias is a slow turn, unless the bias is the likelier culprit."""
    variance = thrice(stillness.white_variance(settings.gyroscope_noise_density))
    if settings.adaptive:
        x, y, z = still.block_variance
        variance = max(variance[0], x), max(variance[1], y), max(variance[2], z)
    innovation = update(ZeroRate(still.block_rate, earth_rate(nav)), nav, settings, variance)
    bias = take(nav.x, GYROSCOPE_BIAS)
    if accepted(innovation):
        note_rest(nav)
        still.taught = True
        return True
    unlearnt = max(variances_of(nav, GYROSCOPE_BIAS)) > _UNLEARNT**2
    if still.steady_for > _RAW_TIME and unlearnt:
        doubt_gyroscope(nav)
    error = sub(still.mean_rate, bias)
    if still.steady_for >= _DOUBT_TIME and (
        measured_in_body(nav) or norm(error) < _DRIFT or norm(still.mean_rate) < 0.5 * norm(bias)
    ):
        add_noise(nav, GYROSCOPE_BIAS, dot(error, error))
    return False


@kernel
def _has_stopped(still: Stillness, nav: Navigation) -> bool:
    """Tell whether the velocity, too, is zero. Smooth travel leaves the readings just as steady."""
    if nav.observed.unaided or measured_in_body(nav):  # those serve instead
        return False
    if not measured_in_map(nav):
        return True
    doubt, speed = speed_stddev(nav), norm(horizontal(take(nav.x, VELOCITY)))
    return doubt < _SETTLING_RATE * still.steady_for and speed < _CREEP / 2 + _STOP_SIGMAS * doubt


@kernel
def apply_updates(still: Stillness, nav: Navigation, settings: Settings) -> None:
    if _usable(still, nav) and _zero_rate(still, nav, settings) and _has_stopped(still, nav):
        update(Velocity(ZERO), nav, settings, thrice(_SWAY**2))
