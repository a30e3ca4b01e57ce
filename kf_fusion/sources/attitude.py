"""A measured attitude, from a star tracker or anything else that gives one."""

from __future__ import annotations

from typing import NamedTuple

from kf_fusion.aiding.lock_out import LockOut, locked_out
from kf_fusion.aiding.shared import Aiding
from kf_fusion.estimators.model import jacobian, residual
from kf_fusion.estimators.update import accepted, record_outcome, update
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import (
    Quat,
    conjugate,
    matrix,
    multiply,
    normalise,
    put_quaternion,
    take_quaternion,
    unrotate,
)
from kf_fusion.geometry.vector import XYZ, Vec3, add_block, norm, put, squares, sub, take
from kf_fusion.inertial.health import Event, Health, report
from kf_fusion.inertial.navigation import loosen, reset_block, rotate_solution
from kf_fusion.inertial.settings import Sensor, Settings
from kf_fusion.inertial.state import ATTITUDE, GYROSCOPE_BIAS, attitude
from kf_fusion.jit.dispatch import implements
from kf_fusion.jit.kernels import Array, Record, kernel, record
from kf_fusion.sources.screening import OK, is_rotation
from kf_fusion.sources.source import Parameter, Source

QUATERNION = slice(0, 4)  # once screened, map_from_base
STDDEV = slice(4, 7)  # once screened

_UNTRUSTED = 1e4  # on the tracker's variance: a prior that leaves all to the first update


@record
class Config(Record):
    sensor: Sensor
    stddev: Vec3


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


class Attitude(NamedTuple):
    """The base frame's attitude, whose error is taken about the tracker's own axes."""

    value: Quat
    mounting: Quat


@kernel
def error_in_tracker_axes(estimate: Quat, measured: Quat, base_from_tracker: Quat) -> Vec3:
    return unrotate(base_from_tracker, quaternion.log(multiply(conjugate(estimate), measured)))


@implements(residual, Attitude)
def _residual(model: Attitude, x: Array) -> Vec3:
    return error_in_tracker_axes(attitude(x), model.value, model.mounting)


@implements(jacobian, Attitude)
def _jacobian(model: Attitude, x: Array, H: Array) -> None:
    add_block(H, XYZ, ATTITUDE, matrix(conjugate(multiply(attitude(x), model.mounting))), 1.0)


@kernel
def screen(config: Config, c: Settings, health: Health, row: Array) -> Event:
    measured = take_quaternion(row, QUATERNION)
    if not is_rotation(measured):
        return Event.INVALID
    put_quaternion(
        row, QUATERNION, multiply(normalise(measured), conjugate(config.sensor.mounting))
    )
    put(row, STDDEV, config.stddev)
    return OK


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


@kernel
def fuse(tracker: StarTracker, config: Config, a: Aiding, c: Settings, row: Array) -> None:
    nav = a.nav
    read(tracker, config.sensor, row)
    if not tracker.acquired:
        rotate_solution(nav, multiply(tracker.attitude, conjugate(attitude(nav.x))))
        reset_block(nav, ATTITUDE, min(_UNTRUSTED * max(tracker.stddev) ** 2, 1.0))
        nav.observed.heading_known = nav.observed.true_heading = tracker.acquired = True
    model = Attitude(tracker.attitude, tracker.mounting)
    innovation = update(model, nav, c, squares(tracker.stddev))
    record_outcome(nav, config.sensor.index, innovation, 1)
    if lost(tracker, attitude(nav.x), not accepted(innovation), nav.time):
        report(nav.health, config.sensor.index, Event.LOCK_OUT, norm(innovation.value))
        loosen(nav, GYROSCOPE_BIAS, tracker.drift**2)
        tracker.acquired = False


# fmt: off
SOURCE = Source(
    topic="star_tracker/attitude",
    types=("geometry_msgs/msg/QuaternionStamped",),
    fields=("orientation",),
    screen=screen,
    state=StarTracker,
    fuse=fuse,
    config=Config,
    parameters=(Parameter("stddev", list, [1e-4, 1e-4, 1e-4], "rad", "Noise of the star tracker about its own three axes; one number stands for all.", 1e-12, 1.0, lengths=(1, 3), live=True),),
)
# fmt: on
