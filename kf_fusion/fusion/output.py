"""The rows that the engine gives out, and the `odom` frame, which is worked out as they are."""

from __future__ import annotations

import math

from kf_fusion.filters import protocol
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import Quat, multiply, put_quaternion, rotate, unrotate
from kf_fusion.geometry.vector import (
    UP,
    XYZ,
    ZERO,
    Vec3,
    add,
    add_scaled,
    clip,
    horizontal,
    limited,
    norm,
    put,
    scale,
    smoothing,
    sub,
    take,
    variances,
)
from kf_fusion.inertial.health import Health
from kf_fusion.inertial.settings import Settings
from kf_fusion.jit.dispatch import INPUTS
from kf_fusion.jit.kernels import Array, Record, kernel, record
from kf_fusion.kalman.matrix import copy_start

Motion = tuple[Vec3, Quat, Vec3, Vec3, Vec3]  # as `protocol.motion` gives it

# The columns of the row for each IMU sample.
POSITION, ORIENTATION = slice(0, 3), slice(3, 7)
VELOCITY = slice(7, 10)  # in map
RATE, FORCE = slice(10, 13), slice(13, 16)  # in base axes
LOCAL_POSITION, LOCAL_ORIENTATION = slice(16, 19), slice(19, 23)
LOCAL_POSE = slice(LOCAL_POSITION.start, LOCAL_ORIENTATION.stop)
ROW = 23

# What the engine adds to a filter's description.
LOCAL_POSITION_STDDEV, LOCAL_YAW_STDDEV = protocol.DESCRIPTION, protocol.DESCRIPTION + 1
PERIOD = protocol.DESCRIPTION + 2  # s, of the IMU
ORIGIN = protocol.DESCRIPTION + 3  # s; the stamp at which the filter's clock reads zero
ENTRY = protocol.DESCRIPTION + 4  # of the journal, the last written
TEST_RATIO = slice(ENTRY + 1, ENTRY + 1 + INPUTS)
TESTED_AT = slice(TEST_RATIO.stop, TEST_RATIO.stop + INPUTS)  # s, on the clock of the stamps
DESCRIPTION = TESTED_AT.stop

# Variances of what nothing has measured.
UNKNOWN_POSITION = 1e6  # m²
UNKNOWN_HEADING = math.pi**2 / 3  # rad², that of a uniform angle

# `odom` takes up corrections no faster than this.
_TILT_RATE = 0.5  # rad/s
_ACCELERATION = 2.0  # m/s², while the velocity is less sure than...
_SURE_SPEED = 0.3  # m/s
_CATCH_UP_TIME = 0.05  # s, for what wheels or a camera have corrected; but no faster than...
_CATCH_UP_SPEED = 0.5  # ...this many m/s, and as much again as the body moves...
_CATCH_UP_RATE = 0.5  # ...and this many rad/s
_DEBT_TIME = 2.0  # s; a correction of metres is taken up faster, by e in this time
_SETTLING = 1.0  # s after the start, in which its tilt is simply the filter's


@record
class Odometer(Record):
    """Integrates the velocity and rate in base axes, so that corrections in map do not move it."""

    position: Vec3
    orientation: Quat
    velocity: Vec3  # in base axes
    position_stddev: float
    yaw_stddev: float
    speed_stddev: float  # from the last description
    drift_stddev: float
    # Corrections by relative sources: their sums as last described, and what is still to take up.
    shift_seen: Vec3
    turn_seen: float
    shift: Vec3
    turn: float
    path: Vec3  # the filter's, as of the last row
    revised: bool  # a late sample or another hypothesis has changed the past since then
    hypothesis: float
    relative: bool  # motion is measured in the body's frame
    sure: bool  # of the velocity
    age: float
    stamp: int


@kernel
def _advance(odom: Odometer, q: Quat, velocity: Vec3, rate: Vec3, dt: float) -> None:
    gain = smoothing(dt, _CATCH_UP_TIME)
    shift = limited(
        scale(odom.shift, gain),
        (_CATCH_UP_SPEED + norm(velocity) + norm(odom.shift) / _DEBT_TIME) * dt,
    )
    fastest = (_CATCH_UP_RATE + abs(odom.turn)) * dt
    turn = clip(gain * odom.turn, -fastest, fastest)
    odom.shift, odom.turn = sub(odom.shift, shift), odom.turn - turn
    odom.position = add(odom.position, shift)
    turned = multiply(
        quaternion.about_vertical(turn), multiply(odom.orientation, quaternion.exp(scale(rate, dt)))
    )
    up = rotate(turned, unrotate(q, UP))
    if odom.age < _SETTLING:
        tilt = quaternion.levelling(up)
    else:
        tilt = limited((up[1], -up[0], 0.0) if up[2] > 0 else (1.0, 0.0, 0.0), _TILT_RATE * dt)
    before = rotate(odom.orientation, odom.velocity)
    odom.orientation = quaternion.normalise(multiply(quaternion.exp(tilt), turned))
    target = unrotate(q, velocity)
    if not odom.sure:
        kept = unrotate(odom.orientation, before)
        limit = (_ACCELERATION + norm(rate) * norm(kept)) * dt
        target = add_scaled(kept, limited(sub(target, kept), limit), 1.0)
    odom.velocity = target
    after = rotate(odom.orientation, target)
    odom.position = add_scaled(add_scaled(odom.position, before, dt / 2), after, dt / 2)
    odom.position_stddev += odom.speed_stddev * dt
    odom.yaw_stddev += odom.drift_stddev * dt
    odom.age += dt


@kernel
def follow_path(odom: Odometer, stamp: int, path: Vec3, motion: Motion) -> None:
    """Before a row is written, owe odom what late samples have changed of the motion so far."""
    if odom.revised and odom.stamp > 0 and path != ZERO:
        _, q, velocity, rate, _ = motion
        (forward, left, _), dt = unrotate(q, velocity), (stamp - odom.stamp) * 1e-9
        change = add_scaled(sub(path, odom.path), (forward, left, rate[2]), -dt)
        odom.turn += change[2]
        if odom.relative:
            odom.shift = add(odom.shift, rotate(odom.orientation, horizontal(change)))
    odom.path, odom.revised = path, False


@kernel
def _flat(q: Quat) -> Quat:
    return quaternion.about_vertical(quaternion.yaw(q))


@kernel
def write_row(row: Array, odom: Odometer, settings: Settings, stamp: int, motion: Motion) -> None:
    position, q, velocity, rate, force = motion
    if odom.age == 0 and odom.stamp == 0:  # take the filter's tilt, and keep any yaw there was
        turn = quaternion.yaw(odom.orientation) - quaternion.yaw(q)
        odom.orientation = multiply(quaternion.about_vertical(turn), q)
    elif odom.stamp > 0:
        _advance(odom, q, velocity, rate, (stamp - odom.stamp) * 1e-9)
    odom.stamp = stamp
    local_position, local_orientation = odom.position, odom.orientation
    # The state in map stays whole, since latitude and longitude need its height.
    if settings.two_d_mode:
        local_position, local_orientation = horizontal(local_position), _flat(local_orientation)
    put(row, POSITION, position)
    put_quaternion(row, ORIENTATION, q)
    put(row, VELOCITY, velocity)
    put(row, RATE, rate)
    put(row, FORCE, force)
    put(row, LOCAL_POSITION, local_position)
    put_quaternion(row, LOCAL_ORIENTATION, local_orientation)


@kernel
def complete_description(
    row: Array,
    pose: Array,
    twist: Array,
    odom: Odometer,
    health: Health,
    origin: int,
    period: float,
) -> None:
    """Own up to what is not observable, and add what the filter does not know."""
    if not row[protocol.POSITION_KNOWN]:
        pose[0, 0] += UNKNOWN_POSITION
        pose[1, 1] += UNKNOWN_POSITION
    if not row[protocol.HEIGHT_KNOWN]:
        pose[2, 2] += UNKNOWN_POSITION
    if not row[protocol.HEADING_KNOWN]:
        pose[5, 5] += UNKNOWN_HEADING
    shift, turn = take(row, protocol.ODOM_SHIFT), float(row[protocol.ODOM_TURN])
    odom.shift = add(odom.shift, rotate(odom.orientation, sub(shift, odom.shift_seen)))
    odom.turn += turn - odom.turn_seen
    odom.shift_seen, odom.turn_seen = shift, turn
    odom.revised = odom.revised or row[protocol.HYPOTHESIS] != odom.hypothesis
    odom.hypothesis = float(row[protocol.HYPOTHESIS])
    odom.relative = row[protocol.RELATIVE] > 0
    odom.sure = max(variances(twist, XYZ)) < _SURE_SPEED**2 or odom.relative
    odom.speed_stddev = math.sqrt(max(variances(twist, XYZ)))
    odom.drift_stddev = math.sqrt(max(take(row, protocol.GYROSCOPE_BIAS_VARIANCE)))
    row[LOCAL_POSITION_STDDEV], row[LOCAL_YAW_STDDEV] = odom.position_stddev, odom.yaw_stddev
    row[PERIOD], row[ORIGIN] = period, origin * 1e-9
    copy_start(row[TEST_RATIO], health.ratio, INPUTS)
    copy_start(row[TESTED_AT], health.tested_at + origin * 1e-9, INPUTS)
