"""Visual or lidar odometry: how a sensor has moved, in a world frame that drifts and may jump.

The states are an anchor, which is where the odometry puts the sensor in map, and the odometry's
scale. Each sample moves the anchor by the reported change of pose and adds the drift of that step.
The measurement is then that the sensor is at the anchor, but for some jitter. After a jump the
anchor is set from the estimate again, so the odometry's own frame never matters.
"""

from __future__ import annotations

from typing import NamedTuple

from kf_fusion.aiding import adaptation, alignment, dispute, relative, shared, stillness
from kf_fusion.aiding.adaptation import Adaptation
from kf_fusion.aiding.models import Position
from kf_fusion.aiding.shared import Aiding
from kf_fusion.dispatch import implements
from kf_fusion.estimators.model import jacobian, residual
from kf_fusion.estimators.update import accepted, record_outcome, update
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import (
    Quat,
    conjugate,
    multiply,
    normalise,
    put_quaternion,
    rotate,
    take_quaternion,
)
from kf_fusion.geometry.vector import (
    IDENTITY,
    UP,
    XYZ,
    ZERO,
    Vec3,
    add,
    add_block,
    add_scaled,
    diagonal,
    dot,
    norm,
    put,
    put_column,
    scale,
    skew,
    smoothing,
    sub,
    take,
    thrice,
    within,
)
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import Event, Health, count, report
from kf_fusion.inertial.navigation import Navigation, add_state, add_twin, covariance, inflate
from kf_fusion.inertial.observed import FRESH
from kf_fusion.inertial.settings import Pace, Sensor, Settings
from kf_fusion.inertial.state import ATTITUDE, POSITION, VELOCITY, attitude
from kf_fusion.kalman import steps
from kf_fusion.kalman.matrix import identity_rows
from kf_fusion.kernels import Array, Record, kernel, record
from kf_fusion.sources.screening import (
    GREATEST_DISTANCE,
    NOT_MEASURED,
    OK,
    POSE_FIELDS,
    is_planar,
    is_rotation,
)
from kf_fusion.sources.source import Parameter, Source, noise

# Where each state is, from the first: the anchor's position, its rotation about map's axes from
# `Odometry.orientation`, and the relative error of the odometry's distances.
_POSITION, _TURN, _SCALE = 0, 3, 6

_SCALE_STDDEV = 0.02  # a stereo baseline's calibration, or what an IMU has made of the scale
_UNKNOWN_SCALE_STDDEV = 10.0  # a single camera's unit is about the depth of its first scene
_KNOWN_SCALE = 0.1  # relative
_SCALE_WALK = 0.001  # 1/√s
# The noise, until its size is learnt. Drift comes with distance, and a little with time.
_IDLE_SPEED = 0.1  # m/s; standing still drifts as much as travel at this speed
JITTER = 0.3  # √m; a pose's own error equals the drift over the square of this distance
TURN_DRIFT = 0.1  # rad/m; the drift of the rotation over that of the position
TURN_JITTER = 1.0  # √m, as JITTER
_UNMEASURED_TILT = 0.1  # rad/√s, for planar odometry
_UNMEASURED_CLIMB = 0.5  # m/√s, the same
_LEAST_FACTOR = 0.01
_LEAST_TURN_FACTOR = 0.01
_LONGEST_GAP = 1.0  # s, or five periods; after more, a restart could pass for motion
_STRIKES = 3  # rejections in a row that show whether the odometry has jumped or the estimate drifts
_TURNING = 0.02  # rad in about two seconds, which rest cannot explain


@record
class Config(Record):
    sensor: Sensor
    metric: bool


@record
class Odometry(Record):
    first: int  # of its states
    orientation: Quat  # the anchor's, map_from_sensor
    last_position: Vec3  # as reported
    last_orientation: Quat
    last_time: float
    interval: float
    period: float
    epoch: int  # of the estimate, when the anchor was set; zero if it has to be set again
    anchored_now: bool
    rejections: int
    last_innovation: Vec3
    last_drift: Vec3
    turn: Vec3  # of late
    translation: Adaptation
    rotation: Adaptation


class AtAnchor(NamedTuple):
    """The sensor is where its anchor is."""

    arm: Vec3
    first: int


@kernel
def _block(first: int, start: int) -> slice:
    return slice(first + start, first + start + 3)


@implements(residual, AtAnchor)
def _position_residual(model: AtAnchor, x: Array) -> Vec3:
    return residual(Position(take(x, _block(model.first, _POSITION)), model.arm), x)


@implements(jacobian, AtAnchor)
def _position_jacobian(model: AtAnchor, x: Array, H: Array) -> None:
    jacobian(Position(ZERO, model.arm), x, H)
    add_block(H, XYZ, _block(model.first, _POSITION), IDENTITY, -1.0)


class AlignedWithAnchor(NamedTuple):
    """The base frame is turned as the anchor says."""

    attitude: Quat  # map_from_base, before the anchor's own rotation
    first: int


@implements(residual, AlignedWithAnchor)
def _attitude_residual(model: AlignedWithAnchor, x: Array) -> Vec3:
    error = quaternion.between(attitude(x), model.attitude)
    return add(error, take(x, _block(model.first, _TURN)))


@implements(jacobian, AlignedWithAnchor)
def _attitude_jacobian(model: AlignedWithAnchor, x: Array, H: Array) -> None:
    add_block(H, XYZ, ATTITUDE, IDENTITY, 1.0)
    add_block(H, XYZ, _block(model.first, _TURN), IDENTITY, -1.0)


@kernel
def screen(config: Config, c: Settings, health: Health, row: Array) -> Event:
    """Reported variances are not used: most are zero, and the others describe the whole drift."""
    orientation = take_quaternion(row, sample.ORIENTATION)
    if not (within(take(row, sample.VALUE), GREATEST_DISTANCE) and is_rotation(orientation)):
        return Event.INVALID
    put_quaternion(row, sample.ORIENTATION, normalise(orientation))
    return Event.NOT_MEASURED if take(row, sample.VARIANCE)[0] >= NOT_MEASURED else OK


@kernel
def _variances(odometry: Odometry, config: Config) -> tuple[float, float]:
    """Return the drift of position and of rotation over one metre."""
    nominal = config.sensor.stddev**2
    turning = nominal * TURN_DRIFT**2 * adaptation.factor(odometry.rotation)
    return nominal * adaptation.factor(odometry.translation), turning


@kernel
def _set_anchor(odometry: Odometry, config: Config, nav: Navigation, G: Array) -> None:
    q, first = attitude(nav.x), odometry.first
    arm = rotate(q, config.sensor.arm)
    put(nav.x, _block(first, _POSITION), add(take(nav.x, POSITION), arm))
    odometry.orientation = multiply(q, config.sensor.mounting)
    add_block(G, _block(0, _POSITION), POSITION, IDENTITY, 1.0)
    add_block(G, _block(0, _POSITION), ATTITUDE, skew(arm), -1.0)
    add_block(G, _block(0, _TURN), ATTITUDE, IDENTITY, 1.0)


@kernel
def _move_anchor(odometry: Odometry, nav: Navigation, row: Array, G: Array) -> float:
    """Return the distance moved."""
    first, reported = odometry.first, take_quaternion(row, sample.ORIENTATION)
    anchor = multiply(quaternion.exp(take(nav.x, _block(first, _TURN))), odometry.orientation)
    map_from_world = multiply(anchor, conjugate(odometry.last_orientation))
    unscaled = rotate(map_from_world, sub(take(row, sample.VALUE), odometry.last_position))
    move = scale(unscaled, 1 + nav.x[first + _SCALE])
    put(nav.x, _block(first, _POSITION), add(take(nav.x, _block(first, _POSITION)), move))
    odometry.orientation = normalise(multiply(map_from_world, reported))
    odometry.turn = add(odometry.turn, quaternion.between(anchor, odometry.orientation))
    for i in range(_SCALE):
        G[i, first + i] = 1.0
    add_block(G, _block(0, _POSITION), _block(first, _TURN), skew(move), -1.0)
    # The step's own jitter would pull the scale down, so the estimate's step stands in for it.
    factor, scale_variance = (
        1 + float(nav.x[first + _SCALE]),
        covariance(nav)[first + _SCALE, first + _SCALE],
    )
    if scale_variance < (_KNOWN_SCALE * factor) ** 2:
        unscaled = scale(take(nav.x, VELOCITY), odometry.interval / factor)
    put_column(G, first + _SCALE, unscaled)
    return norm(move)


@kernel
def carry(odometry: Odometry, config: Config, a: Aiding, c: Settings, row: Array) -> Array:
    nav, first = a.nav, odometry.first
    F = identity_rows(nav.size, nav.size, 0)
    if first == 0:
        return F
    dt = odometry.interval = nav.time - odometry.last_time
    odometry.anchored_now = odometry.epoch != nav.epoch or dt > max(
        _LONGEST_GAP, 5 * odometry.period
    )
    G, (drift, turn_drift) = F[first : first + _SCALE], _variances(odometry, config)
    G.fill(0.0)
    if odometry.anchored_now:
        _set_anchor(odometry, config, nav, G)
        odometry.epoch, odometry.rejections = nav.epoch, 0
        added, turn_added = thrice(drift * JITTER**2), thrice(turn_drift * TURN_JITTER**2)
    else:
        # No further than the estimate could have gone, or a jump would excuse itself.
        reach = (norm(take(nav.x, VELOCITY)) + _IDLE_SPEED) * dt
        travel = min(_move_anchor(odometry, nav, row, G), 2 * reach) + _IDLE_SPEED * dt
        added, turn_added = thrice(drift * travel), thrice(turn_drift * travel)
    if is_planar(row):
        turn_added = add_scaled(turn_added, (1.0, 1.0, 0.0), _UNMEASURED_TILT**2 * dt)
        if nav.time - nav.observed.height_at < FRESH:
            added = add_scaled(added, UP, _UNMEASURED_CLIMB**2 * dt)
    put(nav.x, _block(first, _TURN), ZERO)
    P = covariance(nav)
    steps.transform_rows(P, first, G)
    add_block(P, _block(first, _POSITION), _block(first, _POSITION), diagonal(added), 1.0)
    add_block(P, _block(first, _TURN), _block(first, _TURN), diagonal(turn_added), 1.0)
    return F


@kernel
def _add_states(odometry: Odometry, config: Config, nav: Navigation) -> None:
    odometry.first = nav.size
    for core in (POSITION, ATTITUDE):
        for i in range(core.start, core.stop):
            add_twin(nav, i)
    add_state(nav, _SCALE_STDDEV if config.metric else _UNKNOWN_SCALE_STDDEV, _SCALE_WALK)


@kernel
def _recover(odometry: Odometry, config: Config, a: Aiding, error: Vec3) -> None:
    """Act on a rejection. An error that grows steadily is the estimate's; a step is a jump."""
    nav, dt = a.nav, max(odometry.interval, 1e-3)
    drift = scale(sub(error, odometry.last_innovation), 1 / dt)
    steady = norm(sub(drift, odometry.last_drift)) < 0.5 * norm(drift)
    odometry.last_drift, odometry.rejections = drift, odometry.rejections + 1
    if odometry.rejections < _STRIKES:
        return
    odometry.epoch = 0
    if steady and norm(drift) * dt * 2 * _STRIKES > norm(error):
        report(nav.health, config.sensor.index, Event.OVERRULED, norm(drift))
        before = relative.snapshot(nav)
        put(nav.x, POSITION, add(take(nav.x, POSITION), error))
        put(nav.x, VELOCITY, add(take(nav.x, VELOCITY), drift))
        inflate(nav, POSITION, dot(error, error))
        inflate(nav, VELOCITY, dot(drift, drift))
        relative.pass_to_odom(nav, before, norm(error), 0.0)
    else:
        report(nav.health, config.sensor.index, Event.JUMPED, norm(error))
        if not config.metric:  # a new map has a new scale
            inflate(nav, slice(odometry.first + _SCALE, odometry.first + _SCALE + 1), 1.0)


@kernel
def _update(odometry: Odometry, config: Config, a: Aiding, c: Settings) -> None:
    nav, sensor, (drift, turn_drift) = a.nav, config.sensor, _variances(odometry, config)
    before, dt = relative.snapshot(nav), max(odometry.interval, 1e-3)
    base = multiply(odometry.orientation, conjugate(sensor.mounting))
    jitter = thrice(turn_drift * TURN_JITTER**2)
    outcome = turn = update(AlignedWithAnchor(base, odometry.first), nav, c, jitter)
    if c.adaptive and odometry.rejections == 0:
        adaptation.learn_size(odometry.rotation, turn, _LEAST_TURN_FACTOR)
    model = AtAnchor(sensor.arm, odometry.first)
    error = residual(model, nav.x)
    if accepted(turn):
        outcome = update(model, nav, c, thrice(drift * JITTER**2))
        if c.adaptive and odometry.rejections == 0:
            adaptation.learn_size(odometry.translation, outcome, _LEAST_FACTOR)
        span = dt * (1 + odometry.rejections)
        variance = outcome.variance[0] / span**2
        dispute.testify(
            a.velocity_witness, sensor.index, nav.time, scale(error, 1 / span), variance, ZERO
        )
        relative.pass_to_odom(nav, before, norm(error), norm(turn.value))
    record_outcome(nav, sensor.index, outcome, 1)
    if accepted(outcome):
        odometry.rejections, odometry.last_innovation = 0, ZERO
        nav.observed.body_motion_at, nav.observed.dead_reckoning = nav.time, False
        alignment.note_push(a.aligner, sub(take(nav.x, VELOCITY), before.velocity))
    else:
        _recover(odometry, config, a, error)
        odometry.last_innovation = error


@kernel
def fuse(odometry: Odometry, config: Config, a: Aiding, c: Settings, row: Array) -> None:
    nav = a.nav
    shared.take_over(a, c)
    if odometry.first == 0:
        _add_states(odometry, config, nav)
    elif odometry.anchored_now or odometry.epoch != nav.epoch:
        count(nav.health, config.sensor.index, Event.FUSED)
    else:
        _update(odometry, config, a, c)
    odometry.period += 0.2 * (odometry.interval - odometry.period)
    odometry.turn = scale(odometry.turn, 1 - smoothing(odometry.interval, 2.0))
    if norm(odometry.turn) > _TURNING:
        stillness.veto(a.still)
    odometry.last_time, odometry.last_position = nav.time, take(row, sample.VALUE)
    odometry.last_orientation = take_quaternion(row, sample.ORIENTATION)


# fmt: off
SOURCE = Source(
    topic="",
    types=("nav_msgs/msg/Odometry", "geometry_msgs/msg/PoseStamped", "geometry_msgs/msg/PoseWithCovarianceStamped"),
    fields=POSE_FIELDS,
    screen=screen,
    state=Odometry,
    fuse=fuse,
    carry=carry,
    config=Config,
    parameters=(
        noise("stddev", 0.01, "m/√m", "Drift of the position over a metre of travel: the first guess, from which the real one is learnt."),
        Parameter("metric", bool, True, "", "False for a single camera, whose scale is then estimated."),
    ),
    pace=Pace.STARTS,
)
# fmt: on
