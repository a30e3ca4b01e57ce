"""One step of the filter: the kinematics that it shows, and the state's move across it."""

from __future__ import annotations

import math

from kf_fusion.estimators.update import predict
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import rotate, unrotate
from kf_fusion.geometry.vector import (
    UP,
    XYZ,
    Vec3,
    add,
    add_block,
    add_scaled,
    blend,
    cross,
    diagonal,
    dot,
    put,
    put_column,
    scale,
    smoothing,
    sub,
    take,
)
from kf_fusion.inertial import persistence
from kf_fusion.inertial.imu import Imu, take_means
from kf_fusion.inertial.motion import STEP, Increment
from kf_fusion.inertial.navigation import MEAN_TIME, Navigation, measured_in_body, suspect_imu
from kf_fusion.inertial.noise import process_noise
from kf_fusion.inertial.operations import transform
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import GRAVITY, HEIGHT, MOVING, POSITION, VELOCITY, YAW, attitude
from kf_fusion.jit.kernels import Array, assign, kernel
from kf_fusion.kalman.matrix import copy_start, identity_rows, times

_RECENT = 0.1  # s over which `recent_acceleration` is smoothed
_MANOEUVRE_TIME = 0.7  # s for which a receiver errs after a manoeuvre
_GENTLE = 0.05  # m/s²; vibration is smoothed until it is as small as a gentle manoeuvre...
_LONGEST_SMOOTHING = 1.0  # ...or for this many seconds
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
    nav.mean_force = blend(nav.mean_force, force, smoothing(T, min(nav.time, MEAN_TIME)))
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
    nav.mean_up = blend(nav.mean_up, up, smoothing(T, min(nav.time, MEAN_TIME)))
    gain = smoothing(T, min(density / _GENTLE**2, _LONGEST_SMOOTHING))
    nav.smooth_acceleration = blend(nav.smooth_acceleration, nav.acceleration, gain)
    nav.smooth_rate = blend(nav.smooth_rate, scale(step.rate_total, 1 / T), gain)
    nav.smooth_force = blend(nav.smooth_force, scale(step.force_total, 1 / T), gain)
    step.rate_total, step.force_total = scale(nav.smooth_rate, T), scale(nav.smooth_force, T)


@kernel
def _amend(nav: Navigation, F: Array, first: int, G: Array) -> None:
    """Follow a step by a map among the moving states, in P and in the rows of F."""
    transform(nav, first, G)
    if len(F):
        assign(F[first : first + len(G)], times(G[:, :MOVING].copy(), F))


@kernel
def _ignore_vibration(nav: Navigation, F: Array, T: float) -> None:
    """Take the accelerometer's noise out of the column of F for yaw.

    Noise in a Jacobian passes for manoeuvres, and so for knowledge of the heading.
    """
    G = identity_rows(nav.size, 3, VELOCITY.start)
    put_column(G, YAW, scale(cross(sub(nav.acceleration, nav.smooth_acceleration), UP), T))
    _amend(nav, F, VELOCITY.start, G)


@kernel
def _stand(nav: Navigation, F: Array, T: float, place: Vec3) -> None:
    """Take back what a step has added to the horizontal position, and to its error."""
    put(nav.x, POSITION, (place[0], place[1], float(nav.x[HEIGHT])))
    G = identity_rows(nav.size, 3, POSITION.start)
    add_block(G, XYZ, VELOCITY, diagonal((1.0, 1.0, 0.0)), -min(T, 2 * STEP))  # a gap's doubt stays
    _amend(nav, F, POSITION.start, G)


@kernel
def propagate(
    nav: Navigation, imu: Imu, settings: Settings, step: Increment, standing: bool
) -> Array:
    """Move the state across a step, and return the first rows of the ESKF's F."""
    persistence.add_excess(nav, step.duration)
    Q, T, start = process_noise(nav, imu, settings, step), step.duration, take(nav.x, POSITION)
    _smooth(nav, imu, step)
    nav.time, nav.period = nav.time + T, imu.period
    nav.reading_total += nav.rate_reading[2] * T
    before = unrotate(attitude(nav.x), take(nav.x, VELOCITY))
    F = predict(nav, step, Q)
    if not measured_in_body(nav):  # there it would make a yaw show in the body's velocity
        _ignore_vibration(nav, F, T)
    if standing:
        _stand(nav, F, T, start)
    nav.travel = add(nav.travel, sub(take(nav.x, POSITION), start))
    nav.imu_delta_v = add(
        nav.imu_delta_v, sub(unrotate(attitude(nav.x), take(nav.x, VELOCITY)), before)
    )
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
