"""Prediction and update of the inertial state, by whichever of the three Kalman filters."""

from __future__ import annotations

import enum
import math

import numpy as np

from kf_fusion.aiding import models
from kf_fusion.aiding.observation import NO_GATE, Model, Observation, components
from kf_fusion.compiled import Array, Record, array, assign, kernel, record
from kf_fusion.filters import ekf, eskf, ukf
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import Quat
from kf_fusion.geometry.vector import XYZ, Vec3, add_block, outer, sub, take, unit, variances
from kf_fusion.inertial.motion import Increment
from kf_fusion.inertial.navigation import Navigation, has_gnss, has_wheels
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import (
    COMPASS_ERROR,
    GYROSCOPE_BIAS,
    SIZE,
    TILT,
    VELOCITY,
    YAW,
    attitude,
)
from kf_fusion.kalman import steps

_SUSPICIOUS = 9.0  # rᵀ S⁻¹ r per component; beyond it a measurement's pull stops growing (Huber)


class Method(enum.IntEnum):
    ESKF = 0
    EKF = enum.auto()
    UKF = enum.auto()


@record
class Estimator(Record):
    method: int
    total_covariance: Array = array(ekf.TOTAL, ekf.TOTAL)  # the EKF's; `Navigation.P` mirrors it
    broken: bool  # part of the state was reset since the last step


@kernel
def _lift(estimator: Estimator, nav: Navigation) -> None:
    if estimator.method == Method.EKF:
        assign(estimator.total_covariance, steps.transform(nav.P, ekf.lift(nav.x)))


@kernel
def absorb_reset(estimator: Estimator, nav: Navigation) -> None:
    if nav.was_reset:
        _lift(estimator, nav)
    estimator.broken |= nav.was_reset
    nav.was_reset = False


@kernel
def _mirror(estimator: Estimator, nav: Navigation) -> None:
    steps.store_symmetric(nav.P, steps.transform(estimator.total_covariance, ekf.lower(nav.x)))


@kernel
def predict(estimator: Estimator, nav: Navigation, step: Increment, Q: Array) -> Array:
    """Move across a step. Returns the ESKF's F, for the smoother; the others have none."""
    if estimator.method == Method.ESKF:
        return eskf.predict(nav.x, nav.P, step, Q)
    if estimator.method == Method.EKF:
        ekf.predict(nav.x, estimator.total_covariance, step, Q)
        _mirror(estimator, nav)
    else:
        ukf.predict(nav.x, nav.P, step, Q)
    return np.zeros((0, 0))


@kernel
def _reach(nav: Navigation, obs: Observation) -> Array:
    """Return the projection onto the errors that this observation may correct."""
    if obs.model == Model.COMPASS:
        M = np.zeros((SIZE, SIZE))
        up = quaternion.matrix(attitude(nav.x))[2]
        add_block(M, GYROSCOPE_BIAS, GYROSCOPE_BIAS, outer(up, up), 1.0)
        M[YAW, YAW] = M[COMPASS_ERROR, COMPASS_ERROR] = 1.0
        return M
    M = np.eye(SIZE)
    if nav.drifting and obs.gate == NO_GATE:  # the nearby prior says nothing about yaw
        up = unit(nav.mean_up)
        add_block(M, GYROSCOPE_BIAS, GYROSCOPE_BIAS, outer(up, up), -1.0)
        M[YAW, YAW] = M[COMPASS_ERROR, COMPASS_ERROR] = 0.0
    if not nav.heading_known:  # yaw is a convention until then; any correction would be spurious
        M[YAW, YAW] = 0.0
    return M


@kernel
def _keep_yaw_unobservable(estimator: Estimator, nav: Navigation, velocity: Vec3, q: Quat) -> None:
    """Let a yaw error turn the corrected velocity and attitude just as it did these old ones.

    Otherwise the next update, linearised elsewhere, would seem to measure heading from the wheels.
    """
    change, turn = sub(take(nav.x, VELOCITY), velocity), quaternion.between(q, attitude(nav.x))
    G = np.eye(SIZE)
    G[TILT.start, YAW], G[TILT.start + 1, YAW] = -turn[1] / 2, turn[0] / 2
    G[VELOCITY.start, YAW], G[VELOCITY.start + 1, YAW] = -change[1], change[0]
    steps.store_symmetric(nav.P, steps.transform(nav.P, G))
    _lift(estimator, nav)


@kernel
def update(estimator: Estimator, nav: Navigation, c: Settings, obs: Observation) -> None:
    """Test an observation against its gate, and fuse it if it passes."""
    absorb_reset(estimator, nav)
    r, H, R = np.zeros(3), np.zeros((3, SIZE)), np.zeros((3, 3))
    if estimator.method == Method.UKF:
        ukf.linearise(nav.x, nav.P, obs, H, R)
    else:
        models.jacobian(nav.x, obs, H)
    residual = models.residual(nav.x, obs)
    for i in range(3):
        if obs.variance[i] > 0:
            r[i] = residual[i]
            R[i, i] += obs.variance[i]
        else:  # a row that says nothing
            H[i].fill(0.0)
            R[i, 0] = R[i, 1] = R[i, 2] = R[0, i] = R[1, i] = R[2, i] = 0.0
            R[i, i] = 1.0

    S = steps.transform(nav.P, H) + R
    obs.innovation, obs.innovation_variance = take(r, XYZ), variances(S, XYZ)
    obs.nis = steps.normalised_square(S, r)
    if not obs.nis <= obs.gate:
        return
    excess = obs.nis / (_SUSPICIOUS * components(obs))
    if c.adaptive and excess > 1 and obs.gate < NO_GATE:
        R = R + S * (math.sqrt(excess) - 1)

    M, velocity, q = _reach(nav, obs), take(nav.x, VELOCITY), attitude(nav.x)
    if estimator.method == Method.EKF:
        down, P = ekf.lower(nav.x), estimator.total_covariance
        correction, _ = steps.correct(P, H @ down, R, r, ekf.lift(nav.x) @ M @ down)
        ekf.add_correction(nav.x, P, correction)
        _mirror(estimator, nav)
    else:
        error, _ = steps.correct(nav.P, H, R, r, M)
        eskf.inject(nav.x, nav.P, error)
    if nav.heading_known and has_wheels(nav) and not has_gnss(nav) and obs.model != Model.COMPASS:
        _keep_yaw_unobservable(estimator, nav, velocity, q)
