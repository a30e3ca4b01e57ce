"""GNSS velocity, whose lag behind its stamp is a state. Horizontal and climb are fused apart."""

from __future__ import annotations

from kf_fusion.aiding import adaptation
from kf_fusion.aiding.adaptation import Adaptation
from kf_fusion.aiding.observation import (
    GATE,
    NO_GATE,
    Model,
    Observation,
    accepted,
    observe,
    record_outcome,
)
from kf_fusion.compiled import Array, Record, kernel, record
from kf_fusion.geometry.quaternion import matrix, rotate
from kf_fusion.geometry.vector import (
    IDENTITY,
    XYZ,
    Vec3,
    add,
    add_block,
    add_scaled,
    cross,
    horizontal,
    product,
    put_column,
    scale,
    skew,
    sub,
    take,
    thrice,
    variances,
)
from kf_fusion.inertial.health import Event, count
from kf_fusion.inertial.navigation import FRESH, Navigation, has_wheels
from kf_fusion.inertial.sample import Role
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import ATTITUDE, GYROSCOPE_BIAS, VELOCITY, VELOCITY_LAG, attitude

_GUESSED_CLIMB_STDDEV = 3.0  # m/s; holds the vertical channel while nothing measures it
_TRACKING_TIME = 0.1  # s; a receiver's loops err by about this much of the acceleration
_SAY = 0.25  # in the process noise, beside the fixes', which come from the same loops


@record
class GnssVelocity(Record):
    velocity: Vec3  # of the antenna, in map
    variance: Vec3  # as reported
    horizontal: Adaptation
    vertical: Adaptation


@kernel
def _swing(x: Array, obs: Observation) -> Vec3:
    """Return the velocity that rotation gives the end of the arm, in map."""
    return rotate(attitude(x), cross(sub(obs.rate, take(x, GYROSCOPE_BIAS)), obs.arm))


@kernel
def residual(x: Array, obs: Observation) -> Vec3:
    now = add(take(x, VELOCITY), _swing(x, obs))
    return sub(obs.value, add_scaled(now, obs.acceleration, -x[VELOCITY_LAG]))


@kernel
def jacobian(x: Array, obs: Observation, H: Array) -> None:
    add_block(H, XYZ, VELOCITY, IDENTITY, 1.0)
    add_block(H, XYZ, ATTITUDE, skew(_swing(x, obs)), -1.0)
    add_block(H, XYZ, GYROSCOPE_BIAS, product(matrix(attitude(x)), skew(obs.arm)), 1.0)
    put_column(H, VELOCITY_LAG, scale(obs.acceleration, -1.0))


@kernel
def trusted_variance(gnss: GnssVelocity) -> Vec3:
    """Return the reported variance, or more if the velocities scatter more."""
    return scale(gnss.variance, max(1.0, adaptation.factor(gnss.horizontal)))


@kernel
def _observe(gnss: GnssVelocity, nav: Navigation, c: Settings, obs: Observation, R: Vec3) -> None:
    observe(obs, Model.VELOCITY, gnss.velocity, R, GATE)
    obs.arm = c.imu_to_antenna
    channel, axis = (gnss.horizontal, 0) if R[0] > 0 else (gnss.vertical, 2)
    adaptation.widen_gate(channel, obs, variances(nav.P, VELOCITY), gnss.variance, axis)
    if nav.heading_known:
        obs.acceleration = nav.recent_acceleration


@kernel
def _tracking_variance(nav: Navigation, c: Settings) -> float:
    return _TRACKING_TIME**2 * nav.manoeuvre if c.adaptive else 0.0


@kernel
def propose_horizontal(gnss: GnssVelocity, nav: Navigation, c: Settings, obs: Observation) -> bool:
    if has_wheels(nav) and not nav.heading_known:  # velocity is in the wheels' frame for now
        count(nav.health, Role.GNSS_VELOCITY, Event.FUSED)  # by `aiding.alignment`
        nav.gnss_at = nav.time
        return False
    tracking = thrice(_tracking_variance(nav, c))
    variance = add_scaled(tracking, gnss.variance, adaptation.factor(gnss.horizontal))
    _observe(gnss, nav, c, obs, horizontal(variance))
    return True


@kernel
def conclude_horizontal(gnss: GnssVelocity, nav: Navigation, c: Settings, obs: Observation) -> None:
    record_outcome(nav, Role.GNSS_VELOCITY, obs, 1)
    if accepted(obs):
        nav.gnss_at = nav.time
    if c.adaptive:
        adaptation.learn(gnss.horizontal, nav, obs, _SAY if nav.heading_known else 0.0)


@kernel
def propose_climb(gnss: GnssVelocity, nav: Navigation, c: Settings, obs: Observation) -> bool:
    if gnss.variance[2] == 0:
        observe(obs, Model.VELOCITY, thrice(0.0), (0.0, 0.0, _GUESSED_CLIMB_STDDEV**2), NO_GATE)
        return nav.time - nav.height_at > FRESH
    variance = gnss.variance[2] * adaptation.factor(gnss.vertical) + _tracking_variance(nav, c)
    _observe(gnss, nav, c, obs, (0.0, 0.0, variance))
    return True


@kernel
def conclude_climb(gnss: GnssVelocity, nav: Navigation, c: Settings, obs: Observation) -> None:
    if c.adaptive and gnss.variance[2] > 0:
        adaptation.learn(gnss.vertical, nav, obs, 0.0)
