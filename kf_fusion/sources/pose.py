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
from kf_fusion.jit.kernels import Array, Record, array, kernel, record
from kf_fusion.sources.screening import (
    GREATEST_DISTANCE,
    OK,
    POSE_FIELDS,
    is_real,
    is_rotation,
    usable_angle_variance,
    usable_variance,
)
from kf_fusion.sources.source import Source, axes, noise

_LEAST_STDDEV = 0.001  # m and rad
_ANGLE_STDDEV = 0.5  # rad for each metre of the position's, where none is reported
_PATIENCE = 2.0  # s of rejections; a localiser that has jumped rarely jumps back


@record
class Config(Record):
    sensor: Sensor
    axes: Array = array(6)
    has_orientation: bool


@record
class Pose(Record):
    position: PositionFix
    heading: HeadingFix
    tilt: Adaptation
    agreement: LockOut


@kernel
def _measured(row: Array) -> tuple[Vec3, Vec3]:
    """Return 1 for each axis of the position and of the orientation that a message measures.

    A zero beside real variances is not measured. With none at all, exact zeros tell the same.
    """
    x, y, z = take(row, sample.VARIANCE)
    roll, pitch, yaw = take(row, sample.ORIENTATION_VARIANCE)
    q = take_quaternion(row, sample.ORIENTATION)
    placed, turned = is_real(x) or is_real(y) or is_real(z), is_real(roll) or is_real(yaw)
    blank = turned and take(row, sample.VALUE) == ZERO  # an orientation alone
    has_height = z != 0 or not (placed or take(row, sample.VALUE)[2] == 0)
    position = (
        1.0 if x != 0 or not (placed or blank) else 0.0,
        1.0 if y != 0 or not (placed or blank) else 0.0,
        1.0 if has_height else 0.0,
    )
    # A driver that has no orientation leaves the message's own, which is exactly the identity.
    if not (is_rotation(q) and (turned or (q[0], q[1], q[2]) != ZERO)):
        return position, ZERO
    tilted = (roll != 0 and pitch != 0) or not (turned or (q[0] == 0 and q[1] == 0))
    return position, (1.0 * tilted, 1.0 * tilted, 1.0 if yaw != 0 or not turned else 0.0)


@kernel
def screen(config: Config, c: Settings, health: Health, row: Array) -> Event:
    sensor, q = config.sensor, take_quaternion(row, sample.ORIENTATION)
    if q == (0.0, 0.0, 0.0, 0.0) and take(row, sample.VALUE) == ZERO and config.has_orientation:
        return Event.INVALID  # what motion capture sends while its markers are hidden
    config.has_orientation = config.has_orientation or is_rotation(q)
    if max(take(row, sample.VARIANCE)) == 0:
        count(health, sensor.index, Event.NO_COVARIANCE)
    elif not min(take(row, sample.VARIANCE)) >= 0:
        count(health, sensor.index, Event.BAD_COVARIANCE)
    position, orientation = _measured(row)
    for i in range(3):
        variance = usable_variance(row[sample.VARIANCE.start + i], sensor.stddev, _LEAST_STDDEV)
        row[sample.VARIANCE.start + i] = variance * position[i] * config.axes[i]
        if row[sample.VARIANCE.start + i] == 0:
            row[i] = 0.0
        column = sample.ORIENTATION_VARIANCE.start + i
        variance = usable_angle_variance(row[column], _ANGLE_STDDEV * sensor.stddev, _LEAST_STDDEV)
        row[column] = variance * orientation[i] * config.axes[3 + i]
    if not within(take(row, sample.VALUE), GREATEST_DISTANCE):
        return Event.INVALID
    if max(take(row, sample.ORIENTATION_VARIANCE)) > 0:
        put_quaternion(row, sample.ORIENTATION, normalise(q))
    elif max(take(row, sample.VARIANCE)) == 0:
        return Event.NOT_MEASURED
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
def fuse(pose: Pose, config: Config, a: Aiding, c: Settings, row: Array) -> None:
    nav, observed, sensor = a.nav, a.nav.observed, config.sensor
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
    if min(take(row, sample.VARIANCE)[:2]) == 0:
        position_fix.fuse_apart(pose.position, sensor, a, c, row)
    elif position_fix.fuse(pose.position, sensor, a, c, row, _PATIENCE, not on_earth) and on_earth:
        observed.maps_differ = True


# fmt: off
SOURCE = Source(
    topic="",
    types=("geometry_msgs/msg/PoseWithCovarianceStamped", "geometry_msgs/msg/PoseStamped", "geometry_msgs/msg/PointStamped", "nav_msgs/msg/Odometry"),
    fields=POSE_FIELDS,
    screen=screen,
    state=Pose,
    fuse=fuse,
    config=Config,
    parameters=(
        noise("stddev", 0.1, "m", "Error of a position that reports none; its angles are taken to err by half as many radians.", 300.0),
        axes("The axes to use. Unset: all that the message measures."),
    ),
    pace=Pace.STARTS,
)
# fmt: on
