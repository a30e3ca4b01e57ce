"""Noise learnt from innovations.

Large innovations mean that either the sensor or the IMU is noisier than assumed. Their sequence
tells which: a noisy sensor makes successive innovations differ, and a filter that trusts its IMU
too much makes them alike. So the sensor's variance follows the part of an innovation that is
new, and the process noise the part that persists, until the sequence is white and of unit size.
"""

from __future__ import annotations

import math

from kf_fusion.estimators.update import Innovation, accepted
from kf_fusion.geometry.vector import ZERO, Vec3, blend, clip, dot, sub, times_each
from kf_fusion.inertial.navigation import Navigation, set_noise_factor
from kf_fusion.jit.kernels import Record, kernel, record

_GAIN = 0.05  # per measurement: a memory of some tens of them
_FIRST_GAIN = 0.4  # while there is nothing to remember
_PROCESS_GAIN = 0.05  # the same, for the process noise
_LASTING_GAIN = 0.025  # the same, for a source's lasting error, which shows more slowly
_LASTING_RANGE = 30.0  # the most by which that is raised or lowered
_CLIP = 3.0  # sigmas; an outlier says no more than this
# Receivers report their whole error, most of which is slow. What is new in each fix can be a
# tenth of it; and a variance is raised at most so far.
LEAST_WHITE = 0.02
_GREATEST_FACTOR = 1e6
_LEAST_NOISE_FACTOR = 0.1  # below 1 it lessens only what is guessed from vibration
_GREATEST_NOISE_FACTOR = 1000.0
_GREATEST_CORRELATION = 0.9
_TREND_GAIN = 0.2
_TREND_SIGMAS = 2.5  # of a white sequence's mean, beyond which a mean is a trend
# Pulls back to 1, so that chance alone does not walk the process noise up or down.
_RELUCTANCE = 0.2
_CAUTION = 0.1
_WARNED = 0.2  # of the variance that a sensor reports, which it may show in any one sample
_HARMLESS = 0.04  # m and m/s; multipath is larger, and what a model leaves out often is too


@record
class Adaptation(Record):
    log_factor: float
    log_lasting: float
    previous: Vec3  # the last innovation, in sigmas
    mean: Vec3  # of the accepted innovations of late, in sigmas
    tests: int
    losses: int  # of the estimate, when it last learnt
    correlation: float  # of successive innovations


@kernel
def factor(channel: Adaptation) -> float:
    """Return what the sensor's reported variance is to be multiplied by."""
    return math.exp(channel.log_factor)


@kernel
def lasting_factor(channel: Adaptation) -> float:
    """Return the same for the part of its error that lasts, or that adds up."""
    return math.exp(channel.log_lasting)


@kernel
def slack(reported: float) -> float:
    """Return the variance of errors that are no fault in a position or a velocity in map."""
    return _WARNED * reported + _HARMLESS**2


@kernel
def in_sigmas(innovation: Innovation) -> Vec3:
    (x, y, z), (of_x, of_y, of_z) = innovation.value, innovation.variance
    return (
        clip(x / math.sqrt(of_x or math.inf), -_CLIP, _CLIP),
        clip(y / math.sqrt(of_y or math.inf), -_CLIP, _CLIP),
        clip(z / math.sqrt(of_z or math.inf), -_CLIP, _CLIP),
    )


@kernel
def _adapt(channel: Adaptation, excess: float, least: float) -> None:
    """Move the factor by one measurement's excess over the mean square that was expected."""
    gain = max(_GAIN, _FIRST_GAIN / (1 + 0.1 * channel.tests))
    channel.log_factor = clip(
        channel.log_factor + gain * excess, math.log(least), math.log(_GREATEST_FACTOR)
    )
    channel.tests += 1


@kernel
def forget_if_lost(channel: Adaptation, nav: Navigation) -> None:
    """An estimate that was lost has made its inputs seem noisy."""
    if channel.losses != nav.losses:
        channel.log_factor, channel.log_lasting = (
            min(channel.log_factor, 0.0),
            min(channel.log_lasting, 0.0),
        )
        channel.losses, channel.tests, channel.correlation = nav.losses, 0, 0.0


@kernel
def interrupt(channel: Adaptation) -> None:
    """Say that the next innovation has nothing in common with the last."""
    channel.previous = channel.mean = ZERO


@kernel
def resume(channel: Adaptation, previous: Vec3) -> None:
    """Say that the next innovation follows on from this one, in sigmas, and not from the last."""
    channel.previous = previous


@kernel
def learn(
    channel: Adaptation,
    nav: Navigation,
    innovation: Innovation,
    reported: Vec3,
    weight: float,
    least: float,
) -> None:
    """Adapt the noise of the components that report one and, by a weight, the process noise."""
    learnt = (1.0 * (reported[0] > 0), 1.0 * (reported[1] > 0), 1.0 * (reported[2] > 0))
    now, components = times_each(in_sigmas(innovation), learnt), dot(learnt, learnt)
    excess = dot(now, now) / components - 1
    persistent = dot(now, channel.previous) / components
    # Where nothing is left that is white, the factor only has the size of the innovations to set.
    fresh = excess - persistent if factor(channel) > LEAST_WHITE else excess
    _adapt(channel, clip(fresh, -2.0, _CLIP**2), least)
    if accepted(innovation):
        pull = -_RELUCTANCE if nav.noise_factor > 1 else _CAUTION
        lasting = channel.log_lasting + _LASTING_GAIN * min(
            excess + persistent - _CAUTION, _CLIP**2
        )
        channel.log_lasting = clip(lasting, -math.log(_LASTING_RANGE), math.log(_LASTING_RANGE))
        change = math.exp(weight * _PROCESS_GAIN * min(excess + persistent + pull, _CLIP**2))
        set_noise_factor(
            nav, clip(nav.noise_factor * change, _LEAST_NOISE_FACTOR, _GREATEST_NOISE_FACTOR)
        )
    channel.previous = now


@kernel
def learn_size(channel: Adaptation, innovation: Innovation, least: float) -> None:
    """Adapt a source's noise, of whatever kind, until its innovations are of unit size."""
    now = in_sigmas(innovation)
    _adapt(channel, dot(now, now) / innovation.components - 1, least)


@kernel
def trend(channel: Adaptation, innovation: Innovation) -> float:
    """Return process noise for the measured quantity if, after `learn`, the estimate is lagging."""
    if not accepted(innovation):
        return 0.0
    channel.mean = blend(channel.mean, channel.previous, _TREND_GAIN)
    chance = (_TREND_SIGMAS**2 + innovation.components - 1) * _TREND_GAIN / (2 - _TREND_GAIN)
    return _TREND_GAIN * max(dot(channel.mean, channel.mean) - chance, 0.0) * innovation.variance[0]


@kernel
def samples_per_error(channel: Adaptation) -> float:
    """Return how many correlated samples it takes to say as much as one with a white error."""
    correlation = clip(channel.correlation, 0.0, _GREATEST_CORRELATION)
    return (1 + correlation) / (1 - correlation)


@kernel
def learn_correlated(
    channel: Adaptation, innovation: Innovation, added: Vec3, least: float
) -> None:
    """Adapt to errors that are not white, given what `samples_per_error` added to the variance."""
    value, variance, nis, components, distance, log_determinant, gate = innovation
    own = Innovation(value, sub(variance, added), nis, components, distance, log_determinant, gate)
    learn_size(channel, own, least)
    now, before = in_sigmas(own), channel.previous
    alike = 2 * dot(now, before) / max(dot(now, now) + dot(before, before), 1e-12)
    channel.correlation += _GAIN * (alike - channel.correlation)
    channel.previous = now
