"""A star tracker as the complementary filter and the MEKF follow it, with one belief."""

from __future__ import annotations

from kf_fusion.filters.lock_out import LockOut, locked_out
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import Quat, take_quaternion
from kf_fusion.geometry.vector import Vec3, norm, sub, take
from kf_fusion.inertial.settings import Sensor
from kf_fusion.jit.kernels import Array, Record, kernel, record
from kf_fusion.sources.attitude import QUATERNION, STDDEV


@record
class StarTracker(Record):
    attitude: Quat  # map_from_base, as measured
    stddev: Vec3
    mounting: Quat
    lock: LockOut
    last_error: Vec3
    last_time: float
    drift: float  # rad/s at which the rejected attitudes walk away from the filter's
    acquired: bool


@kernel
def read(tracker: StarTracker, sensor: Sensor, row: Array) -> None:
    tracker.attitude, tracker.stddev = take_quaternion(row, QUATERNION), take(row, STDDEV)
    tracker.mounting = sensor.mounting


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
