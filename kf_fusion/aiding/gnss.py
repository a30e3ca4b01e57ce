"""GNSS position. The horizontal part and the height are tested and fused apart."""

from __future__ import annotations

from kf_fusion.aiding import adaptation
from kf_fusion.aiding.adaptation import Adaptation
from kf_fusion.aiding.lock_out import LockOut, locked_out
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
from kf_fusion.geometry.quaternion import rotate
from kf_fusion.geometry.vector import (
    IDENTITY,
    XYZ,
    Vec3,
    add,
    add_block,
    horizontal,
    norm,
    put,
    scale,
    skew,
    sub,
    take,
    variances,
)
from kf_fusion.inertial.health import Event, report
from kf_fusion.inertial.navigation import (
    FRESH,
    NEVER,
    TILT_STDDEV,
    Navigation,
    doubt_gyroscope,
    loosen,
    relearn,
    reset_state,
)
from kf_fusion.inertial.sample import Role
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import ATTITUDE, HEIGHT, POSITION, VELOCITY, attitude

_GUESSED_HEIGHT_STDDEV = 10.0  # m; holds the vertical channel while fixes have no altitude
_UNTRUSTED = 1e4  # a prior this much looser than the first fix leaves all to its update
_WANDER_TIME = 30.0  # s in which multipath and the satellites in view change
_OPTIMISTIC_FACTOR = 100.0  # on the variance: the fixes scatter ten times more than they claim
_RELAPSE_TIME = 20.0  # s; a second lock-out so soon blames the attitude, not the fixes


@record
class Gnss(Record):
    position: Vec3  # of the antenna, in map
    variance: Vec3  # as reported
    horizontal: Adaptation
    vertical: Adaptation
    lock: LockOut
    height_lock: LockOut
    last_innovation: Vec3
    last_time: float
    last_height: float
    relapse_before: float


@kernel
def residual(x: Array, obs: Observation) -> Vec3:
    return sub(obs.value, add(take(x, POSITION), rotate(attitude(x), obs.arm)))


@kernel
def jacobian(x: Array, obs: Observation, H: Array) -> None:
    add_block(H, XYZ, POSITION, IDENTITY, 1.0)
    add_block(H, XYZ, ATTITUDE, skew(rotate(attitude(x), obs.arm)), -1.0)


@kernel
def slow_variance(gnss: Gnss) -> Vec3:
    """Return the part of the reported variance that no amount of averaging removes."""
    flat = max(0.0, 1 - adaptation.factor(gnss.horizontal))
    up = max(0.0, 1 - adaptation.factor(gnss.vertical))
    return gnss.variance[0] * flat, gnss.variance[1] * flat, gnss.variance[2] * up


@kernel
def trusted_variance(gnss: Gnss) -> Vec3:
    """Return the reported variance, or more if the fixes scatter more."""
    return scale(gnss.variance, max(1.0, adaptation.factor(gnss.horizontal)))


@kernel
def _jump(nav: Navigation, obs: Observation, axes: slice, distrust: float) -> None:
    """Move to the fix along some axes, and take its variance times a factor."""
    offset = residual(nav.x, obs)
    for axis in range(axes.start, axes.stop):
        nav.x[POSITION.start + axis] += offset[axis]
        reset_state(nav, POSITION.start + axis, distrust * obs.variance[axis])


@kernel
def propose_horizontal(gnss: Gnss, nav: Navigation, c: Settings, obs: Observation) -> bool:
    variance = scale(horizontal(gnss.variance), adaptation.factor(gnss.horizontal))
    observe(obs, Model.POSITION, gnss.position, variance, GATE)
    obs.arm = nav.antenna = c.imu_to_antenna
    if not nav.position_known:
        _jump(nav, obs, slice(0, 2), _UNTRUSTED)
        nav.position_known = True
    adaptation.widen_gate(gnss.horizontal, obs, variances(nav.P, POSITION), gnss.variance, 0)
    return True


@kernel
def conclude_horizontal(gnss: Gnss, nav: Navigation, c: Settings, obs: Observation) -> bool:
    """Tell whether the position has jumped to the fix."""
    record_outcome(nav, Role.GNSS, obs, 1)
    if accepted(obs):
        nav.gnss_at = nav.time
    if c.adaptive:
        adaptation.learn(gnss.horizontal, nav, obs, 1.0 if nav.heading_known else 0.0)
        if adaptation.factor(gnss.horizontal) > _OPTIMISTIC_FACTOR:
            report(
                nav.health, Role.GNSS, Event.OPTIMISTIC, adaptation.factor(gnss.horizontal) ** 0.5
            )
    lost = locked_out(gnss.lock, not accepted(obs), nav.time)
    if lost:
        report(nav.health, Role.GNSS, Event.LOCK_OUT, norm(obs.innovation))
        drift = norm(sub(obs.innovation, gnss.last_innovation)) / max(
            nav.time - gnss.last_time, 0.1
        )
        loosen(nav, VELOCITY, drift**2)
        if nav.time < gnss.relapse_before:
            relearn(nav, (0.0, 0.0, 0.0), TILT_STDDEV**2)
            doubt_gyroscope(nav)
        gnss.relapse_before = nav.time + _RELAPSE_TIME
        _jump(nav, obs, slice(0, 2), 1.0)
        nav.height_at = NEVER  # so the height starts again as well
    # The slow error wanders, and takes the position with it; it must not pass for velocity.
    wander = scale(slow_variance(gnss), 2 * min(nav.time - gnss.last_time, FRESH) / _WANDER_TIME)
    put(nav.pending_noise, POSITION, add(take(nav.pending_noise, POSITION), wander))
    gnss.last_innovation, gnss.last_time = obs.innovation, nav.time
    return lost


@kernel
def propose_height(gnss: Gnss, nav: Navigation, c: Settings, obs: Observation) -> bool:
    if gnss.lock.rejections > 0:  # what has misled it horizontally has misled it vertically
        return False
    if gnss.variance[2] == 0:
        guess = (0.0, 0.0, gnss.last_height)
        observe(obs, Model.POSITION, guess, (0.0, 0.0, _GUESSED_HEIGHT_STDDEV**2), NO_GATE)
        return nav.time - nav.height_at > FRESH
    variance = gnss.variance[2] * adaptation.factor(gnss.vertical)
    observe(obs, Model.POSITION, gnss.position, (0.0, 0.0, variance), GATE)
    obs.arm = c.imu_to_antenna
    if nav.height_at < 0:
        _jump(nav, obs, slice(2, 3), _UNTRUSTED)
    adaptation.widen_gate(gnss.vertical, obs, variances(nav.P, POSITION), gnss.variance, 2)
    return True


@kernel
def conclude_height(gnss: Gnss, nav: Navigation, c: Settings, obs: Observation) -> None:
    if gnss.variance[2] == 0:
        return
    if accepted(obs):
        nav.height_at, gnss.last_height = nav.time, float(nav.x[HEIGHT])
    if c.adaptive:
        adaptation.learn(gnss.vertical, nav, obs, 0.0)
    if locked_out(gnss.height_lock, not accepted(obs), nav.time):
        report(nav.health, Role.GNSS, Event.LOCK_OUT, abs(obs.innovation[2]))
        nav.pending_noise[VELOCITY.stop - 1] += (
            obs.innovation[2] / (nav.time - nav.height_at)
        ) ** 2
        _jump(nav, obs, slice(2, 3), 1.0)
