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
def sense(complementary: Complementary, settings: Settings, row: Array, dt: float) -> None:
    rate, force = take(row, sample.GYROSCOPE), take(row, sample.ACCELEROMETER)
    imu.read(complementary.imu, rate, force, dt)
    if dt == 0:
        complementary.level.attitude = quaternion.from_gravity(force)
        complementary.compass_at = complementary.tracker_at = complementary.heading_at = NEVER
        copy_site(complementary.site, settings.site)


@implements(protocol.advance, Complementary)
def advance(complementary: Complementary, settings: Settings, dt: float) -> None:
    level = complementary.level
    half_turn = quaternion.exp(scale(sub(complementary.imu.interval_rate, level.bias), dt / 2))
    middle = multiply(level.attitude, half_turn)
    level.attitude = multiply(middle, half_turn)
    force = rotate(middle, complementary.imu.interval_force)
    complementary.force_integral = add_scaled(complementary.force_integral, force, dt)
    imu.accumulate(complementary.imu, dt)
    complementary.time += dt
    if complementary.track.tracking:
        usable = 1.0 if level.heading_known else 0.0
        acceleration = (force[0] * usable, force[1] * usable, force[2] - STANDARD_GRAVITY)
        track.integrate(complementary.track, acceleration, dt)


@kernel
def _steer_by_compass(complementary: Complementary, settings: Settings) -> None:
    dt = min(complementary.time - complementary.field_at, 1.0)
    complementary.field_at = complementary.time
    if stillness.watch_field(
        complementary.still,
        quaternion.unrotate(complementary.level.attitude, complementary.field.total),
        dt,
    ):
        complementary.level.bias, complementary.level.bias_age, complementary.rested = (
            ZERO,
            0.0,
            False,
        )
    sound = field.assess(complementary.field, dt, stillness.at_rest(complementary.still))
    if complementary.compass_distrusted or not sound:
        event = field.rejection(complementary.compass_distrusted, complementary.time)
        count_many(complementary.health, complementary.compass, event, complementary.field.batch)
        return
    if complementary.time - max(complementary.tracker_at, complementary.heading_at) < FRESH:
        count_many(
            complementary.health, complementary.compass, Event.UNUSED, complementary.field.batch
        )
        return
    error = wrap(
        complementary.site.magnetic_north
        - math.atan2(complementary.field.mean[1], complementary.field.mean[0])
    )
    if not complementary.level.heading_known:
        complementary.aligner.running = False
    weight = 1 / (1 + (complementary.field.deviation / _DEVIATION) ** 2)
    rotation = leveller.steer(
        complementary.level, error, _COMPASS_STDDEV, dt, settings.heading_time_constant, weight
    )
    alignment.note_correction(complementary.aligner, rotation)
    note_test(
        complementary.health,
        complementary.compass,
        complementary.time,
        (error / _COMPASS_STDDEV) ** 2,
        0.0,
        complementary.field.batch,
    )
    complementary.compass_at = complementary.time


@kernel
def _watch_rest(complementary: Complementary) -> None:
    still, bias = complementary.still, complementary.level.bias
    if not stillness.at_rest(still):
        return
    speed, doubt = (
        norm(horizontal(complementary.track.velocity)),
        min(complementary.track.velocity_stddev, _MOVING),
    )
    smaller = norm(still.mean_rate) < 0.5 * norm(bias)  # then the old one was a turn
    plausible = (
        not complementary.rested or smaller or norm(sub(still.mean_rate, bias)) < _BIAS_CHANGE
    )
    if complementary.track.tracking and speed > _MOVING + 2 * doubt:
        stillness.veto(still)
    elif still.block_ready and plausible:
        leveller.learn_at_rest(complementary.level, still.mean_rate)
        complementary.rested = still.taught = True


@kernel
def _close_step(complementary: Complementary, settings: Settings) -> None:
    level, T = complementary.level, complementary.imu.duration
    rate, force = imu.take_means(complementary.imu)
    map_force, complementary.force_integral = scale(complementary.force_integral, 1 / T), ZERO
    stillness.watch(complementary.still, rate, force, T)
    _watch_rest(complementary)
    leveller.follow(level, complementary.time, settings.tilt_time_constant, T)
    alignment.accumulate(
        complementary.aligner, level.attitude, map_force, sub(rate, level.bias), level.bias, T
    )
    track.follow(
        complementary.track,
        complementary.time,
        0.0 if level.heading_known else norm(horizontal(map_force)),
        T,
    )
    if complementary.time - complementary.tracker_at < FRESH:
        rotation = ZERO
    elif (
        complementary.track.tracking
        and level.heading_known
        and complementary.time > settings.tilt_time_constant
    ):
        # What GNSS finds missing from the acceleration is tilt error.
        moved = scale(
            horizontal(complementary.track.offset), smoothing(T, settings.position_time_constant)
        )
        complementary.track.offset, level.swing = sub(complementary.track.offset, moved), ZERO
        rotation = leveller.lean(
            level,
            scale(moved, -1.0),
            complementary.time,
            _BIAS_CAUTION * settings.tilt_time_constant,
        )
    else:
        rotation = leveller.level_by_force(
            level, map_force, complementary.time, settings.tilt_time_constant, T
        )
    alignment.note_correction(complementary.aligner, rotation)
    if (
        complementary.field.samples > 0
        and complementary.time - complementary.field_at > _COMPASS_BATCH
    ):
        _steer_by_compass(complementary, settings)


@kernel
def _steer_by_motion(complementary: Complementary, settings: Settings) -> None:
    """Take heading from how the velocity changes or, failing that, from the course."""
    level, dt = complementary.level, min(complementary.time - complementary.course_at, FRESH)
    complementary.course_at = complementary.time
    error, variance = alignment.heading_error(complementary.aligner)
    if level.heading_known and variance < search.SURE**2 and abs(wrap(error)) > search.WRONG:
        report(complementary.health, complementary.arrived, Event.REALIGNED, abs(wrap(error)))
        complementary.compass_distrusted, complementary.compass_at = (
            complementary.compass_at >= 0,
            NEVER,
        )
        level.heading_known = False
    if (
        complementary.time
        - max(complementary.compass_at, complementary.tracker_at, complementary.heading_at)
        < FRESH
    ):
        return
    by_course = variance > search.GOOD_ENOUGH**2 or (settings.wheeled and level.heading_known)
    if by_course:
        error, variance = alignment.course_error(
            complementary.aligner, quaternion.yaw(level.attitude)
        )
        if variance > 1 or (level.heading_known and not settings.wheeled):
            return
        if level.heading_known:  # forwards or backwards, whichever it was
            error = wrap(2 * error) / 2
    if not level.heading_known:
        complementary.track.offset = (0.0, 0.0, complementary.track.offset[2])
    stddev = math.sqrt(variance + _COMPASS_STDDEV**2)
    rotation = leveller.steer(level, wrap(error), stddev, dt, settings.tilt_time_constant, 1.0)
    alignment.note_correction(complementary.aligner, rotation)
    if by_course and not settings.wheeled:  # the best guess, but the body may be moving sideways
        level.heading_known = False


@kernel
def _use_gnss(
    complementary: Complementary, settings: Settings, is_fix: bool, value: Vec3, variance: Vec3
) -> None:
    if is_fix:
        if (
            complementary.compass_at >= 0
            and max(complementary.tracker_at, complementary.heading_at) < 0
            and not complementary.site.known
        ):
            leveller.turn(
                complementary.level,
                (0.0, 0.0, settings.site.magnetic_north - complementary.site.magnetic_north),
            )
        copy_site(complementary.site, settings.site)
    arm = sensor_of(settings.inputs, complementary.arrived).arm
    complementary.reach = norm(sub(arm, settings.imu_to_base))
    arm = arm if is_fix else cross(sub(complementary.imu.rate, complementary.level.bias), arm)
    arm, tau = rotate(complementary.level.attitude, arm), settings.position_time_constant
    dt = complementary.time - (
        complementary.track.fix_at if is_fix else complementary.track.velocity_at
    )
    at_imu = sub(value, arm)
    if is_fix:
        if not track.blend_fix(
            complementary.track,
            complementary.health,
            complementary.arrived,
            complementary.time,
            at_imu,
            variance,
            tau,
        ):
            return
        stillness.watch_fix(complementary.still, value, variance[0], dt)
    else:
        if not track.blend_velocity(
            complementary.track,
            complementary.health,
            complementary.arrived,
            complementary.time,
            at_imu,
            variance,
            tau,
        ):
            return
        stillness.watch_velocity(complementary.still, value, variance[0], dt)
    if complementary.track.started_at == complementary.time:  # the position has jumped
        complementary.aligner.running = False
    complementary.aligner.drift_variance = (
        _BIAS_STDDEV if complementary.rested else RAW_BIAS_STDDEV
    ) ** 2
    complementary.aligner.spin_variance = (
        _BIAS_STDDEV if complementary.rested else GYROSCOPE_BIAS_STDDEV
    ) ** 2
    alignment.measure(complementary.aligner, is_fix, value, variance, arm)
    _steer_by_motion(complementary, settings)


@kernel
def _use_tracker(complementary: Complementary, settings: Settings) -> None:
    level, dt = complementary.level, min(complementary.time - complementary.tracker_at, 1e3)
    error = quaternion.between(level.attitude, complementary.tracker.attitude)
    gate = _TRACKER_GATE + 5 * max(complementary.tracker.stddev) + _BIAS_STDDEV * dt
    ratio = (norm(error) / gate) ** 2 if complementary.tracker.acquired else 0.0
    note_test(complementary.health, complementary.arrived, complementary.time, ratio, ratio, 1)
    if tracker.lost(complementary.tracker, level.attitude, ratio > 1, complementary.time):
        report(complementary.health, complementary.arrived, Event.LOCK_OUT, norm(error))
        complementary.tracker.acquired = False
    elif ratio > 1:
        return
    gain = (
        smoothing(dt, settings.tilt_time_constant / _TRACKER_SPEEDUP)
        if complementary.tracker.acquired
        else 1.0
    )
    leveller.turn(level, scale(error, gain))
    if complementary.tracker.acquired:
        felt = quaternion.unrotate(level.attitude, error)
        level.bias = add_scaled(level.bias, felt, -gain / (dt + 2 * settings.tilt_time_constant))
    level.heading_stddev, level.heading_known = max(complementary.tracker.stddev), True
    complementary.tracker.acquired, complementary.tracker_at, complementary.aligner.running = (
        True,
        complementary.time,
        False,
    )


@kernel
def _steer_by_heading(
    complementary: Complementary, settings: Settings, sensor: Sensor, row: Array
) -> None:
    level, q = complementary.level, quaternion.take_quaternion(row, sample.ORIENTATION)
    direction, bearing, _, _, _ = heading_fix.model_of(q, sensor.mounting, settings.map_yaw)
    east, north, _ = rotate(level.attitude, direction)
    error, stddev = (
        wrap(bearing - math.atan2(north, east)),
        math.sqrt(row[sample.ORIENTATION_VARIANCE.stop - 1]),
    )
    ratio = (error / (_TRACKER_GATE + 5 * stddev)) ** 2 if complementary.heading_at >= 0 else 0.0
    note_test(complementary.health, sensor.index, complementary.time, ratio, ratio, 1)
    lost = locked_out(complementary.heading_lock, ratio > 1, complementary.time)
    if lost:
        report(complementary.health, sensor.index, Event.LOCK_OUT, abs(error))
    if lost or complementary.heading_at < 0:
        level.heading_known = complementary.aligner.running = False
    elif ratio > 1:
        return
    dt, complementary.heading_at = (
        min(complementary.time - complementary.heading_at, FRESH),
        complementary.time,
    )
    rotation = leveller.steer(
        level, error, stddev, dt, settings.heading_time_constant / _TRACKER_SPEEDUP, 1.0
    )
    alignment.note_correction(complementary.aligner, rotation)


@kernel
def _set_pose(complementary: Complementary, settings: Settings, pose: Vec3, variance: Vec3) -> None:
    complementary.level.heading_known = complementary.aligner.running = False
    error = wrap(pose[2] - quaternion.yaw(complementary.level.attitude))
    leveller.steer(complementary.level, error, math.sqrt(variance[2]), 0.0, 1.0, 1.0)
    place = (pose[0], pose[1], complementary.track.held.position[2])
    hold(complementary.track.held, place, ZERO, variance[0])
    complementary.track.position = sub(
        place, horizontal(rotate(complementary.level.attitude, settings.imu_to_base))
    )
    complementary.track.placed = True


@implements(protocol.aid, Complementary)
def aid(
    complementary: Complementary, settings: Settings, index: int, values: Array, lead: float
) -> None:
    sensor, value = sensor_of(settings.inputs, index), take(values, sample.VALUE)
    if sensor.role == Role.MAG and complementary.compass in (0, index):
        complementary.compass = index
        field.collect(
            complementary.field,
            complementary.level.attitude,
            value,
            sub(complementary.imu.rate, complementary.level.bias),
            lead,
        )
        return
    if sensor.role == Role.GNSS:
        complementary.curvature = take(values, gnss.CURVATURE)
    elif sensor.role == Role.GNSS_VELOCITY:
        value = rotate(quaternion.exp(complementary.curvature), value)
    elif sensor.role == Role.ATTITUDE:
        tracker.read(complementary.tracker, sensor, values)
    elif sensor.role == Role.HEADING:
        _steer_by_heading(complementary, settings, sensor, values)
        return
    elif sensor.role != Role.INITIAL_POSE:
        count(complementary.health, index, Event.UNUSED)
        return
    complementary.arrived, complementary.value, complementary.variance = (
        index,
        value,
        take(values, sample.VARIANCE),
    )


@kernel
def _settle(complementary: Complementary, settings: Settings) -> None:
    if complementary.imu.duration > 0:
        _close_step(complementary, settings)
    role = sensor_of(settings.inputs, complementary.arrived).role
    if role == Role.ATTITUDE:
        _use_tracker(complementary, settings)
    elif role == Role.INITIAL_POSE:
        _set_pose(complementary, settings, complementary.value, complementary.variance)
    elif role != Role.IMU:
        _use_gnss(
            complementary, settings, role == Role.GNSS, complementary.value, complementary.variance
        )
    complementary.arrived = sample.IMU


@implements(protocol.settle, Complementary)
def settle(complementary: Complementary, settings: Settings, history: Array) -> bool:
    if complementary.imu.duration < STEP and complementary.arrived == Role.IMU:
        return False
    _settle(complementary, settings)
    return True


@implements(protocol.ready, Complementary)
def ready(complementary: Complementary) -> bool:
    return True


@implements(protocol.motion, Complementary)
def base_motion(
    complementary: Complementary, settings: Settings
) -> tuple[Vec3, Quat, Vec3, Vec3, Vec3]:
    q, rate, held = (
        complementary.level.attitude,
        sub(complementary.imu.rate, complementary.level.bias),
        complementary.track.held,
    )
    if not complementary.track.tracking:
        position = add_scaled(held.position, held.velocity, complementary.imu.duration)
        return position, q, held.velocity, rate, complementary.imu.force
    position = add(complementary.track.position, rotate(q, settings.imu_to_base))
    velocity = add(complementary.track.velocity, rotate(q, cross(rate, settings.imu_to_base)))
    return position, q, velocity, rate, complementary.imu.force


@kernel
def _tilt_stddev(complementary: Complementary) -> float:
    return _TILT_STDDEV + TILT_STDDEV / (1 + complementary.time * complementary.time)


@implements(protocol.describe, Complementary)
def describe(
    complementary: Complementary, settings: Settings, row: Array, pose: Array, twist: Array
) -> None:
    tilt, tracking = _tilt_stddev(complementary) ** 2, complementary.track.tracking
    position = complementary.track.position_stddev if tracking else complementary.track.held.stddev
    velocity = complementary.track.velocity_stddev if tracking else UNKNOWN_SPEED_STDDEV
    add_block(pose, TRANSLATION, TRANSLATION, diagonal((1.0, 1.0, 4.0)), position**2)
    add_block(
        pose, ROTATION, ROTATION, diagonal((tilt, tilt, complementary.level.heading_stddev**2)), 1.0
    )
    if not complementary.level.heading_known:  # the base frame may be anywhere around the antenna
        add_block(pose, TRANSLATION, TRANSLATION, diagonal((1.0, 1.0, 0.0)), complementary.reach**2)
    add_block(twist, XYZ, XYZ, IDENTITY, velocity**2)
    put(row, protocol.GYROSCOPE_BIAS, complementary.level.bias)
    put(row, protocol.GYROSCOPE_BIAS_VARIANCE, (_BIAS_STDDEV**2, _BIAS_STDDEV**2, _BIAS_STDDEV**2))
    row[protocol.POSITION_KNOWN] = complementary.track.position_known or complementary.track.placed
    row[protocol.HEIGHT_KNOWN] = complementary.track.height_known
    row[protocol.HEADING_KNOWN] = complementary.level.heading_known
    row[protocol.TRANSLATING] = tracking
    row[protocol.AT_REST] = stillness.at_rest(complementary.still)


@implements(protocol.path, Complementary)
def path(complementary: Complementary) -> Vec3:
    return ZERO


@implements(protocol.health, Complementary)
def health(complementary: Complementary) -> Health:
    return complementary.health


protocol.is_copied_whole(Complementary)
