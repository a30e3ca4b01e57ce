"""The multiplicative EKF of a spacecraft: attitude from a gyroscope and star trackers.

It learns the gyroscope's bias, scale factors and misalignment, and how each further tracker is
aligned with the first. It knows no gravity and no Earth, and uses the configured noise as it is.
`mekf_model` has the state and the Jacobians.
"""

from __future__ import annotations

import math

import numpy as np

from kf_fusion.estimators.update import GATE
from kf_fusion.filters import journal, protocol, tracker
from kf_fusion.filters import mekf_model as model
from kf_fusion.filters.lock_out import PATIENCE
from kf_fusion.filters.mekf_model import (
    ANGLE,
    BIAS,
    QUATERNION,
    SCALE,
    SIZE,
    STATE_BIAS,
    discretise,
)
from kf_fusion.filters.tracker import StarTracker
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import Quat, conjugate, multiply
from kf_fusion.geometry.vector import (
    IDENTITY,
    XYZ,
    ZERO,
    Vec3,
    add_block,
    clip,
    diagonal,
    dot,
    norm,
    put,
    sandwich,
    scale,
    squares,
    sub,
    take,
    take_block,
    variances,
)
from kf_fusion.inertial import imu, sample
from kf_fusion.inertial.health import Event, Health, count, note_test, report
from kf_fusion.inertial.imu import Imu
from kf_fusion.inertial.navigation import RAW_BIAS_STDDEV
from kf_fusion.inertial.position_hold import UNKNOWN_SPEED_STDDEV
from kf_fusion.inertial.settings import Settings, sensor_of
from kf_fusion.jit.dispatch import INPUTS, Slots, implements, viewer
from kf_fusion.jit.kernels import Array, Record, array, kernel, record
from kf_fusion.kalman import steps
from kf_fusion.kalman.matrix import add_to, inner, inverse, times, times_vector, transposed
from kf_fusion.sources.attitude import ALIGNMENT_STDDEV, ALIGNMENT_WALK
from kf_fusion.sources.registry import Role

__all__ = ["ANGLE", "BIAS", "QUATERNION", "SIZE", "STATE_BIAS", "Mekf", "covariance", "discretise"]

_MOST_STATES = SCALE.stop + 3 * (INPUTS - len(Role))  # every extra input may be a tracker
_MEMS_NOISE = 2e-4  # rad/s/√Hz
_MEMS_SCALE_STDDEV = 0.01  # of a part with that noise; a quieter one is better in proportion...
_BEST_SCALE_STDDEV = 2e-4  # ...down to the 200 ppm and 40″ that launch and ageing leave in any
_WORST_SCALE_ERROR = 0.05  # beyond the tolerance of any data sheet
_SCALE_WALK = 0.1 / 60  # 1/√s; a tenth of that prior in an hour, as the temperature changes
_EXCITATION = 3.0  # what an update teaches of M must be this many times what noise feigns
_WITNESSES = 5


@record
class _Input(Record):
    tracker: StarTracker
    first: int  # of its alignment's three errors, or zero


_input_of = viewer(_Input)


@record
class Mekf(Record):
    x: Array = array(_MOST_STATES + 1)
    entries: Array = array(_MOST_STATES**2)  # of P; see `covariance`
    alignments: int  # how many trackers have one
    imu: Imu
    inputs: Slots
    reference: int  # the input whose mounting is taken to be right: the lowest yet fused
    anchored: bool  # the attitude has agreed with that input since it was last reset
    fused_at: float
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
def covariance(mekf: Mekf) -> Array:
    """Return a view of P, which is as large as the trackers heard so far make it."""
    n = SCALE.stop + 3 * mekf.alignments
    return mekf.entries[: n * n].reshape((n, n))


@kernel
def scale_prior(gyroscope_noise_density: float) -> float:
    """Return the prior of each element of M."""
    grade = gyroscope_noise_density / _MEMS_NOISE
    return clip(grade * _MEMS_SCALE_STDDEV, _BEST_SCALE_STDDEV, _MEMS_SCALE_STDDEV)


@kernel
def _predict(mekf: Mekf, settings: Settings, history: Array) -> None:
    T, P = mekf.unspent, covariance(mekf)
    reading = mekf.imu.interval_rate if mekf.imu.gap > 0 else mekf.imu.rate
    rate = model.body_rate(mekf.x, reading)
    F, Q = discretise(rate, T, settings.gyroscope_noise_density, settings.gyroscope_random_walk)
    G = model.angle_rows(F, reading, len(P))
    if mekf.imu.gap > 0:  # the rate may have changed at any time within it
        add_block(
            Q, ANGLE, ANGLE, IDENTITY, dot(mekf.imu.rate_change, mekf.imu.rate_change) * T * T / 4
        )
    journal.write_before(history, mekf.x, P, mekf.broken, 0.0)
    model.turn(mekf.x, scale(rate, T))
    steps.transform_rows(P, ANGLE.start, G)
    add_to(P[:SIZE, :SIZE], Q)
    prior = scale_prior(settings.gyroscope_noise_density) ** 2
    for i in range(SCALE.start, SCALE.stop):
        if P[i, i] < prior:  # a gyroscope does not become worse than its kind
            P[i, i] += prior * _SCALE_WALK**2 * T
    for i in range(SCALE.stop, len(P)):
        P[i, i] += ALIGNMENT_WALK**2 * T
    journal.write_after(history, mekf.time, T, mekf.x, G, P)
    mekf.broken = False


@kernel
def _acquire(mekf: Mekf, index: int, bias_stddev: float, scale_stddev: float) -> None:
    """Take the attitude from a tracker, and doubt what is known of the gyroscope by this much."""
    each, P = _input_of(mekf.inputs, index), covariance(mekf)
    a = model.alignment(mekf.x, each.first)
    model.set_attitude(mekf.x, multiply(each.tracker.attitude, conjugate(quaternion.exp(a))))
    G = np.zeros((3, len(P)))  # the angle's error is now that of the alignment, and the noise
    if each.first:
        add_block(G, XYZ, model.three(each.first), IDENTITY, -1.0)
    steps.transform_rows(P, ANGLE.start, G)
    R = sandwich(quaternion.matrix(each.tracker.mounting), diagonal(squares(each.tracker.stddev)))
    add_block(P, ANGLE, ANGLE, R, 1.0)
    add_block(P, BIAS, BIAS, IDENTITY, bias_stddev**2)
    for i in range(SCALE.start, SCALE.stop):
        steps.reset_variance(P, i, scale_stddev**2)
    mekf.broken, mekf.anchored = True, index == mekf.reference


@kernel
def _start(mekf: Mekf, settings: Settings, index: int) -> None:
    """Start from a tracker, and make it the reference. What was learnt against another is void."""
    P, each = covariance(mekf), _input_of(mekf.inputs, index)
    if mekf.started:
        _input_of(mekf.inputs, mekf.reference).first, each.first = each.first, 0
    mekf.reference, mekf.started, mekf.last_time = index, True, 0.0
    P.fill(0.0)
    mekf.x[SCALE.start : len(P)].fill(0.0)
    for i in range(SCALE.stop, len(P)):
        P[i, i] = ALIGNMENT_STDDEV**2
    surveyed = index == Role.ATTITUDE  # M also holds the reference's own misalignment
    stddev = scale_prior(settings.gyroscope_noise_density) if surveyed else ALIGNMENT_STDDEV
    _acquire(mekf, index, RAW_BIAS_STDDEV, stddev)


@kernel
def _add_alignment(mekf: Mekf) -> int:
    """Add three states, and return the first."""
    old = covariance(mekf).copy()
    mekf.alignments += 1
    P, first = covariance(mekf), len(old)
    P.fill(0.0)
    add_to(P[:first, :first], old)
    add_block(P, model.three(first), model.three(first), IDENTITY, ALIGNMENT_STDDEV**2)
    return first


@kernel
def _watch_units(mekf: Mekf, star: StarTracker) -> None:
    """Notice a gyroscope that reads in degrees what the tracker sees in radians."""
    seen = quaternion.log(multiply(conjugate(mekf.last_attitude), star.attitude))
    felt = scale(mekf.imu.rate, mekf.time - mekf.last_time)
    clear = norm(seen) > 10 * min(star.stddev)
    agrees = clear and norm(sub(scale(felt, math.pi / 180), seen)) < 0.3 * norm(seen)
    if clear:
        mekf.in_degrees = mekf.in_degrees + 1 if agrees else 0
    if mekf.in_degrees >= _WITNESSES:
        report(mekf.health, Role.IMU, Event.IN_DEGREES, norm(mekf.imu.rate))
    if clear or mekf.last_time == 0:
        mekf.last_attitude, mekf.last_time = star.attitude, mekf.time


@kernel
def _correct(mekf: Mekf, H: Array, R: Array, S: Array, r: Array) -> None:
    """Update, with each element of M only considered unless a change of rate has excited it.

    The gyroscope's noise is both in the reading that M multiplies and in the innovation, which
    pulls M by up to σ² at each update, or σ of its sigmas. The share of its variance that the
    update removes must outweigh that.
    """
    P = covariance(mekf)
    PHt = transposed(times(H, P))
    K = times(PHt, inverse(S))
    for i in range(SCALE.start, SCALE.stop):
        if inner(K[i], PHt[i]) / P[i, i] < _EXCITATION * math.sqrt(P[i, i]):
            K[i].fill(0.0)
    steps.apply_gain(P, H, R, K)
    model.inject(mekf.x, times_vector(K, r))


@kernel
def _recover(mekf: Mekf, settings: Settings, index: int, size: float) -> None:
    """Deal with a tracker whose rejected attitudes have agreed with each other for seconds."""
    each = _input_of(mekf.inputs, index)
    # Another tracker, which the filter follows, may contradict it.
    contradicted = mekf.time - mekf.fused_at < PATIENCE
    if not contradicted or (index == mekf.reference and not mekf.anchored):
        report(mekf.health, index, Event.LOCK_OUT, size)
        drift, stddev = each.tracker.drift, scale_prior(settings.gyroscope_noise_density)
        if drift < _WORST_SCALE_ERROR * norm(mekf.imu.rate):  # M may be to blame, as the bias may
            stddev = max(stddev, drift / norm(mekf.imu.rate))
        _acquire(mekf, index, drift, stddev)
    elif each.first:  # it is not where it was thought to be
        report(mekf.health, index, Event.LOCK_OUT, size)
        seen = multiply(conjugate(model.attitude(mekf.x)), each.tracker.attitude)
        put(mekf.x, model.three(each.first), quaternion.log(seen))
        for i in range(each.first, each.first + 3):
            steps.reset_variance(covariance(mekf), i, ALIGNMENT_STDDEV**2)
        mekf.broken = True


@kernel
def _update(mekf: Mekf, settings: Settings, index: int) -> None:
    each = _input_of(mekf.inputs, index)
    if index != mekf.reference and not each.first:
        each.first = _add_alignment(mekf)
    star, P = each.tracker, covariance(mekf)
    if index == mekf.reference:
        _watch_units(mekf, star)
    r, R = np.zeros(3), np.zeros((3, 3))
    put(r, XYZ, model.tracker_residual(mekf.x, each.first, star.attitude, star.mounting))
    H = model.tracker_jacobian(mekf.x, each.first, star.mounting, len(P))
    add_block(R, XYZ, XYZ, diagonal(squares(star.stddev)), 1.0)
    S = steps.transform(P, H) + R
    nis = steps.normalised_square(S, r)
    note_test(mekf.health, index, mekf.time, nis / 3, nis / GATE, 1)
    if tracker.lost(star, model.expected_attitude(mekf.x, each.first), nis > GATE, mekf.time):
        _recover(mekf, settings, index, norm(take(r, XYZ)))
    elif nis <= GATE and index < mekf.reference:
        _start(mekf, settings, index)
    elif nis <= GATE:
        _correct(mekf, H, R, S, r)
        mekf.fused_at, mekf.anchored = mekf.time, mekf.anchored or index == mekf.reference


@implements(protocol.sense, Mekf)
def sense(mekf: Mekf, settings: Settings, row: Array, dt: float) -> None:
    mekf.imu.gap = 0.0
    imu.read(mekf.imu, take(row, sample.GYROSCOPE), take(row, sample.ACCELEROMETER), dt)


@implements(protocol.advance, Mekf)
def advance(mekf: Mekf, settings: Settings, dt: float) -> None:
    mekf.unspent += dt
    mekf.time += dt


@implements(protocol.aid, Mekf)
def aid(mekf: Mekf, settings: Settings, index: int, values: Array, lead: float) -> None:
    sensor = sensor_of(settings.inputs, index)
    if sensor.role == Role.ATTITUDE:
        tracker.read(_input_of(mekf.inputs, index).tracker, sensor, values)
        mekf.measured = index
    else:
        count(mekf.health, index, Event.UNUSED)


@implements(protocol.settle, Mekf)
def settle(mekf: Mekf, settings: Settings, history: Array) -> bool:
    if mekf.started and mekf.unspent > 0:
        _predict(mekf, settings, history)
    if mekf.measured and mekf.started:
        _update(mekf, settings, mekf.measured)
    elif mekf.measured:
        _start(mekf, settings, mekf.measured)
        count(mekf.health, mekf.measured, Event.FUSED)
    mekf.unspent, mekf.measured = 0.0, 0
    return True


@implements(protocol.ready, Mekf)
def ready(mekf: Mekf) -> bool:
    return mekf.started


@implements(protocol.motion, Mekf)
def base_motion(mekf: Mekf, settings: Settings) -> tuple[Vec3, Quat, Vec3, Vec3, Vec3]:
    rate = model.body_rate(mekf.x, mekf.imu.rate)
    return ZERO, model.attitude(mekf.x), ZERO, rate, mekf.imu.force


@implements(protocol.describe, Mekf)
def describe(mekf: Mekf, settings: Settings, row: Array, pose: Array, twist: Array) -> None:
    R = quaternion.matrix(model.attitude(mekf.x))
    turning = sandwich(R, take_block(covariance(mekf), ANGLE, ANGLE))
    add_block(pose, protocol.ROTATION, protocol.ROTATION, turning, 1.0)
    add_block(twist, XYZ, XYZ, IDENTITY, UNKNOWN_SPEED_STDDEV**2)
    put(row, protocol.GYROSCOPE_BIAS, take(mekf.x, STATE_BIAS))
    put(row, protocol.GYROSCOPE_BIAS_VARIANCE, variances(covariance(mekf), BIAS))
    row[protocol.HEADING_KNOWN] = True


@implements(protocol.path, Mekf)
def path(mekf: Mekf) -> Vec3:
    return ZERO


@implements(protocol.health, Mekf)
def health(mekf: Mekf) -> Health:
    return mekf.health


protocol.is_copied_whole(Mekf)
