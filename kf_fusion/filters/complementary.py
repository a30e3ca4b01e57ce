"""The complementary filter: which source steers `leveller` and `track`, and when."""

from __future__ import annotations

import math

from kf_fusion.aiding.heading import alignment, heading_fix, search
from kf_fusion.aiding.heading.alignment import Aligner
from kf_fusion.aiding.rest import stillness
from kf_fusion.aiding.rest.stillness import Stillness
from kf_fusion.filters import leveller, protocol, track, tracker
from kf_fusion.filters.leveller import Leveller
from kf_fusion.filters.lock_out import LockOut, locked_out
from kf_fusion.filters.protocol import ROTATION, TRANSLATION
from kf_fusion.filters.track import Track
from kf_fusion.filters.tracker import StarTracker
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.earth import STANDARD_GRAVITY, Site, copy_site
from kf_fusion.geometry.quaternion import Quat, multiply, rotate, wrap
from kf_fusion.geometry.vector import (
    IDENTITY,
    XYZ,
    ZERO,
    Vec3,
    add,
    add_block,
    add_scaled,
    cross,
    diagonal,
    horizontal,
    norm,
    put,
    scale,
    smoothing,
    sub,
    take,
)
from kf_fusion.inertial import imu, sample
from kf_fusion.inertial.health import Event, Health, count, count_many, note_test, report
from kf_fusion.inertial.imu import Imu
from kf_fusion.inertial.motion import STEP
from kf_fusion.inertial.navigation import GYROSCOPE_BIAS_STDDEV, RAW_BIAS_STDDEV, TILT_STDDEV
from kf_fusion.inertial.observed import FRESH, NEVER
from kf_fusion.inertial.position_hold import UNKNOWN_SPEED_STDDEV, hold
from kf_fusion.inertial.settings import Sensor, Settings, sensor_of
from kf_fusion.jit.dispatch import implements
from kf_fusion.jit.kernels import Array, Record, kernel, record
from kf_fusion.sources import gnss
from kf_fusion.sources.mag import field
from kf_fusion.sources.mag.field import Field
from kf_fusion.sources.registry import Role

# Nominal errors, for the published covariance and the gates.
_TILT_STDDEV = 0.03  # rad
_COMPASS_STDDEV = 0.1  # rad
_BIAS_STDDEV = 0.003  # rad/s
_TRACKER_GATE = 0.2  # rad
_BIAS_CHANGE = 0.005  # rad/s; a steady rate further from a bias found at rest is a slow turn
_BIAS_CAUTION = 3.0  # GNSS steers tilt through a longer loop, so the bias must follow more slowly
_COMPASS_BATCH = 0.0975  # s; three steps
_TRACKER_SPEEDUP = 3.0  # a measured attitude is far better than gravity, so is followed faster
_MOVING = 0.5  # m/s
_DEVIATION = 0.07  # a field that deviates by this much has half its pull


@record
class Complementary(Record):
    level: Leveller
    track: Track
    imu: Imu
    field: Field
    still: Stillness
    aligner: Aligner
    tracker: StarTracker
    site: Site
    health: Health
    force_integral: Vec3  # in map, over this step
    time: float
    compass_at: float
    field_at: float
    course_at: float
    tracker_at: float
    heading_at: float
    heading_lock: LockOut
    compass_distrusted: bool
    rested: bool
    arrived: int  # the input whose sample waits to be used, or the IMU for none
    compass: int  # the first magnetometer to be heard, which is the one used
    reach: float  # m from the base frame to the antenna
    curvature: Vec3  # at the last fix
    value: Vec3
    variance: Vec3


@implements(protocol.sense, Complementary)
def sense(state: Complementary, settings: Settings, row: Array, dt: float) -> None:
    rate, force = take(row, sample.GYROSCOPE), take(row, sample.ACCELEROMETER)
    imu.read(state.imu, rate, force, dt)
    if dt == 0:
        state.level.attitude = quaternion.from_gravity(force)
        state.compass_at = state.tracker_at = state.heading_at = NEVER
        copy_site(state.site, settings.site)


@implements(protocol.advance, Complementary)
def advance(state: Complementary, settings: Settings, dt: float) -> None:
    level = state.level
    half_turn = quaternion.exp(scale(sub(state.imu.interval_rate, level.bias), dt / 2))
    middle = multiply(level.attitude, half_turn)
    level.attitude = multiply(middle, half_turn)
    force = rotate(middle, state.imu.interval_force)
    state.force_integral = add_scaled(state.force_integral, force, dt)
    imu.accumulate(state.imu, dt)
    state.time += dt
    if state.track.tracking:
        usable = 1.0 if level.heading_known else 0.0
        acceleration = (force[0] * usable, force[1] * usable, force[2] - STANDARD_GRAVITY)
        track.integrate(state.track, acceleration, dt)


@kernel
def _steer_by_compass(state: Complementary, settings: Settings) -> None:
    dt = min(state.time - state.field_at, 1.0)
    state.field_at = state.time
    if stillness.watch_field(
        state.still, quaternion.unrotate(state.level.attitude, state.field.total), dt
    ):
        state.level.bias, state.level.bias_age, state.rested = (ZERO, 0.0, False)
    sound = field.assess(state.field, dt, stillness.at_rest(state.still))
    if state.compass_distrusted or not sound:
        event = field.rejection(state.compass_distrusted, state.time)
        count_many(state.health, state.compass, event, state.field.batch)
        return
    if state.time - max(state.tracker_at, state.heading_at) < FRESH:
        count_many(state.health, state.compass, Event.UNUSED, state.field.batch)
        return
    error = wrap(state.site.magnetic_north - math.atan2(state.field.mean[1], state.field.mean[0]))
    if not state.level.heading_known:
        state.aligner.running = False
    weight = 1 / (1 + (state.field.deviation / _DEVIATION) ** 2)
    rotation = leveller.steer(
        state.level, error, _COMPASS_STDDEV, dt, settings.heading_time_constant, weight
    )
    alignment.note_correction(state.aligner, rotation)
    note_test(
        state.health,
        state.compass,
        state.time,
        (error / _COMPASS_STDDEV) ** 2,
        0.0,
        state.field.batch,
    )
    state.compass_at = state.time


@kernel
def _watch_rest(state: Complementary) -> None:
    still, bias = state.still, state.level.bias
    if not stillness.at_rest(still):
        return
    speed, doubt = (
        norm(horizontal(state.track.velocity)),
        min(state.track.velocity_stddev, _MOVING),
    )
    smaller = norm(still.mean_rate) < 0.5 * norm(bias)  # then the old one was a turn
    plausible = not state.rested or smaller or norm(sub(still.mean_rate, bias)) < _BIAS_CHANGE
    if state.track.tracking and speed > _MOVING + 2 * doubt:
        stillness.veto(still)
    elif still.block_ready and plausible:
        leveller.learn_at_rest(state.level, still.mean_rate)
        state.rested = still.taught = True


@kernel
def _close_step(state: Complementary, settings: Settings) -> None:
    level, T = state.level, state.imu.duration
    rate, force = imu.take_means(state.imu)
    map_force, state.force_integral = scale(state.force_integral, 1 / T), ZERO
    stillness.watch(state.still, rate, force, T)
    _watch_rest(state)
    leveller.follow(level, state.time, settings.tilt_time_constant, T)
    alignment.accumulate(
        state.aligner, level.attitude, map_force, sub(rate, level.bias), level.bias, T
    )
    track.follow(
        state.track, state.time, 0.0 if level.heading_known else norm(horizontal(map_force)), T
    )
    if state.time - state.tracker_at < FRESH:
        rotation = ZERO
    elif state.track.tracking and level.heading_known and state.time > settings.tilt_time_constant:
        # What GNSS finds missing from the acceleration is tilt error.
        moved = scale(horizontal(state.track.offset), smoothing(T, settings.position_time_constant))
        state.track.offset, level.swing = sub(state.track.offset, moved), ZERO
        rotation = leveller.lean(
            level, scale(moved, -1.0), state.time, _BIAS_CAUTION * settings.tilt_time_constant
        )
    else:
        rotation = leveller.level_by_force(
            level, map_force, state.time, settings.tilt_time_constant, T
        )
    alignment.note_correction(state.aligner, rotation)
    if state.field.samples > 0 and state.time - state.field_at > _COMPASS_BATCH:
        _steer_by_compass(state, settings)


@kernel
def _steer_by_motion(state: Complementary, settings: Settings) -> None:
    """Take heading from how the velocity changes or, failing that, from the course."""
    level, dt = state.level, min(state.time - state.course_at, FRESH)
    state.course_at = state.time
    error, variance = alignment.heading_error(state.aligner)
    if level.heading_known and variance < search.SURE**2 and abs(wrap(error)) > search.WRONG:
        report(state.health, state.arrived, Event.REALIGNED, abs(wrap(error)))
        state.compass_distrusted, state.compass_at = (state.compass_at >= 0, NEVER)
        level.heading_known = False
    if state.time - max(state.compass_at, state.tracker_at, state.heading_at) < FRESH:
        return
    by_course = variance > search.GOOD_ENOUGH**2 or (settings.wheeled and level.heading_known)
    if by_course:
        error, variance = alignment.course_error(state.aligner, quaternion.yaw(level.attitude))
        if variance > 1 or (level.heading_known and not settings.wheeled):
            return
        if level.heading_known:  # forwards or backwards, whichever it was
            error = wrap(2 * error) / 2
    if not level.heading_known:
        state.track.offset = (0.0, 0.0, state.track.offset[2])
    stddev = math.sqrt(variance + _COMPASS_STDDEV**2)
    rotation = leveller.steer(level, wrap(error), stddev, dt, settings.tilt_time_constant, 1.0)
    alignment.note_correction(state.aligner, rotation)
    if by_course and not settings.wheeled:  # the best guess, but the body may be moving sideways
        level.heading_known = False


@kernel
def _use_gnss(
    state: Complementary, settings: Settings, is_fix: bool, value: Vec3, variance: Vec3
) -> None:
    if is_fix:
        if (
            state.compass_at >= 0
            and max(state.tracker_at, state.heading_at) < 0
            and not state.site.known
        ):
            leveller.turn(
                state.level, (0.0, 0.0, settings.site.magnetic_north - state.site.magnetic_north)
            )
        copy_site(state.site, settings.site)
    arm = sensor_of(settings.inputs, state.arrived).arm
    state.reach = norm(sub(arm, settings.imu_to_base))
    arm = arm if is_fix else cross(sub(state.imu.rate, state.level.bias), arm)
    arm, tau = rotate(state.level.attitude, arm), settings.position_time_constant
    dt = state.time - (state.track.fix_at if is_fix else state.track.velocity_at)
    at_imu = sub(value, arm)
    if is_fix:
        if not track.blend_fix(
            state.track, state.health, state.arrived, state.time, at_imu, variance, tau
        ):
            return
        stillness.watch_fix(state.still, value, variance[0], dt)
    else:
        if not track.blend_velocity(
            state.track, state.health, state.arrived, state.time, at_imu, variance, tau
        ):
            return
        stillness.watch_velocity(state.still, value, variance[0], dt)
    if state.track.started_at == state.time:  # the position has jumped
        state.aligner.running = False
    state.aligner.drift_variance = (_BIAS_STDDEV if state.rested else RAW_BIAS_STDDEV) ** 2
    state.aligner.spin_variance = (_BIAS_STDDEV if state.rested else GYROSCOPE_BIAS_STDDEV) ** 2
    alignment.measure(state.aligner, is_fix, value, variance, arm)
    _steer_by_motion(state, settings)


@kernel
def _use_tracker(state: Complementary, settings: Settings) -> None:
    level, dt = state.level, min(state.time - state.tracker_at, 1e3)
    error = quaternion.between(level.attitude, state.tracker.attitude)
    gate = _TRACKER_GATE + 5 * max(state.tracker.stddev) + _BIAS_STDDEV * dt
    ratio = (norm(error) / gate) ** 2 if state.tracker.acquired else 0.0
    note_test(state.health, state.arrived, state.time, ratio, ratio, 1)
    if tracker.lost(state.tracker, level.attitude, ratio > 1, state.time):
        report(state.health, state.arrived, Event.LOCK_OUT, norm(error))
        state.tracker.acquired = False
    elif ratio > 1:
        return
    gain = (
        smoothing(dt, settings.tilt_time_constant / _TRACKER_SPEEDUP)
        if state.tracker.acquired
        else 1.0
    )
    leveller.turn(level, scale(error, gain))
    if state.tracker.acquired:
        felt = quaternion.unrotate(level.attitude, error)
        level.bias = add_scaled(level.bias, felt, -gain / (dt + 2 * settings.tilt_time_constant))
    level.heading_stddev, level.heading_known = max(state.tracker.stddev), True
    state.tracker.acquired, state.tracker_at, state.aligner.running = (True, state.time, False)


@kernel
def _steer_by_heading(state: Complementary, settings: Settings, sensor: Sensor, row: Array) -> None:
    level, q = state.level, quaternion.take_quaternion(row, sample.ORIENTATION)
    direction, bearing, _, _, _ = heading_fix.model_of(q, sensor.mounting, settings.map_yaw)
    east, north, _ = rotate(level.attitude, direction)
    error, stddev = (
        wrap(bearing - math.atan2(north, east)),
        math.sqrt(row[sample.ORIENTATION_VARIANCE.stop - 1]),
    )
    ratio = (error / (_TRACKER_GATE + 5 * stddev)) ** 2 if state.heading_at >= 0 else 0.0
    note_test(state.health, sensor.index, state.time, ratio, ratio, 1)
    lost = locked_out(state.heading_lock, ratio > 1, state.time)
    if lost:
        report(state.health, sensor.index, Event.LOCK_OUT, abs(error))
    if lost or state.heading_at < 0:
        level.heading_known = state.aligner.running = False
    elif ratio > 1:
        return
    dt, state.heading_at = (min(state.time - state.heading_at, FRESH), state.time)
    rotation = leveller.steer(
        level, error, stddev, dt, settings.heading_time_constant / _TRACKER_SPEEDUP, 1.0
    )
    alignment.note_correction(state.aligner, rotation)


@kernel
def _set_pose(state: Complementary, settings: Settings, pose: Vec3, variance: Vec3) -> None:
    state.level.heading_known = state.aligner.running = False
    error = wrap(pose[2] - quaternion.yaw(state.level.attitude))
    leveller.steer(state.level, error, math.sqrt(variance[2]), 0.0, 1.0, 1.0)
    place = (pose[0], pose[1], state.track.held.position[2])
    hold(state.track.held, place, ZERO, variance[0])
    state.track.position = sub(
        place, horizontal(rotate(state.level.attitude, settings.imu_to_base))
    )
    state.track.placed = True


@implements(protocol.aid, Complementary)
def aid(state: Complementary, settings: Settings, index: int, values: Array, lead: float) -> None:
    sensor, value = sensor_of(settings.inputs, index), take(values, sample.VALUE)
    if sensor.role == Role.MAG and state.compass in (0, index):
        state.compass = index
        field.collect(
            state.field, state.level.attitude, value, sub(state.imu.rate, state.level.bias), lead
        )
        return
    if sensor.role == Role.GNSS:
        state.curvature = take(values, gnss.CURVATURE)
    elif sensor.role == Role.GNSS_VELOCITY:
        value = rotate(quaternion.exp(state.curvature), value)
    elif sensor.role == Role.ATTITUDE:
        tracker.read(state.tracker, sensor, values)
    elif sensor.role == Role.HEADING:
        _steer_by_heading(state, settings, sensor, values)
        return
    elif sensor.role != Role.INITIAL_POSE:
        count(state.health, index, Event.UNUSED)
        return
    state.arrived, state.value, state.variance = (index, value, take(values, sample.VARIANCE))


@kernel
def _settle(state: Complementary, settings: Settings) -> None:
    if state.imu.duration > 0:
        _close_step(state, settings)
    role = sensor_of(settings.inputs, state.arrived).role
    if role == Role.ATTITUDE:
        _use_tracker(state, settings)
    elif role == Role.INITIAL_POSE:
        _set_pose(state, settings, state.value, state.variance)
    elif role != Role.IMU:
        _use_gnss(state, settings, role == Role.GNSS, state.value, state.variance)
    state.arrived = sample.IMU


@implements(protocol.settle, Complementary)
def settle(state: Complementary, settings: Settings, history: Array) -> bool:
    if state.imu.duration < STEP and state.arrived == Role.IMU:
        return False
    _settle(state, settings)
    return True


@implements(protocol.ready, Complementary)
def ready(state: Complementary) -> bool:
    return True


@implements(protocol.motion, Complementary)
def base_motion(state: Complementary, settings: Settings) -> tuple[Vec3, Quat, Vec3, Vec3, Vec3]:
    q, rate, held = (state.level.attitude, sub(state.imu.rate, state.level.bias), state.track.held)
    if not state.track.tracking:
        position = add_scaled(held.position, held.velocity, state.imu.duration)
        return position, q, held.velocity, rate, state.imu.force
    position = add(state.track.position, rotate(q, settings.imu_to_base))
    velocity = add(state.track.velocity, rotate(q, cross(rate, settings.imu_to_base)))
    return position, q, velocity, rate, state.imu.force


@kernel
def _tilt_stddev(state: Complementary) -> float:
    return _TILT_STDDEV + TILT_STDDEV / (1 + state.time * state.time)


@implements(protocol.describe, Complementary)
def describe(
    state: Complementary, settings: Settings, row: Array, pose: Array, twist: Array
) -> None:
    tilt, tracking = _tilt_stddev(state) ** 2, state.track.tracking
    position = state.track.position_stddev if tracking else state.track.held.stddev
    velocity = state.track.velocity_stddev if tracking else UNKNOWN_SPEED_STDDEV
    add_block(pose, TRANSLATION, TRANSLATION, diagonal((1.0, 1.0, 4.0)), position**2)
    add_block(pose, ROTATION, ROTATION, diagonal((tilt, tilt, state.level.heading_stddev**2)), 1.0)
    if not state.level.heading_known:  # the base frame may be anywhere around the antenna
        add_block(pose, TRANSLATION, TRANSLATION, diagonal((1.0, 1.0, 0.0)), state.reach**2)
    add_block(twist, XYZ, XYZ, IDENTITY, velocity**2)
    put(row, protocol.GYROSCOPE_BIAS, state.level.bias)
    put(row, protocol.GYROSCOPE_BIAS_VARIANCE, (_BIAS_STDDEV**2, _BIAS_STDDEV**2, _BIAS_STDDEV**2))
    row[protocol.POSITION_KNOWN] = state.track.position_known or state.track.placed
    row[protocol.HEIGHT_KNOWN] = state.track.height_known
    row[protocol.HEADING_KNOWN] = state.level.heading_known
    row[protocol.TRANSLATING] = tracking
    row[protocol.AT_REST] = stillness.at_rest(state.still)


@implements(protocol.path, Complementary)
def path(state: Complementary) -> Vec3:
    return ZERO


@implements(protocol.health, Complementary)
def health(state: Complementary) -> Health:
    return state.health


protocol.is_copied_whole(Complementary)
