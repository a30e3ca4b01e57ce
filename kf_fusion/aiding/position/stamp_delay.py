"""How late a source's stamps are: a dormant state, since a wide prior would blur punctual fixes.

What has been learnt moves the stamps of later samples, so that the model need only be linear in
what is left.
"""

from __future__ import annotations

import numpy as np

from kf_fusion.geometry.vector import clip, put, take
from kf_fusion.inertial import dormant
from kf_fusion.inertial.error_states import ErrorState
from kf_fusion.inertial.health import Event, report
from kf_fusion.inertial.navigation import Navigation
from kf_fusion.inertial.observed import note_delay
from kf_fusion.inertial.operations import (
    add_states,
    add_uncertainty,
    one,
    set_state,
    set_walk,
    transform,
)
from kf_fusion.inertial.settings import Sensor, Settings
from kf_fusion.inertial.state import POSITION, VELOCITY
from kf_fusion.jit.kernels import Record, kernel, record

# The IMU's own filters delay it by about as much as can be mimicked.
DELAY = ErrorState("the delay of the fixes' stamps", 0.1, 5e-4, mimicked=0.015)
_LONGEST = 0.6  # s
_NOTABLE = 0.08  # s; a smaller delay is not worth the user's attention
_RETRIAL = 60.0  # s after which a verdict of no delay is reopened, since a driver may fall behind
_PROBATION = 10.0  # s; a delay found so shortly before the estimate was lost was part of that
_STEP = 0.01  # s by which the estimate must change before the stamps are moved again


@record
class StampDelay(Record):
    state: int
    tried_at: float  # when the evidence was last dropped
    dormant_at: float
    losses: int  # of the estimate, at the last review


@kernel
def _begin_trial(delay: StampDelay, nav: Navigation) -> None:
    """The estimate has followed the fixes so far, so it is as late as they are."""
    G, i, delay.tried_at = np.zeros((1, nav.size)), delay.state, nav.time
    transform(nav, i, G)  # so tight a state is nothing to the smoother
    set_state(nav, i, 0.0)
    G[0, i] = 1.0
    put(G[0], POSITION, take(nav.x, VELOCITY))
    put(G[0], VELOCITY, nav.smooth_acceleration)
    add_uncertainty(nav, G, nav.first_variances[i])


@kernel
def state_of(delay: StampDelay, nav: Navigation, settings: Settings) -> int:
    """Return the delay's state. There is none until the heading is known, for nothing shows it."""
    if delay.state == 0 and settings.adaptive and nav.observed.heading_known:
        delay.state = add_states(nav, DELAY)
        _begin_trial(delay, nav)
    return delay.state


@kernel
def move_stamps(sensor: Sensor, nav: Navigation, state: int) -> None:
    """Have an input's later samples moved back by a state's value."""
    set_state(nav, state, clip(nav.x[state], min(sensor.time_offset, 0.0) - _NOTABLE, _LONGEST))
    if abs(nav.x[state] - sensor.delay) > _STEP:
        sensor.delay = float(nav.x[state])


@kernel
def review(delay: StampDelay, sensor: Sensor, nav: Navigation) -> None:
    i = delay.state
    lost, delay.losses = delay.losses != nav.losses or not nav.observed.heading_known, nav.losses
    if i and lost and nav.time - delay.dormant_at < _PROBATION:
        set_walk(nav, one(i), 0.0)
        _begin_trial(delay, nav)
        delay.dormant_at, sensor.delay = nav.time, 0.0
    elif i and dormant.is_dormant(nav, i):
        delay.dormant_at = nav.time
        # No driver stamps a fix before it is true, though `time_offset` may have overdone it.
        dormant.review(nav, i, DELAY, 1.0, min(sensor.time_offset, 0.0))
        if 0 < nav.unlearnt[i] < DELAY.mimicked**2 and nav.time > delay.tried_at + _RETRIAL:
            _begin_trial(delay, nav)
    elif i:
        dormant.reconsider(nav, i, DELAY)
        move_stamps(sensor, nav, i)
        note_delay(nav.observed, sensor.delay)
        if abs(sensor.delay) > _NOTABLE:
            report(nav.health, sensor.index, Event.LATE_STAMPS, sensor.delay)
