"""The complementary filter's position and velocity: integrated acceleration, blended with GNSS.

The gains put every pole of the error at −1/τ. The variances are rough: they say what those
gains make of the receiver's noise and of a nominal acceleration error.
"""

from __future__ import annotations

import math

from kf_fusion.filters.lock_out import LockOut, locked_out
from kf_fusion.geometry.vector import ZERO, Vec3, add, add_scaled, dot, horizontal, norm, scale, sub
from kf_fusion.inertial.health import Event, Health, note_test, report
from kf_fusion.inertial.position_hold import PositionHold, glide, hold
from kf_fusion.jit.kernels import Record, kernel, record

_COAST_TIME = 20.0  # s without GNSS, after which integrating is worse than holding
_ANY_SPEED = 30.0  # m/s
_ACCELERATION_ERROR = 0.3  # m/s², with a heading: two degrees of tilt
_SURPRISE = 1.0  # m/s; what a manoeuvre and the receiver's lag add to an innovation
_VELOCITY_FRESH = 1.5  # s
_TILT_DRIFT = 0.1  # m/s³, while coasting: half a degree a second
_GATE = 25.0  # on the squared horizontal innovation over its variance
_VELOCITY_SPEEDUP = 3.0  # velocity is measured far better than position, so is followed faster


@record
class Track(Record):
    position: Vec3  # of the IMU, in map
    velocity: Vec3
    offset: Vec3  # m/s² in map that the IMU's acceleration lacks
    position_stddev: float
    velocity_stddev: float
    held: PositionHold
    lock: LockOut
    scatter: float  # mean squared innovation of the fixes
    velocity_scatter: float  # the last such of the velocities
    last_innovation: Vec3
    started_at: float
    fix_at: float
    velocity_at: float
    tracking: bool
    located: bool  # by a fix, since tracking began
    position_known: bool
    placed: bool  # by the user
    height_known: bool


@kernel
def integrate(track: Track, acceleration: Vec3, dt: float) -> None:
    change = scale(add(acceleration, track.offset), dt)
    track.position = add_scaled(track.position, add_scaled(track.velocity, change, 0.5), dt)
    track.velocity = add(track.velocity, change)


@kernel
def follow(track: Track, time: float, unknown_acceleration: float, T: float) -> None:
    glide(track.held, T)
    track.position_stddev += track.velocity_stddev * T / 2
    coasting = time - max(track.fix_at, track.velocity_at)
    error = _ACCELERATION_ERROR + unknown_acceleration + _TILT_DRIFT * min(coasting, _COAST_TIME)
    track.velocity_stddev += error * T
    if track.tracking and coasting > _COAST_TIME:
        hold(track.held, track.position, track.velocity, track.position_stddev**2)
        track.tracking = False


@kernel
def _start(track: Track, time: float) -> None:
    track.position, track.velocity, track.offset = track.held.position, track.held.velocity, ZERO
    track.position_stddev, track.velocity_stddev = track.held.stddev, _ANY_SPEED
    track.started_at, track.fix_at, track.velocity_at = time, time - 1, time - _VELOCITY_FRESH
    track.tracking, track.located = True, False


@kernel
def _pole(track: Track, time: float, dt: float, time_constant: float) -> float:
    """Return the discrete pole. It is quick at first, as a least-squares fit would be."""
    return math.exp(-dt / min(time_constant, (time - track.started_at + dt) / 3))


@kernel
def blend_fix(
    track: Track,
    health: Health,
    index: int,
    time: float,
    fix: Vec3,
    variance: Vec3,
    time_constant: float,
) -> bool:
    """Blend in the IMU's position as a fix gives it, and tell whether it passed the gate."""
    if not track.tracking:
        _start(track, time)
    first, track.located = not track.located, True
    r = sub(fix, track.position)
    if variance[2] == 0:  # no altitude: stay level
        r = (r[0], r[1], track.held.position[2] - track.position[2])
    elif not track.height_known:
        track.position, track.height_known = add(track.position, (0.0, 0.0, r[2])), True
        r = (r[0], r[1], 0.0)
    square = r[0] * r[0] + r[1] * r[1]
    nis = square / (variance[0] + track.position_stddev**2 + track.scatter)
    note_test(health, index, time, 0.0 if first else nis / 2, 0.0 if first else nis / _GATE, 1)
    dt = max(time - track.fix_at, 1e-3)
    # Innovations that grow step by step widen the gate at once; a jump does so only slowly.
    change, track.last_innovation = horizontal(sub(r, track.last_innovation)), r
    seen = (
        square if nis <= _GATE else min(dot(change, change) / 2, 4 * (variance[0] + track.scatter))
    )
    track.scatter += (0.5 if nis <= _GATE else 0.1) * (seen - track.scatter)
    if locked_out(track.lock, nis > _GATE and not first, time):
        report(health, index, Event.LOCK_OUT, norm(r))
        track.started_at, track.velocity_stddev, track.offset = time, _ANY_SPEED, ZERO
    elif nis > _GATE and not first:
        return False
    elif not first and time - track.velocity_at < _VELOCITY_FRESH:
        # Velocity needs no help. The longer it has had to bridge, the more the fix counts.
        alpha = 1 - _pole(track, time, dt, time_constant) ** (1 + min(dt, 2.0) ** 2)
        track.position_stddev = math.hypot(
            (1 - alpha) * track.position_stddev, alpha * variance[0] ** 0.5
        )
        r = scale(r, alpha)
    elif not first:
        pole = _pole(track, time, dt, time_constant)
        alpha, beta = 1 - pole**3, 1.5 * (1 - pole) ** 2 * (1 + pole) / dt
        track.velocity = add_scaled(track.velocity, r, beta)
        if time - track.started_at > 3 * time_constant:
            track.offset = add_scaled(track.offset, r, (1 - pole) ** 3 / dt**2)
        noise = math.sqrt(variance[0])
        track.position_stddev = math.hypot((1 - alpha) * track.position_stddev, alpha * noise)
        track.velocity_stddev = math.hypot(pole**2 * track.velocity_stddev, beta * noise)
        r = scale(r, alpha)
    if first or track.started_at == time:
        track.position_stddev = math.sqrt(variance[0])
    track.position, track.fix_at, track.position_known = add(track.position, r), time, True
    if variance[2] > 0:
        track.held.position = track.position
    return True


@kernel
def blend_velocity(
    track: Track,
    health: Health,
    index: int,
    time: float,
    velocity: Vec3,
    variance: Vec3,
    time_constant: float,
) -> bool:
    """Blend in the IMU's velocity as the receiver gives it; tell whether it passed the gate."""
    if not track.tracking:
        _start(track, time)
    r = sub(velocity, track.velocity)
    if variance[2] == 0:
        r = (r[0], r[1], 0.0 if track.position_known else -track.velocity[2])
    nis = dot(r, r) / (
        max(variance) + track.velocity_stddev**2 + _SURPRISE**2 + track.velocity_scatter
    )
    note_test(health, index, time, nis / 3, nis / _GATE, 1)
    if nis > _GATE:
        track.velocity_scatter += _SURPRISE**2  # so that a lasting disagreement is let in
        return False
    dt = max(time - track.velocity_at, 1e-3)
    track.velocity_scatter = dot(r, r) if track.velocity_stddev < _ANY_SPEED else 0.0
    pole = _pole(track, time, dt, time_constant / _VELOCITY_SPEEDUP)
    if track.velocity_stddev >= _ANY_SPEED:
        pole = 0.0
    elif time - track.started_at > time_constant:
        track.offset = add_scaled(track.offset, r, (1 - pole) ** 2 / dt / _VELOCITY_SPEEDUP)
    track.velocity = add_scaled(track.velocity, r, 1 - pole**2)
    track.velocity_stddev = math.hypot(
        pole**2 * track.velocity_stddev, (1 - pole**2) * variance[0] ** 0.5
    )
    track.velocity_at = time
    return True
