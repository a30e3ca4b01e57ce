"""A position in map, from any source. The horizontal part and the height are fused apart."""

from __future__ import annotations

import math
from typing import NamedTuple

from kf_fusion.aiding import shared
from kf_fusion.aiding.models import Position
from kf_fusion.aiding.noise import adaptation, scatter, wander
from kf_fusion.aiding.noise.adaptation import Adaptation
from kf_fusion.aiding.noise.scatter import Scatter
from kf_fusion.aiding.noise.wander import Wander
from kf_fusion.aiding.observation import FIXED_NOISE, Errors, Observation, observe, release_priors
from kf_fusion.aiding.position import local_map, stamp_delay
from kf_fusion.aiding.position.stamp_delay import StampDelay
from kf_fusion.aiding.shared import Aiding
from kf_fusion.estimators.model import jacobian, residual
from kf_fusion.estimators.update import GATE, NO_GATE, Innovation, Reach, accepted, update
from kf_fusion.faults import offsets
from kf_fusion.faults.evidence import is_doubted, set_tolerance
from kf_fusion.faults.measurement import believed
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
)
from kf_fusion.inertial import disagreement, sample
from kf_fusion.inertial.health import Event, count, report
from kf_fusion.inertial.navigation import Navigation, measured_in_body, speed_stddev, variances_of
from kf_fusion.inertial.observed import FRESH, Observable, note_frozen
from kf_fusion.inertial.operations import add_noise, inflate
from kf_fusion.inertial.restarts import locate, set_pivot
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
_HEIGHT = Observation(Observable.HEIGHT)
_TESTED_HEIGHT = Observation(
    Observable.HEIGHT, gate=1e-9, least_factor=FIXED_NOISE
)  # evidence only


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
    interval: float  # s since the last sample, but no more than an input stays fresh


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
def _hold_height(fix: PositionFix, nav: Navigation, c: Settings) -> None:
    if nav.time - nav.observed.height_at > FRESH and not measured_in_body(nav):
        guess = Fix((0.0, 0.0, fix.last_height), ZERO, 0.0, 0, 0, 0)
        update(guess, nav, c, (0.0, 0.0, _GUESSED_HEIGHT_STDDEV**2), NO_GATE)
    else:
        fix.last_height = float(nav.x[HEIGHT])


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
def _renew(a: Aiding) -> None:
    """A source that has become better may move the estimate by all of its steady error."""
    offsets.renew(a.nav, a.faults)
    inflate(a.nav, POSITION, max(a.slow_variance))


@kernel
def _prepare_wander(
    fix: PositionFix, sensor: Sensor, a: Aiding, c: Settings, upgraded: bool
) -> None:
    doubted = is_doubted(a.faults, sensor.index)
    improved = upgraded or wander.has_improved(fix.wander, fix.reported, doubted)
    if improved:
        _renew(a)
    if c.adaptive:
        ceiling = _ceiling(fix, sensor, a)
        wander.prepare(fix.wander, a.nav, a.faults, fix.reported, improved, ceiling, fix.interval)


@kernel
def _judge_variance(fix: PositionFix, sensor: Sensor, a: Aiding, c: Settings, value: Vec3) -> None:
    """Lower the reported variance to what the positions' own scatter shows."""
    reported = max(fix.reported[0], fix.reported[1])
    if _is_outshone(fix, a):
        fix.scatter.comparisons = 0  # however smooth it is, it must not pull a better one along
    elif c.adaptive:
        scatter.watch(fix.scatter, value, a.nav.time)
    fix.variance = scale(
        fix.reported, scatter.at_most(fix.scatter, reported, _SLOW_PER_SCATTER) / reported
    )
    guessed = scatter.at_most(fix.scatter, reported, _WARNED_PER_SCATTER)
    fix.warned = guessed if reported == sensor.stddev**2 else reported
    set_tolerance(a.faults, sensor.index, _WARNED_SIGMAS * math.sqrt(fix.warned))


@kernel
def _steady_variance(fix: PositionFix) -> Vec3:
    """Return what a source reports beyond its noise and its wander, which never averages out."""
    (x, y, z), held = fix.reported, wander.held(fix.wander)
    flat = (
        max(1 - adaptation.factor(fix.horizontal) * fix.variance[0] / (_WHITE * x), 0.0)
        if x
        else 0.0
    )
    up = (
        max(1 - adaptation.factor(fix.vertical) * fix.variance[2] / (_WHITE * z), 0.0) if z else 0.0
    )
    return max(flat * x - held[0], 0.0), max(flat * y - held[1], 0.0), max(up * z - held[2], 0.0)


@kernel
def _follow_believed(
    fix: PositionFix, a: Aiding, c: Settings, model: Fix, innovation: Innovation
) -> None:
    """Learn the lasting errors from a position that was believed, and let it show the heading."""
    index = a.nav.speaker
    if c.adaptive:
        wander.learn(fix.wander, fix.wander.horizontal, innovation, fix.interval)
    if not model.origin:
        shared.rank_source(a, fix.reported[0], _steady_variance(fix) if c.adaptive else ZERO)
        claimed = fix.reported[0] * max(1.0, adaptation.factor(fix.horizontal))
        trusted = scatter.at_most(fix.scatter, claimed, _ALIGNMENT_PER_SCATTER)
        shared.offer_motion(
            a, True, model.value, thrice(trusted + a.faults.scatter[index, 0]), model.arm
        )


@kernel
def _allow_for_slip(fix: PositionFix, nav: Navigation, innovation: Innovation) -> None:
    """Beside wheels a noisier IMU would not mend a lag behind the fixes: the wheels must slip."""
    speed = norm(take(nav.x, VELOCITY)) + _CREEP
    slip = min(adaptation.trend(fix.horizontal, innovation), _SLIP_WALK * speed**2 * fix.interval)
    add_noise(nav, HORIZONTAL_POSITION, slip)


@kernel
def _fuse_horizontal(fix: PositionFix, a: Aiding, c: Settings, model: Fix) -> Innovation:
    nav, reported = a.nav, max(fix.reported[0], fix.reported[1])
    what = Observable.LOCAL_POSITION if model.origin else Observable.POSITION
    release_priors(a, c, what)
    set_pivot(nav, nav.pivot if model.origin else model.arm)
    if not nav.observed.position_known:
        offset = residual(model, nav.x)
        shared.check_restored(nav, norm(horizontal(offset)) ** 2, reported)
        locate(nav, offset, horizontal(thrice(_UNTRUSTED * reported)))
    observation = Observation(what, GATE, Reach.ALL, 1.0 if _is_outshone(fix, a) else _LEAST_FACTOR)
    errors = Errors(horizontal(fix.variance), ZERO, adaptation.slack(fix.warned))
    white = max(errors.reported) * adaptation.factor(fix.horizontal)
    innovation = observe(a, c, fix.horizontal, observation, model, errors)
    if believed(nav, a.faults, innovation):
        _follow_believed(fix, a, c, model, innovation)
    if c.adaptive and measured_in_body(nav):
        _allow_for_slip(fix, nav, innovation)
    excess = (white + a.faults.scatter[nav.speaker, 0]) / reported
    if c.adaptive and excess > _OPTIMISTIC_FACTOR:
        report(nav.health, nav.speaker, Event.OPTIMISTIC, excess**0.5)
    return innovation


@kernel
def _fuse_height(fix: PositionFix, a: Aiding, c: Settings, model: Fix, sound: bool) -> None:
    """What misleads a source horizontally does so vertically, so only a `sound` one is fused."""
    nav, alone = a.nav, max(horizontal(fix.reported)) == 0
    release_priors(a, c, Observable.HEIGHT)
    if not (nav.observed.altitude_known or model.origin):
        locate(nav, residual(model, nav.x), (0.0, 0.0, _UNTRUSTED * fix.reported[2]))
    errors = Errors((0.0, 0.0, fix.variance[2]), ZERO, adaptation.slack(fix.reported[2]))
    observation = _HEIGHT if sound else _TESTED_HEIGHT
    innovation = observe(a, c, fix.vertical, observation, model, errors, int(alone))
    if accepted(innovation):
        fix.last_height = float(nav.x[HEIGHT])
    if c.adaptive and believed(nav, a.faults, innovation):
        wander.learn(fix.wander, fix.wander.vertical, innovation, fix.interval)


@kernel
def _watch_distance(fix: PositionFix, nav: Navigation, model: Fix) -> None:
    distance = residual(
        Fix(model.value, model.arm, model.shift, model.delay, 0, model.origin), nav.x
    )
    disagreement.watch(
        nav.health, nav.speaker, nav.time, distance, fix.reported, variances_of(nav, POSITION)
    )


@kernel
def _model(
    fix: PositionFix, sensor: Sensor, a: Aiding, c: Settings, row: Array, origin: int
) -> Fix:
    delay = stamp_delay.state_of(fix.delay, a.nav, c) if sensor.stamped_on_arrival else 0
    value = sub(take(row, sample.VALUE), a.frame.centre if origin else ZERO)
    return Fix(value, sensor.arm, float(row[sample.SHIFT]), delay, fix.wander.first, origin)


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
    has_place, repeats = max(horizontal(fix.reported)) > 0, _repeats(fix, value)
    if has_place and _is_frozen(fix, nav, value):
        count(nav.health, sensor.index, Event.FROZEN)
        note_frozen(nav.observed, nav.time)
        return False
    fix.interval, fix.last_time = min(nav.time - fix.last_time, FRESH), nav.time
    _prepare_wander(fix, sensor, a, c, upgraded)
    model = _model(fix, sensor, a, c, row, origin)
    if not is_doubted(a.faults, sensor.index):  # which is told of already
        _watch_distance(fix, nav, model)
    if not has_place:  # a depth sensor
        _fuse_height(fix, a, c, model, True)
        return False
    _judge_variance(fix, sensor, a, c, value)
    innovation = _fuse_horizontal(fix, a, c, model)
    fix.frozen = repeats and not accepted(innovation)
    if fix.reported[2] > 0:
        _fuse_height(fix, a, c, model, accepted(innovation))
    else:
        _hold_height(fix, nav, c)
    if believed(nav, a.faults, innovation):
        stamp_delay.review(fix.delay, sensor, nav)
    return believed(nav, a.faults, innovation)
