"""The inertial navigation filter, which the EKF, the ESKF and the UKF each estimate their way."""

from __future__ import annotations

import numpy as np

from kf_fusion.aiding import gnss, stillness
from kf_fusion.aiding.observation import Observation
from kf_fusion.compiled import Array, Record, array, assign, implements, kernel, record
from kf_fusion.filters import estimator, journal, protocol, sources
from kf_fusion.filters.estimator import Estimator
from kf_fusion.filters.protocol import ROTATION, TRANSLATION
from kf_fusion.filters.sources import Sources
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.earth import gravity_variation
from kf_fusion.geometry.quaternion import Quat, rotate, unrotate
from kf_fusion.geometry.vector import (
    IDENTITY,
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
    product,
    put,
    scale,
    skew,
    smoothing,
    sub,
    take,
    take_block,
    transpose,
    variances,
)
from kf_fusion.inertial import imu, motion, navigation, noise
from kf_fusion.inertial.health import Health
from kf_fusion.inertial.held import UNKNOWN_SPEED_STDDEV, hold
from kf_fusion.inertial.imu import Imu
from kf_fusion.inertial.motion import Increment
from kf_fusion.inertial.navigation import Navigation
from kf_fusion.inertial.sample import Role
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    GRAVITY,
    GYROSCOPE_BIAS,
    POSITION,
    SIZE,
    VELOCITY,
    attitude,
)
from kf_fusion.kalman import steps

_RECENT = 0.1  # s over which `recent_acceleration` is smoothed
_MANOEUVRE_TIME = 0.7  # s for which a receiver is upset by a manoeuvre
_UP_TIME = 2.0  # s; a few strides
_TWIST = slice(6, 9)  # the rows that follow TRANSLATION and ROTATION


@record
class Ins(Record):
    nav: Navigation
    estimator: Estimator
    sources: Sources
    imu: Imu
    step: Increment
    obs: Observation
    Q: Array = array(SIZE, SIZE)


@kernel
def _begin_step(f: Ins) -> None:
    nav = f.nav
    variation = gravity_variation(nav.site, take(nav.x, POSITION))
    motion.begin(f.step, nav.x, navigation.earth_rate(nav), variation)


@implements(protocol.sense, Ins)
def sense(f: Ins, c: Settings, rate: Vec3, force: Vec3, dt: float) -> None:
    imu.read(f.imu, rate, force, dt)
    if dt == 0:
        navigation.start(f.nav, rate, force, c.site)
        hold(f.sources.held, ZERO, ZERO, 0.0)
        _begin_step(f)


@implements(protocol.advance, Ins)
def advance(f: Ins, c: Settings, dt: float) -> None:
    motion.integrate(f.step, f.imu.interval_rate, f.imu.interval_force, dt)
    imu.accumulate(f.imu, dt)


@implements(protocol.aid, Ins)
def aid(f: Ins, c: Settings, role: int, values: Array, lead: float) -> None:
    q = motion.attitude_after(f.nav.x, f.step, f.step.rotation)
    rate = sub(f.imu.rate, f.step.gyroscope_bias)
    sources.receive(f.sources, f.nav, role, values, q, rate, lead, f.nav.time + f.step.duration)


@kernel
def _close_step(f: Ins, c: Settings, pages: Array) -> None:
    nav, step, T = f.nav, f.step, f.step.duration
    rate, force = imu.take_means(f.imu)
    map_force = scale(rotate(attitude(nav.x), step.velocity), 1 / T)
    nav.rate = sub(rate, step.gyroscope_bias)
    nav.acceleration = add(map_force, add(take(nav.x, GRAVITY), step.gravity_variation))
    nav.recent_acceleration = blend(
        nav.recent_acceleration, nav.acceleration, smoothing(T, _RECENT)
    )
    nav.manoeuvre += smoothing(T, _MANOEUVRE_TIME) * (
        dot(nav.recent_acceleration, nav.recent_acceleration) - nav.manoeuvre
    )
    up = quaternion.matrix(attitude(nav.x))[2]
    nav.mean_up = blend(nav.mean_up, up, smoothing(T, min(nav.time, _UP_TIME)))
    nav.time += T
    noise.fill_process_noise(f.Q, nav, f.imu, c, T)

    estimator.absorb_reset(f.estimator, nav)
    journal.write_before(pages, nav.x, nav.P, f.estimator.broken, nav.turned)
    F = estimator.predict(f.estimator, nav, step, f.Q)
    journal.write_after(pages, nav.time, T, nav.x, F, nav.P)
    f.estimator.broken = False
    sources.follow(f.sources, nav, c, rate, force, map_force, T)


@implements(protocol.settle, Ins)
def settle(f: Ins, c: Settings, pages: Array) -> bool:
    if f.step.duration < motion.STEP and f.sources.arrived == Role.IMU:
        return False
    if f.step.duration > 0:
        _close_step(f, c, pages)
    nav, obs = f.nav, f.obs
    before = attitude(nav.x)
    obs.rate = add(nav.rate, take(nav.x, GYROSCOPE_BIAS))
    sources.prepare(f.sources, nav, c)
    for update in range(sources.UPDATES):
        if sources.propose(f.sources, update, nav, c, obs):
            estimator.update(f.estimator, nav, c, obs)
            sources.conclude(f.sources, update, nav, c, obs)
    sources.finish(f.sources, nav, c, quaternion.between(before, attitude(nav.x)))
    _begin_step(f)
    return True


@implements(protocol.ready, Ins)
def ready(f: Ins) -> bool:
    return True


@implements(protocol.motion, Ins)
def base_motion(f: Ins, c: Settings) -> tuple[Vec3, Quat, Vec3, Vec3, Vec3]:
    x, step, held = f.nav.x, f.step, f.sources.held
    q = motion.attitude_after(x, step, step.rotation)
    rate = sub(sub(f.imu.rate, step.gyroscope_bias), unrotate(q, step.earth_rate))
    force = sub(f.imu.force, step.accelerometer_bias)
    if f.nav.drifting:
        position = add_scaled(held.position, held.velocity, step.duration)
        return position, q, held.velocity, rate, force
    position, velocity = motion.translation_after(x, step, step.position, step.velocity)
    position = add(position, rotate(q, c.imu_to_base))
    return position, q, add(velocity, rotate(q, cross(rate, c.imu_to_base))), rate, force


@kernel
def _describe_motion(f: Ins, c: Settings, pose: Array, twist: Array) -> None:
    """Carry P to the base frame's pose, with its position p + R arm, and to its velocity, Rᵀ v."""
    q = attitude(f.nav.x)
    Rt = transpose(quaternion.matrix(q))
    J = np.zeros((9, SIZE))
    add_block(J, TRANSLATION, POSITION, IDENTITY, 1.0)
    add_block(J, TRANSLATION, ATTITUDE, skew(rotate(q, c.imu_to_base)), -1.0)
    add_block(J, ROTATION, ATTITUDE, IDENTITY, 1.0)
    add_block(J, _TWIST, VELOCITY, Rt, 1.0)
    add_block(J, _TWIST, ATTITUDE, product(Rt, skew(take(f.nav.x, VELOCITY))), 1.0)
    C = steps.transform(f.nav.P, J)
    steps.store_symmetric(C, C)
    add_block(C, TRANSLATION, TRANSLATION, diagonal(gnss.slow_variance(f.sources.gnss)), 1.0)
    assign(pose, C[:6, :6])
    assign(twist, C[6:, 6:])


@implements(protocol.describe, Ins)
def describe(f: Ins, c: Settings, row: Array, pose: Array, twist: Array) -> None:
    nav = f.nav
    if nav.drifting:
        add_block(pose, ROTATION, ROTATION, take_block(nav.P, ATTITUDE, ATTITUDE), 1.0)
        add_block(pose, TRANSLATION, TRANSLATION, IDENTITY, f.sources.held.stddev**2)
        add_block(twist, XYZ, XYZ, IDENTITY, UNKNOWN_SPEED_STDDEV**2)
    else:
        _describe_motion(f, c, pose, twist)
    gyroscope, accelerometer = (
        variances(nav.P, GYROSCOPE_BIAS),
        variances(nav.P, ACCELEROMETER_BIAS),
    )
    put(row, protocol.GYROSCOPE_BIAS, take(nav.x, GYROSCOPE_BIAS))
    put(row, protocol.ACCELEROMETER_BIAS, take(nav.x, ACCELEROMETER_BIAS))
    put(row, protocol.GYROSCOPE_BIAS_VARIANCE, gyroscope)
    put(row, protocol.ACCELEROMETER_BIAS_VARIANCE, accelerometer)
    row[protocol.POSITION_KNOWN] = nav.position_known or nav.placed
    row[protocol.HEIGHT_KNOWN] = nav.height_at >= 0
    row[protocol.HEADING_KNOWN] = nav.heading_known
    row[protocol.TRANSLATING] = not nav.drifting
    row[protocol.AT_REST] = stillness.at_rest(f.sources.still)


@implements(protocol.health, Ins)
def health(f: Ins) -> Health:
    return f.nav.health
