"""The inertial navigation filter, which the EKF, the ESKF and the UKF each estimate their way."""

from __future__ import annotations

import math

import numpy as np

from kf_fusion.aiding import heading, levelling, shared, standstill, stillness
from kf_fusion.aiding.shared import Aiding
from kf_fusion.estimators.update import predict
from kf_fusion.filters import journal, protocol
from kf_fusion.filters.protocol import ROTATION, TRANSLATION
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.earth import STANDARD_GRAVITY, gravity_variation
from kf_fusion.geometry.quaternion import Quat, rotate, unrotate, wrap
from kf_fusion.geometry.vector import (
    IDENTITY,
    UP,
    XYZ,
    ZERO,
    Vec3,
    add,
    add_block,
    add_scaled,
    blend,
    cross,
    diagonal,
    dot,
    norm,
    product,
    put,
    scale,
    skew,
    smoothing,
    sub,
    take,
    take_block,
    transpose,
    unit,
    variances,
)
from kf_fusion.inertial import imu, motion, navigation, noise, sample
from kf_fusion.inertial.health import Event, Health, count
from kf_fusion.inertial.imu import Imu
from kf_fusion.inertial.motion import Increment
from kf_fusion.inertial.navigation import (
    TILT_STDDEV,
    Navigation,
    covariance,
    measured_in_body,
    relevel,
)
from kf_fusion.inertial.observed import FRESH
from kf_fusion.inertial.position_hold import UNKNOWN_SPEED_STDDEV, hold
from kf_fusion.inertial.settings import Settings, sensor_of
from kf_fusion.inertial.state import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    CAPACITY,
    GRAVITY,
    GYROSCOPE_BIAS,
    HEIGHT,
    POSITION,
    VELOCITY,
    attitude,
)
from kf_fusion.jit.dispatch import INPUTS, Bank, implements
from kf_fusion.jit.kernels import Array, Record, array, assign, kernel, record
from kf_fusion.kalman import steps
from kf_fusion.kalman.matrix import copy_start, identity_rows, store_symmetric
from kf_fusion.sources import registry
from kf_fusion.sources.source import Moment

_RECENT = 0.1  # s over which `recent_acceleration` is smoothed
_MANOEUVRE_TIME = 0.7  # s for which a receiver is upset by a manoeuvre
_UP_TIME = 2.0  # s; a few strides
# Steady errors that nothing shows without a measured velocity, and which the published σ includes.
_TILT_FLOOR = 0.009  # rad; the accelerometer's axes are not quite those of its case
_COMPASS_FLOOR = 0.05  # rad; what calibration leaves, and a building's own declination
_TWIST = slice(6, 9)  # the rows that follow TRANSLATION and ROTATION


@record
class Ins(Record):
    imu: Imu
    step: Increment
    states: Bank  # the sources'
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
    motion.begin(f.step, nav.x, navigation.earth_rate(nav), variation)
    held = standstill.holds_heading(f.aiding.standstill)
    f.step.held = quaternion.matrix(attitude(nav.x))[2] if held else ZERO
    q, rolls = attitude(nav.x), measured_in_body(nav) and not f.aiding.standstill.standing
    velocity = add(unrotate(q, take(nav.x, VELOCITY)), cross(nav.rate, c.imu_to_base))
    forward, left, _ = velocity if rolls else ZERO
    f.path_rate = forward, left, -unrotate(q, f.step.earth_rate)[2]


@implements(protocol.sense, Ins)
def sense(f: Ins, c: Settings, row: Array, dt: float) -> None:
    a, nav = f.aiding, f.aiding.nav
    rate, force = take(row, sample.GYROSCOPE), take(row, sample.ACCELEROMETER)
    has_rate, has_force = row[sample.HAS_RATE] > 0, row[sample.HAS_FORCE] > 0
    if dt == 0:
        a.up = unit(force) if force != ZERO else UP
        navigation.start(nav, rate, force if has_force else scale(a.up, STANDARD_GRAVITY), c.site)
        hold(a.held, ZERO, ZERO, 0.0)
        f.turning = rate
        _begin_step(f, c)
    elif has_force != nav.has_force:
        a.up = nav.mean_up if nav.time > 0 else a.up
        if has_force and not f.has_felt:  # the first sight of gravity
            relevel(nav, rotate(attitude(nav.x), force), TILT_STDDEV**2)
    nav.has_rate, nav.has_force, f.has_felt = has_rate, has_force, f.has_felt or has_force
    if not (has_rate and has_force):
        if force == ZERO:
            count(nav.health, sample.IMU, Event.IMU_SILENT)
            f.imu.period = dt  # a tick follows no gap
        elif not has_force:
            a.up = unit(force)
        rate = rate if has_rate else levelling.rate_stand_in(nav)
        force = force if has_force else levelling.force_stand_in(nav, rate)
    imu.read(f.imu, rate, force, dt)


@implements(protocol.advance, Ins)
def advance(f: Ins, c: Settings, dt: float) -> None:
    motion.integrate(f.step, f.imu.interval_rate, f.imu.interval_force, dt)
    imu.accumulate(f.imu, dt)
    f.turning = motion.turning(f.step, f.imu.rate)
    f.path = add_scaled(f.path, add_scaled(f.path_rate, UP, f.turning[2]), dt)


@implements(protocol.aid, Ins)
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
def _with_decay(rows: Array, nav: Navigation, T: float) -> Array:
    """Return the whole of F, from its first rows."""
    F = identity_rows(nav.size, nav.size, 0)
    for i in range(nav.size):
        F[i, i] = math.exp(-nav.decay_rates[i] * T)
    for i in range(len(rows)):
        copy_start(F[i], rows[i], nav.size)
    return F


@kernel
def _close_step(f: Ins, c: Settings, pages: Array) -> None:
    nav, step, T = f.aiding.nav, f.step, f.step.duration
    rate, force = imu.take_means(f.imu)
    map_force = scale(rotate(attitude(nav.x), step.velocity), 1 / T)
    nav.rate, nav.rate_reading = sub(rate, step.gyroscope_bias), rate
    nav.acceleration = add(map_force, add(take(nav.x, GRAVITY), step.gravity_variation))
    nav.recent_acceleration = blend(
        nav.recent_acceleration, nav.acceleration, smoothing(T, _RECENT)
    )
    nav.manoeuvre += smoothing(T, _MANOEUVRE_TIME) * (
        dot(nav.recent_acceleration, nav.recent_acceleration) - nav.manoeuvre
    )
    up = quaternion.matrix(attitude(nav.x))[2]
    nav.mean_up = blend(nav.mean_up, up, smoothing(T, min(nav.time, _UP_TIME)))
    nav.time, nav.period = nav.time + T, f.imu.period
    nav.reading_total += rate[2] * T
    Q = noise.process_noise(nav, f.imu, c, step)
    before = unrotate(attitude(nav.x), take(nav.x, VELOCITY))

    journal.write_before(pages, nav.x, covariance(nav), nav.was_reset, nav.turned)
    start = take(nav.x, POSITION)
    F = predict(nav, step, Q)
    if not nav.has_rate:
        levelling.couple_turn(nav, T)
    if f.aiding.standstill.standing:
        put(nav.x, POSITION, (start[0], start[1], float(nav.x[HEIGHT])))
    nav.travel = add(nav.travel, sub(take(nav.x, POSITION), start))
    if journal.is_kept(pages):
        journal.write_after(pages, nav.time, T, nav.x, _with_decay(F, nav, T), covariance(nav))
    nav.was_reset = False
    nav.gained = add(nav.gained, sub(unrotate(attitude(nav.x), take(nav.x, VELOCITY)), before))
    shared.follow(f.aiding, c, force, map_force, T)


@kernel
def _carry(f: Ins, c: Settings, pages: Array) -> None:
    """Let the waiting sample's source move its own states, in a step that takes no time."""
    nav = f.aiding.nav
    journal.write_before(pages, nav.x, covariance(nav), nav.was_reset, nav.turned)
    F = registry.carry(f.states, f.arrived, f.aiding, c, f.row)
    journal.write_after(pages, nav.time, 0.0, nav.x, F, covariance(nav))
    nav.was_reset = False


@implements(protocol.settle, Ins)
def settle(f: Ins, c: Settings, pages: Array) -> bool:
    if f.step.duration < motion.STEP and f.arrived == sample.IMU:
        return False
    a, T = f.aiding, f.step.duration
    if T > 0:
        _close_step(f, c, pages)
    before, turned = attitude(a.nav.x), a.nav.turned + a.nav.odom_turn
    if f.arrived != sample.IMU:
        if sensor_of(c.inputs, f.arrived).carries:
            _carry(f, c, pages)
        registry.fuse(f.states, f.arrived, a, c, f.row)
        f.arrived = sample.IMU
    shared.constrain(a, c, T)
    index = INPUTS
    while a.batch_due and f.collected:  # backwards, so that the compass comes last
        index -= 1
        if f.collected >> index:
            f.collected -= 1 << index
            registry.fuse(f.states, index, a, c, f.row)
    correction = quaternion.between(before, attitude(a.nav.x))
    if not (a.nav.has_rate or levelling.has_turn_rate(a.nav)):  # odom has no other way to turn
        a.nav.odom_turn += wrap(correction[2] - (a.nav.turned + a.nav.odom_turn - turned))
    shared.finish(a, c, correction)
    journal.amend(pages, a.nav.inflation, a.nav.size)
    _begin_step(f, c)
    return True


@implements(protocol.ready, Ins)
def ready(f: Ins) -> bool:
    return True


@implements(protocol.motion, Ins)
def base_motion(f: Ins, c: Settings) -> tuple[Vec3, Quat, Vec3, Vec3, Vec3]:
    x, step, held = f.aiding.nav.x, f.step, f.aiding.held
    q = motion.attitude_after(x, step, step.rotation)
    rate = sub(f.turning, unrotate(q, step.earth_rate))
    force = sub(f.imu.force, step.accelerometer_bias)
    if f.aiding.nav.observed.unaided:
        position = add_scaled(held.position, held.velocity, step.duration)
        return position, q, held.velocity, rate, force
    position, velocity = motion.translation_after(x, step, step.position, step.velocity)
    position = add(position, rotate(q, c.imu_to_base))
    velocity = add(velocity, rotate(q, cross(rate, c.imu_to_base)))
    if f.aiding.standstill.standing:
        lifted = f.aiding.nav.time - f.aiding.nav.observed.height_at < FRESH
        velocity = (0.0, 0.0, velocity[2] if lifted else 0.0)
    return position, q, velocity, rate, force


@kernel
def _describe_motion(f: Ins, c: Settings, pose: Array, twist: Array) -> None:
    """Carry P to the base frame's pose, with its position p + R arm, and to its velocity, Rᵀ v."""
    q = attitude(f.aiding.nav.x)
    Rt = transpose(quaternion.matrix(q))
    J = np.zeros((9, f.aiding.nav.size))
    add_block(J, TRANSLATION, POSITION, IDENTITY, 1.0)
    add_block(J, TRANSLATION, ATTITUDE, skew(rotate(q, c.imu_to_base)), -1.0)
    add_block(J, ROTATION, ATTITUDE, IDENTITY, 1.0)
    add_block(J, _TWIST, VELOCITY, Rt, 1.0)
    add_block(J, _TWIST, ATTITUDE, product(Rt, skew(take(f.aiding.nav.x, VELOCITY))), 1.0)
    C = steps.transform(covariance(f.aiding.nav), J)
    store_symmetric(C, C)
    add_block(C, TRANSLATION, TRANSLATION, diagonal(f.aiding.slow_variance), 1.0)
    assign(pose, C[:6, :6])
    assign(twist, C[6:, 6:])


@implements(protocol.describe, Ins)
def describe(f: Ins, c: Settings, row: Array, pose: Array, twist: Array) -> None:
    nav = f.aiding.nav
    if nav.observed.unaided:
        add_block(pose, ROTATION, ROTATION, take_block(covariance(nav), ATTITUDE, ATTITUDE), 1.0)
        add_block(pose, TRANSLATION, TRANSLATION, IDENTITY, f.aiding.held.stddev**2)
        if f.aiding.prior.has_height:
            pose[2, 2] = variances(covariance(nav), POSITION)[2]
        add_block(twist, XYZ, XYZ, IDENTITY, UNKNOWN_SPEED_STDDEV**2)
    else:
        _describe_motion(f, c, pose, twist)
    if not nav.observed.heading_known:  # the base frame may be anywhere around the measured point
        reach = norm(sub(nav.pivot, c.imu_to_base)) ** 2
        add_block(pose, TRANSLATION, TRANSLATION, diagonal((reach, reach, 0.0)), 1.0)
    if nav.observed.reversal_odds:
        pose[5, 5] += math.pi**2 * heading.reversal_chance(f.aiding.aligner, nav)
    if nav.observed.unaided and c.adaptive and not nav.observed.true_heading:
        heading_floor = _COMPASS_FLOOR**2 if nav.observed.magnetic_heading else 0.0
        add_block(
            pose, ROTATION, ROTATION, diagonal((_TILT_FLOOR**2, _TILT_FLOOR**2, heading_floor)), 1.0
        )
    gyroscope, accelerometer = (
        variances(covariance(nav), GYROSCOPE_BIAS),
        variances(covariance(nav), ACCELEROMETER_BIAS),
    )
    put(row, protocol.GYROSCOPE_BIAS, take(nav.x, GYROSCOPE_BIAS))
    put(row, protocol.ACCELEROMETER_BIAS, take(nav.x, ACCELEROMETER_BIAS))
    put(row, protocol.GYROSCOPE_BIAS_VARIANCE, gyroscope)
    put(row, protocol.ACCELEROMETER_BIAS_VARIANCE, accelerometer)
    row[protocol.POSITION_KNOWN] = nav.observed.position_known or nav.observed.placed
    row[protocol.HEIGHT_KNOWN] = nav.observed.height_at >= 0
    row[protocol.HEADING_KNOWN] = nav.observed.heading_known
    row[protocol.TRANSLATING] = not nav.observed.unaided
    row[protocol.CLIMBING] = f.aiding.prior.has_height or not nav.observed.unaided
    row[protocol.AT_REST] = stillness.at_rest(f.aiding.still) or f.aiding.standstill.standing
    put(row, protocol.ODOM_SHIFT, nav.odom_shift)
    row[protocol.ODOM_TURN], row[protocol.RELATIVE] = nav.odom_turn, measured_in_body(nav)


@implements(protocol.path, Ins)
def path(f: Ins) -> Vec3:
    return f.path


@implements(protocol.health, Ins)
def health(f: Ins) -> Health:
    return f.aiding.nav.health


@implements(protocol.unused_memory, Ins)
def unused_memory(f: Ins) -> int:
    return CAPACITY * CAPACITY - f.aiding.nav.size**2
