"""A velocity measured in the body's frame, by wheels or anything else.

Its error is bounded and the accelerometer's is not, so where no third source decides between them
the measurement is followed, and the position is its integral.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from kf_fusion.aiding.noise.adaptation import Adaptation
from kf_fusion.aiding.observation import FIXED_NOISE, Errors, Observation, observe_linear
from kf_fusion.aiding.shared import Aiding
from kf_fusion.aiding.velocity import relative
from kf_fusion.estimators.update import GATE, Innovation, Linear, Reach, accepted
from kf_fusion.faults.evidence import is_doubted
from kf_fusion.geometry.vector import ZERO, Vec3, add, add_scaled, clip, dot, norm, sub, take
from kf_fusion.inertial.error_states import Kind
from kf_fusion.inertial.navigation import Navigation, variance_of
from kf_fusion.inertial.observed import FRESH, Observable, is_accompanied, note
from kf_fusion.inertial.operations import add_noise, set_block
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import CORE, HEIGHT, HORIZONTAL_POSITION, POSITION, VELOCITY
from kf_fusion.jit.kernels import Record, kernel, record

_GLITCH = 3.0  # m/s; not even a simulated base gains so much in one sample
SLACK = 0.035  # m/s
_WORST_CALIBRATION = 0.1
_PERIOD_GAIN = 0.2  # per sample
_MISSED = 3.5  # periods without a sample that make a gap, in which the IMU's track is kept...
_SHORTEST_GAP = 0.5  # ...if it also lasts this many seconds, since samples may come in bursts


@record
class BodyVelocity(Record):
    noise: Adaptation
    last_time: float
    period: float
    samples: int
    resumed: bool  # there has been a gap since a sample was last fused
    reckoned: float  # m travelled with no third source


class Measurement(NamedTuple):
    linear: Linear
    errors: Errors
    least_factor: float  # as in `Observation`
    samples: int
    value: Vec3
    interval: float  # s that it stands for
    shortfall: Vec3  # in map: how much further it says the body has gone than the estimate has...
    age: float  # ...by this many seconds ago


@kernel
def longest_interval(body: BodyVelocity) -> float:
    """Return for how long one sample can stand."""
    return clip(_MISSED * body.period, _SHORTEST_GAP, FRESH)


@kernel
def interval(body: BodyVelocity, time: float) -> float:
    """Return the time that a sample stands for, which is that since the last."""
    elapsed, body.last_time = time - body.last_time, max(time, body.last_time)
    gap = elapsed > longest_interval(body)
    if body.samples > 0:
        gain = max(_PERIOD_GAIN, 1 / body.samples)
        body.period += gain * (clip(elapsed, 0.0, FRESH) - body.period)
    body.samples += 1
    body.resumed = body.resumed or gap
    return 0.0 if gap else max(elapsed, 0.0)


@kernel
def asked_for(linear: Linear, variance: Vec3) -> Vec3:
    """Return the change of velocity in map that a measurement asks for."""
    value, H, _ = linear
    jump = ZERO
    for i in range(3):
        if variance[i] > 0:
            jump = add_scaled(jump, take(H[i], VELOCITY), value[i])
    return jump


@kernel
def _calibration_variance(nav: Navigation, measurement: Measurement) -> float:
    """Return the relative variance that the source's own steady errors give its velocity."""
    H, total = measurement.linear[1], 0.0
    for i in range(CORE, nav.size):
        if int(nav.kinds[i]) == Kind.CALIBRATION:
            total += (H[0, i] ** 2 + H[1, i] ** 2) * variance_of(nav, i)
    return min(total / max(dot(measurement.value, measurement.value), 1e-6), _WORST_CALIBRATION**2)


@kernel
def _grow_with_distance(body: BodyVelocity, nav: Navigation, measurement: Measurement) -> None:
    """Errors of calibration do not average out, so dead reckoning's σ grows evenly."""
    distance = norm(measurement.value) * measurement.interval
    body.reckoned += distance
    add_noise(
        nav,
        HORIZONTAL_POSITION,
        _calibration_variance(nav, measurement) * 2 * body.reckoned * distance,
    )


@kernel
def fuse(
    body: BodyVelocity, aiding: Aiding, settings: Settings, measurement: Measurement
) -> Innovation:
    nav, body.resumed, standing = aiding.nav, False, aiding.standstill.standing
    doubted = is_doubted(aiding.faults, nav.current_input)
    alone = not (doubted or is_accompanied(nav.observed, nav.current_input, nav.time))
    before, jump = (
        relative.snapshot(nav),
        asked_for(measurement.linear, add(measurement.errors.reported, measurement.errors.added)),
    )
    what, reach = (
        (Observable.RECKONED_VELOCITY, Reach.NO_HEADING_OR_CALIBRATION)
        if alone
        else (Observable.BODY_VELOCITY, Reach.ALL)
    )
    observation = Observation(
        what, GATE, reach, FIXED_NOISE if doubted else measurement.least_factor, False
    )
    innovation = observe_linear(
        aiding,
        settings,
        body.noise,
        observation,
        measurement.linear,
        measurement.errors,
        measurement.samples,
        measurement.interval,
    )
    if not (accepted(innovation) or (alone and norm(jump) < _GLITCH)):
        return innovation
    note(nav.observed, observation.observes, nav.time, True)
    if alone and nav.observed.position_known:
        _grow_with_distance(body, nav, measurement)
    else:
        body.reckoned = 0.0
    shift = add_scaled(
        measurement.shortfall, sub(take(nav.x, VELOCITY), before.velocity), measurement.age
    )
    if standing or alone:
        x, y, _ = add_scaled(before.position, shift, 1.0 * alone)
        set_block(nav, POSITION, (x, y, float(nav.x[HEIGHT])))
    if not (standing or doubted):
        own = 0.0 if relative.is_map_aided(nav) else norm(jump) * measurement.interval
        relative.pass_to_odom(nav, before, math.inf if alone else own, 0.0)
        relative.steer_odom(aiding, ZERO if alone else shift)
    return innovation
