"""How late a source's stamps are, learnt only once motion has shown that they are late at all.

A delay with a wide prior would blur every punctual receiver along its track. So the delay is a
state with a prior too tight to matter. Its mean and variance still hold the evidence, and when that
is clear the prior is taken away. What has been learnt then moves the stamps of later samples, so
that the model need only be linear in what is left.
"""

from __future__ import annotations

import math

import numpy as np

from kf_fusion.geometry.vector import clip, put, take
from kf_fusion.inertial.error_states import ErrorState
from kf_fusion.inertial.health import Event, report
from kf_fusion.inertial.navigation import Navigation, set_noise_factor, variance_of
from kf_fusion.inertial.observed import note_delay
from kf_fusion.inertial.operations import (
    add_states,
    add_uncertainty,
    one,
    revise,
    set_state,
    set_walk,
    transform,
)
from kf_fusion.inertial.settings import Sensor, Settings
from kf_fusion.inertial.state import POSITION, VELOCITY
from kf_fusion.jit.kernels import Record, kernel, record

LONGEST = 0.5  # s
_TIGHT_STDDEV = 1e-4  # s
DELAY = ErrorState("the delay of the fixes' stamps", _TIGHT_STDDEV)
_LEAST = 0.08  # s; a smaller delay costs little, and an IMU's own filters can mimic it
_SIGMAS = 5.0
_CONFIRMATIONS = 3  # fixes; a heading that is still settling can mimic a delay for a moment
_SETTLED = (_SIGMAS / _LEAST) ** 2  # the information that would have shown any delay of note
_RETRIAL = 60.0  # s after which that verdict is reopened, since a busy driver may fall behind
_CAUTION = 0.3  # of the first estimate, which was made while the delay bent all else
_WALK = 5e-4  # s/√s
_STEP = 0.01  # s by which the estimate must change before the stamps are moved again


@record
class StampDelay(Record):
    state: int
    clear_for: int  # fixes in a row after which the evidence has been clear
    doubted_at: float  # when the evidence was last dropped
    found: bool


@kernel
def _begin_trial(nav: Navigation, i: int) -> None:
    """The estimate has followed the fixes so far, so it is as late as they are."""
    G = np.zeros((1, nav.size))
    G[0, i] = 1.0
    set_state(nav, i, 0.0)
    put(G[0], POSITION, take(nav.x, VELOCITY))
    put(G[0], VELOCITY, nav.smooth_acceleration)
    transform(nav, i, np.zeros((1, nav.size)))  # so tight a state is nothing to the smoother
    add_uncertainty(nav, G, _TIGHT_STDDEV**2)


@kernel
def state_of(delay: StampDelay, nav: Navigation, c: Settings) -> int:
    """Return the delay's state. There is none until the heading is known, for nothing shows it."""
    if delay.state == 0 and c.adaptive and nav.observed.heading_known:
        delay.state = add_states(nav, DELAY)
        _begin_trial(nav, delay.state)
    return delay.state


@kernel
def move_stamps(sensor: Sensor, nav: Navigation, state: int) -> None:
    """Have an input's later samples moved back by a state's value."""
    set_state(
        nav, state, clip(nav.x[state], min(sensor.time_offset, 0.0) - _LEAST, LONGEST + _LEAST)
    )
    if abs(nav.x[state] - sensor.delay) > _STEP:
        sensor.delay = float(nav.x[state])


@kernel
def review(delay: StampDelay, sensor: Sensor, nav: Navigation) -> None:
    i = delay.state
    if delay.found and abs(nav.x[i]) + 2 * math.sqrt(variance_of(nav, i)) < _LEAST / 2:
        revise(nav, i, 0.0, _TIGHT_STDDEV**2)  # a false alarm
        delay.found, sensor.delay = False, 0.0
        set_walk(nav, one(i), 0.0)
        note_delay(nav.observed, 0.0)
    if delay.found:
        move_stamps(sensor, nav, i)
        note_delay(nav.observed, sensor.delay)
        if abs(sensor.delay) > _LEAST:
            report(nav.health, sensor.index, Event.LATE_STAMPS, sensor.delay)
        return
    variance = float(variance_of(nav, i)) if i else _TIGHT_STDDEV**2
    information = 1 / variance - 1 / _TIGHT_STDDEV**2
    if information < 1 / LONGEST**2:
        return
    estimate = float(nav.x[i]) / (variance * information)
    # No driver stamps a fix before it is true, though `time_offset` may have overdone it.
    estimate = clip(estimate, min(sensor.time_offset, 0.0), LONGEST)
    clear = abs(estimate) > max(_LEAST, _SIGMAS / math.sqrt(information))
    delay.clear_for = delay.clear_for + 1 if clear else 0
    if delay.clear_for == 0 and information > _SETTLED and nav.time > delay.doubted_at + _RETRIAL:
        delay.doubted_at = nav.time
        _begin_trial(nav, i)
    if delay.clear_for >= _CONFIRMATIONS:
        revise(nav, i, estimate, 1 / information + (_CAUTION * estimate) ** 2)
        delay.found = True
        set_walk(nav, one(i), _WALK**2)
        set_noise_factor(nav, math.sqrt(nav.noise_factor))
