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
def sense(f: Complementary, c: Settings, row: Array, dt: float) -> None:
    rate, force = take(row, sample.GYROSCOPE), take(row, sample.ACCELEROMETER)
    imu.read(f.imu, rate, force, dt)
    if dt == 0:
        f.level.attitude = quaternion.from_gravity(force)
        f.compass_at = f.tracker_at = f.heading_at = NEVER
        copy_site(f.site, c.site)


@implements(protocol.advance, Complementary)
def advance(f: Complementary, c: Settings, dt: float) -> None:
    level = f.level
    half_turn = quaternion.exp(scale(sub(f.imu.interval_rate, level.bias), dt / 2))
    middle = multiply(level.attitude, half_turn)
    level.attitude = multiply(middle, half_turn)
    force = rotate(middle, f.imu.interval_force)
    f.force_integral = add_scaled(f.force_integral, force, dt)
    imu.accumulate(f.imu, dt)
    f.time += dt
    if f.track.tracking:
        usable = 1.0 if level.heading_known else 0.0
        acceleration = (force[0] * usable, force[1] * usable, force[2] - STANDARD_GRAVITY)
        track.integrate(f.track, acceleration, dt)


@kernel
def _steer_by_compass(f: Complementary, c: Settings) -> None:
    dt = min(f.time - f.field_at, 1.0)
    f.field_at = f.time
    if stillness.watch_field(f.still, quaternion.unrotate(f.level.attitude, f.field.total), dt):
        f.level.bias, f.level.bias_age, f.rested = ZERO, 0.0, False
    sound = field.assess(f.field, dt, stillness.at_rest(f.still))
    if f.compass_distrusted or not sound:
        event = field.rejection(f.compass_distrusted, f.time)
        count_many(f.health, f.compass, event, f.field.batch)
        return
    if f.time - max(f.tracker_at, f.heading_at) < FRESH:
        count_many(f.health, f.compass, Event.UNUSED, f.field.batch)
        return
    error = wrap(f.site.magnetic_north - math.atan2(f.field.mean[1], f.field.mean[0]))
    if not f.level.heading_known:
        f.aligner.running = False
    weight = 1 / (1 + (f.field.deviation / _DEVIATION) ** 2)
    rotation = leveller.steer(f.level, error, _COMPASS_STDDEV, dt, c.heading_time_constant, weight)
    alignment.note_correction(f.aligner, rotation)
    note_test(f.health, f.compass, f.time, (error / _COMPASS_STDDEV) ** 2, 0.0, f.field.batch)
    f.compass_at = f.time


@kernel
def _watch_rest(f: Complementary) -> None:
    still, bias = f.still, f.level.bias
    if not stillness.at_rest(still):
        return
    speed, doubt = norm(horizontal(f.track.velocity)), min(f.track.velocity_stddev, _MOVING)
    smaller = norm(still.mean_rate) < 0.5 * norm(bias)  # then the old one was a turn
    plausible = not f.rested or smaller or norm(sub(still.mean_rate, bias)) < _BIAS_CHANGE
    if f.track.tracking and speed > _MOVING + 2 * doubt:
        stillness.veto(still)
    elif still.block_ready and plausible:
        leveller.learn_at_rest(f.level, still.mean_rate)
        f.rested = still.taught = True


@kernel
def _close_step(f: Complementary, c: Settings) -> None:
    level, T = f.level, f.imu.duration
    rate, force = imu.take_means(f.imu)
    map_force, f.force_integral = scale(f.force_integral, 1 / T), ZERO
    stillness.watch(f.still, rate, force, T)
    _watch_rest(f)
    leveller.follow(level, f.time, c.tilt_time_constant, T)
    alignment.accumulate(f.aligner, level.attitude, map_force, sub(rate, level.bias), level.bias, T)
    track.follow(f.track, f.time, 0.0 if level.heading_known else norm(horizontal(map_force)), T)
    if f.time - f.tracker_at < FRESH:
        rotation = ZERO
    elif f.track.tracking and level.heading_known and f.time > c.tilt_time_constant:
        # What GNSS finds missing from the acceleration is tilt error.
        moved = scale(horizontal(f.track.offset), smoothing(T, c.position_time_constant))
        f.track.offset, level.swing = sub(f.track.offset, moved), ZERO
        rotation = leveller.lean(
            level, scale(moved, -1.0), f.time, _BIAS_CAUTION * c.tilt_time_constant
        )
    else:
        rotation = leveller.level_by_force(level, map_force, f.time, c.tilt_time_constant, T)
    alignment.note_correction(f.aligner, rotation)
    if f.field.samples > 0 and f.time - f.field_at > _COMPASS_BATCH:
        _steer_by_compass(f, c)


@kernel
def _steer_by_motion(f: Complementary, c: Settings) -> None:
    """Take heading from how the velocity changes or, failing that, from the course."""
    level, dt = f.level, min(f.time - f.course_at, FRESH)
    f.course_at = f.time
    error, variance = alignment.heading_error(f.aligner)
    if level.heading_known and variance < search.SURE**2 and abs(wrap(error)) > search.WRONG:
        report(f.health, f.arrived, Event.REALIGNED, abs(wrap(error)))
        f.compass_distrusted, f.compass_at = f.compass_at >= 0, NEVER
        level.heading_known = False
    if f.time - max(f.compass_at, f.tracker_at, f.heading_at) < FRESH:
        return
    by_course = variance > search.GOOD_ENOUGH**2 or (c.wheeled and level.heading_known)
    if by_course:
        error, variance = alignment.course_error(f.aligner, quaternion.yaw(level.attitude))
        if variance > 1 or (level.heading_known and not c.wheeled):
            return
        if level.heading_known:  # forwards or backwards, whichever it was
            error = wrap(2 * error) / 2
    if not level.heading_known:
        f.track.offset = (0.0, 0.0, f.track.offset[2])
    stddev = math.sqrt(variance + _COMPASS_STDDEV**2)
    rotation = leveller.steer(level, wrap(error), stddev, dt, c.tilt_time_constant, 1.0)
    alignment.note_correction(f.aligner, rotation)
    if by_course and not c.wheeled:  # the best guess, but the body may be moving sideways
        level.heading_known = False


@kernel
def _use_gnss(f: Complementary, c: Settings, is_fix: bool, value: Vec3, variance: Vec3) -> None:
    if is_fix:
        if f.compass_at >= 0 and max(f.tracker_at, f.heading_at) < 0 and not f.site.known:
            leveller.turn(f.level, (0.0, 0.0, c.site.magnetic_north - f.site.magnetic_north))
        copy_site(f.site, c.site)
    arm = sensor_of(c.inputs, f.arrived).arm
    f.reach = norm(sub(arm, c.imu_to_base))
    arm = arm if is_fix else cross(sub(f.imu.rate, f.level.bias), arm)
    arm, tau = rotate(f.level.attitude, arm), c.position_time_constant
    dt = f.time - (f.track.fix_at if is_fix else f.track.velocity_at)
    at_imu = sub(value, arm)
    if is_fix:
        if not track.blend_fix(f.track, f.health, f.arrived, f.time, at_imu, variance, tau):
            return
        stillness.watch_fix(f.still, value, variance[0], dt)
    else:
        if not track.blend_velocity(f.track, f.health, f.arrived, f.time, at_imu, variance, tau):
            return
        stillness.watch_velocity(f.still, value, variance[0], dt)
    if f.track.started_at == f.time:  # the position has jumped
        f.aligner.running = False
    f.aligner.drift_variance = (_BIAS_STDDEV if f.rested else RAW_BIAS_STDDEV) ** 2
    f.aligner.spin_variance = (_BIAS_STDDEV if f.rested else GYROSCOPE_BIAS_STDDEV) ** 2
    alignment.measure(f.aligner, is_fix, value, variance, arm)
    _steer_by_motion(f, c)


@kernel
def _use_tracker(f: Complementary, c: Settings) -> None:
    level, dt = f.level, min(f.time - f.tracker_at, 1e3)
    error = quaternion.between(level.attitude, f.tracker.attitude)
    gate = _TRACKER_GATE + 5 * max(f.tracker.stddev) + _BIAS_STDDEV * dt
    ratio = (norm(error) / gate) ** 2 if f.tracker.acquired else 0.0
    note_test(f.health, f.arrived, f.time, ratio, ratio, 1)
    if tracker.lost(f.tracker, level.attitude, ratio > 1, f.time):
        report(f.health, f.arrived, Event.LOCK_OUT, norm(error))
        f.tracker.acquired = False
    elif ratio > 1:
        return
    gain = smoothing(dt, c.tilt_time_constant / _TRACKER_SPEEDUP) if f.tracker.acquired else 1.0
    leveller.turn(level, scale(error, gain))
    if f.tracker.acquired:
        felt = quaternion.unrotate(level.attitude, error)
        level.bias = add_scaled(level.bias, felt, -gain / (dt + 2 * c.tilt_time_constant))
    level.heading_stddev, level.heading_known = max(f.tracker.stddev), True
    f.tracker.acquired, f.tracker_at, f.aligner.running = True, f.time, False


@kernel
def _steer_by_heading(f: Complementary, c: Settings, sensor: Sensor, row: Array) -> None:
    level, q = f.level, quaternion.take_quaternion(row, sample.ORIENTATION)
    direction, bearing, _ = heading_fix.model_of(q, sensor.mounting, c.map_yaw)
    east, north, _ = rotate(level.attitude, direction)
    error, stddev = (
        wrap(bearing - math.atan2(north, east)),
        math.sqrt(row[sample.ORIENTATION_VARIANCE.stop - 1]),
    )
    ratio = (error / (_TRACKER_GATE + 5 * stddev)) ** 2 if f.heading_at >= 0 else 0.0
    note_test(f.health, sensor.index, f.time, ratio, ratio, 1)
    lost = locked_out(f.heading_lock, ratio > 1, f.time)
    if lost:
        report(f.health, sensor.index, Event.LOCK_OUT, abs(error))
    if lost or f.heading_at < 0:
        level.heading_known = f.aligner.running = False
    elif ratio > 1:
        return
    dt, f.heading_at = min(f.time - f.heading_at, FRESH), f.time
    rotation = leveller.steer(
        level, error, stddev, dt, c.heading_time_constant / _TRACKER_SPEEDUP, 1.0
    )
    alignment.note_correction(f.aligner, rotation)


@kernel
def _set_pose(f: Complementary, c: Settings, pose: Vec3, variance: Vec3) -> None:
    f.level.heading_known = f.aligner.running = False
    error = wrap(pose[2] - quaternion.yaw(f.level.attitude))
    leveller.steer(f.level, error, math.sqrt(variance[2]), 0.0, 1.0, 1.0)
    place = (pose[0], pose[1], f.track.held.position[2])
    hold(f.track.held, place, ZERO, variance[0])
    f.track.position = sub(place, horizontal(rotate(f.level.attitude, c.imu_to_base)))
    f.track.placed = True


@implements(protocol.aid, Complementary)
def aid(f: Complementary, c: Settings, index: int, values: Array, lead: float) -> None:
    sensor, value = sensor_of(c.inputs, index), take(values, sample.VALUE)
    if sensor.role == Role.MAG and f.compass in (0, index):
        f.compass = index
        field.collect(f.field, f.level.attitude, value, sub(f.imu.rate, f.level.bias), lead)
        return
    if sensor.role == Role.GNSS:
        f.curvature = take(values, gnss.CURVATURE)
    elif sensor.role == Role.GNSS_VELOCITY:
        value = rotate(quaternion.exp(f.curvature), value)
    elif sensor.role == Role.ATTITUDE:
        tracker.read(f.tracker, sensor, values)
    elif sensor.role == Role.HEADING:
        _steer_by_heading(f, c, sensor, values)
        return
    elif sensor.role != Role.INITIAL_POSE:
        count(f.health, index, Event.UNUSED)
        return
    f.arrived, f.value, f.variance = index, value, take(values, sample.VARIANCE)


@kernel
def _settle(f: Complementary, c: Settings) -> None:
    if f.imu.duration > 0:
        _close_step(f, c)
    role = sensor_of(c.inputs, f.arrived).role
    if role == Role.ATTITUDE:
        _use_tracker(f, c)
    elif role == Role.INITIAL_POSE:
        _set_pose(f, c, f.value, f.variance)
    elif role != Role.IMU:
        _use_gnss(f, c, role == Role.GNSS, f.value, f.variance)
    f.arrived = sample.IMU


@implements(protocol.settle, Complementary)
def settle(f: Complementary, c: Settings, pages: Array) -> bool:
    if f.imu.duration < STEP and f.arrived == Role.IMU:
        return False
    _settle(f, c)
    return True


@implements(protocol.ready, Complementary)
def ready(f: Complementary) -> bool:
    return True


@implements(protocol.motion, Complementary)
def base_motion(f: Complementary, c: Settings) -> tuple[Vec3, Quat, Vec3, Vec3, Vec3]:
    q, rate, held = f.level.attitude, sub(f.imu.rate, f.level.bias), f.track.held
    if not f.track.tracking:
        position = add_scaled(held.position, held.velocity, f.imu.duration)
        return position, q, held.velocity, rate, f.imu.force
    position = add(f.track.position, rotate(q, c.imu_to_base))
    velocity = add(f.track.velocity, rotate(q, cross(rate, c.imu_to_base)))
    return position, q, velocity, rate, f.imu.force


@kernel
def _tilt_stddev(f: Complementary) -> float:
    return _TILT_STDDEV + TILT_STDDEV / (1 + f.time * f.time)


@implements(protocol.describe, Complementary)
def describe(f: Complementary, c: Settings, row: Array, pose: Array, twist: Array) -> None:
    tilt, tracking = _tilt_stddev(f) ** 2, f.track.tracking
    position = f.track.position_stddev if tracking else f.track.held.stddev
    velocity = f.track.velocity_stddev if tracking else UNKNOWN_SPEED_STDDEV
    add_block(pose, TRANSLATION, TRANSLATION, diagonal((1.0, 1.0, 4.0)), position**2)
    add_block(pose, ROTATION, ROTATION, diagonal((tilt, tilt, f.level.heading_stddev**2)), 1.0)
    if not f.level.heading_known:  # the base frame may be anywhere around the antenna
        add_block(pose, TRANSLATION, TRANSLATION, diagonal((1.0, 1.0, 0.0)), f.reach**2)
    add_block(twist, XYZ, XYZ, IDENTITY, velocity**2)
    put(row, protocol.GYROSCOPE_BIAS, f.level.bias)
    put(row, protocol.GYROSCOPE_BIAS_VARIANCE, (_BIAS_STDDEV**2, _BIAS_STDDEV**2, _BIAS_STDDEV**2))
    row[protocol.POSITION_KNOWN] = f.track.position_known or f.track.placed
    row[protocol.HEIGHT_KNOWN] = f.track.height_known
    row[protocol.HEADING_KNOWN] = f.level.heading_known
    row[protocol.TRANSLATING] = tracking
    row[protocol.AT_REST] = stillness.at_rest(f.still)


@implements(protocol.path, Complementary)
def path(f: Complementary) -> Vec3:
    return ZERO


@implements(protocol.health, Complementary)
def health(f: Complementary) -> Health:
    return f.health


protocol.is_copied_whole(Complementary)
