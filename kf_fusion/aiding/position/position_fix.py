"""A position in map, from any source. The horizontal part and the height are fused apart."""

from __future__ import annotations

import math
from typing import NamedTuple

from kf_fusion.aiding import adaptation, shared
from kf_fusion.aiding.adaptation import Adaptation
from kf_fusion.aiding.heading import alignment
from kf_fusion.aiding.models import Position
from kf_fusion.aiding.position import local_map, scatter, stamp_delay, wander
from kf_fusion.aiding.position.scatter import Scatter
from kf_fusion.aiding.position.stamp_delay import StampDelay
from kf_fusion.aiding.position.wander import Wander
from kf_fusion.aiding.shared import Aiding
from kf_fusion.estimators.measurement import believed, measure, record_outcome
from kf_fusion.estimators.model import jacobian, residual
from kf_fusion.estimators.update import GATE, NO_GATE, Innovation, accepted, update
from kf_fusion.geometry.quaternion import about_vertical, rotate
from kf_fusion.geometry.vector import (
    IDENTITY,
    UP,
    XYZ,
    ZERO,
    Vec3,
    add,
    add_block,
    add_scaled,
    cross,
    horizontal,
    norm,
    put_column,
    scale,
    sub,
    take,
    thrice,
    variances,
)
from kf_fusion.hypotheses import offsets
from kf_fusion.inertial import disagreement, sample
from kf_fusion.inertial.faults import RENEWED, Quantity, is_doubted
from kf_fusion.inertial.health import Event, count, report
from kf_fusion.inertial.navigation import (
    Navigation,
    covariance,
    inflate,
    loosen,
    measured_in_body,
    reset_state,
    speed_stddev,
)
from kf_fusion.inertial.observed import FRESH
from kf_fusion.inertial.settings import Sensor, Settings
from kf_fusion.inertial.state import HEIGHT, HORIZONTAL_POSITION, POSITION, VELOCITY
from kf_fusion.jit.dispatch import implements
from kf_fusion.jit.kernels import Array, Record, kernel, record

_GUESSED_HEIGHT_STDDEV = 10.0  # m; holds the vertical channel while fixes have no altitude
_UNTRUSTED = 1e4  # a prior this much looser than the first fix leaves all to its update
_LEAST_FACTOR = 0.002  # on the variance; below `LEAST_WHITE` it calms the slow error too
_OPTIMISTIC_FACTOR = 100.0  # on the variance: the fixes scatter ten times more than they claim
_SLOW_PER_SCATTER = 5.0  # on the variance: the most by which the slow error outgrows the scatter
_ALIGNMENT_PER_SCATTER = 4.0  # the same, over the few seconds that alignment takes
_WHITE = 0.6  # of the reported variance; more white noise than this shows no steady error
_WARNED_SIGMAS = 4.0  # of what it reports; a smaller error is no fault
_WARNED_PER_SCATTER = 50.0  # on the variance, for a source that reports none
_WANDER_PER_SCATTER = 10.0  # on the variance
_OUTSHONE = 25.0  # times the variance of another source, as a plain receiver has beside RTK
_SLIP_WALK = 0.1  # s; a slip of 15% that lasts two seconds. More is a fault, for the bank to find
_CREEP = 0.2  # m/s; a source that holds its position is taken at its word up to this speed


@record
class PositionFix(Record):
    reported: Vec3  # the variance
    variance: Vec3  # the same, or less if the positions are evidently better
    warned: float  # the horizontal variance, or a guess from the scatter if none is reported
    scatter: Scatter
    delay: StampDelay
    wander: Wander
    horizontal: Adaptation
    vertical: Adaptation
    last_value: Vec3
    frozen: bool
    last_time: float
    last_height: float


class Fix(NamedTuple):
    """Where a point on the body was a moment ago, but for the source's wander."""

    value: Vec3
    arm: Vec3
    shift: float  # s by which the sample has been moved back already
    delay: int  # the states, or zero for none
    wander: int
    origin: int  # those of `local_map`, from whose centre the value is then measured


@kernel
def _turned(model: Fix, x: Array) -> Vec3:
    return rotate(about_vertical(x[model.origin + local_map.TURN]), model.value)


@implements(residual, Fix)
def _residual(model: Fix, x: Array) -> Vec3:
    late = float(x[model.delay]) - model.shift if model.delay else 0.0
    error = take(x, slice(model.wander, model.wander + 3)) if model.wander else ZERO
    value = model.value
    if model.origin:
        value = add(take(x, slice(model.origin, model.origin + 3)), _turned(model, x))
    return add_scaled(residual(Position(sub(value, error), model.arm), x), take(x, VELOCITY), late)


@implements(jacobian, Fix)
def _jacobian(model: Fix, x: Array, H: Array) -> None:
    jacobian(Position(model.value, model.arm), x, H)
    if model.delay:
        add_block(H, XYZ, VELOCITY, IDENTITY, model.shift - x[model.delay])
        put_column(H, model.delay, scale(take(x, VELOCITY), -1.0))
    if model.origin:
        add_block(H, XYZ, slice(model.origin, model.origin + 3), IDENTITY, -1.0)
        put_column(H, model.origin + local_map.TURN, cross(_turned(model, x), UP))
    if model.wander:
        add_block(H, XYZ, slice(model.wander, model.wander + 3), IDENTITY, 1.0)


@kernel
def _own_up(fix: PositionFix, a: Aiding, white: float) -> None:
    """What the best source reports beyond its noise and its wander is a steady error."""
    nav, (x, y, z), (a_x, a_y, a_z) = (a.nav, fix.reported, wander.held(fix.wander))
    if nav.speaker == a.best_input or x < a.best_variance or nav.time - a.best_at > FRESH:
        a.best_input, a.best_variance, a.best_at = nav.speaker, x, nav.time
        flat = max(1 - white / (_WHITE * x), 0.0) if x else 0.0
        up = (
            max(1 - adaptation.factor(fix.vertical) * fix.variance[2] / (_WHITE * z), 0.0)
            if z
            else 0.0
        )
        a.slow_variance = max(flat * x - a_x, 0.0), max(flat * y - a_y, 0.0), max(up * z - a_z, 0.0)


@kernel
def _renew(a: Aiding) -> None:
    """A source that has become better has left its faults behind, and may move the estimate."""
    nav = a.nav
    if is_doubted(nav.faults, nav.speaker):
        offsets.end(nav, nav.speaker)
    nav.faults.evidence[nav.speaker, RENEWED] = 1.0
    nav.faults.track_age[nav.speaker] = 0.0
    inflate(nav, POSITION, max(a.slow_variance))


@kernel
def _jump(nav: Navigation, model: Fix, axes: slice, variance: Vec3) -> None:
    """Move to the fix along some axes."""
    offset = residual(model, nav.x)
    for axis in range(axes.start, axes.stop):
        nav.x[POSITION.start + axis] += offset[axis]
        reset_state(nav, POSITION.start + axis, variance[axis])


@kernel
def _fuse_horizontal(
    fix: PositionFix, a: Aiding, c: Settings, model: Fix, variance: Vec3
) -> Innovation:
    nav, index, before = a.nav, a.nav.speaker, take(a.nav.x, VELOCITY)
    nav.observed.dead_reckoning = False  # so that the fix may move the position
    innovation = measure(model, nav, c, variance, Quantity.POSITION, adaptation.slack(fix.warned))
    record_outcome(nav, innovation, 1)
    if accepted(innovation) and model.origin:  # it shows how the body moves, and not where on Earth
        nav.observed.body_motion_at = nav.time
        alignment.note_push(a.aligner, sub(take(nav.x, VELOCITY), before))
    elif accepted(innovation):
        nav.observed.map_motion_at = nav.time
    if believed(nav, innovation):
        nav.observed.position_at = nav.time
        if c.adaptive:
            if not model.origin:
                _own_up(fix, a, variance[0])
            wander.learn(
                fix.wander,
                fix.wander.horizontal,
                nav,
                c,
                innovation,
                min(nav.time - fix.last_time, FRESH),
            )
        claimed = fix.reported[0] * max(1.0, adaptation.factor(fix.horizontal))
        trusted = scatter.at_most(fix.scatter, claimed, _ALIGNMENT_PER_SCATTER)
        trusted += nav.faults.scatter[index, 0]
        if not model.origin:
            shared.offer_motion(a, index, True, model.value, thrice(trusted), model.arm)
    if c.adaptive:
        adaptation.learn(
            fix.horizontal, nav, innovation, 1.0 * (a.best_input == index), _LEAST_FACTOR
        )
        if measured_in_body(nav):  # then a noisier IMU would not help: the wheels must be slipping
            speed, dt = norm(take(nav.x, VELOCITY)) + _CREEP, min(nav.time - fix.last_time, FRESH)
            slip = min(adaptation.trend(fix.horizontal, innovation), _SLIP_WALK * speed**2 * dt)
            loosen(nav, HORIZONTAL_POSITION, slip)
        excess = (max(variance) + nav.faults.scatter[index, 0]) / max(horizontal(fix.reported))
        if excess > _OPTIMISTIC_FACTOR:
            report(nav.health, index, Event.OPTIMISTIC, excess**0.5)
    return innovation


@kernel
def _hold_height(fix: PositionFix, nav: Navigation, c: Settings) -> None:
    if nav.time - nav.observed.height_at > FRESH and not measured_in_body(nav):
        guess = Fix((0.0, 0.0, fix.last_height), ZERO, 0.0, 0, 0, 0)
        update(guess, nav, c, (0.0, 0.0, _GUESSED_HEIGHT_STDDEV**2), NO_GATE)
    else:
        fix.last_height = float(nav.x[HEIGHT])


@kernel
def _fuse_height(
    fix: PositionFix, nav: Navigation, c: Settings, model: Fix, sound: bool
) -> Innovation:
    """What misleads a source horizontally does so vertically, so only a `sound` one is fused."""
    observed, variance = nav.observed, (0.0, 0.0, fix.variance[2] * adaptation.factor(fix.vertical))
    if not (observed.altitude_known or model.origin):
        _jump(nav, model, slice(2, 3), scale(fix.reported, _UNTRUSTED))
        observed.altitude_known = True
    slack, gate = adaptation.slack(fix.reported[2]), GATE if sound else 1e-9
    innovation = measure(model, nav, c, variance, Quantity.POSITION, slack, gate)
    if accepted(innovation):
        observed.height_at, fix.last_height = nav.time, float(nav.x[HEIGHT])
    if c.adaptive and sound:
        adaptation.learn(fix.vertical, nav, innovation, 0.0)
        if believed(nav, innovation):
            wander.learn(
                fix.wander,
                fix.wander.vertical,
                nav,
                c,
                innovation,
                min(nav.time - fix.last_time, FRESH),
            )
    return innovation


@kernel
def _is_outshone(fix: PositionFix, a: Aiding) -> bool:
    other = a.best_input != a.nav.speaker and a.nav.time - a.best_at < FRESH
    return other and _OUTSHONE * a.best_variance < fix.reported[0]


@kernel
def _ceiling(fix: PositionFix, sensor: Sensor, a: Aiding) -> float:
    """Return the most wander, over the reported variance, that is worth allowing for.

    Positions that scatter little wander little, unless they say otherwise and it can be seen.
    """
    reported = max(fix.reported[0], fix.reported[1])
    if _is_outshone(fix, a):
        return 0.0
    if reported == 0 or (measured_in_body(a.nav) and reported != sensor.stddev**2):
        return math.inf
    return scatter.at_most(fix.scatter, 1e3 * reported, _WANDER_PER_SCATTER) / reported


@kernel
def _repeats(fix: PositionFix, value: Vec3) -> bool:
    return fix.last_time > 0 and horizontal(value) == fix.last_value


@kernel
def _is_frozen(fix: PositionFix, nav: Navigation, value: Vec3) -> bool:
    """A position that repeats bit for bit is no sample, unless the body may be standing."""
    repeats, fix.last_value = _repeats(fix, value), horizontal(value)
    moving = norm(horizontal(take(nav.x, VELOCITY))) > _CREEP + speed_stddev(nav)
    fix.frozen = repeats and (fix.frozen or (moving and not nav.observed.unaided))
    return fix.frozen


@kernel
def fuse(
    fix: PositionFix,
    sensor: Sensor,
    a: Aiding,
    c: Settings,
    row: Array,
    upgraded: bool,
    origin: int,
) -> bool:
    """Fuse a screened sample, and tell whether its horizontal position was believed.

    `upgraded` says that the source's status has improved. `origin` is as in `Fix`.
    """
    nav, value = a.nav, take(row, sample.VALUE)
    fix.reported = fix.variance = take(row, sample.VARIANCE)
    reported, repeats = max(fix.reported[0], fix.reported[1]), _repeats(fix, value)
    if reported > 0 and _is_frozen(fix, nav, value):
        count(nav.health, sensor.index, Event.FROZEN)
        nav.observed.frozen_at = nav.time
        return False
    improved = upgraded or wander.has_improved(
        fix.wander, fix.reported, is_doubted(nav.faults, sensor.index)
    )
    if improved:
        _renew(a)
    if c.adaptive:
        wander.prepare(
            fix.wander,
            nav,
            fix.reported,
            improved,
            _ceiling(fix, sensor, a),
            min(nav.time - fix.last_time, FRESH),
        )
    delay = stamp_delay.state_of(fix.delay, nav, c) if sensor.stamped_on_arrival else 0
    model = Fix(
        sub(value, a.frame.centre) if origin else value,
        sensor.arm,
        float(row[sample.SHIFT]),
        delay,
        fix.wander.first,
        origin,
    )
    if not is_doubted(nav.faults, sensor.index):  # which is told of already
        distance = residual(Fix(model.value, model.arm, model.shift, delay, 0, origin), nav.x)
        own = variances(covariance(nav), POSITION)
        disagreement.watch(nav.health, sensor.index, nav.time, distance, fix.reported, own)
    if reported == 0:  # a depth sensor
        shared.take_over_height(a, c)
        record_outcome(nav, _fuse_height(fix, nav, c, model, True), 1)
        fix.last_time = nav.time
        return False
    if _is_outshone(fix, a):
        fix.scatter.comparisons = 0  # however smooth it is, it must not pull a better one along
    elif c.adaptive:
        scatter.watch(fix.scatter, value, nav.time)
    fix.variance = scale(
        fix.reported, scatter.at_most(fix.scatter, reported, _SLOW_PER_SCATTER) / reported
    )
    fix.warned = (
        reported
        if reported != sensor.stddev**2
        else scatter.at_most(fix.scatter, reported, _WARNED_PER_SCATTER)
    )
    nav.faults.tolerance[sensor.index] = _WARNED_SIGMAS * math.sqrt(fix.warned)
    shared.take_over(a, c)
    nav.pivot = nav.pivot if origin else sensor.arm
    if not nav.observed.position_known:
        error = norm(horizontal(residual(model, nav.x))) ** 2
        shared.check_restored(nav, error, reported)
        _jump(nav, model, slice(0, 2), scale(thrice(reported), _UNTRUSTED))
        nav.observed.position_known = True
    factor = max(adaptation.factor(fix.horizontal), 1.0 * _is_outshone(fix, a))
    variance = scale(horizontal(fix.variance), factor)
    innovation = _fuse_horizontal(fix, a, c, model, variance)
    fix.frozen = repeats and not accepted(innovation)
    if fix.reported[2] > 0:
        _fuse_height(fix, nav, c, model, accepted(innovation))
    else:
        _hold_height(fix, nav, c)
    fix.last_time = nav.time
    if believed(nav, innovation):
        stamp_delay.review(fix.delay, sensor, nav)
    return believed(nav, innovation)
