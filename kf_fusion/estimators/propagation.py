"""One step of the filter: the kinematics that it shows, and the state's move across it."""

from __future__ import annotations

import math

from kf_fusion.estimators.update import predict
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import rotate, unrotate
from kf_fusion.geometry.vector import (
    UP,
    Vec3,
    add,
    add_scaled,
    blend,
    cross,
    dot,
    put,
    put_column,
    scale,
    smoothing,
    sub,
    take,
)
from kf_fusion.inertial.imu import Imu, take_means
from kf_fusion.inertial.motion import Increment
from kf_fusion.inertial.navigation import Navigation, suspect_imu
from kf_fusion.inertial.noise import process_noise
from kf_fusion.inertial.operations import transform
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import GRAVITY, HEIGHT, POSITION, VELOCITY, YAW, attitude
from kf_fusion.jit.kernels import Array, kernel
from kf_fusion.kalman.matrix import copy_start, identity_rows

_RECENT = 0.1  # s over which `recent_acceleration` is smoothed
_MANOEUVRE_TIME = 0.7  # s for which a receiver is upset by a manoeuvre
_GENTLE = 0.05  # m/s²; vibration is smoothed until it is as small as a gentle manoeuvre...
_LONGEST_SMOOTHING = 1.0  # ...or for this many seconds
_UP_TIME = 2.0  # s; a few strides
SUSPECT_TIME = 1.5  # s in which an error from a gap shows


@kernel
def note_readings(nav: Navigation, has_rate: bool, has_force: bool) -> None:
    """Say which parts of the IMU measure the next interval."""
    nav.has_rate, nav.has_force = has_rate, has_force


@kernel
def take_readings(nav: Navigation, imu: Imu, step: Increment, has_felt: bool) -> tuple[Vec3, Vec3]:
    """Take up a step's mean rate and acceleration; return its force in base axes and in map."""
    (rate, force), T = take_means(imu), step.duration
    map_force = scale(rotate(attitude(nav.x), step.velocity), 1 / T)
    map_force = add_scaled(map_force, take(nav.x, GRAVITY), -step.unfelt / T)
    nav.rate, nav.rate_reading = sub(rate, step.gyroscope_bias), rate
    nav.acceleration = add(map_force, add(take(nav.x, GRAVITY), step.gravity_variation))
    if imu.gap > _RECENT or (has_felt and not nav.has_force):
        suspect_imu(nav, T + SUSPECT_TIME)
    return force, map_force


@kernel
def _smooth(nav: Navigation, imu: Imu, step: Increment) -> None:
    """Follow the kinematics without their vibration, and give the step's Jacobians those."""
    T, density = step.duration, max(imu.force_variance) * imu.period
    recent = blend(nav.recent_acceleration, nav.acceleration, smoothing(T, _RECENT))
    nav.recent_acceleration = recent
    nav.manoeuvre += smoothing(T, _MANOEUVRE_TIME) * (dot(recent, recent) - nav.manoeuvre)
    up = quaternion.matrix(attitude(nav.x))[2]
    nav.mean_up = blend(nav.mean_up, up, smoothing(T, min(nav.time, _UP_TIME)))
    gain = smoothing(T, min(density / _GENTLE**2, _LONGEST_SMOOTHING))
    nav.smooth_acceleration = blend(nav.smooth_acceleration, nav.acceleration, gain)
    nav.smooth_rate = blend(nav.smooth_rate, scale(step.rate_total, 1 / T), gain)
    nav.smooth_force = blend(nav.smooth_force, scale(step.force_total, 1 / T), gain)
    step.rate_total, step.force_total = scale(nav.smooth_rate, T), scale(nav.smooth_force, T)


@kernel
def _ignore_vibration(nav: Navigation, F: Array, T: float) -> None:
    """Take the accelerometer's noise out of the column of F for yaw, and out of P.

    Noise in a Jacobian passes for manoeuvres, and so for knowledge of the heading.
    """
    column = scale(cross(sub(nav.acceleration, nav.smooth_acceleration), UP), T)
    G = identity_rows(nav.size, 3, VELOCITY.start)
    put_column(G, YAW, column)
    transform(nav, VELOCITY.start, G)
    for axis in range(2 if len(F) else 0):
        for j in range(nav.size):
            F[VELOCITY.start + axis, j] += column[axis] * F[YAW, j]


@kernel
def propagate(nav: Navigation, imu: Imu, c: Settings, step: Increment, standing: bool) -> Array:
    """Move the state across a step, and return the first rows of the ESKF's F."""
    Q, T, start = process_noise(nav, imu, c, step), step.duration, take(nav.x, POSITION)
    _smooth(nav, imu, step)
    nav.time, nav.period = nav.time + T, imu.period
    nav.reading_total += nav.rate_reading[2] * T
    before = unrotate(attitude(nav.x), take(nav.x, VELOCITY))
    F = predict(nav, step, Q)
    _ignore_vibration(nav, F, T)
    if standing:
        put(nav.x, POSITION, (start[0], start[1], float(nav.x[HEIGHT])))
    nav.travel = add(nav.travel, sub(take(nav.x, POSITION), start))
    nav.gained = add(nav.gained, sub(unrotate(attitude(nav.x), take(nav.x, VELOCITY)), before))
    return F


@kernel
def whole_transition(rows: Array, nav: Navigation, T: float) -> Array:
    """Return the whole of F, from its first rows."""
    F = identity_rows(nav.size, nav.size, 0)
    for i in range(nav.size):
        F[i, i] = math.exp(-nav.decay_rates[i] * T)
        if nav.integrals[i]:
            F[nav.integrals[i], i] = T
    for i in range(len(rows)):
        copy_start(F[i], rows[i], nav.size)
    return F
