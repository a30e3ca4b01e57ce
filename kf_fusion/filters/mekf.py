"""The multiplicative EKF of a spacecraft: attitude and gyroscope bias, from a star tracker.

It knows no gravity and no Earth, and uses the configured noise as it is. Its error is a rotation
about the body's axes, q = q̂ ⊗ Exp(δθ).
"""

from __future__ import annotations

import math

import numpy as np

from kf_fusion.estimators.update import GATE
from kf_fusion.filters import journal, protocol, tracker
from kf_fusion.filters.tracker import StarTracker
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import Quat, multiply, put_quaternion, take_quaternion
from kf_fusion.geometry.vector import (
    IDENTITY,
    XYZ,
    ZERO,
    Vec3,
    add,
    add_block,
    diagonal,
    dot,
    norm,
    product,
    put,
    sandwich,
    scale,
    skew,
    squares,
    sub,
    take,
    take_block,
    transpose,
    variances,
)
from kf_fusion.inertial import imu, sample
from kf_fusion.inertial.health import Event, Health, count, note_test, report
from kf_fusion.inertial.imu import Imu
from kf_fusion.inertial.navigation import RAW_BIAS_STDDEV
from kf_fusion.inertial.position_hold import UNKNOWN_SPEED_STDDEV
from kf_fusion.inertial.settings import Settings, sensor_of
from kf_fusion.jit.dispatch import implements
from kf_fusion.jit.kernels import Array, Record, array, kernel, record
from kf_fusion.kalman import steps
from kf_fusion.sources import attitude
from kf_fusion.sources.registry import Role

# The error is (δθ, δβ); the state is (q, β).
ANGLE, BIAS = slice(0, 3), slice(3, 6)
SIZE = 6
QUATERNION, STATE_BIAS = slice(0, 4), slice(4, 7)
_WITNESSES = 5


@record
class Mekf(Record):
    x: Array = array(SIZE + 1)
    P: Array = array(SIZE, SIZE)
    imu: Imu
    tracker: StarTracker
    health: Health
    time: float
    last_attitude: Quat  # for `_watch_units`
    last_time: float
    in_degrees: int
    unspent: float  # s to propagate
    measured: int  # the input whose quaternion waits to be fused, or zero
    started: bool
    broken: bool


@kernel
def _series(angle: float, order: int) -> float:
    """Return Σ (−φ²)ᵏ / (2k + order)!, such as (1 − cos φ)/φ² for order 2, with no cancellation."""
    if angle > 2.0:
        value, reached = (math.sin(angle) / angle, 1) if order % 2 else (math.cos(angle), 0)
        while reached < order:
            value = (1 / math.gamma(reached + 1) - value) / angle**2
            reached += 2
        return value
    term = total = 1 / math.gamma(order + 1)
    for k in range(1, 13):
        term *= -angle * angle / ((2 * k + order - 1) * (2 * k + order))
        total += term
        if abs(term) < 1e-18:
            break
    return total


@kernel
def discretise(rate: Vec3, T: float, sigma_v: float, sigma_u: float) -> tuple[Array, Array]:
    """Return Φ and Q, both exact for a constant rate."""
    angle, A = norm(rate) * T, skew(scale(rate, T))
    AA = product(A, A)
    c1, c2, c3 = _series(angle, 1), _series(angle, 2), _series(angle, 3)
    F = np.eye(SIZE)
    add_block(F, ANGLE, ANGLE, A, -c1)
    add_block(F, ANGLE, ANGLE, AA, c2)
    add_block(F, ANGLE, BIAS, IDENTITY, -T)
    add_block(F, ANGLE, BIAS, A, T * c2)
    add_block(F, ANGLE, BIAS, AA, -T * c3)
    Q, walk = np.zeros((SIZE, SIZE)), sigma_u**2 * T
    add_block(Q, ANGLE, ANGLE, IDENTITY, sigma_v**2 * T + walk * T * T / 3)
    add_block(Q, ANGLE, ANGLE, AA, 2 * walk * T * T * _series(angle, 5))
    add_block(Q, ANGLE, BIAS, IDENTITY, -walk * T / 2)
    add_block(Q, ANGLE, BIAS, A, walk * T * c3)
    add_block(Q, ANGLE, BIAS, AA, -walk * T * _series(angle, 4))
    add_block(Q, BIAS, ANGLE, transpose(take_block(Q, ANGLE, BIAS)), 1.0)
    add_block(Q, BIAS, BIAS, IDENTITY, walk)
    return F, Q


@kernel
def _turn(x: Array, rotation: Vec3) -> None:
    q = multiply(take_quaternion(x, QUATERNION), quaternion.exp(rotation))
    put_quaternion(x, QUATERNION, quaternion.normalise(q))


@kernel
def _predict(f: Mekf, c: Settings, pages: Array) -> None:
    T = f.unspent
    rate = sub(f.imu.interval_rate if f.imu.gap > 0 else f.imu.rate, take(f.x, STATE_BIAS))
    F, Q = discretise(rate, T, c.gyroscope_noise_density, c.gyroscope_random_walk)
    if f.imu.gap > 0:  # the rate may have changed at any time within it
        add_block(Q, ANGLE, ANGLE, IDENTITY, dot(f.imu.rate_change, f.imu.rate_change) * T * T / 4)
    journal.write_before(pages, f.x, f.P, f.broken, 0.0)
    _turn(f.x, scale(rate, T))
    steps.predict(f.P, F, Q)
    journal.write_after(pages, f.time, T, f.x, F, f.P)
    f.broken = False


@kernel
def _acquire(f: Mekf, c: Settings, bias_variance: float) -> None:
    """Start from the tracker's quaternion, with the tracker's own covariance."""
    bias = take_block(f.P, BIAS, BIAS)
    f.P.fill(0.0)
    R = sandwich(quaternion.matrix(f.tracker.mounting), diagonal(squares(f.tracker.stddev)))
    add_block(f.P, ANGLE, ANGLE, R, 1.0)
    add_block(f.P, BIAS, BIAS, bias, 1.0)
    add_block(f.P, BIAS, BIAS, IDENTITY, bias_variance)
    put_quaternion(f.x, QUATERNION, f.tracker.attitude)
    f.started = f.broken = True


@kernel
def _watch_units(f: Mekf, c: Settings) -> None:
    """Notice a gyroscope that reads in degrees what the tracker sees in radians."""
    seen = quaternion.log(multiply(quaternion.conjugate(f.last_attitude), f.tracker.attitude))
    felt = scale(f.imu.rate, f.time - f.last_time)
    clear = norm(seen) > 10 * min(f.tracker.stddev)
    agrees = clear and norm(sub(scale(felt, math.pi / 180), seen)) < 0.3 * norm(seen)
    if clear:
        f.in_degrees = f.in_degrees + 1 if agrees else 0
    if f.in_degrees >= _WITNESSES:
        report(f.health, Role.IMU, Event.IN_DEGREES, norm(f.imu.rate))
    if clear or f.last_time == 0:
        f.last_attitude, f.last_time = f.tracker.attitude, f.time


@kernel
def _update(f: Mekf, c: Settings) -> None:
    q = take_quaternion(f.x, QUATERNION)
    r, H, R = np.zeros(3), np.zeros((3, SIZE)), np.zeros((3, 3))
    put(r, XYZ, attitude.error_in_tracker_axes(q, f.tracker.attitude, f.tracker.mounting))
    add_block(H, XYZ, ANGLE, transpose(quaternion.matrix(f.tracker.mounting)), 1.0)
    add_block(R, XYZ, XYZ, diagonal(squares(f.tracker.stddev)), 1.0)
    nis = steps.normalised_square(steps.transform(f.P, H) + R, r)
    note_test(f.health, f.measured, f.time, nis / 3, nis / GATE, 1)
    if tracker.lost(f.tracker, q, nis > GATE, f.time):
        report(f.health, f.measured, Event.LOCK_OUT, norm(take(r, XYZ)))
        _acquire(f, c, f.tracker.drift**2)
    elif nis <= GATE:
        error, _ = steps.correct(f.P, H, R, r)
        _turn(f.x, take(error, ANGLE))
        put(f.x, STATE_BIAS, add(take(f.x, STATE_BIAS), take(error, BIAS)))


@implements(protocol.sense, Mekf)
def sense(f: Mekf, c: Settings, row: Array, dt: float) -> None:
    f.imu.gap = 0.0
    imu.read(f.imu, take(row, sample.GYROSCOPE), take(row, sample.ACCELEROMETER), dt)


@implements(protocol.advance, Mekf)
def advance(f: Mekf, c: Settings, dt: float) -> None:
    f.unspent += dt
    f.time += dt


@implements(protocol.aid, Mekf)
def aid(f: Mekf, c: Settings, index: int, values: Array, lead: float) -> None:
    sensor = sensor_of(c.inputs, index)
    if sensor.role == Role.ATTITUDE:
        tracker.read(f.tracker, sensor, values)
        f.measured = index
    else:
        count(f.health, index, Event.UNUSED)


@implements(protocol.settle, Mekf)
def settle(f: Mekf, c: Settings, pages: Array) -> bool:
    if f.started and f.unspent > 0:
        _predict(f, c, pages)
    if f.measured and f.started:
        _watch_units(f, c)
        _update(f, c)
    elif f.measured:
        _acquire(f, c, RAW_BIAS_STDDEV**2)
        count(f.health, f.measured, Event.FUSED)
    f.unspent, f.measured = 0.0, 0
    return True


@implements(protocol.ready, Mekf)
def ready(f: Mekf) -> bool:
    return f.started


@implements(protocol.motion, Mekf)
def base_motion(f: Mekf, c: Settings) -> tuple[Vec3, Quat, Vec3, Vec3, Vec3]:
    rate = sub(f.imu.rate, take(f.x, STATE_BIAS))
    return ZERO, take_quaternion(f.x, QUATERNION), ZERO, rate, f.imu.force


@implements(protocol.describe, Mekf)
def describe(f: Mekf, c: Settings, row: Array, pose: Array, twist: Array) -> None:
    R = quaternion.matrix(take_quaternion(f.x, QUATERNION))
    turning = sandwich(R, take_block(f.P, ANGLE, ANGLE))
    add_block(pose, protocol.ROTATION, protocol.ROTATION, turning, 1.0)
    add_block(twist, XYZ, XYZ, IDENTITY, UNKNOWN_SPEED_STDDEV**2)
    put(row, protocol.GYROSCOPE_BIAS, take(f.x, STATE_BIAS))
    put(row, protocol.GYROSCOPE_BIAS_VARIANCE, variances(f.P, BIAS))
    row[protocol.HEADING_KNOWN] = True


@implements(protocol.path, Mekf)
def path(f: Mekf) -> Vec3:
    return ZERO


@implements(protocol.health, Mekf)
def health(f: Mekf) -> Health:
    return f.health


protocol.is_copied_whole(Mekf)
