"""Heading from GNSS and motion, from any starting yaw.

A filter's heading is wrong by some ψ, so the true horizontal acceleration is e^{iψ} a + b, where
a is what the filter computes and b is what its tilt error adds. That is linear in c = e^{iψ}.
A small linear Kalman filter on position, velocity, b, the drift of b and c, all complex, finds ψ
with no first guess and no bank of hypotheses. It runs on afterwards, to catch a heading gone wrong.
"""

from __future__ import annotations

import math

import numpy as np

from kf_fusion.geometry.earth import STANDARD_GRAVITY
from kf_fusion.geometry.quaternion import Quat, about_vertical, rotate
from kf_fusion.geometry.vector import (
    ZERO,
    Vec3,
    add,
    add_scaled,
    cross,
    horizontal,
    norm,
    scale,
    sub,
)
from kf_fusion.jit.kernels import Array, Record, array, assign, kernel, record
from kf_fusion.kalman.matrix import times, times_vector
from kf_fusion.kalman.steps import correct, predict

# Where the real part of each complex state is; the imaginary part follows it.
_POSITION, _VELOCITY, _OFFSET, _DRIFT, _TURN = 0, 2, 4, 6, 8
_SIZE = 10

_SPEED_STDDEV = 100.0  # m/s, at the start
_OFFSET_STDDEV = 3.0  # m/s², at the start: a filter levels itself on any acceleration
_PATIENCE = 5.0  # s without GNSS after which the integrals are no longer worth keeping
_ACCELERATION_NOISE = 0.1  # m/s²/√Hz; vibration, scale errors and timing, generously
_OFFSET_WALK = 0.02  # m/s²/√s
_DRIFT_WALK = 0.003  # m/s³/√s
_TURN_WALK = 0.01  # rad/√s
_DRIFT_TIME = 3.0  # s over which the vertical part of that bias is taken for a random walk
_WHEEL_STDDEV = 0.1  # m/s, with the antenna's swing and side slip
_LENGTH_TOLERANCE = 0.4  # |c| is 1 if the model holds

_LEAST_SPEED = 0.5  # m/s; below it a course is mostly noise
REVERSING_SPEED = 6.0  # m/s; nothing reverses faster
_COURSE_STDDEV = 0.25  # rad; the worst course worth using
_COURSE_PATIENCE = 2.0  # s of motion after which "forward" is presumed, failing other evidence
FORWARD_ODDS = 3.0  # the log of the prior odds on driving forward
CERTAIN_ODDS = 6.0


@record
class Aligner(Record):
    x: Array = array(_SIZE)
    P: Array = array(_SIZE, _SIZE)
    running: bool
    located: bool
    first_bias: Vec3  # the filter's, for the gyroscope, when this started
    first_push: Vec3  # and for the accelerometer
    moving_for: float  # s
    # Since the last measurement.
    duration: float
    turn: float  # rad about the vertical, which the drift follows
    velocity_change: Vec3
    position_change: Vec3
    correction: Vec3  # of the filter's attitude, in map
    # Kept up to date by the filter.
    steady: Vec3  # its acceleration, smoothed
    quick: Vec3  # the same, less so
    drift_variance: float  # of the gyroscope's bias about a horizontal axis
    spin_variance: float  # and about the vertical
    wander: float  # m²/s by which the fixes wander


@kernel
def accumulate(
    aligner: Aligner, attitude: Quat, acceleration: Vec3, rate: Vec3, bias: Vec3, dt: float
) -> None:
    """Take in one step of the filter. What it has learnt of the bias counts as a correction."""
    if not aligner.running:
        aligner.first_bias = bias
    learnt = horizontal(rotate(attitude, sub(aligner.first_bias, bias)))
    note_correction(aligner, scale(learnt, dt))
    aligner.turn += rotate(attitude, rate)[2] * dt
    # The integrals are those of a filter that has not been corrected since the last measurement.
    acceleration = sub(
        rotate(about_vertical(-aligner.correction[2]), acceleration),
        cross(aligner.correction, (0.0, 0.0, STANDARD_GRAVITY)),
    )
    middle = add_scaled(aligner.velocity_change, acceleration, dt / 2)
    aligner.position_change = add_scaled(aligner.position_change, middle, dt)
    aligner.velocity_change = add_scaled(aligner.velocity_change, acceleration, dt)
    aligner.duration += dt
    aligner.running = aligner.running and aligner.duration < _PATIENCE


@kernel
def note_correction(aligner: Aligner, rotation: Vec3) -> None:
    """Allow for the filter having turned its attitude, so that its feedback hides nothing."""
    earlier = rotate(about_vertical(-aligner.correction[2]), rotation)  # in the last epoch's frame
    aligner.correction = add(aligner.correction, earlier)


@kernel
def note_push(aligner: Aligner, change: Vec3) -> None:
    """Allow for a change of velocity that was measured in the body's frame, and not by the IMU."""
    aligner.velocity_change = add(aligner.velocity_change, change)


@kernel
def place(M: Array, row: int, column: int, real: float, imaginary: float) -> None:
    """Write multiplication by a complex number into a real matrix."""
    M[row, column] = M[row + 1, column + 1] = real
    M[row + 1, column], M[row, column + 1] = imaginary, -imaginary


@kernel
def _propagate(aligner: Aligner) -> None:
    T, dv, dp = aligner.duration, aligner.velocity_change, aligner.position_change
    about_x, about_y, about_z = aligner.correction
    G = np.eye(_SIZE)
    place(G, _OFFSET, _TURN, -STANDARD_GRAVITY * about_y, STANDARD_GRAVITY * about_x)
    place(G, _TURN, _TURN, math.cos(about_z), -math.sin(about_z))
    F = np.eye(_SIZE)
    place(F, _POSITION, _VELOCITY, T, 0.0)
    place(F, _POSITION, _OFFSET, T * T / 2, 0.0)
    place(F, _POSITION, _TURN, dp[0], dp[1])
    place(F, _VELOCITY, _OFFSET, T, 0.0)
    place(F, _VELOCITY, _TURN, dv[0], dv[1])
    place(F, _POSITION, _DRIFT, T**3 / 6, 0.0)
    place(F, _VELOCITY, _DRIFT, T * T / 2, 0.0)
    place(F, _OFFSET, _DRIFT, T * math.cos(aligner.turn / 2), T * math.sin(aligner.turn / 2))
    place(F, _DRIFT, _DRIFT, math.cos(aligner.turn), math.sin(aligner.turn))
    F = times(G, F)
    Q = np.zeros((_SIZE, _SIZE))
    place(Q, _POSITION, _POSITION, _ACCELERATION_NOISE**2 * T**3 / 3 + aligner.wander * T, 0.0)
    place(Q, _VELOCITY, _VELOCITY, _ACCELERATION_NOISE**2 * T, 0.0)
    place(Q, _OFFSET, _OFFSET, _OFFSET_WALK**2 * T, 0.0)
    place(Q, _DRIFT, _DRIFT, _DRIFT_WALK**2 * T, 0.0)
    place(Q, _TURN, _TURN, (_TURN_WALK**2 + aligner.spin_variance * _DRIFT_TIME) * T, 0.0)
    assign(aligner.x, times_vector(F, aligner.x))
    predict(aligner.P, F, Q)


@kernel
def _catch_up(aligner: Aligner) -> None:
    if aligner.running:
        _propagate(aligner)
        moving = course_variance(aligner) < _COURSE_STDDEV**2
        aligner.moving_for = aligner.moving_for + aligner.duration if moving else 0.0
    else:
        aligner.x.fill(0.0)
        aligner.P.fill(0.0)
        place(aligner.P, _VELOCITY, _VELOCITY, _SPEED_STDDEV**2, 0.0)
        place(aligner.P, _OFFSET, _OFFSET, _OFFSET_STDDEV**2, 0.0)
        place(aligner.P, _DRIFT, _DRIFT, STANDARD_GRAVITY**2 * aligner.drift_variance, 0.0)
        place(aligner.P, _TURN, _TURN, 0.5, 0.0)  # that of a point anywhere on the unit circle
        aligner.running, aligner.located, aligner.moving_for = True, False, 0.0
    aligner.duration = aligner.turn = 0.0
    aligner.velocity_change = aligner.position_change = aligner.correction = ZERO


@kernel
def _measure(aligner: Aligner, state: int, value: Vec3, variance: float, along: Vec3) -> None:
    """Fuse value = state − c · along."""
    H, R = np.zeros((2, _SIZE)), np.zeros((2, 2))
    place(H, 0, state, 1.0, 0.0)
    place(H, 0, _TURN, -along[0], -along[1])
    place(R, 0, 0, variance, 0.0)
    r = times_vector(H, aligner.x)
    r[0], r[1] = value[0] - r[0], value[1] - r[1]
    change, _ = correct(aligner.P, H, R, r)
    for i in range(_SIZE):
        aligner.x[i] += change[i]


@kernel
def measure(aligner: Aligner, is_fix: bool, value: Vec3, variance: Vec3, arm: Vec3) -> None:
    """Fuse an accepted fix or velocity; `arm` is what the filter thinks the antenna adds to it."""
    _catch_up(aligner)
    if is_fix and not aligner.located:
        aligner.x[_POSITION], aligner.x[_POSITION + 1] = value[0], value[1]
        place(aligner.P, _POSITION, _POSITION, 1e6, 0.0)
        aligner.located = True
    state = _POSITION if is_fix else _VELOCITY
    _measure(aligner, state, value, max(variance[0], variance[1]), scale(arm, -1.0))


@kernel
def measure_wheels(aligner: Aligner, velocity: Vec3) -> None:
    """Fuse the velocity that the filter has from its wheels, which is wrong by ψ as well."""
    _measure(aligner, _VELOCITY, ZERO, _WHEEL_STDDEV**2 + (0.05 * norm(velocity)) ** 2, velocity)


@kernel
def heading_error(aligner: Aligner) -> tuple[float, float]:
    """Return ψ, which the filter's yaw lacks, and its variance, which is infinite if unknown."""
    real, imaginary = float(aligner.x[_TURN]), float(aligner.x[_TURN + 1])
    length = math.hypot(real, imaginary)
    if not aligner.running or abs(length - 1) > _LENGTH_TOLERANCE:
        return 0.0, math.inf
    angle = math.atan2(imaginary, real) - aligner.correction[2]
    return angle, float(aligner.P[_TURN, _TURN]) / length**2


@kernel
def tilt_error(aligner: Aligner, angle: float, variance: float) -> tuple[Vec3, float]:
    """Return the rotation that mends the filter's tilt after a turn by ψ, and its variance."""
    before = angle + aligner.correction[2]
    _measure(aligner, _TURN, (math.cos(before), math.sin(before), 0.0), variance, ZERO)
    rotation = (-float(aligner.x[_OFFSET + 1]), float(aligner.x[_OFFSET]), 0.0)
    return scale(rotation, 1 / STANDARD_GRAVITY), aligner.P[_OFFSET, _OFFSET] / STANDARD_GRAVITY**2


@kernel
def course_variance(aligner: Aligner) -> float:
    speed = math.hypot(aligner.x[_VELOCITY], aligner.x[_VELOCITY + 1])
    return float(aligner.P[_VELOCITY, _VELOCITY]) / speed**2 if speed > _LEAST_SPEED else math.inf


@kernel
def odds_on(aligner: Aligner, angle: float) -> float:
    """Return the log odds that yaw lacks this angle, and not the opposite one."""
    before = angle + aligner.correction[2]
    agreement = aligner.x[_TURN] * math.cos(before) + aligner.x[_TURN + 1] * math.sin(before)
    return 2 * agreement / aligner.P[_TURN, _TURN] if aligner.running else 0.0


@kernel
def course_error(aligner: Aligner, yaw: float) -> tuple[float, float]:
    """Return ψ and its variance for a body that points along its course, or against it."""
    variance = course_variance(aligner)
    if not aligner.running or variance > _COURSE_STDDEV**2:
        return 0.0, math.inf
    east, north = float(aligner.x[_VELOCITY]), float(aligner.x[_VELOCITY + 1])
    angle = math.atan2(north, east) - yaw
    odds = odds_on(aligner, angle) + FORWARD_ODDS
    if math.hypot(east, north) > REVERSING_SPEED:
        return angle, variance
    if abs(odds) < CERTAIN_ODDS and aligner.moving_for < _COURSE_PATIENCE:
        return 0.0, math.inf
    return (angle if odds > 0 else angle + math.pi), variance
