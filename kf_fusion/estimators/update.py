"""Prediction and update of the inertial state, by whichever of the three Kalman filters."""

from __future__ import annotations

import enum
import math
from typing import Any, NamedTuple

import numpy as np

from kf_fusion.estimators import ekf, eskf, ukf
from kf_fusion.estimators.model import jacobian, residual
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.vector import (
    XYZ,
    ZERO,
    Vec3,
    add_block,
    cross,
    diagonal,
    dot,
    put,
    put_column,
    scale,
    sub,
    take,
    take_block,
    times_each,
    unit,
    variances,
)
from kf_fusion.inertial import delayed_position, dormant, innovation_log, persistence
from kf_fusion.inertial.error_states import Kind
from kf_fusion.inertial.motion import Increment
from kf_fusion.inertial.navigation import Navigation, covariance, measured_in_body, measured_in_map
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import (
    ACCELEROMETER_BIAS,
    CORE,
    GYROSCOPE_BIAS,
    HORIZONTAL_POSITION,
    POSITION,
    TILT,
    VELOCITY,
    YAW,
    attitude,
)
from kf_fusion.jit.kernels import Array, kernel
from kf_fusion.kalman import steps
from kf_fusion.kalman.matrix import (
    add_product,
    copy_start,
    identity_rows,
    inverse,
    subtract_symmetric,
    times,
    times_vector,
    transposed,
)

GATE = 30.0  # on rᵀ S⁻¹ r: a sound measurement of three components exceeds it once in a million
NO_GATE = 1e30
_CANCELLATION = 1e6  # an update that shrinks a variance more than this would lose its digits
_SUSPICIOUS = 9.0  # rᵀ S⁻¹ r per component; beyond it a measurement's pull stops growing (Huber)


class Method(enum.IntEnum):
    ESKF = 0
    EKF = enum.auto()
    UKF = enum.auto()


class Reach(enum.IntEnum):
    """Which states an update may correct. The others are considered, as in Schmidt's filter."""

    ALL = 0
    CALIBRATION = enum.auto()  # the sources' own
    HEADING = enum.auto()  # heading, and the gyroscope's bias about the vertical
    ALL_BUT_HEADING = enum.auto()
    ALL_BUT_YAW = enum.auto()  # the bias may change, but not what it has turned so far
    NO_HEADING_OR_CALIBRATION = enum.auto()  # nor any source's calibration


Linear = tuple[
    Vec3, Array, Array
]  # a model's residual, its H, and the part of R that curvature adds


class Terms(NamedTuple):
    """How a measurement is to be tested and fused."""

    variance: Vec3  # zero leaves that component out
    slack: float  # the variance of errors that the model leaves out, and that are no fault
    gate: float
    reach: Reach
    # For dead reckoning: the seconds for which a velocity's innovation moves the position, in the
    # place of the gain. It is negative otherwise.
    reckoning_interval: float


class Innovation(NamedTuple):
    """The outcome of testing a measurement against the estimate."""

    value: Vec3  # z − h(x)
    variance: Vec3  # the diagonal of S, or zero for a component that is not measured
    nis: float  # rᵀ S⁻¹ r
    components: int
    # The same with the slack added to S, which is how it is judged.
    distance: float
    log_determinant: float
    gate: float


@kernel
def accepted(innovation: Innovation) -> bool:
    return innovation.distance <= innovation.gate


@kernel
def predict(nav: Navigation, step: Increment, Q: Array) -> Array:
    """Move across a step. Returns the first rows of the ESKF's F, which the smoother needs."""
    P = covariance(nav)
    for i in range(CORE, nav.size):
        if nav.decay_rates[i] > 0:
            decay = math.exp(-nav.decay_rates[i] * step.duration)
            nav.x[i] *= decay
            for j in range(nav.size):
                P[i, j] *= decay
                P[j, i] *= decay
        elif nav.integrals[i]:
            G = identity_rows(nav.size, 1, int(nav.integrals[i]))
            G[0, i] = step.duration
            nav.x[nav.integrals[i]] += nav.x[i] * step.duration
            steps.transform_rows(P, int(nav.integrals[i]), G)
    if nav.method == Method.ESKF:
        return eskf.predict(nav.x, P, step, Q)
    if nav.method == Method.EKF:
        ekf.predict(nav.x, P, step, Q)
    else:
        ukf.predict(nav.x, P, step, Q)
    return np.zeros((0, 0))


@kernel
def _is_relative(nav: Navigation) -> bool:
    return measured_in_body(nav) and not measured_in_map(nav)


@kernel
def _turn_velocity(K: Array, nav: Navigation, sign: float) -> None:
    """Add to a gain, or take from it, the turn of the velocity that goes with its turn of yaw."""
    east, north, _ = take(nav.x, VELOCITY)
    for j in range(3):
        K[VELOCITY.start, j] -= sign * north * K[YAW, j]
        K[VELOCITY.start + 1, j] += sign * east * K[YAW, j]


@kernel
def _within_reach(kind: int, reach: Reach) -> bool:
    if reach == Reach.CALIBRATION:
        return kind == Kind.CALIBRATION
    if kind == Kind.FAULT:
        return True
    if reach == Reach.HEADING:
        return kind == Kind.HEADING
    return kind == Kind.OTHER or (kind == Kind.CALIBRATION and reach == Reach.ALL_BUT_HEADING)


@kernel
def _restrict(K: Array, nav: Navigation, reach: Reach) -> None:
    """Take from a gain all that lies beyond an update's reach."""
    if reach == Reach.ALL_BUT_YAW:
        K[YAW].fill(0.0)
    elif reach != Reach.ALL:
        relative, only = _is_relative(nav), reach == Reach.HEADING
        up = quaternion.matrix(attitude(nav.x))[2] if only else unit(nav.mean_up)
        for j in range(3):
            gain = take(K[:, j], GYROSCOPE_BIAS)
            vertical = scale(up, dot(up, gain))
            put(K[:, j], GYROSCOPE_BIAS, vertical if only else sub(gain, vertical))
        if relative and not only:
            _turn_velocity(K, nav, -1.0)
        for i in range(nav.size):
            is_bias = only and GYROSCOPE_BIAS.start <= i < GYROSCOPE_BIAS.stop
            if not (is_bias or _within_reach(int(nav.kinds[i]), reach)):
                K[i].fill(0.0)
        if relative and only:
            _turn_velocity(K, nav, 1.0)
    # Until it is known, yaw is a convention, in which only relative motion has a say.
    if not nav.observed.heading_known and not _is_relative(nav):
        K[YAW].fill(0.0)
    if _is_relative(nav):
        delayed_position.keep_past(K, nav)
    if nav.observed.dead_reckoning and _is_relative(nav):  # its track changes only with the heading
        P = covariance(nav)
        for i in range(HORIZONTAL_POSITION.stop):
            put(K[i], XYZ, scale(take(K[YAW], XYZ), P[i, YAW] / max(P[YAW, YAW], 1e-30)))
    for axis in range(3):  # what stands in for a reading has no bias
        if not nav.has_rate:
            K[GYROSCOPE_BIAS.start + axis].fill(0.0)
        if not nav.has_force:
            K[ACCELEROMETER_BIAS.start + axis].fill(0.0)


@kernel
def _keep_yaw_unobservable(nav: Navigation, correction: Array) -> None:
    """Let a yaw error turn the corrected estimate just as it did the old one.

    Otherwise the next update, linearised elsewhere, would seem to measure heading in the body.
    This is P ← G P Gᵀ for G = I + g eᵀ, where e picks out yaw.
    """
    P, lever = covariance(nav), np.zeros((2, nav.size))
    g = lever[0]
    for i in range(nav.size - 1):
        core = i if i < CORE else nav.originals[i] - 1
        if core in (POSITION.start, VELOCITY.start):
            g[i], g[i + 1] = -correction[i + 1], correction[i]
        elif core == TILT.start:
            g[i], g[i + 1] = -correction[i + 1] / 2, correction[i] / 2
    copy_start(lever[1], P[YAW] + g * (P[YAW, YAW] / 2), nav.size)
    add_product(P, transposed(lever), lever[::-1].copy(), 1.0)


@kernel
def linearise(model: Any, nav: Navigation) -> Linear:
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
def _shrink(P: Array, H: Array, R: Array, K: Array, HP: Array, S: Array) -> None:
    """Apply the Joseph form; multiplied out, in one pass, wherever rounding allows. Spoils HP."""
    if max(S[0, 0] / R[0, 0], S[1, 1] / R[1, 1], S[2, 2] / R[2, 2]) > _CANCELLATION:
        steps.apply_gain(P, H, R, K)
    else:
        Kt = transposed(K)
        add_product(HP, S, Kt, -0.5)
        subtract_symmetric(P, Kt, HP)


@kernel
def _log_determinant(S: Array) -> float:
    a, b, c = take_block(S, XYZ, XYZ)
    return math.log(max(dot(a, cross(b, c)), 1e-300))


@kernel
def _select(nav: Navigation, linear: Linear, terms: Terms) -> tuple[Array, Array, Array]:
    """Return r, H and R, in which a component that is not measured is a row that says nothing."""
    r, H, R = np.zeros(3), linear[1].copy(), linear[2].copy()
    for i in range(3):
        if terms.variance[i] > 0:
            r[i] = linear[0][i]
            R[i, i] += terms.variance[i]
        else:
            H[i].fill(0.0)
            R[i, 0] = R[i, 1] = R[i, 2] = R[0, i] = R[1, i] = R[2, i] = 0.0
            R[i, i] = 1.0
    # Nor may their uncertainty excuse an innovation.
    if terms.reach == Reach.NO_HEADING_OR_CALIBRATION:
        for i in range(CORE, nav.size):
            if int(nav.kinds[i]) == Kind.CALIBRATION:
                put_column(H, i, ZERO)
    return r, H, R


@kernel
def _test(nav: Navigation, r: Array, HP: Array, S: Array, terms: Terms) -> Innovation:
    x, y, z = terms.variance
    measured, lenient = (1.0 * (x > 0), 1.0 * (y > 0), 1.0 * (z > 0)), S.copy()
    add_block(lenient, XYZ, XYZ, diagonal(measured), terms.slack)
    dormant.add_unlearnt(nav, HP, lenient)
    nis = steps.normalised_square(S, r)
    return Innovation(
        take(r, XYZ),
        times_each(variances(S, XYZ), measured),
        nis,
        int(dot(measured, measured)),
        steps.normalised_square(lenient, r),
        _log_determinant(lenient),
        terms.gate,
    )


@kernel
def correct(nav: Navigation, settings: Settings, linear: Linear, terms: Terms) -> Innovation:
    """Do what `update` does, with a model that has been linearised."""
    (r, H, R), P = _select(nav, linear, terms), covariance(nav)
    HP = times(H, P)
    S = times(H, transposed(HP)) + R
    innovation = _test(nav, r, HP, S, terms)
    if settings.innovations.calibrating:
        innovation_log.append(
            settings.innovations, nav.time, nav.current_input, innovation.value, innovation.variance
        )
    if not accepted(innovation):
        return innovation
    excess = innovation.nis / (_SUSPICIOUS * innovation.components)
    if (
        (settings.adaptive or settings.innovations.calibrating)
        and excess > 1
        and terms.gate < NO_GATE
    ):
        R, S = R + S * (math.sqrt(excess) - 1), S * math.sqrt(excess)

    K = transposed(times(inverse(S), HP))
    _restrict(K, nav, terms.reach)
    for axis in range(3 if terms.reckoning_interval >= 0 else 0):
        slope = take(H[:, VELOCITY.start + axis], XYZ)
        put(K[POSITION.start + axis], XYZ, scale(slope, terms.reckoning_interval))
    correction = times_vector(K, r)
    if settings.adaptive and terms.gate < NO_GATE and terms.reach == Reach.ALL:
        persistence.note(nav, correction, K, S)
    if nav.method == Method.EKF:
        ekf.correct(nav.x, P, H, R, K, r)
    else:
        _shrink(P, H, R, K, HP, S)
        eskf.inject(nav.x, P, correction)
    if _is_relative(nav) or (nav.has_rate and measured_in_body(nav)):
        _keep_yaw_unobservable(nav, correction)
    return innovation


@kernel
def update(
    model: Any,
    nav: Navigation,
    settings: Settings,
    variance: Vec3,
    gate: float = GATE,
    reach: Reach = Reach.ALL,
) -> Innovation:
    """Test a measurement against its gate, and fuse it if it passes.

    A variance of zero leaves that component out.
    """
    return correct(nav, settings, linearise(model, nav), Terms(variance, 0.0, gate, reach, -1.0))
