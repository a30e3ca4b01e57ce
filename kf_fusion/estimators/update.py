"""Prediction and update of the inertial state, by whichever of the three Kalman filters."""

from __future__ import annotations

import enum
import math
from typing import Any, NamedTuple

import numpy as np

from kf_fusion.estimators import ekf, eskf, ukf
from kf_fusion.estimators.model import jacobian, residual
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import Quat
from kf_fusion.geometry.vector import XYZ, Vec3, dot, put, scale, sub, take, unit, variances
from kf_fusion.inertial.health import note_test
from kf_fusion.inertial.motion import Increment
from kf_fusion.inertial.navigation import (
    Kind,
    Navigation,
    covariance,
    measured_in_body,
    measured_in_map,
)
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import CORE, GYROSCOPE_BIAS, MOVING, TILT, VELOCITY, YAW, attitude
from kf_fusion.kalman import steps
from kf_fusion.kalman.matrix import identity_rows, inverse, times, times_vector, transposed
from kf_fusion.kernels import Array, kernel

GATE = 30.0  # on rᵀ S⁻¹ r: a sound measurement of three components exceeds it once in a million
NO_GATE = 1e30
_SUSPICIOUS = 9.0  # rᵀ S⁻¹ r per component; beyond it a measurement's pull stops growing (Huber)


class Method(enum.IntEnum):
    ESKF = 0
    EKF = enum.auto()
    UKF = enum.auto()


class Reach(enum.IntEnum):
    """Which states an update may correct. The others are considered, as in Schmidt's filter."""

    ALL = 0
    HEADING = enum.auto()  # heading, and the gyroscope's bias about the vertical
    ALL_BUT_HEADING = enum.auto()


class Innovation(NamedTuple):
    """The outcome of testing a measurement against the estimate."""

    value: Vec3  # z − h(x)
    variance: Vec3  # the diagonal of S
    nis: float  # rᵀ S⁻¹ r
    gate: float
    components: int


@kernel
def accepted(innovation: Innovation) -> bool:
    return innovation.nis <= innovation.gate


@kernel
def record_outcome(nav: Navigation, index: int, innovation: Innovation, samples: int) -> None:
    """Count some of an input's samples as fused or as outliers."""
    level, ratio = innovation.nis / innovation.components, innovation.nis / innovation.gate
    note_test(nav.health, index, nav.time, level, ratio, samples)


@kernel
def predict(nav: Navigation, step: Increment, Q: Array) -> Array:
    """Move across a step. Returns the first rows of the ESKF's F, which the smoother needs."""
    P = covariance(nav)
    for i in range(CORE, nav.size):
        if nav.decay_rates[i] > 0:
            decay = identity_rows(nav.size, 1, i)
            decay[0, i] = math.exp(-nav.decay_rates[i] * step.duration)
            nav.x[i] *= decay[0, i]
            steps.transform_rows(P, i, decay)
    if nav.method == Method.ESKF:
        return eskf.predict(nav.x, P, step, Q)
    if nav.method == Method.EKF:
        ekf.predict(nav.x, P, step, Q)
    else:
        ukf.predict(nav.x, P, step, Q)
    return np.zeros((0, 0))


@kernel
def _restrict(K: Array, nav: Navigation, reach: Reach) -> None:
    """Take from a gain all that lies beyond an update's reach."""
    if reach != Reach.ALL:
        only = reach == Reach.HEADING
        up = quaternion.matrix(attitude(nav.x))[2] if only else unit(nav.mean_up)
        for j in range(3):
            gain = take(K[:, j], GYROSCOPE_BIAS)
            vertical = scale(up, dot(up, gain))
            for i in range(nav.size):
                if (int(nav.kinds[i]) == Kind.HEADING) != only:
                    K[i, j] = 0.0
            put(K[:, j], GYROSCOPE_BIAS, vertical if only else sub(gain, vertical))
    if not nav.observed.heading_known:  # yaw is a convention until then
        K[YAW].fill(0.0)


@kernel
def _keep_yaw_unobservable(nav: Navigation, velocity: Vec3, q: Quat) -> None:
    """Let a yaw error turn the corrected velocity and attitude just as it did these old ones.

    Otherwise the next update, linearised elsewhere, would seem to measure heading in the body.
    """
    change, turn = sub(take(nav.x, VELOCITY), velocity), quaternion.between(q, attitude(nav.x))
    G = identity_rows(nav.size, MOVING, 0)
    G[TILT.start, YAW], G[TILT.start + 1, YAW] = -turn[1] / 2, turn[0] / 2
    G[VELOCITY.start, YAW], G[VELOCITY.start + 1, YAW] = -change[1], change[0]
    steps.transform_rows(covariance(nav), 0, G)


@kernel
def linearise(model: Any, nav: Navigation) -> tuple[Vec3, Array, Array]:
    """Return a model's residual, its H, and the part of R that its curvature adds."""
    value, H, R = residual(model, nav.x), np.zeros((3, nav.size)), np.zeros((3, 3))
    if nav.method == Method.UKF:
        points, offsets, spreads = ukf.sigma_points(nav.x, covariance(nav))
        changes = np.zeros((len(points), 3))
        for k in range(len(points)):
            put(changes[k], XYZ, sub(value, residual(model, points[k])))
        ukf.regress(changes, offsets, spreads, H, R)
    else:
        jacobian(model, nav.x, H)
    return value, H, R


@kernel
def _fuse(
    nav: Navigation,
    c: Settings,
    linear: tuple[Vec3, Array, Array],
    variance: Vec3,
    gate: float,
    reach: Reach,
) -> Innovation:
    value, H, R = linear
    r, P, components = np.zeros(3), covariance(nav), 0
    for i in range(3):
        if variance[i] > 0:
            r[i] = value[i]
            R[i, i] += variance[i]
            components += 1
        else:  # a row that says nothing
            H[i].fill(0.0)
            R[i, 0] = R[i, 1] = R[i, 2] = R[0, i] = R[1, i] = R[2, i] = 0.0
            R[i, i] = 1.0
    HP = times(H, P)
    S = times(H, transposed(HP)) + R
    nis = steps.normalised_square(S, r)
    innovation = Innovation(take(r, XYZ), variances(S, XYZ), nis, gate, components)
    if not nis <= gate:
        return innovation
    excess = nis / (_SUSPICIOUS * components)
    if c.adaptive and excess > 1 and gate < NO_GATE:
        R, S = R + S * (math.sqrt(excess) - 1), S * math.sqrt(excess)

    K = transposed(times(inverse(S), HP))
    _restrict(K, nav, reach)
    velocity, q = take(nav.x, VELOCITY), attitude(nav.x)
    if nav.method == Method.EKF:
        ekf.correct(nav.x, P, H, R, K, r)
    else:
        steps.apply_gain(P, H, R, K)
        eskf.inject(nav.x, P, times_vector(K, r))
    relative = measured_in_body(nav) and not measured_in_map(nav)
    if nav.observed.heading_known and relative and reach != Reach.HEADING:
        _keep_yaw_unobservable(nav, velocity, q)
    return innovation


@kernel
def update(
    model: Any,
    nav: Navigation,
    c: Settings,
    variance: Vec3,
    gate: float = GATE,
    reach: Reach = Reach.ALL,
) -> Innovation:
    """Test a measurement against its gate, and fuse it if it passes.

    A variance of zero leaves that component out.
    """
    return _fuse(nav, c, linearise(model, nav), variance, gate, reach)
