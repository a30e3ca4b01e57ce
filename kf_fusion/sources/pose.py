"""A localiser's position in map, and its orientation if it has one."""

from __future__ import annotations

import math

from kf_fusion.aiding.heading import heading_fix
from kf_fusion.aiding.heading.heading_fix import HeadingFix
from kf_fusion.aiding.models import Position, Upward
from kf_fusion.aiding.noise import adaptation
from kf_fusion.aiding.noise.adaptation import Adaptation
from kf_fusion.aiding.observation import release_priors
from kf_fusion.aiding.position import local_map, position_fix
from kf_fusion.aiding.position.position_fix import PositionFix
from kf_fusion.aiding.shared import Aiding
from kf_fusion.estimators.model import residual
from kf_fusion.estimators.update import GATE, update
from kf_fusion.faults.evidence import set_origin
from kf_fusion.faults.jump import Change, Jump
from kf_fusion.geometry.quaternion import (
    about_vertical,
    multiply,
    normalise,
    put_quaternion,
    rotate,
    take_quaternion,
    unrotate,
    wrap,
)
from kf_fusion.geometry.vector import (
    UP,
    ZERO,
    Vec3,
    add,
    cross,
    dot,
    horizontal,
    norm,
    scale,
    sub,
    take,
    thrice,
    within,
)
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import Event, Health, count
from kf_fusion.inertial.navigation import Navigation, variance_of
from kf_fusion.inertial.observed import FRESH, Observable, lose_pose, note_frame, set_own_north
from kf_fusion.inertial.operations import reset_state, set_state
from kf_fusion.inertial.restarts import align, locate
from kf_fusion.inertial.settings import Pace, Sensor, Settings
from kf_fusion.inertial.state import HEIGHT, POSITION, YAW, attitude
from kf_fusion.jit.kernels import Array, Record, array, kernel, record
from kf_fusion.kalman.matrix import identity_rows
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
_STOOD = 0.05  # m; localisers wait for several times this much motion
_ROUGHLY = 0.15  # rad; a map that is placed so well converges
_UNTRUSTED = 100.0  # on the variance: a prior that leaves all to the first update
_ANGLE_STDDEV = 0.5  # rad for each metre of the position's, where none is reported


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
    # The first position that had no heading, and the estimate's then.
    first_position: Vec3
    first_estimate: Vec3
    # The IMU's own sum of displacements, and the time, at the last pose.
    travel: Vec3
    time: float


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
def screen(config: Config, settings: Settings, health: Health, row: Array) -> Event:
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
def _fuse_tilt(pose: Pose, sensor: Sensor, nav: Navigation, settings: Settings, row: Array) -> None:
    up = rotate(sensor.mounting, unrotate(take_quaternion(row, sample.ORIENTATION), UP))
    variance = horizontal(take(row, sample.ORIENTATION_VARIANCE))
    if variance[0] > 0 and variance[1] > 0:
        innovation = update(
            Upward(up), nav, settings, scale(variance, adaptation.factor(pose.tilt))
        )
        if settings.adaptive:
            adaptation.learn_size(pose.tilt, innovation, 1.0)


@kernel
def _turn_of_map(sensor: Sensor, nav: Navigation, row: Array) -> float:
    """Return the estimate's heading less the pose's."""
    model = heading_fix.model_of(take_quaternion(row, sample.ORIENTATION), sensor.mounting, 0.0)
    return -residual(model, nav.x)[0]


@kernel
def _expected_error(sensor: Sensor, aiding: Aiding, row: Array) -> Vec3:
    """Return the pose's position less the estimate's, if its map lies where it is expected."""
    expected = aiding.frame.expected
    value = add(expected.origin, rotate(about_vertical(expected.turn), take(row, sample.VALUE)))
    return residual(Position(value, sensor.arm), aiding.nav.x)


@kernel
def _enter_saved_map(sensor: Sensor, aiding: Aiding, settings: Settings, row: Array) -> None:
    """With no fix yet, the robot is where the first pose says, in the map that was saved."""
    nav, expected = aiding.nav, aiding.frame.expected
    release_priors(aiding, settings, Observable.POSITION)
    if row[sample.ORIENTATION_VARIANCE.stop - 1] > 0:
        align(nav, wrap(expected.turn - _turn_of_map(sensor, nav, row)), 1.0)
    offset = _expected_error(sensor, aiding, row)
    variance = max(local_map.expected_variance(expected, add(take(nav.x, POSITION), offset)))
    set_state(nav, HEIGHT, nav.x[HEIGHT] + offset[2])
    reset_state(nav, HEIGHT, _UNTRUSTED * (variance + max(take(row, sample.VARIANCE))))
    locate(nav, offset, horizontal(thrice(variance_of(nav, HEIGHT))))
    local_map.begin_as_expected(aiding.frame, nav, settings)
    aiding.frame.unchecked, aiding.frame.oriented = True, nav.observed.heading_known


@kernel
def _place_local_map(
    pose: Pose, sensor: Sensor, aiding: Aiding, settings: Settings, row: Array
) -> None:
    """Place the map on the Earth by the first pose, or by the first few metres if it has no yaw."""
    nav, value, variance = aiding.nav, take(row, sample.VALUE), float(row[sample.VARIANCE.start])
    error, yaw_variance = (
        residual(Position(value, sensor.arm), nav.x),
        float(row[sample.ORIENTATION_VARIANCE.stop - 1]),
    )
    here, turn, surprise = sub(value, error), 0.0, 0.0
    if yaw_variance > 0:
        turn = _turn_of_map(sensor, nav, row)
        surprise = wrap(turn - aiding.frame.expected.turn)
    aligned = not nav.observed.heading_known or surprise**2 <= GATE * (
        yaw_variance + variance_of(nav, YAW) + aiding.frame.expected.turn_variance
    )
    error = _expected_error(sensor, aiding, row)
    if aligned and local_map.is_as_expected(aiding.frame, settings, nav, error, variance):
        if yaw_variance > 0 and not nav.observed.heading_known:
            align(nav, -surprise, 1.0)
        local_map.begin_as_expected(aiding.frame, nav, settings)
    else:
        if yaw_variance == 0:
            if pose.first_position == ZERO:
                pose.first_position, pose.first_estimate = value, here
            theirs, ours = sub(value, pose.first_position), sub(here, pose.first_estimate)
            yaw_variance = 2 * (variance + variance_of(nav, 0)) / max(dot(theirs, theirs), 1e-12)
            if yaw_variance > _ROUGHLY**2 or not nav.observed.heading_known:
                return
            turn, yaw_variance = math.atan2(cross(theirs, ours)[2], dot(theirs, ours)), _ROUGHLY**2
        q = multiply(about_vertical(-turn), attitude(nav.x))
        local_map.begin(
            aiding.frame,
            nav,
            sub(value, rotate(q, sensor.arm)),
            q,
            _UNTRUSTED * variance,
            min(_UNTRUSTED * yaw_variance, 0.1),
        )
    aiding.frame.oriented = True


@kernel
def _supersede(pose: Pose, nav: Navigation) -> None:
    """A localiser's pose includes all that it knew before, and it speaks only when it has news.

    So one that breaks a silence, while the robot has stood, replaces the last one.
    """
    silent = pose.time > 0 and nav.time - max(pose.time, nav.observed.position_at) > FRESH
    if silent and norm(horizontal(sub(nav.travel, pose.travel))) < _STOOD:
        lose_pose(nav.observed)
    pose.travel, pose.time = nav.travel, max(nav.time, 1e-9)


@kernel
def carry(pose: Pose, config: Config, aiding: Aiding, settings: Settings, row: Array) -> Array:
    nav, frame, index = aiding.nav, aiding.frame, config.sensor.index
    F = identity_rows(nav.size, nav.size, 0)
    if frame.first and row[sample.VARIANCE.start] > 0:
        here = horizontal(frame.position)
        local_map.recentre(frame, nav, (here[0], here[1], frame.centre[2]), F)
        # While there are fixes, a pose that jumps has moved its map and not the robot.
        on_earth = nav.time - nav.observed.geodetic_at < FRESH
        set_origin(aiding.faults, index, frame.first * on_earth, local_map.SIZE)
    return F


@kernel
def fuse(pose: Pose, config: Config, aiding: Aiding, settings: Settings, row: Array) -> None:
    nav, observed, sensor, frame = aiding.nav, aiding.nav.observed, config.sensor, aiding.frame
    flat = row[sample.VARIANCE.start] > 0 or row[sample.VARIANCE.start + 1] > 0
    if flat and observed.geodetic_at >= 0 and frame.first == 0:
        _place_local_map(pose, sensor, aiding, settings, row)
        if frame.first == 0:
            count(nav.health, sensor.index, Event.OTHER_MAP)
            return
    elif flat and frame.first == 0 and frame.expected.saved:
        _enter_saved_map(sensor, aiding, settings, row)
    # A jump that it explains is the robot's own.
    origin, frame.epoch = (frame.first * flat, nav.epoch)
    if flat and not origin and row[sample.ORIENTATION_VARIANCE.stop - 1] > 0:
        _supersede(pose, nav)
    yaw_variance = take(row, sample.ORIENTATION_VARIANCE)[2]
    if yaw_variance > 0:
        turn = origin + local_map.TURN if origin else 0
        model = heading_fix.model_of(
            take_quaternion(row, sample.ORIENTATION), sensor.mounting, 0.0, turn
        )
        heading_fix.fuse(pose.heading, aiding, settings, model, yaw_variance, 0)
        set_own_north(observed, observed.geodetic_at < 0 and frame.first == 0)
    _fuse_tilt(pose, sensor, nav, settings, row)
    if max(take(row, sample.VARIANCE)) == 0:
        count(nav.health, sensor.index, Event.FUSED)
    elif position_fix.fuse(pose.position, sensor, aiding, settings, row, False, origin):
        note_frame(observed, False, nav.time)


# fmt: off
SOURCE = Source(
    topic="",
    types=("geometry_msgs/msg/PoseWithCovarianceStamped", "geometry_msgs/msg/PoseStamped", "geometry_msgs/msg/PointStamped", "nav_msgs/msg/Odometry"),
    fields=POSE_FIELDS,
    screen=screen,
    state=Pose,
    fuse=fuse,
    carry=carry,
    config=Config,
    parameters=(
        noise("stddev", 0.1, "m", "Error of a position that reports none; its angles are taken to err by half as many radians.", 300.0),
        axes("The axes to use. Unset: all that the message measures."),
    ),
    pace=Pace.STARTS,
    jumps=(
        Jump("the poses jumped", Change.OFFSET, 0.1, 0.1, 1e7, lasts=4.0, exposure=0.2),
        Jump("the poses ran away", Change.DRIFT, 3e-4, 0.2, 100.0, lasts=4.0, exposure=0.2),
        Jump("the poses began to scatter", Change.SCATTER, 3e-3, 0.0, 1e7, exposure=0.2),
        Jump("the localiser moved its map on the Earth", Change.ORIGIN, 5e-3, 0.02, 1e7, Event.LOCK_OUT),
        Jump("the localiser corrected itself, or the robot was carried", Change.POSE, 5e-3, 0.02, 1e7, Event.LOCK_OUT),
    ),
)
# fmt: on
