"""A position in map, from any source. The horizontal part and the height are fused apart."""

from __future__ import annotations

import math

from kf_fusion.aiding import adaptation, dispute, probation, scatter, shared, stamp_delay
from kf_fusion.aiding.adaptation import Adaptation
from kf_fusion.aiding.lock_out import LockOut, locked_out
from kf_fusion.aiding.probation import Probation
from kf_fusion.aiding.scatter import Scatter
from kf_fusion.aiding.shared import Aiding
from kf_fusion.aiding.stamp_delay import DelayedPosition, StampDelay
from kf_fusion.estimators.model import residual
from kf_fusion.estimators.update import NO_GATE, Innovation, accepted, record_outcome, update
from kf_fusion.geometry.vector import (
    ZERO,
    Vec3,
    add,
    add_scaled,
    horizontal,
    norm,
    put,
    scale,
    sub,
    take,
    thrice,
    variances,
)
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import Event, count, report
from kf_fusion.inertial.navigation import (
    TILT_STDDEV,
    Navigation,
    covariance,
    doubt_gyroscope,
    loosen,
    measured_in_body,
    relearn,
    reset_state,
)
from kf_fusion.inertial.observed import FRESH
from kf_fusion.inertial.settings import Sensor, Settings
from kf_fusion.inertial.state import HEIGHT, HORIZONTAL_POSITION, POSITION, VELOCITY
from kf_fusion.jit.kernels import Array, Record, kernel, record

_GUESSED_HEIGHT_STDDEV = 10.0  # m; holds the vertical channel while fixes have no altitude
_UNTRUSTED = 1e4  # a prior this much looser than the first fix leaves all to its update
_WANDER_TIME = 12.0  # s in which multipath and the satellites in view change
_LEAST_FACTOR = 0.002  # on the variance; below `LEAST_WHITE` it calms the slow error too
_WHITE = 0.6  # a factor on the variance above this may be chance, and shows no slow error
_OPTIMISTIC_FACTOR = 100.0  # on the variance: the fixes scatter ten times more than they claim
_SLOW_PER_SCATTER = 5.0  # on the variance: the most by which the slow error outgrows the scatter
_ALIGNMENT_PER_SCATTER = 4.0  # the same, over the few seconds that alignment takes
_OUTSHONE = 4.0  # times the variance of the best source
_RELAPSE_TIME = 20.0  # s; a second lock-out so soon blames the attitude, not the fixes


@record
class PositionFix(Record):
    reported: Vec3  # the variance
    variance: Vec3  # the same, or less if the positions are evidently better
    outshone: bool  # by a far better source of positions
    scatter: Scatter
    delay: StampDelay
    probation: Probation
    horizontal: Adaptation
    vertical: Adaptation
    lock: LockOut
    height_lock: LockOut
    last_innovation: Vec3
    last_time: float
    last_height: float
    height_at: float
    first_rejected: Vec3  # the innovation that began a run of rejections
    first_rejected_at: float
    relapse_before: float


@kernel
def _slow_variance(fix: PositionFix) -> Vec3:
    """Return the part of the reported variance that no amount of averaging removes."""
    flat = max(0.0, 1 - adaptation.factor(fix.horizontal) / _WHITE)
    up = max(0.0, 1 - adaptation.factor(fix.vertical) / _WHITE)
    return fix.variance[0] * flat, fix.variance[1] * flat, fix.variance[2] * up


@kernel
def _follow_slow_error(fix: PositionFix, a: Aiding) -> None:
    """The slow error wanders, and takes the position with it; it must not pass for velocity."""
    nav, slow = a.nav, _slow_variance(fix)
    a.slow_variance = add(slow, sub(fix.reported, fix.variance))
    share = 2 * min(nav.time - fix.last_time, FRESH) / _WANDER_TIME
    calm = min(adaptation.factor(fix.horizontal) / adaptation.LEAST_WHITE, 1.0)
    wander = (slow[0] * calm, slow[1] * calm, slow[2])
    put(nav.pending_noise, POSITION, add_scaled(take(nav.pending_noise, POSITION), wander, share))


@kernel
def _is_outshone(fix: PositionFix, index: int, a: Aiding) -> bool:
    rival = a.best_variance > 0 and a.best_input != index and a.nav.time - a.best_at < FRESH
    return rival and fix.reported[0] > _OUTSHONE * a.best_variance


@kernel
def _jump(nav: Navigation, model: DelayedPosition, axes: slice, variance: Vec3) -> None:
    """Move to the fix along some axes."""
    offset = residual(model, nav.x)
    for axis in range(axes.start, axes.stop):
        nav.x[POSITION.start + axis] += offset[axis]
        reset_state(nav, POSITION.start + axis, variance[axis])


@kernel
def _start_again(
    fix: PositionFix, a: Aiding, model: DelayedPosition, innovation: Innovation, variance: Vec3
) -> None:
    """Reset to the source. If its innovations have been growing, the velocity is wrong as well."""
    nav = a.nav
    growth = sub(innovation.value, fix.first_rejected)
    elapsed = max(nav.time - fix.first_rejected_at, 0.1)
    drift = scale(growth, 1 / elapsed)
    probation.undo(fix.probation, nav)
    if measured_in_body(nav):
        before, after = take(nav.x, VELOCITY), add(take(nav.x, VELOCITY), drift)
        noise = 3 * math.sqrt(2 * variance[0]) / elapsed
        if abs(norm(after) - norm(before)) > noise + 0.3 * max(norm(after), norm(before), 0.5):
            a.unexplained_velocity = drift  # a wrong heading would have left the speed as it is
    else:
        grown = norm(growth) > norm(innovation.value) / 2
        change = norm(sub(innovation.value, fix.last_innovation))
        speed = change / max(nav.time - fix.last_time, 0.1) if grown else norm(drift)
        loosen(nav, VELOCITY, speed**2)
        if grown and nav.time < fix.relapse_before:  # a mere step is the source's doing
            relearn(nav, ZERO, TILT_STDDEV**2)
            doubt_gyroscope(nav)
    fix.relapse_before = nav.time + _RELAPSE_TIME
    _jump(nav, model, slice(0, 2), variance)
    nav.observed.altitude_known = a.aligner.running = a.course.running = False


@kernel
def _test_horizontal(
    fix: PositionFix, index: int, a: Aiding, c: Settings, model: DelayedPosition, variance: Vec3
) -> Innovation:
    nav, before = a.nav, take(a.nav.x, POSITION)
    own = adaptation.variance_along(
        covariance(nav), POSITION.start, residual(model, nav.x), variance[0]
    )
    gate = adaptation.gate(fix.horizontal, own, fix.reported[0], variance[0])
    nav.observed.dead_reckoning = False  # so that the fix may move the position
    probation.begin_update(fix.probation, nav)
    innovation = update(model, nav, c, variance, gate)
    record_outcome(nav, index, innovation, 1)
    moved = horizontal(sub(take(nav.x, POSITION), before))
    dispute.testify(
        a.position_witness, index, nav.time, innovation.value, innovation.variance[0], moved
    )
    if accepted(innovation):
        nav.observed.map_motion_at = nav.observed.position_at = nav.time
        probation.end_update(fix.probation, nav)
        if not fix.outshone:
            a.best_input, a.best_variance, a.best_at = index, fix.reported[0], nav.time
        claimed = fix.reported[0] * max(1.0, adaptation.factor(fix.horizontal))
        trusted = thrice(scatter.at_most(fix.scatter, claimed, _ALIGNMENT_PER_SCATTER))
        shared.offer_motion(a, index, True, model.value, trusted, model.arm)
    elif fix.lock.rejections == 0:
        fix.first_rejected, fix.first_rejected_at = innovation.value, nav.time
    if c.adaptive:
        adaptation.learn(
            fix.horizontal, nav, innovation, 0.0 if fix.outshone else 1.0, _LEAST_FACTOR
        )
        if measured_in_body(nav):  # then a noisier IMU would not help: the wheels must be slipping
            loosen(nav, HORIZONTAL_POSITION, adaptation.trend(fix.horizontal, innovation))
        if (
            adaptation.factor(fix.horizontal) * fix.variance[0] / fix.reported[0]
            > _OPTIMISTIC_FACTOR
        ):
            report(nav.health, index, Event.OPTIMISTIC, adaptation.factor(fix.horizontal) ** 0.5)
    return innovation


@kernel
def _fuse_height(
    fix: PositionFix, index: int, nav: Navigation, c: Settings, model: DelayedPosition
) -> None:
    observed = nav.observed
    if fix.variance[2] == 0:
        if nav.time - observed.height_at > FRESH and not measured_in_body(nav):
            guess = DelayedPosition((0.0, 0.0, fix.last_height), ZERO, 0.0, 0)
            update(guess, nav, c, (0.0, 0.0, _GUESSED_HEIGHT_STDDEV**2), NO_GATE)
        else:
            fix.last_height = float(nav.x[HEIGHT])
        return
    variance = (0.0, 0.0, fix.variance[2] * adaptation.factor(fix.vertical))
    if not observed.altitude_known:
        _jump(nav, model, slice(2, 3), scale(variance, _UNTRUSTED))
        observed.altitude_known = True
    own = variances(covariance(nav), POSITION)[2]
    gate = adaptation.gate(fix.vertical, own, fix.reported[2], variance[2])
    innovation = update(model, nav, c, variance, gate)
    if accepted(innovation):
        observed.height_at = fix.height_at = nav.time
        fix.last_height = float(nav.x[HEIGHT])
    if c.adaptive:
        adaptation.learn(fix.vertical, nav, innovation, 0.0)
    if locked_out(fix.height_lock, not accepted(innovation), nav.time):
        report(nav.health, index, Event.LOCK_OUT, abs(innovation.value[2]))
        if observed.height_at == fix.height_at:
            drift = innovation.value[2] / (nav.time - fix.height_at)
            nav.pending_noise[VELOCITY.stop - 1] += drift**2
        _jump(nav, model, slice(2, 3), variance)


@kernel
def fuse(
    fix: PositionFix,
    sensor: Sensor,
    a: Aiding,
    c: Settings,
    row: Array,
    patience: float,
    may_reset: bool,
) -> bool:
    """Fuse a screened sample, and tell whether the source has now been rejected for too long."""
    nav, value, fix.reported = a.nav, take(row, sample.VALUE), take(row, sample.VARIANCE)
    delay = stamp_delay.state_of(fix.delay, nav, c) if sensor.stamped_on_arrival else 0
    model, nav.pivot = (
        DelayedPosition(value, sensor.arm, float(row[sample.SHIFT]), delay),
        sensor.arm,
    )
    if c.adaptive:
        scatter.watch(fix.scatter, value, nav.time)
    flat = scatter.at_most(fix.scatter, fix.reported[0], _SLOW_PER_SCATTER) / fix.reported[0]
    fix.outshone = _is_outshone(fix, sensor.index, a)
    if fix.outshone:  # its slow error is no longer the estimate's, so it is taken at its word
        flat = 1.0
        fix.horizontal.log_factor = max(fix.horizontal.log_factor, 0.0)
        fix.vertical.log_factor = max(fix.vertical.log_factor, 0.0)
    fix.variance = scale(fix.reported, flat)
    shared.take_over(a, c)
    variance = scale(horizontal(fix.variance), adaptation.factor(fix.horizontal))
    if not nav.observed.position_known:
        _jump(nav, model, slice(0, 2), scale(variance, _UNTRUSTED))
        nav.observed.position_known = True
    innovation = _test_horizontal(fix, sensor.index, a, c, model, variance)
    lost = locked_out(fix.lock, not accepted(innovation), nav.time, patience)
    restarts = lost and may_reset
    if restarts:
        report(nav.health, sensor.index, Event.LOCK_OUT, norm(innovation.value))
        _start_again(fix, a, model, innovation, variance)
    if not fix.outshone:
        _follow_slow_error(fix, a)
    fix.last_innovation, fix.last_time = innovation.value, nav.time
    if accepted(innovation) or restarts:  # what misleads it horizontally does so vertically
        _fuse_height(fix, sensor.index, nav, c, model)
    if accepted(innovation):
        stamp_delay.review(fix.delay, sensor, nav)
    return lost


@kernel
def fuse_apart(fix: PositionFix, sensor: Sensor, a: Aiding, c: Settings, row: Array) -> None:
    """Fuse the height of a sample that has no horizontal position."""
    fix.variance = fix.reported = take(row, sample.VARIANCE)
    count(a.nav.health, sensor.index, Event.FUSED)
    if fix.variance[2] > 0:
        shared.take_over_height(a, c)
        model = DelayedPosition(take(row, sample.VALUE), sensor.arm, 0.0, 0)
        _fuse_height(fix, sensor.index, a.nav, c, model)
