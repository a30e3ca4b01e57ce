"""A position in map, from any source. The horizontal part and the height are fused apart."""

from __future__ import annotations

import math

from kf_fusion.aiding import shared
from kf_fusion.aiding.noise import adaptation, scatter, wander
from kf_fusion.aiding.noise.adaptation import Adaptation
from kf_fusion.aiding.noise.scatter import Scatter
from kf_fusion.aiding.noise.wander import Wander
from kf_fusion.aiding.observation import FIXED_NOISE, Errors, Observation, observe, release_priors
from kf_fusion.aiding.position import stamp_delay
from kf_fusion.aiding.position.fix_model import Fix
from kf_fusion.aiding.position.stamp_delay import StampDelay
from kf_fusion.aiding.shared import Aiding
from kf_fusion.estimators.model import residual
from kf_fusion.estimators.update import GATE, NO_GATE, Innovation, Reach, accepted, update
from kf_fusion.faults import offsets
from kf_fusion.faults.evidence import is_doubted, set_tolerance
from kf_fusion.faults.measurement import believed
from kf_fusion.geometry.earth import STANDARD_GRAVITY
from kf_fusion.geometry.vector import ZERO, Vec3, horizontal, norm, scale, sub, take, thrice
from kf_fusion.inertial import disagreement, sample
from kf_fusion.inertial.health import Event, count, report
from kf_fusion.inertial.navigation import Navigation, measured_in_body, speed_stddev, variances_of
from kf_fusion.inertial.observed import FRESH, Observable, note_frozen
from kf_fusion.inertial.operations import add_noise, inflate
from kf_fusion.inertial.restarts import locate, set_pivot
from kf_fusion.inertial.settings import Sensor, Settings
from kf_fusion.inertial.state import HEIGHT, HORIZONTAL_POSITION, POSITION, VELOCITY
from kf_fusion.jit.kernels import Array, Record, kernel, record

_GUESSED_HEIGHT_STDDEV = 10.0  # m; holds the vertical channel while fixes have no altitude
_UNTRUSTED = 1e4  # a prior this much looser than the first fix leaves all to its update
_LEAST_FACTOR = 0.002  # on the variance; below `LEAST_WHITE` it calms the slow error too
_OPTIMISTIC_FACTOR = 100.0  # on the variance: the fixes scatter ten times more than they claim
_SLOW_PER_SCATTER = 5.0  # on the variance: the most by which the slow error outgrows the scatter
_ALIGNMENT_PER_SCATTER = 4.0  # the same, over the few seconds that alignment takes
_WHITE = 0.6  # of the reported variance; more white noise than this shows no steady error
_TOLERANCE_SIGMAS = 4.0  # of what it reports; a smaller error is no fault
_TOLERANCE_PER_SCATTER = 50.0  # on the variance, for a source that reports none
_WANDER_PER_SCATTER = 10.0  # on the variance
_MUCH_WORSE = 25.0  # times the variance of another source, as a plain receiver has beside RTK
_SLIP_WALK = 0.1  # s; a slip of 15% that lasts two seconds. More is a fault, for the bank to find
_CREEP = 0.2  # m/s; a source that holds its position is taken at its word up to this speed
_HEIGHT = Observation(Observable.HEIGHT)
# This gate passes nothing, so the height is evidence only.
_TESTED_HEIGHT = Observation(Observable.HEIGHT, gate=1e-9, least_factor=FIXED_NOISE)


@record
class PositionFix(Record):
    reported: Vec3  # the variance
    variance: Vec3  # the same, or less if the positions are evidently better
    tolerance_variance: float  # the horizontal one, or a guess from the scatter if there is none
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


@kernel
def _hold_height(fix: PositionFix, nav: Navigation, settings: Settings) -> None:
    if nav.time - nav.observed.height_at > FRESH and not measured_in_body(nav):
        guess = Fix((0.0, 0.0, fix.last_height), ZERO, 0.0, 0, 0, 0)
        update(guess, nav, settings, (0.0, 0.0, _GUESSED_HEIGHT_STDDEV**2), NO_GATE)
    else:
        fix.last_height = float(nav.x[HEIGHT])


@kernel
def _has_better_source(fix: PositionFix, aiding: Aiding) -> bool:
    other = (
        aiding.best_input != aiding.nav.current_input and aiding.nav.time - aiding.best_at < FRESH
    )
    return other and _MUCH_WORSE * aiding.best_variance < fix.reported[0]


@kernel
def _ceiling(fix: PositionFix, sensor: Sensor, aiding: Aiding) -> float:
    """Return the most wander, over the reported variance, that is worth allowing for.

    Positions that scatter little wander little, unless they say otherwise and it can be seen.
    """
    reported = max(fix.reported[0], fix.reported[1])
    if _has_better_source(fix, aiding):
        return 0.0
    if reported == 0 or (measured_in_body(aiding.nav) and reported != sensor.stddev**2):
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
def _renew(aiding: Aiding) -> None:
    """A source that has become better may move the estimate by all of its steady error."""
    offsets.renew(aiding.nav, aiding.faults)
    inflate(aiding.nav, POSITION, max(aiding.slow_variance))


@kernel
def _prepare_wander(
    fix: PositionFix, sensor: Sensor, aiding: Aiding, settings: Settings, upgraded: bool
) -> None:
    doubted = is_doubted(aiding.faults, sensor.index)
    improved = upgraded or wander.has_improved(fix.wander, fix.reported, doubted)
    if improved:
        _renew(aiding)
    if settings.adaptive:
        ceiling = _ceiling(fix, sensor, aiding)
        wander.prepare(
            fix.wander, aiding.nav, aiding.faults, fix.reported, improved, ceiling, fix.interval
        )


@kernel
def _judge_variance(
    fix: PositionFix, sensor: Sensor, aiding: Aiding, settings: Settings, value: Vec3
) -> None:
    """Lower the reported variance to what the positions' own scatter shows."""
    reported = max(fix.reported[0], fix.reported[1])
    if _has_better_source(fix, aiding):
        fix.scatter.comparisons = 0  # however smooth it is, it must not pull a better one along
    elif settings.adaptive:
        scatter.watch(fix.scatter, value, aiding.nav.time)
    fix.variance = scale(
        fix.reported, scatter.at_most(fix.scatter, reported, _SLOW_PER_SCATTER) / reported
    )
    guessed = scatter.at_most(fix.scatter, reported, _TOLERANCE_PER_SCATTER)
    fix.tolerance_variance = guessed if reported == sensor.stddev**2 else reported
    # A receiver errs more at several g.
    fix.tolerance_variance *= 1 + aiding.nav.manoeuvre / STANDARD_GRAVITY**2
    set_tolerance(
        aiding.faults, sensor.index, _TOLERANCE_SIGMAS * math.sqrt(fix.tolerance_variance)
    )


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
    fix: PositionFix, aiding: Aiding, settings: Settings, model: Fix, innovation: Innovation
) -> None:
    """Learn the lasting errors from a position that was believed, and let it show the heading."""
    index = aiding.nav.current_input
    if settings.adaptive:
        wander.learn(
            fix.wander, fix.wander.horizontal, innovation, fix.interval, aiding.standstill.standing
        )
    if not model.map_state:
        shared.rank_source(
            aiding, fix.reported[0], _steady_variance(fix) if settings.adaptive else ZERO
        )
        aiding.aligner.wander = wander.drive(fix.wander)
        claimed = fix.reported[0] * max(1.0, adaptation.factor(fix.horizontal))
        variance = scatter.at_most(fix.scatter, claimed, _ALIGNMENT_PER_SCATTER)
        shared.offer_motion(
            aiding, True, model.value, thrice(variance + aiding.faults.scatter[index, 0]), model.arm
        )


@kernel
def _allow_for_slip(fix: PositionFix, nav: Navigation, innovation: Innovation) -> None:
    """Beside wheels a noisier IMU would not mend a lag behind the fixes: the wheels must slip."""
    speed = norm(take(nav.x, VELOCITY)) + _CREEP
    slip = min(adaptation.trend(fix.horizontal, innovation), _SLIP_WALK * speed**2 * fix.interval)
    add_noise(nav, HORIZONTAL_POSITION, slip)


@kernel
def _fuse_horizontal(
    fix: PositionFix, aiding: Aiding, settings: Settings, model: Fix
) -> Innovation:
    nav, reported = aiding.nav, max(fix.reported[0], fix.reported[1])
    what = Observable.LOCAL_POSITION if model.map_state else Observable.POSITION
    release_priors(aiding, settings, what)
    set_pivot(nav, nav.pivot if model.map_state else model.arm)
    if not nav.observed.position_known:
        offset = residual(model, nav.x)
        shared.check_restored(nav, norm(horizontal(offset)) ** 2, reported)
        locate(nav, offset, horizontal(thrice(_UNTRUSTED * reported)))
    observation = Observation(
        what, GATE, Reach.ALL, 1.0 if _has_better_source(fix, aiding) else _LEAST_FACTOR, False
    )
    errors = Errors(horizontal(fix.variance), ZERO, adaptation.slack(fix.tolerance_variance))
    white = max(errors.reported) * adaptation.factor(fix.horizontal)
    innovation = observe(aiding, settings, fix.horizontal, observation, model, errors)
    if believed(nav, aiding.faults, innovation):
        _follow_believed(fix, aiding, settings, model, innovation)
    if settings.adaptive and measured_in_body(nav) and not aiding.standstill.standing:
        _allow_for_slip(fix, nav, innovation)
    excess = (white + aiding.faults.scatter[nav.current_input, 0]) / reported
    if settings.adaptive and excess > _OPTIMISTIC_FACTOR:
        report(nav.health, nav.current_input, Event.OPTIMISTIC, excess**0.5)
    return innovation


@kernel
def _fuse_height(
    fix: PositionFix, aiding: Aiding, settings: Settings, model: Fix, has_passed: bool
) -> None:
    """Fuse a height if its horizontal part `has_passed`: what misleads one misleads both."""
    nav, alone = aiding.nav, max(horizontal(fix.reported)) == 0
    release_priors(aiding, settings, Observable.HEIGHT)
    if not (nav.observed.altitude_known or model.map_state):
        locate(nav, residual(model, nav.x), (0.0, 0.0, _UNTRUSTED * fix.reported[2]))
    errors = Errors((0.0, 0.0, fix.variance[2]), ZERO, adaptation.slack(fix.reported[2]))
    observation = _HEIGHT if has_passed else _TESTED_HEIGHT
    innovation = observe(aiding, settings, fix.vertical, observation, model, errors, int(alone))
    if accepted(innovation):
        fix.last_height = float(nav.x[HEIGHT])
    if settings.adaptive and believed(nav, aiding.faults, innovation):
        wander.learn(
            fix.wander, fix.wander.vertical, innovation, fix.interval, aiding.standstill.standing
        )


@kernel
def _watch_distance(fix: PositionFix, nav: Navigation, model: Fix) -> None:
    distance = residual(
        Fix(model.value, model.arm, model.backdated, model.delay_state, 0, model.map_state), nav.x
    )
    disagreement.watch(
        nav.health, nav.current_input, nav.time, distance, fix.reported, variances_of(nav, POSITION)
    )


@kernel
def _model(
    fix: PositionFix, sensor: Sensor, aiding: Aiding, settings: Settings, row: Array, map_state: int
) -> Fix:
    delay = (
        stamp_delay.state_of(fix.delay, aiding.nav, settings) if sensor.stamped_on_arrival else 0
    )
    value = sub(take(row, sample.VALUE), aiding.frame.centre if map_state else ZERO)
    return Fix(value, sensor.arm, float(row[sample.SHIFT]), delay, fix.wander.first, map_state)


@kernel
def fuse(
    fix: PositionFix,
    sensor: Sensor,
    aiding: Aiding,
    settings: Settings,
    row: Array,
    upgraded: bool,
    map_state: int,
) -> bool:
    """Fuse a screened sample, and tell whether its horizontal position was believed.

    `upgraded` says that the source's status has improved. `map_state` is as in `Fix`.
    """
    nav, value = aiding.nav, take(row, sample.VALUE)
    fix.reported = fix.variance = take(row, sample.VARIANCE)
    has_place, repeats = max(horizontal(fix.reported)) > 0, _repeats(fix, value)
    if has_place and _is_frozen(fix, nav, value):
        count(nav.health, sensor.index, Event.FROZEN)
        note_frozen(nav.observed, nav.time)
        return False
    fix.interval, fix.last_time = min(nav.time - fix.last_time, FRESH), nav.time
    _prepare_wander(fix, sensor, aiding, settings, upgraded)
    model = _model(fix, sensor, aiding, settings, row, map_state)
    if not is_doubted(aiding.faults, sensor.index):  # which is told of already
        _watch_distance(fix, nav, model)
    if not has_place:  # a depth sensor
        _fuse_height(fix, aiding, settings, model, True)
        return False
    _judge_variance(fix, sensor, aiding, settings, value)
    innovation = _fuse_horizontal(fix, aiding, settings, model)
    fix.frozen = repeats and not accepted(innovation)
    if fix.reported[2] > 0:
        _fuse_height(fix, aiding, settings, model, accepted(innovation))
    else:
        _hold_height(fix, nav, settings)
    if believed(nav, aiding.faults, innovation):
        if not (map_state or aiding.standstill.standing):
            wander.bound(fix.wander, nav)
        stamp_delay.review(fix.delay, sensor, nav)
    return believed(nav, aiding.faults, innovation)
