"""A localiser's position in map, and its orientation if it has one."""

from __future__ import annotations

import math

from kf_fusion.aiding import adaptation, heading_fix, position_fix
from kf_fusion.aiding.adaptation import Adaptation
from kf_fusion.aiding.heading_fix import HeadingFix
from kf_fusion.aiding.lock_out import LockOut, locked_out
from kf_fusion.aiding.models import Position, Upward
from kf_fusion.aiding.position_fix import PositionFix
from kf_fusion.aiding.shared import Aiding
from kf_fusion.estimators.model import residual
from kf_fusion.estimators.update import GATE, update
from kf_fusion.geometry.quaternion import (
    normalise,
    put_quaternion,
    rotate,
    take_quaternion,
    unrotate,
)
from kf_fusion.geometry.vector import (
    UP,
    ZERO,
    Vec3,
    dot,
    horizontal,
    put,
    scale,
    take,
    variances,
    within,
)
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import Event, Health, count
from kf_fusion.inertial.navigation import Navigation, covariance
from kf_fusion.inertial.observed import FRESH
from kf_fusion.inertial.settings import Pace, Sensor, Settings
from kf_fusion.inertial.state import POSITION
from kf_fusion.jit.kernels import Array, Record, kernel, record
from kf_fusion.sources.screening import (
    GREATEST_DISTANCE,
    OK,
    POSE_FIELDS,
    is_rotation,
    usable_variance,
    usable_variances,
)
from kf_fusion.sources.source import Source, noise

_LEAST_STDDEV = 0.001  # m and rad
_ANGLE_STDDEV = 0.5  # rad for each metre of the position's, where none is reported
_PATIENCE = 2.0  # s of rejections; a localiser that has jumped rarely jumps back


@record
class Pose(Record):
    position: PositionFix
    heading: HeadingFix
    tilt: Adaptation
    agreement: LockOut


@kernel
def _variances(reported: Vec3, default: float, flat: Vec3) -> Vec3:
    """`flat` is 1 for the axes that a planar localiser leaves out, and 0 for the others."""
    return (
        0.0 if flat[0] else usable_variance(reported[0], default, _LEAST_STDDEV),
        0.0 if flat[1] else usable_variance(reported[1], default, _LEAST_STDDEV),
        0.0 if flat[2] else usable_variance(reported[2], default, _LEAST_STDDEV),
    )


@kernel
def screen(sensor: Sensor, c: Settings, health: Health, row: Array) -> Event:
    if not within(take(row, sample.VALUE), GREATEST_DISTANCE):
        return Event.INVALID
    reported, angles = take(row, sample.VARIANCE), take(row, sample.ORIENTATION_VARIANCE)
    usable_variances(health, sensor.index, row, ZERO, 0.0)
    # A zero beside real variances is not measured. With none at all, exact zeros tell the same.
    q = take_quaternion(row, sample.ORIENTATION)
    no_height = reported[2] == 0 and (reported[0] > 0 or take(row, sample.VALUE)[2] == 0)
    no_tilt = angles[0] == 0 and (angles[2] > 0 or (q[0] == 0 and q[1] == 0))
    variance = _variances(reported, sensor.stddev, (0.0, 0.0, 1.0 if no_height else 0.0))
    if variance[0] == 0 or variance[1] == 0:
        return Event.NOT_MEASURED
    put(row, sample.VARIANCE, variance)
    # A driver that has no orientation leaves the message's own, which is exactly the identity.
    if is_rotation(q) and (angles[2] > 0 or q[0] != 0 or q[1] != 0 or q[2] != 0):
        put_quaternion(row, sample.ORIENTATION, normalise(q))
        flat = (1.0, 1.0, 0.0) if no_tilt else ZERO
        put(
            row,
            sample.ORIENTATION_VARIANCE,
            _variances(angles, _ANGLE_STDDEV * sensor.stddev, flat),
        )
    else:
        put(row, sample.ORIENTATION_VARIANCE, ZERO)
    return OK


@kernel
def _agrees_again(pose: Pose, sensor: Sensor, nav: Navigation, row: Array) -> bool:
    """Tell whether a pose that has contradicted GNSS has now kept with it for a while."""
    error = horizontal(residual(Position(take(row, sample.VALUE), sensor.arm), nav.x))
    variance = variances(covariance(nav), POSITION)[0] + take(row, sample.VARIANCE)[0]
    close = nav.observed.heading_known and dot(error, error) < GATE * variance
    return locked_out(pose.agreement, close, nav.time)


@kernel
def _fuse_tilt(pose: Pose, sensor: Sensor, nav: Navigation, c: Settings, row: Array) -> None:
    up = rotate(sensor.mounting, unrotate(take_quaternion(row, sample.ORIENTATION), UP))
    variance = horizontal(take(row, sample.ORIENTATION_VARIANCE))
    if variance[0] > 0 and variance[1] > 0:
        innovation = update(Upward(up), nav, c, scale(variance, adaptation.factor(pose.tilt)))
        if c.adaptive:
            adaptation.learn_size(pose.tilt, innovation, 1.0)


@kernel
def fuse(pose: Pose, sensor: Sensor, a: Aiding, c: Settings, row: Array) -> None:
    nav, observed = a.nav, a.nav.observed
    if observed.maps_differ and not _agrees_again(pose, sensor, nav, row):
        count(nav.health, sensor.index, Event.OTHER_MAP)
        return
    observed.maps_differ = False
    on_earth = nav.time - observed.geodetic_at < FRESH
    yaw_variance = take(row, sample.ORIENTATION_VARIANCE)[2]
    # Without a datum, a localiser's map need not be turned as that of the fixes is.
    if yaw_variance > 0 and (observed.heading_known or c.has_datum or not on_earth):
        model = heading_fix.model_of(take_quaternion(row, sample.ORIENTATION), sensor.mounting, 0.0)
        patience = math.inf if on_earth else _PATIENCE
        heading_fix.fuse(pose.heading, sensor.index, a, c, model, yaw_variance, patience)
        observed.own_north = observed.geodetic_at < 0
    _fuse_tilt(pose, sensor, nav, c, row)
    if position_fix.fuse(pose.position, sensor, a, c, row, _PATIENCE, not on_earth) and on_earth:
        observed.maps_differ = True


# fmt: off
SOURCE = Source(
    topic="",
    types=("geometry_msgs/msg/PoseWithCovarianceStamped", "geometry_msgs/msg/PoseStamped", "geometry_msgs/msg/PointStamped", "nav_msgs/msg/Odometry"),
    fields=POSE_FIELDS,
    screen=screen,
    state=Pose,
    fuse=fuse,
    parameters=(noise("stddev", 0.1, "m", "Error of a position that reports none; its angles are taken to err by half as many radians.", 300.0),),
    pace=Pace.STARTS,
)
# fmt: on
