"""A velocity measured in the body's frame, by wheels or anything else.

Its error is bounded and the accelerometer's is not, so where no third source decides between them
the measurement is followed, and the position is its integral.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from kf_fusion.aiding import alignment, dispute, relative
from kf_fusion.aiding.adaptation import Adaptation
from kf_fusion.aiding.dispute import DECISIVE, Dispute
from kf_fusion.aiding.shared import Aiding
from kf_fusion.estimators.update import (
    GATE,
    NO_GATE,
    Innovation,
    Reach,
    accepted,
    correct,
    rejected,
)
from kf_fusion.geometry.vector import (
    ZERO,
    Vec3,
    add,
    add_scaled,
    clip,
    dot,
    norm,
    put,
    scale,
    smoothing,
    sub,
    take,
)
from kf_fusion.inertial.health import Event, report
from kf_fusion.inertial.navigation import (
    Kind,
    Navigation,
    covariance,
    inflate,
    loosen,
    speed_stddev,
)
from kf_fusion.inertial.observed import FRESH
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import CORE, HEIGHT, HORIZONTAL_POSITION, POSITION, VELOCITY
from kf_fusion.jit.kernels import Array, Record, kernel, record

_SURPRISE = (
    9.0  # rᵀ S⁻¹ r beyond which, with no third source, the accelerometer has missed something
)
_NOTABLE = 0.15  # m/s; a smaller miss is no news
_PROOF = (
    0.3  # m/s by which the speed must have changed, with no miss, to vouch for the accelerometer
)
_BRIEF = 0.25  # s for which a sample may be doubted with no third source
_QUICK = 0.3  # s; a third source that speaks this often will decide before harm is done
_PATIENCE = 5.0  # s for which an undecided dispute stays open
_SLIP_TIME = 0.3  # s for which a disagreement may have been slip, which widens the position's σ
_WORST_CALIBRATION = 0.1
_PERIOD_GAIN = 0.2  # per sample
_MISSED = 3.5  # periods without a sample that make a gap, in which the IMU's track is kept...
_SHORTEST_GAP = 0.5  # ...if it also lasts this many seconds, since samples may come in bursts
_LONG_PATIENCE = 10.0  # s for which a sensor that seems to have lost its lock is doubted
_IMPOSSIBLE = 3.0  # m/s; an accelerometer that works misses no such change


@record
class BodyVelocity(Record):
    dispute: Dispute
    noise: Adaptation
    last_time: float
    period: float
    samples: int
    resumed: bool  # there has been a gap since a sample was last fused
    first_value: Vec3
    reckoned: float  # m travelled with no third source
    started: bool
    proven: bool  # the accelerometer has seen a change of speed
    fallible: bool  # it has missed one


class Measurement(NamedTuple):
    linear: tuple[Vec3, Array, Array]  # as `linearise` gives it
    variance: Vec3
    value: Vec3
    interval: float  # s that it stands for
    shift: Vec3  # in map: how much further it says the body has gone than the estimate has...
    age: float  # ...by this many seconds ago
    glitch: float  # m/s; a larger jump is doubted briefly, even with no third source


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
def slipping(body: BodyVelocity) -> bool:
    return body.dispute.open and body.dispute.rejecting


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
def _side_with_accelerometer(body: BodyVelocity, index: int, nav: Navigation, change: Vec3) -> None:
    d, before = body.dispute, relative.snapshot(nav)
    report(nav.health, index, Event.SLIP, norm(change))
    shift = d.displacement if d.open else ZERO
    put(nav.x, POSITION, add(before.position, shift))
    put(nav.x, VELOCITY, add(before.velocity, change))
    inflate(nav, POSITION, dot(shift, shift))
    inflate(nav, VELOCITY, dot(change, change))
    relative.pass_to_odom(nav, before, norm(shift), 0.0)
    dispute.begin(d, nav.time, True)
    d.odds, d.peak = -2 * DECISIVE, norm(change)


@kernel
def _keeps_rejecting(body: BodyVelocity, index: int, nav: Navigation, m: Measurement) -> bool:
    """Carry on a dispute in which the measurement is being rejected, or end it."""
    d, jump = body.dispute, asked_for(m.linear, m.variance)
    if norm(jump) < max(d.peak / 3, 3 * math.sqrt(max(m.variance))):
        d.open = False
        return False
    decided, witnessed = d.odds < -DECISIVE, dispute.has_witness(d, nav.time)
    if decided:
        report(nav.health, index, Event.SLIP, d.peak)
    lost_lock = not body.fallible and (m.value == ZERO or (body.proven and d.peak > _IMPOSSIBLE))
    patience = _LONG_PATIENCE if lost_lock else _PATIENCE if witnessed else _BRIEF
    waited = nav.time - d.since > patience
    if d.odds > DECISIVE or (waited and not (decided and witnessed)):
        if not decided:
            before = relative.snapshot(nav)
            put(nav.x, POSITION, add(before.position, d.displacement))
            relative.pass_to_odom(nav, before, norm(d.displacement), 0.0)
        d.open, body.fallible = False, body.fallible or not decided
        return False
    d.velocity, d.peak = jump, max(d.peak, norm(jump))
    d.displacement = add_scaled(d.displacement, jump, m.interval)
    if decided:  # only what is recent could still reverse that
        d.displacement = scale(d.displacement, 1 - smoothing(m.interval, _PATIENCE))
    return True


@kernel
def _presumes_slip(body: BodyVelocity, nav: Navigation, m: Measurement) -> bool:
    d, size = body.dispute, norm(asked_for(m.linear, m.variance))
    if d.open or size < _NOTABLE:
        return False
    quick = d.heard_at - d.heard_before < _QUICK and d.velocity_heard
    trusted = quick or (body.proven and not body.fallible)
    return size > m.glitch or (trusted and dispute.has_witness(d, nav.time))


@kernel
def _follow(body: BodyVelocity, index: int, nav: Navigation, m: Measurement) -> None:
    """Make way for the measurement, and keep what the accelerometer would have had."""
    d, jump = body.dispute, asked_for(m.linear, m.variance)
    inflate(nav, VELOCITY, 4 * dot(jump, jump))
    if norm(jump) > _NOTABLE:
        report(nav.health, index, Event.OVERRULED, norm(jump))
        loosen(nav, HORIZONTAL_POSITION, dot(jump, jump) * _SLIP_TIME**2)
    if not dispute.has_witness(d, nav.time):
        body.fallible = body.fallible or norm(jump) > _NOTABLE
        return
    if not d.open:
        dispute.begin(d, nav.time, False)
    d.velocity = sub(d.velocity, jump)


@kernel
def _review(body: BodyVelocity, index: int, a: Aiding, dt: float) -> bool:
    """Carry on a dispute in which the measurement is followed; tell whether it has been lost."""
    d, nav = body.dispute, a.nav
    if norm(a.unexplained_velocity) > 0:
        change, a.unexplained_velocity, d.open = a.unexplained_velocity, ZERO, False
    elif d.open and d.odds > DECISIVE and norm(d.velocity) > _NOTABLE:
        change = d.velocity
    else:
        d.displacement = add_scaled(d.displacement, d.velocity, dt)
        if d.open and (d.odds < -DECISIVE or nav.time - d.since > _PATIENCE):
            d.open, body.fallible = False, body.fallible or norm(d.velocity) > _NOTABLE
        return False
    _side_with_accelerometer(body, index, nav, change)
    return True


@kernel
def fuse(body: BodyVelocity, index: int, a: Aiding, c: Settings, m: Measurement) -> Innovation:
    """Fuse a measurement, unless it is in dispute; the outcome is accepted if it was fused."""
    nav, d = a.nav, body.dispute
    dispute.hear(d, index, a.position_witness, a.velocity_witness)
    body.resumed = False
    if not body.started:
        body.started, body.first_value = True, m.value
    was_slipping, jump = slipping(body), asked_for(m.linear, m.variance)
    if (
        _keeps_rejecting(body, index, nav, m)
        if was_slipping
        else _review(body, index, a, m.interval)
    ):
        doubt = max(m.variance) + speed_stddev(nav) ** 2
        dispute.testify(a.velocity_witness, index, nav.time, jump, doubt, ZERO)
        return rejected(m.linear[0], m.variance)
    alone, before = not dispute.has_witness(d, nav.time), relative.snapshot(nav)
    reach, carry = (Reach.TILT_AND_VELOCITY, m.interval) if alone else (Reach.ALL, -1.0)
    yields = (alone or body.fallible) and c.adaptive
    innovation = correct(nav, c, m.linear, m.variance, _SURPRISE if yields else GATE, reach, carry)
    dispute.testify(a.velocity_witness, index, nav.time, jump, max(innovation.variance), ZERO)
    if not accepted(innovation):
        if not was_slipping and _presumes_slip(body, nav, m):
            dispute.begin(d, nav.time, True)
            d.velocity, d.displacement, d.peak = jump, scale(jump, m.interval), norm(jump)
            return innovation
        _follow(body, index, nav, m)
        correct(nav, c, m.linear, m.variance, NO_GATE, reach, m.interval)
    body.proven = body.proven or (not d.open and norm(sub(m.value, body.first_value)) > _PROOF)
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
    if not a.standstill.standing:
        relative.pass_to_odom(nav, before, math.inf if alone else norm(jump) * m.interval, 0.0)
    alignment.note_push(a.aligner, sub(take(nav.x, VELOCITY), before.velocity))
    value, variance, nis, _, components = innovation
    return Innovation(value, variance, min(nis, GATE), GATE, components)
