"""A velocity measured in the body's frame, by wheels or anything else.

Its error is bounded and the accelerometer's is not, so where no third source decides between them
the measurement is followed, and the position is its integral.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from kf_fusion.aiding.adaptation import Adaptation
from kf_fusion.aiding.heading import alignment
from kf_fusion.aiding.shared import Aiding
from kf_fusion.aiding.velocity import relative
from kf_fusion.estimators.measurement import measure_linear
from kf_fusion.estimators.update import GATE, Innovation, Reach, accepted
from kf_fusion.geometry.vector import ZERO, Vec3, add, add_scaled, clip, dot, norm, put, sub, take
from kf_fusion.inertial.faults import Quantity, is_doubted
from kf_fusion.inertial.navigation import Kind, Navigation, covariance, loosen, speed_stddev
from kf_fusion.inertial.observed import FRESH, is_accompanied
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import CORE, HEIGHT, HORIZONTAL_POSITION, POSITION, VELOCITY
from kf_fusion.jit.kernels import Array, Record, kernel, record

_GLITCH = 3.0  # m/s; not even a simulated base gains so much in one sample
_CLEAR = 30.0  # sigmas of the velocity
_SLACK = 0.035  # m/s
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
    linear: tuple[Vec3, Array, Array]  # as `linearise` gives it
    variance: Vec3
    value: Vec3
    interval: float  # s that it stands for
    shift: Vec3  # in map: how much further it says the body has gone than the estimate has...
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
def asked_for(linear: tuple[Vec3, Array, Array], variance: Vec3) -> Vec3:
    """Return the change of velocity in map that a measurement asks for."""
    value, H, _ = linear
    jump = ZERO
    for i in range(3):
        if variance[i] > 0:
            jump = add_scaled(jump, take(H[i], VELOCITY), value[i])
    return jump


@kernel
def _calibration_variance(nav: Navigation, m: Measurement) -> float:
    """Return the relative variance that the source's own steady errors give its velocity."""
    H, P, total = m.linear[1], covariance(nav), 0.0
    for i in range(CORE, nav.size):
        if int(nav.kinds[i]) == Kind.CALIBRATION:
            total += (H[0, i] ** 2 + H[1, i] ** 2) * P[i, i]
    return min(total / max(dot(m.value, m.value), 1e-6), _WORST_CALIBRATION**2)


@kernel
def fuse(body: BodyVelocity, a: Aiding, c: Settings, m: Measurement) -> Innovation:
    nav, body.resumed = a.nav, False
    doubted = is_doubted(nav.faults, nav.speaker)
    alone = not (doubted or is_accompanied(nav.observed, nav.speaker, nav.time))
    before, jump = relative.snapshot(nav), asked_for(m.linear, m.variance)
    # The heading's Jacobian is the velocity, so the noise in a slow one would be read as a heading.
    slow = norm(take(nav.x, VELOCITY)) < _CLEAR * speed_stddev(nav) and not (
        a.chassis.measured and nav.observed.localised
    )
    reach, carry = (
        (Reach.TILT_AND_VELOCITY, m.interval)
        if alone
        else (Reach.ALL_BUT_HEADING if slow else Reach.ALL, -1.0)
    )
    innovation = measure_linear(
        nav, c, m.linear, m.variance, Quantity.VELOCITY, GATE, reach, carry, _SLACK**2
    )
    if not (accepted(innovation) or (alone and norm(jump) < _GLITCH)):
        return innovation
    nav.observed.body_motion_at = nav.time
    nav.observed.dead_reckoning = alone
    if alone and nav.observed.position_known:  # those errors do not average out, so σ grows evenly
        body.reckoned += norm(m.value) * m.interval
        loosen(
            nav,
            HORIZONTAL_POSITION,
            _calibration_variance(nav, m) * 2 * body.reckoned * norm(m.value) * m.interval,
        )
    else:
        body.reckoned = 0.0
    if a.standstill.standing or alone:
        shift = add_scaled(m.shift, sub(take(nav.x, VELOCITY), before.velocity), m.age)
        x, y, _ = (
            before.position if a.standstill.standing and not alone else add(before.position, shift)
        )
        put(nav.x, POSITION, (x, y, float(nav.x[HEIGHT])))
    if not (a.standstill.standing or doubted):
        relative.pass_to_odom(nav, before, math.inf if alone else norm(jump) * m.interval, 0.0)
    alignment.note_push(a.aligner, sub(take(nav.x, VELOCITY), before.velocity))
    return innovation
