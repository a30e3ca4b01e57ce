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
def _begin_step(ins: Ins, settings: Settings) -> None:
    nav = ins.aiding.nav
    variation = gravity_variation(nav.site, take(nav.x, POSITION))
    ins.step.scales, ins.step.usual_force = (
        nav.scales if nav.has_rate and nav.has_force else 0,
        nav.usual_force,
    )
    motion.begin(ins.step, nav.x, navigation.earth_rate(nav), variation)
    held = standstill.holds_heading(ins.aiding.standstill)
    ins.step.held = quaternion.matrix(attitude(nav.x))[2] if held else ZERO
    q, rolls = attitude(nav.x), not (nav.observed.unaided or ins.aiding.standstill.standing)
    velocity = add(unrotate(q, take(nav.x, VELOCITY)), cross(nav.rate, settings.imu_to_base))
    forward, left, _ = velocity if rolls else ZERO
    ins.path_rate = forward, left, -unrotate(q, ins.step.earth_rate)[2]


@kernel
def sense(ins: Ins, settings: Settings, row: Array, dt: float) -> None:
    aiding, nav = ins.aiding, ins.aiding.nav
    rate, force = take(row, sample.GYROSCOPE), take(row, sample.ACCELEROMETER)
    has_rate, has_force = row[sample.HAS_RATE] > 0, row[sample.HAS_FORCE] > 0
    if dt == 0:
        aiding.up = unit(force) if force != ZERO else UP
        restarts.start(
            nav, rate, force if has_force else scale(aiding.up, STANDARD_GRAVITY), settings.site
        )
        hold(aiding.held, ZERO, ZERO, 0.0)
        ins.turning = rate
        _begin_step(ins, settings)
    elif has_force != nav.has_force:
        aiding.up = nav.mean_up if nav.time > 0 else aiding.up
        if has_force and not ins.has_felt:  # the first sight of gravity
            relevel(nav, rotate(attitude(nav.x), force), TILT_STDDEV**2)
    propagation.note_readings(nav, has_rate, has_force)
    ins.has_felt = ins.has_felt or has_force
    if not (has_rate and has_force):
        if force == ZERO:
            count(nav.health, sample.IMU, Event.FROZEN if row[sample.FROZEN] else Event.IMU_SILENT)
            ins.imu.period = dt  # a tick follows no gap
        elif not has_force:
            aiding.up = unit(force)
        rate = rate if has_rate else levelling.rate_stand_in(nav)
        force = force if has_force else levelling.force_stand_in(nav, rate)
    imu.read(ins.imu, rate, force, dt)
    if row[sample.SUSPECT]:
        navigation.suspect_imu(nav, propagation.SUSPECT_TIME)
    if dt > _READING_TIME and ins.imu.gap > 0:
        share, steady = _READING_TIME / dt, levelling.rate_stand_in(nav)
        ins.imu.interval_rate = blend(steady, ins.imu.interval_rate, share)
        steady = levelling.force_stand_in(nav, steady)
        ins.imu.interval_force = blend(steady, ins.imu.interval_force, share)


@kernel
def advance(ins: Ins, dt: float) -> None:
    nav, force = ins.aiding.nav, ins.imu.interval_force
    if not nav.has_force:  # then an error of tilt turns no gravity into acceleration
        force = add(force, unrotate(attitude(nav.x), take(nav.x, GRAVITY)))
        ins.step.unfelt += dt
    motion.integrate(ins.step, ins.imu.interval_rate, force, dt)
    imu.accumulate(ins.imu, dt)
    ins.turning = motion.turning(ins.step, ins.imu.rate)
    ins.path = add_scaled(ins.path, add_scaled(ins.path_rate, UP, ins.turning[2]), dt)


@kernel
def aid(ins: Ins, settings: Settings, index: int, values: Array, lead: float) -> None:
    if sensor_of(settings.inputs, index).batched:
        nav, step = ins.aiding.nav, ins.step
        q = motion.attitude_after(nav.x, step, step.rotation)
        now = Moment(nav.time + step.duration, lead, q, sub(ins.imu.rate, step.gyroscope_bias))
        registry.collect(ins.states, index, ins.aiding, settings, values, now)
        ins.collected |= 1 << index
    else:
        ins.arrived = index
        copy_start(ins.row, values, sample.WIDTH)


@kernel
def open_entry(nav: Navigation, history: Array) -> None:
    """Journal the state before a step."""
    journal.write_before(history, nav.x, covariance(nav), take_reset(nav), nav.turned)


@kernel
def _close_step(ins: Ins, settings: Settings, history: Array) -> None:
    nav, T = ins.aiding.nav, ins.step.duration
    force, map_force = propagation.take_readings(nav, ins.imu, ins.step, ins.has_felt)
    open_entry(nav, history)
    held = standstill.holds_place(ins.aiding.standstill, nav)
    F = propagation.propagate(nav, ins.imu, settings, ins.step, held)
    if not nav.has_rate:
        levelling.couple_turn(nav, T)
    if journal.is_kept(history):
        F = propagation.whole_transition(F, nav, T)
        journal.write_after(history, nav.time, T, nav.x, F, covariance(nav))
    shared.follow(ins.aiding, settings, force, map_force, T)


@kernel
def _carry(ins: Ins, settings: Settings, history: Array) -> None:
    """Let the waiting sample's source move its own states, in a step that takes no time."""
    nav = ins.aiding.nav
    open_entry(nav, history)
    F = registry.carry(ins.states, ins.arrived, ins.aiding, settings, ins.row)
    journal.write_after(history, nav.time, 0.0, nav.x, F, covariance(nav))
    take_reset(nav)


@kernel
def is_due(ins: Ins) -> bool:
    return ins.step.duration >= motion.STEP or ins.arrived != sample.IMU


@kernel
def has_samples(ins: Ins) -> bool:
    """Tell whether the updates that are due may include a sensor's."""
    return (
        ins.arrived != sample.IMU
        or (ins.aiding.batch_due and ins.collected != 0)
        or ins.aiding.standstill.standing
    )


@kernel
def predict(ins: Ins, settings: Settings, history: Array) -> None:
    """Move the state across the step that is due, and the waiting sample's source its own."""
    if ins.step.duration > 0:
        _close_step(ins, settings, history)
    if sensor_of(settings.inputs, ins.arrived).carries:
        _carry(ins, settings, history)
    open_round(ins.aiding.faults)


@kernel
def update(ins: Ins, settings: Settings, history: Array) -> None:
    """Apply the updates that follow `predict`, and begin the next step."""
    aiding = ins.aiding
    before, turned = attitude(aiding.nav.x), aiding.nav.turned + aiding.nav.odom_turn
    if ins.arrived != sample.IMU:
        registry.fuse(ins.states, ins.arrived, aiding, settings, ins.row)
        ins.arrived = sample.IMU
    shared.constrain(aiding, settings, ins.step.duration)
    index = INPUTS
    while aiding.batch_due and ins.collected:  # backwards, so that the compass comes last
        index -= 1
        if ins.collected >> index:
            ins.collected -= 1 << index
            registry.fuse(ins.states, index, aiding, settings, ins.row)
    correction = quaternion.between(before, attitude(aiding.nav.x))
    # With no rate, odom can turn only by corrections.
    if not (aiding.nav.has_rate or levelling.has_turn_rate(aiding.nav)):
        owe_odom(
            aiding.nav,
            ZERO,
            wrap(correction[2] - (aiding.nav.turned + aiding.nav.odom_turn - turned)),
        )
    shared.finish(aiding, settings, correction)
    close_round(aiding.faults, aiding.nav.time)
    journal.amend(history, aiding.nav.inflation, aiding.nav.size)
    _begin_step(ins, settings)
