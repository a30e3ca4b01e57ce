"""A measured attitude, from a star tracker or anything else that gives one."""

from __future__ import annotations

from kf_fusion.aiding.lock_out import LockOut, locked_out
from kf_fusion.aiding.observation import GATE, Model, Observation, accepted, observe, record_outcome
from kf_fusion.compiled import Array, Record, kernel, record
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import Quat, conjugate, multiply
from kf_fusion.geometry.vector import XYZ, ZERO, Vec3, add_block, norm, squares, sub
from kf_fusion.inertial.health import Event, report
from kf_fusion.inertial.navigation import Navigation, loosen, reset_block, rotate_solution
from kf_fusion.inertial.sample import Role
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import ATTITUDE, GYROSCOPE_BIAS, attitude

UNTRUSTED = 1e4  # on the tracker's variance: a prior that leaves all to the first update


@record
class StarTracker(Record):
    attitude: Quat  # map_from_base, as measured
    lock: LockOut
    last_error: Vec3
    last_time: float
    drift: float  # rad/s at which the rejected attitudes walk away from the filter's
    acquired: bool


@kernel
def error_in_tracker_axes(estimate: Quat, measured: Quat, base_from_tracker: Quat) -> Vec3:
    error = quaternion.log(multiply(conjugate(estimate), measured))
    return quaternion.unrotate(base_from_tracker, error)


@kernel
def residual(x: Array, obs: Observation) -> Vec3:
    return error_in_tracker_axes(attitude(x), obs.attitude, obs.mounting)


@kernel
def jacobian(x: Array, obs: Observation, H: Array) -> None:
    tracker_from_map = conjugate(multiply(attitude(x), obs.mounting))
    add_block(H, XYZ, ATTITUDE, quaternion.matrix(tracker_from_map), 1.0)


@kernel
def lost(tracker: StarTracker, estimate: Quat, rejected: bool, time: float) -> bool:
    """Tell whether to start again from the tracker.

    False identifications disagree with each other. If the rejected attitudes agree, it is the
    filter that is wrong.
    """
    error = quaternion.between(estimate, tracker.attitude)
    change = norm(sub(error, tracker.last_error))
    tracker.drift = change / max(time - tracker.last_time, 1e-3)
    tracker.last_error, tracker.last_time = error, time
    if change > 0.7 * norm(error):
        tracker.lock.rejections = 0
    return locked_out(tracker.lock, rejected, time)


@kernel
def _acquire(tracker: StarTracker, nav: Navigation, c: Settings) -> None:
    rotate_solution(nav, multiply(tracker.attitude, conjugate(attitude(nav.x))))
    reset_block(nav, ATTITUDE, min(UNTRUSTED * max(c.attitude_stddev) ** 2, 1.0))
    nav.heading_known = tracker.acquired = True


@kernel
def propose(tracker: StarTracker, nav: Navigation, c: Settings, obs: Observation) -> bool:
    if not tracker.acquired:
        _acquire(tracker, nav, c)
    observe(obs, Model.STAR_TRACKER, ZERO, squares(c.attitude_stddev), GATE)
    obs.attitude, obs.mounting = tracker.attitude, c.base_from_tracker
    return True


@kernel
def conclude(tracker: StarTracker, nav: Navigation, obs: Observation) -> None:
    record_outcome(nav, Role.ATTITUDE, obs, 1)
    if lost(tracker, attitude(nav.x), not accepted(obs), nav.time):
        report(nav.health, Role.ATTITUDE, Event.LOCK_OUT, norm(obs.innovation))
        loosen(nav, GYROSCOPE_BIAS, tracker.drift**2)
        tracker.acquired = False
