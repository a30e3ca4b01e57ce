"""A position in map, from any source. The horizontal part and the height are fused apart."""

from __future__ import annotations

from kf_fusion.aiding import adaptation, shared
from kf_fusion.aiding.adaptation import Adaptation
from kf_fusion.aiding.lock_out import LockOut, locked_out
from kf_fusion.aiding.models import Position
from kf_fusion.aiding.shared import Aiding
from kf_fusion.estimators.model import residual
from kf_fusion.estimators.update import NO_GATE, accepted, record_outcome, update
from kf_fusion.geometry.vector import (
    ZERO,
    Vec3,
    add,
    horizontal,
    norm,
    put,
    scale,
    sub,
    take,
    variances,
)
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import Event, report
from kf_fusion.inertial.navigation import (
    TILT_STDDEV,
    Navigation,
    covariance,
    doubt_gyroscope,
    loosen,
    relearn,
    reset_state,
)
from kf_fusion.inertial.observed import FRESH, NEVER
from kf_fusion.inertial.settings import Sensor, Settings
from kf_fusion.inertial.state import HEIGHT, POSITION, VELOCITY
from kf_fusion.kernels import Array, Record, kernel, record

_GUESSED_HEIGHT_STDDEV = 10.0  # m; holds the vertical channel while fixes have no altitude
_UNTRUSTED = 1e4  # a prior this much looser than the first fix leaves all to its update
_WANDER_TIME = 30.0  # s in which multipath and the satellites in view change
_OPTIMISTIC_FACTOR = 100.0  # on the variance: the fixes scatter ten times more than they claim
_RELAPSE_TIME = 20.0  # s; a second lock-out so soon blames the attitude, not the fixes


@record
class PositionFix(Record):
    variance: Vec3  # as reported
    horizontal: Adaptation
    vertical: Adaptation
    lock: LockOut
    height_lock: LockOut
    last_innovation: Vec3
    last_time: float
    last_height: float
    relapse_before: float


@kernel
def _slow_variance(fix: PositionFix) -> Vec3:
    """Return the part of the reported variance that no amount of averaging removes."""
    flat = max(0.0, 1 - adaptation.factor(fix.horizontal))
    up = max(0.0, 1 - adaptation.factor(fix.vertical))
    return fix.variance[0] * flat, fix.variance[1] * flat, fix.variance[2] * up


@kernel
def _jump(nav: Navigation, model: Position, axes: slice, variance: Vec3) -> None:
    """Move to the fix along some axes."""
    offset = residual(model, nav.x)
    for axis in range(axes.start, axes.stop):
        nav.x[POSITION.start + axis] += offset[axis]
        reset_state(nav, POSITION.start + axis, variance[axis])


@kernel
def _fuse_horizontal(fix: PositionFix, index: int, a: Aiding, c: Settings, model: Position) -> bool:
    nav = a.nav
    variance = scale(horizontal(fix.variance), adaptation.factor(fix.horizontal))
    nav.pivot = model.arm
    if not nav.observed.position_known:
        _jump(nav, model, slice(0, 2), scale(variance, _UNTRUSTED))
        nav.observed.position_known = True
    own = variances(covariance(nav), POSITION)[0]
    gate = adaptation.gate(fix.horizontal, own, fix.variance[0], variance[0])
    innovation = update(model, nav, c, variance, gate)
    record_outcome(nav, index, innovation, 1)
    if accepted(innovation):
        nav.observed.map_motion_at = nav.time
    if c.adaptive:
        adaptation.learn(fix.horizontal, nav, innovation, 1.0)
        if adaptation.factor(fix.horizontal) > _OPTIMISTIC_FACTOR:
            report(nav.health, index, Event.OPTIMISTIC, adaptation.factor(fix.horizontal) ** 0.5)
    if locked_out(fix.lock, not accepted(innovation), nav.time):
        report(nav.health, index, Event.LOCK_OUT, norm(innovation.value))
        change = norm(sub(innovation.value, fix.last_innovation))
        loosen(nav, VELOCITY, (change / max(nav.time - fix.last_time, 0.1)) ** 2)
        if nav.time < fix.relapse_before:
            relearn(nav, ZERO, TILT_STDDEV**2)
            doubt_gyroscope(nav)
        fix.relapse_before = nav.time + _RELAPSE_TIME
        _jump(nav, model, slice(0, 2), variance)
        nav.observed.height_at = NEVER  # so the height starts again as well
        a.aligner.running = False
    # The slow error wanders, and takes the position with it; it must not pass for velocity.
    wander = scale(_slow_variance(fix), 2 * min(nav.time - fix.last_time, FRESH) / _WANDER_TIME)
    put(nav.pending_noise, POSITION, add(take(nav.pending_noise, POSITION), wander))
    fix.last_innovation, fix.last_time = innovation.value, nav.time
    return accepted(innovation)


@kernel
def _fuse_height(
    fix: PositionFix, index: int, nav: Navigation, c: Settings, model: Position
) -> None:
    if fix.variance[2] == 0:
        if nav.time - nav.observed.height_at > FRESH:
            guess = Position((0.0, 0.0, fix.last_height), ZERO)
            update(guess, nav, c, (0.0, 0.0, _GUESSED_HEIGHT_STDDEV**2), NO_GATE)
        return
    variance = (0.0, 0.0, fix.variance[2] * adaptation.factor(fix.vertical))
    if nav.observed.height_at < 0:
        _jump(nav, model, slice(2, 3), scale(variance, _UNTRUSTED))
    own = variances(covariance(nav), POSITION)[2]
    gate = adaptation.gate(fix.vertical, own, fix.variance[2], variance[2])
    innovation = update(model, nav, c, variance, gate)
    if accepted(innovation):
        nav.observed.height_at, fix.last_height = nav.time, float(nav.x[HEIGHT])
    if c.adaptive:
        adaptation.learn(fix.vertical, nav, innovation, 0.0)
    if locked_out(fix.height_lock, not accepted(innovation), nav.time):
        report(nav.health, index, Event.LOCK_OUT, abs(innovation.value[2]))
        drift = innovation.value[2] / (nav.time - nav.observed.height_at)
        nav.pending_noise[VELOCITY.stop - 1] += drift**2
        _jump(nav, model, slice(2, 3), variance)


@kernel
def fuse(fix: PositionFix, sensor: Sensor, a: Aiding, c: Settings, row: Array) -> None:
    """Fuse a screened sample's value, with its variance."""
    model = Position(take(row, sample.VALUE), sensor.arm)
    fix.variance = take(row, sample.VARIANCE)
    shared.take_over(a, c)
    if _fuse_horizontal(fix, sensor.index, a, c, model):
        trusted = scale(fix.variance, max(1.0, adaptation.factor(fix.horizontal)))
        shared.offer_motion(a, sensor.index, True, model.value, trusted, sensor.arm)
    if fix.lock.rejections == 0:  # what has misled it horizontally has misled it vertically
        _fuse_height(fix, sensor.index, a.nav, c, model)
    a.slow_variance = _slow_variance(fix)
