"""From what drivers send to what filters use: check each sample's values, and convert them.

Each function rewrites a row in place and returns `OK`, or the event under which it is dropped.
"""

from __future__ import annotations

import math

from kf_fusion.compiled import Array, Record, kernel, record
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.earth import STANDARD_GRAVITY, ecef, ecef_from_enu
from kf_fusion.geometry.quaternion import Quat, multiply, put_quaternion, rotate, take_quaternion
from kf_fusion.geometry.vector import (
    XYZ,
    Vec3,
    add,
    apply,
    norm,
    put,
    scale,
    sub,
    take,
    take_block,
    within,
)
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import Event, Health, count, report
from kf_fusion.inertial.sample import Role
from kf_fusion.inertial.settings import Settings

OK = Event.RECEIVED

# Beyond these a value is corrupt.
_GREATEST_RATE = 70.0  # rad/s; 4000°/s is the widest range sold
_GREATEST_FORCE = 2000.0  # m/s²
_GREATEST_FIELD = 1e12  # in any unit
_LEAST_FIELD = 1e-12
_GREATEST_SPEED = 1e3  # m/s
_GREATEST_ALTITUDE = 1e5  # m
_GREATEST_DISTANCE = 2e7  # m
_NOT_MEASURED = 1e5  # a variance this large is how drivers say so
# Nothing is trusted further than this.
_LEAST_FIX_STDDEV = 0.005  # m
_LEAST_SPEED_STDDEV = 0.01  # m/s
_LEAST_POSE_STDDEV = 0.01  # m and rad
_VERTICAL_DILUTION = 2.0  # satellites are never below the horizon
_STATUS_UNKNOWN = -2


@record
class Screen(Record):
    altitude: float  # the last that was valid


@kernel
def _unit_quaternion(q: Quat) -> bool:
    return (
        within((q[0], q[1], q[2]), 2.0) and abs(q[3]) <= 2 and abs(quaternion.length(q) - 1) < 0.1
    )


@kernel
def _imu(health: Health, c: Settings, row: Array) -> Event:
    rate = scale(take(row, sample.GYROSCOPE), c.gyroscope_scale)
    force = scale(take(row, sample.ACCELEROMETER), c.accelerometer_scale)
    if c.gravity_removed:
        orientation = take_quaternion(row, sample.DRIVER_ORIENTATION)
        if not _unit_quaternion(orientation):
            return Event.INVALID
        up = quaternion.unrotate(quaternion.normalise(orientation), (0.0, 0.0, STANDARD_GRAVITY))
        force = add(force, up)
    if not within(force, _GREATEST_FORCE):
        if c.uses_accelerometer:
            return Event.INVALID
        force = (0.0, 0.0, 0.0)
    if not within(rate, _GREATEST_RATE):
        if within(rate, math.degrees(_GREATEST_RATE)):
            report(health, Role.IMU, Event.IN_DEGREES, norm(rate))
        return Event.INVALID
    put(row, sample.GYROSCOPE, rotate(c.base_from_imu, rate))
    put(row, sample.ACCELEROMETER, rotate(c.base_from_imu, force))
    return OK


@kernel
def _mag(c: Settings, row: Array) -> Event:
    measured = take(row, sample.VALUE)
    if not within(measured, _GREATEST_FIELD) or within(measured, _LEAST_FIELD):
        return Event.INVALID
    field = apply(take_block(c.soft_iron, XYZ, XYZ), sub(measured, c.hard_iron))
    put(row, sample.VALUE, rotate(c.base_from_mag, field))
    return OK


@kernel
def _variance(reported: float, default: float, least: float) -> float:
    """Return a variance to use, or zero for a component that is not measured."""
    if reported >= _NOT_MEASURED:
        return 0.0
    return max(reported, least**2) if reported > 0 else default**2


@kernel
def _variances(health: Health, role: int, row: Array, default: Vec3, least: float) -> Vec3:
    a, b, c = take(row, sample.VARIANCE)
    if a == 0:
        count(health, role, Event.NO_COVARIANCE)
    elif not (a > 0 and b >= 0 and c >= 0):
        count(health, role, Event.BAD_COVARIANCE)
    return (
        _variance(a, default[0], least),
        _variance(b, default[1], least),
        _variance(c, default[2], least),
    )


@kernel
def _put_in_map(row: Array, c: Settings, value: Vec3, variance: Vec3) -> None:
    share = math.cos(c.map_yaw) ** 2
    x = share * variance[0] + (1 - share) * variance[1]
    put(row, sample.VALUE, value)
    put(row, sample.VARIANCE, (x, variance[0] + variance[1] - x, variance[2]))


@kernel
def fix_verdict(c: Settings, row: Array) -> Event:
    """Judge a fix without changing it."""
    latitude, longitude, _ = take(row, sample.VALUE)
    status = row[sample.FIX_STATUS]
    if status == _STATUS_UNKNOWN:
        if not c.accept_unknown_status:
            return Event.UNKNOWN_STATUS
    elif not status >= 0:
        return Event.NO_FIX
    if not (abs(latitude) <= 90 and abs(longitude) <= 360):
        return Event.INVALID
    if latitude == 0 and longitude == 0:  # what receivers send before they know
        return Event.NO_FIX
    east, north, _ = take(row, sample.VARIANCE)
    return Event.NOT_MEASURED if east >= _NOT_MEASURED or north >= _NOT_MEASURED else OK


@kernel
def has_altitude(row: Array) -> bool:
    altitude, variance = take(row, sample.VALUE)[2], take(row, sample.VARIANCE)[2]
    return abs(altitude) <= _GREATEST_ALTITUDE and not variance >= _NOT_MEASURED


@kernel
def _gnss(screen: Screen, health: Health, c: Settings, row: Array) -> Event:
    verdict = fix_verdict(c, row)
    if verdict != OK:
        return verdict
    latitude, longitude, altitude = take(row, sample.VALUE)
    default = (c.fix_stddev, c.fix_stddev, _VERTICAL_DILUTION * c.fix_stddev)
    east, north, up = _variances(health, Role.GNSS, row, default, _LEAST_FIX_STDDEV)
    if has_altitude(row):
        screen.altitude = altitude
    else:
        count(health, Role.GNSS, Event.NO_ALTITUDE)
        up = 0.0
    position = rotate(c.map_from_ecef, sub(ecef(latitude, longitude, screen.altitude), c.origin))
    map_from_enu = multiply(c.map_from_ecef, ecef_from_enu(latitude, longitude))
    put(
        row,
        sample.CURVATURE,
        quaternion.between(quaternion.about_vertical(-c.map_yaw), map_from_enu),
    )
    _put_in_map(row, c, position, (east, north, up))
    return OK


@kernel
def _gnss_velocity(health: Health, c: Settings, row: Array) -> Event:
    east, north, up = take(row, sample.VALUE)
    if not within((east, north, 0.0), _GREATEST_SPEED):
        return Event.INVALID
    default = (c.velocity_stddev, c.velocity_stddev, _VERTICAL_DILUTION * c.velocity_stddev)
    variance = _variances(health, Role.GNSS_VELOCITY, row, default, _LEAST_SPEED_STDDEV)
    if variance[0] == 0 or variance[1] == 0:
        return Event.NOT_MEASURED
    # Many drivers leave the climb rate, which NMEA lacks, at zero with no variance.
    if not abs(up) <= _GREATEST_SPEED or (up == 0 and take(row, sample.VARIANCE)[2] == 0):
        up, variance = 0.0, (variance[0], variance[1], 0.0)
    velocity = rotate(quaternion.about_vertical(-c.map_yaw), (east, north, up))
    _put_in_map(row, c, velocity, variance)
    return OK


@kernel
def _wheel(health: Health, c: Settings, row: Array) -> Event:
    forward, left, turn = take(row, sample.VALUE)
    if not abs(forward) <= _GREATEST_SPEED:
        return Event.INVALID
    # A yaw rate with no variance is as likely a placeholder as a measurement.
    default = (c.wheel_stddev, c.wheel_stddev, 0.0)
    variance = _variances(health, Role.WHEEL, row, default, _LEAST_SPEED_STDDEV)
    if variance[0] == 0:
        return Event.NOT_MEASURED
    if not abs(turn) <= _GREATEST_RATE:
        turn, variance = 0.0, (variance[0], variance[1], 0.0)
    put(row, sample.VALUE, (forward, left if abs(left) <= _GREATEST_SPEED else 0.0, turn))
    put(row, sample.VARIANCE, variance)
    return OK


@kernel
def _attitude(c: Settings, row: Array) -> Event:
    measured = take_quaternion(row, sample.QUATERNION)
    if not _unit_quaternion(measured):
        return Event.INVALID
    base = multiply(quaternion.normalise(measured), quaternion.conjugate(c.base_from_tracker))
    put_quaternion(row, sample.QUATERNION, base)
    return OK


@kernel
def _pose(row: Array) -> Event:
    if not within(take(row, sample.VALUE), _GREATEST_DISTANCE):
        return Event.INVALID
    for i in range(sample.VARIANCE.start, sample.VARIANCE.stop):
        row[i] = (
            min(row[i], _NOT_MEASURED) if row[i] > _LEAST_POSE_STDDEV**2 else _LEAST_POSE_STDDEV**2
        )
    return OK


@kernel
def convert(screen: Screen, health: Health, c: Settings, role: int, row: Array) -> Event:
    if role == Role.IMU:
        return _imu(health, c, row)
    if role == Role.MAG:
        return _mag(c, row)
    if role == Role.GNSS:
        return _gnss(screen, health, c, row)
    if role == Role.GNSS_VELOCITY:
        return _gnss_velocity(health, c, row)
    if role == Role.WHEEL:
        return _wheel(health, c, row)
    return _attitude(c, row) if role == Role.ATTITUDE else _pose(row)
