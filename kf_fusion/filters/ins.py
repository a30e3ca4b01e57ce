"""The inertial navigation filter, which the EKF, the ESKF and the UKF each estimate their way."""

from __future__ import annotations

from kf_fusion.aiding import levelling, shared
from kf_fusion.aiding.rest import standstill
from kf_fusion.aiding.shared import Aiding
from kf_fusion.estimators import propagation
from kf_fusion.faults.evidence import close_round, open_round
from kf_fusion.filters import journal
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.earth import STANDARD_GRAVITY, gravity_variation
from kf_fusion.geometry.quaternion import rotate, unrotate, wrap
from kf_fusion.geometry.vector import (
    UP,
    ZERO,
    Vec3,
    add,
    add_scaled,
    blend,
    cross,
    scale,
    sub,
    take,
    unit,
)
from kf_fusion.inertial import imu, motion, navigation, restarts, sample
from kf_fusion.inertial.health import Event, count
from kf_fusion.inertial.imu import Imu
from kf_fusion.inertial.motion import Increment
from kf_fusion.inertial.navigation import TILT_STDDEV, Navigation, covariance, owe_odom
from kf_fusion.inertial.operations import take_reset
from kf_fusion.inertial.position_hold import hold
from kf_fusion.inertial.restarts import relevel
from kf_fusion.inertial.settings import Settings, sensor_of
from kf_fusion.inertial.state import GRAVITY, POSITION, VELOCITY, attitude
from kf_fusion.jit.dispatch import INPUTS, Slots
from kf_fusion.jit.kernels import Array, Record, array, kernel, record
from kf_fusion.kalman.matrix import copy_start
from kf_fusion.sources import registry
from kf_fusion.sources.source import Moment

_READING_TIME = 0.6  # s of a gap that the readings at its ends can speak for


@record
class Ins(Record):
    imu: Imu
    step: Increment
    states: Slots  # the sources'
    turning: Vec3  # the rate that was last integrated
    path: Vec3  # as `protocol.path` gives it
    path_rate: Vec3  # its rate of change in this step, but for `turning`
    has_felt: bool  # there has been an accelerometer
    collected: int  # a bit for each batched input that has samples waiting
    arrived: int  # the input whose sample waits to be fused, or the IMU for none
    row: Array = array(sample.WIDTH)
    aiding: Aiding  # last, for the sake of its own last field


@kernel
def _begin_step(f: Ins, c: Settings) -> None:
    nav = f.aiding.nav
    variation = gravity_variation(nav.site, take(nav.x, POSITION))
    f.step.scales, f.step.usual_force = (
        nav.scales if nav.has_rate and nav.has_force else 0,
        nav.usual_force,
    )
    motion.begin(f.step, nav.x, navigation.earth_rate(nav), variation)
    held = standstill.holds_heading(f.aiding.standstill)
    f.step.held = quaternion.matrix(attitude(nav.x))[2] if held else ZERO
    q, rolls = attitude(nav.x), not (nav.observed.unaided or f.aiding.standstill.standing)
    velocity = add(unrotate(q, take(nav.x, VELOCITY)), cross(nav.rate, c.imu_to_base))
    forward, left, _ = velocity if rolls else ZERO
    f.path_rate = forward, left, -unrotate(q, f.step.earth_rate)[2]


@kernel
def sense(f: Ins, c: Settings, row: Array, dt: float) -> None:
    a, nav = f.aiding, f.aiding.nav
    rate, force = take(row, sample.GYROSCOPE), take(row, sample.ACCELEROMETER)
    has_rate, has_force = row[sample.HAS_RATE] > 0, row[sample.HAS_FORCE] > 0
    if dt == 0:
        a.up = unit(force) if force != ZERO else UP
        restarts.start(nav, rate, force if has_force else scale(a.up, STANDARD_GRAVITY), c.site)
        hold(a.held, ZERO, ZERO, 0.0)
        f.turning = rate
        _begin_step(f, c)
    elif has_force != nav.has_force:
        a.up = nav.mean_up if nav.time > 0 else a.up
        if has_force and not f.has_felt:  # the first sight of gravity
            relevel(nav, rotate(attitude(nav.x), force), TILT_STDDEV**2)
    propagation.note_readings(nav, has_rate, has_force)
    f.has_felt = f.has_felt or has_force
    if not (has_rate and has_force):
        if force == ZERO:
            count(nav.health, sample.IMU, Event.FROZEN if row[sample.FROZEN] else Event.IMU_SILENT)
            f.imu.period = dt  # a tick follows no gap
        elif not has_force:
            a.up = unit(force)
        rate = rate if has_rate else levelling.rate_stand_in(nav)
        force = force if has_force else levelling.force_stand_in(nav, rate)
    imu.read(f.imu, rate, force, dt)
    if row[sample.SUSPECT]:
        navigation.suspect_imu(nav, propagation.SUSPECT_TIME)
    if dt > _READING_TIME and f.imu.gap > 0:
        share, steady = _READING_TIME / dt, levelling.rate_stand_in(nav)
        f.imu.interval_rate = blend(steady, f.imu.interval_rate, share)
        steady = levelling.force_stand_in(nav, steady)
        f.imu.interval_force = blend(steady, f.imu.interval_force, share)


@kernel
def advance(f: Ins, dt: float) -> None:
    nav, force = f.aiding.nav, f.imu.interval_force
    if not nav.has_force:  # then an error of tilt turns no gravity into acceleration
        force = add(force, unrotate(attitude(nav.x), take(nav.x, GRAVITY)))
        f.step.unfelt += dt
    motion.integrate(f.step, f.imu.interval_rate, force, dt)
    imu.accumulate(f.imu, dt)
    f.turning = motion.turning(f.step, f.imu.rate)
    f.path = add_scaled(f.path, add_scaled(f.path_rate, UP, f.turning[2]), dt)


@kernel
def aid(f: Ins, c: Settings, index: int, values: Array, lead: float) -> None:
    if sensor_of(c.inputs, index).batched:
        nav, step = f.aiding.nav, f.step
        q = motion.attitude_after(nav.x, step, step.rotation)
        now = Moment(nav.time + step.duration, lead, q, sub(f.imu.rate, step.gyroscope_bias))
        registry.collect(f.states, index, f.aiding, c, values, now)
        f.collected |= 1 << index
    else:
        f.arrived = index
        copy_start(f.row, values, sample.WIDTH)


@kernel
def open_page(nav: Navigation, pages: Array) -> None:
    """Journal the state before a step."""
    journal.write_before(pages, nav.x, covariance(nav), take_reset(nav), nav.turned)


@kernel
def _close_step(f: Ins, c: Settings, pages: Array) -> None:
    nav, T = f.aiding.nav, f.step.duration
    force, map_force = propagation.take_readings(nav, f.imu, f.step, f.has_felt)
    open_page(nav, pages)
    F = propagation.propagate(nav, f.imu, c, f.step, f.aiding.standstill.standing)
    if not nav.has_rate:
        levelling.couple_turn(nav, T)
    if journal.is_kept(pages):
        F = propagation.whole_transition(F, nav, T)
        journal.write_after(pages, nav.time, T, nav.x, F, covariance(nav))
    shared.follow(f.aiding, c, force, map_force, T)


@kernel
def _carry(f: Ins, c: Settings, pages: Array) -> None:
    """Let the waiting sample's source move its own states, in a step that takes no time."""
    nav = f.aiding.nav
    open_page(nav, pages)
    F = registry.carry(f.states, f.arrived, f.aiding, c, f.row)
    journal.write_after(pages, nav.time, 0.0, nav.x, F, covariance(nav))
    take_reset(nav)


@kernel
def is_due(f: Ins) -> bool:
    return f.step.duration >= motion.STEP or f.arrived != sample.IMU


@kernel
def has_samples(f: Ins) -> bool:
    """Tell whether the updates that are due may include a sensor's."""
    return (
        f.arrived != sample.IMU
        or (f.aiding.batch_due and f.collected != 0)
        or f.aiding.standstill.standing
    )


@kernel
def predict(f: Ins, c: Settings, pages: Array) -> None:
    """Move the state across the step that is due, and the waiting sample's source its own."""
    if f.step.duration > 0:
        _close_step(f, c, pages)
    if sensor_of(c.inputs, f.arrived).carries:
        _carry(f, c, pages)
    open_round(f.aiding.faults)


@kernel
def update(f: Ins, c: Settings, pages: Array) -> None:
    """Apply the updates that follow `predict`, and begin the next step."""
    a = f.aiding
    before, turned = attitude(a.nav.x), a.nav.turned + a.nav.odom_turn
    if f.arrived != sample.IMU:
        registry.fuse(f.states, f.arrived, a, c, f.row)
        f.arrived = sample.IMU
    shared.constrain(a, c, f.step.duration)
    index = INPUTS
    while a.batch_due and f.collected:  # backwards, so that the compass comes last
        index -= 1
        if f.collected >> index:
            f.collected -= 1 << index
            registry.fuse(f.states, index, a, c, f.row)
    correction = quaternion.between(before, attitude(a.nav.x))
    if not (a.nav.has_rate or levelling.has_turn_rate(a.nav)):  # odom has no other way to turn
        owe_odom(a.nav, ZERO, wrap(correction[2] - (a.nav.turned + a.nav.odom_turn - turned)))
    shared.finish(a, c, correction)
    close_round(a.faults, a.nav.time)
    journal.amend(pages, a.nav.inflation, a.nav.size)
    _begin_step(f, c)
