"""Visual or lidar odometry: how a sensor has moved, in a world frame that drifts and may jump.

The states are an anchor, which is where the odometry puts the sensor in map, and the odometry's
scale. Each sample moves the anchor by the reported change of pose and adds the drift of that step.
The measurement is then that the sensor is at the anchor, but for some jitter. After a jump the
anchor is set from the estimate again, so the odometry's own frame never matters.
"""

from __future__ import annotations

import math

from kf_fusion.aiding import (
    alignment,
    anchor,
    carriage,
    dispute,
    drift_noise,
    odometry_scale,
    relative,
    shared,
    stillness,
)
from kf_fusion.aiding.anchor import AlignedWithAnchor, Anchor, AtAnchor
from kf_fusion.aiding.drift_noise import DriftNoise
from kf_fusion.aiding.odometry_scale import Scale
from kf_fusion.aiding.shared import Aiding
from kf_fusion.estimators.model import residual
from kf_fusion.estimators.update import Innovation, accepted, record_outcome, update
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
    UP,
    ZERO,
    Vec3,
    add,
    add_scaled,
    dot,
    norm,
    put,
    put_column,
    scale,
    smoothing,
    sub,
    take,
    thrice,
    within,
)
from kf_fusion.inertial import sample, trail
from kf_fusion.inertial.health import Event, Health, count, report
from kf_fusion.inertial.navigation import Navigation, covariance, inflate, revise
from kf_fusion.inertial.observed import FRESH
from kf_fusion.inertial.settings import Pace, Sensor, Settings
from kf_fusion.inertial.state import POSITION, VELOCITY, YAW
from kf_fusion.jit.kernels import Array, Record, kernel, record
from kf_fusion.kalman import steps
from kf_fusion.kalman.matrix import identity_rows
from kf_fusion.sources.screening import (
    GREATEST_DISTANCE,
    OK,
    POSE_FIELDS,
    is_planar,
    is_rotation,
    means_invalid,
)
from kf_fusion.sources.source import Parameter, Source, noise

# First guesses of the noise, over `stddev`. Drift comes with distance, and a little with time.
_IDLE_SPEED = 0.1  # m/s; standing still drifts as much as travel at this speed
JITTER = 0.5  # √m; a pose's own error equals the drift over the square of this distance
TURN_DRIFT = 0.06  # rad/m; the drift of the rotation over that of the position
TURN_JITTER = 0.1  # rad/√m; a milliradian, or about a pixel
# An estimator refines its last poses in small steps, which are no restart and no loop closure.
_REFINEMENT = 20.0  # standard deviations of the drift over a metre; three of that over 50 m...
_LARGEST_REFINEMENT = 0.25  # ...but at most this many metres...
_LARGEST_TURN = 0.05  # ...or radians
_FOLLOW = 0.3  # of such a step's square, by which the estimate is then taken to be off
_WIDE_GATE = 1e9  # lets all pass, and still limits its pull
_VOUCH_TIME = 0.16  # s; the longest that batched wheels take to speak again
_UNMEASURED_TILT = 0.1  # rad/√s, for planar odometry
_UNMEASURED_CLIMB = 0.5  # m/√s, the same
_LONGEST_GAP = 1.0  # s, or five periods; after more, a restart could pass for motion
_STRIKES = 3  # rejections in a row that show whether the odometry has jumped or the estimate drifts
_TURNING = 0.02  # rad in about two seconds, which rest cannot explain


@record
class Config(Record):
    sensor: Sensor
    metric: bool


@record
class Odometry(Record):
    anchor: Anchor
    last_position: Vec3  # as reported
    last_orientation: Quat
    last_time: float
    interval: float
    period: float
    epoch: int  # of the estimate, when the anchor was set; zero if it has to be set again
    anchored_now: bool
    rejections: int
    accepted_at: float
    step: Vec3  # in map: the anchor's last
    last_innovation: Vec3
    last_drift: Vec3
    turn: Vec3  # of late
    scale: Scale
    translation: DriftNoise
    rotation: DriftNoise


@kernel
def screen(config: Config, c: Settings, health: Health, row: Array) -> Event:
    """Reported variances are not used: most are zero, and the others describe the whole drift."""
    orientation = take_quaternion(row, sample.ORIENTATION)
    if not (within(take(row, sample.VALUE), GREATEST_DISTANCE) and is_rotation(orientation)):
        return Event.INVALID
    put_quaternion(row, sample.ORIENTATION, normalise(orientation))
    return Event.NOT_MEASURED if means_invalid(take(row, sample.VARIANCE)[0]) else OK


@kernel
def _noise(odometry: Odometry, config: Config) -> tuple[float, float]:
    """Return the variances of the position's jitter, and of its drift over one metre."""
    jitter, drift = drift_noise.factors(odometry.translation)
    return (config.sensor.stddev * JITTER) ** 2 * jitter, config.sensor.stddev**2 * drift


@kernel
def _turn_noise(odometry: Odometry, config: Config) -> tuple[float, float]:
    """Return the same for the rotation."""
    jitter, drift = drift_noise.factors(odometry.rotation)
    nominal = config.sensor.stddev**2
    return nominal * TURN_JITTER**2 * jitter, nominal * TURN_DRIFT**2 * drift


@kernel
def _others_agree(odometry: Odometry, nav: Navigation) -> bool:
    """Tell whether another source has confirmed the estimate since this one last did."""
    return nav.observed.body_motion_at > max(odometry.accepted_at, nav.time - _VOUCH_TIME)


@kernel
def _move_anchor(odometry: Odometry, nav: Navigation, row: Array, G: Array) -> tuple[float, float]:
    """Return the distance that it drifts over, and the σ that an unknown scale adds."""
    before = anchor.orientation(odometry.anchor, nav)
    map_from_world = multiply(before, conjugate(odometry.last_orientation))
    unscaled = rotate(map_from_world, sub(take(row, sample.VALUE), odometry.last_position))
    move = odometry.step = scale(unscaled, odometry_scale.factor(odometry.scale, nav))
    after = normalise(multiply(map_from_world, take_quaternion(row, sample.ORIENTATION)))
    anchor.move(odometry.anchor, nav, move, after, G)
    odometry.turn = add(odometry.turn, quaternion.between(before, after))
    vouched = _others_agree(odometry, nav)
    slope = odometry_scale.slope(odometry.scale, nav, unscaled, odometry.interval, vouched)
    put_column(G, odometry.scale.state, slope)
    # No further than the estimate could have gone, or a jump would excuse itself.
    reach = (norm(take(nav.x, VELOCITY)) + _IDLE_SPEED) * odometry.interval
    travel = min(norm(move), 2 * reach) + _IDLE_SPEED * odometry.interval
    if odometry_scale.is_known(odometry.scale, nav):
        return travel, 0.0
    return travel, reach * (odometry_scale.KNOWN + (1.0 if slope == ZERO else 0.0))


@kernel
def carry(odometry: Odometry, config: Config, a: Aiding, c: Settings, row: Array) -> Array:
    nav, first = a.nav, odometry.anchor.first
    F = identity_rows(nav.size, nav.size, 0)
    if first == 0:
        return F
    dt = odometry.interval = nav.time - odometry.last_time
    odometry.anchored_now = odometry.epoch != nav.epoch or dt > max(
        _LONGEST_GAP, 5 * odometry.period
    )
    G = F[first : first + anchor.SIZE]
    jitter, drift = _noise(odometry, config)
    turn_jitter, turn_drift = _turn_noise(odometry, config)
    G.fill(0.0)
    if odometry.anchored_now:
        if not (nav.has_rate or nav.observed.heading_known):  # the yaw is a convention until then
            revise(nav, YAW, float(nav.x[YAW]), min(covariance(nav)[YAW, YAW], turn_jitter))
        anchor.place(odometry.anchor, nav, config.sensor, G)
        odometry.epoch, odometry.rejections = nav.epoch, 0
        added, turn_added = thrice(jitter), thrice(turn_jitter)
    else:
        travel, doubt = _move_anchor(odometry, nav, row, G)
        added, turn_added = thrice(drift * travel + doubt**2), thrice(turn_drift * travel)
    if is_planar(row):
        turn_added = add_scaled(turn_added, (1.0, 1.0, 0.0), _UNMEASURED_TILT**2 * dt)
        if nav.time - nav.observed.height_at < FRESH:
            added = add_scaled(added, UP, _UNMEASURED_CLIMB**2 * dt)
    steps.transform_rows(covariance(nav), first, G)
    trail.carry(nav, F, odometry.anchored_now, odometry_scale.is_known(odometry.scale, nav))
    anchor.add_noise(odometry.anchor, nav, added, turn_added)
    return F


@kernel
def _add_states(odometry: Odometry, config: Config, nav: Navigation) -> None:
    anchor.add_to(odometry.anchor, nav)
    odometry_scale.add_to(odometry.scale, nav, config.metric)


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
    odometry_scale.doubt(odometry.scale, nav)
    grown = norm(drift) * dt * 2 * _STRIKES > norm(error)
    if steady and grown and not _others_agree(odometry, nav):
        report(nav.health, config.sensor.index, Event.OVERRULED, norm(drift))
        before = relative.snapshot(nav)
        put(nav.x, POSITION, add(take(nav.x, POSITION), error))
        put(nav.x, VELOCITY, add(take(nav.x, VELOCITY), drift))
        inflate(nav, POSITION, dot(error, error))
        inflate(nav, VELOCITY, dot(drift, drift))
        relative.pass_to_odom(nav, before, norm(error), 0.0)
    else:
        report(nav.health, config.sensor.index, Event.JUMPED, norm(error))


@kernel
def _fuse_rotation(odometry: Odometry, config: Config, nav: Navigation, c: Settings) -> Innovation:
    base = multiply(odometry.anchor.orientation, conjugate(config.sensor.mounting))
    model, jitter = AlignedWithAnchor(base, odometry.anchor.first), _turn_noise(odometry, config)[0]
    innovation = update(model, nav, c, thrice(jitter))
    small = norm(innovation.value) < _LARGEST_TURN
    if not accepted(innovation) and small and not _others_agree(odometry, nav):
        innovation = update(model, nav, c, thrice(jitter), _WIDE_GATE)
    if c.adaptive:
        drift_noise.learn(odometry.rotation, nav, innovation)
    return innovation


@kernel
def _fuse_position(odometry: Odometry, config: Config, nav: Navigation, c: Settings) -> Innovation:
    model, (jitter, drift) = (
        AtAnchor(config.sensor.arm, odometry.anchor.first),
        _noise(odometry, config),
    )
    innovation = update(model, nav, c, thrice(jitter))
    if c.adaptive and odometry_scale.is_known(odometry.scale, nav):
        drift_noise.learn(odometry.translation, nav, innovation)
    size = norm(innovation.value)
    small = size < min(_REFINEMENT * math.sqrt(drift), _LARGEST_REFINEMENT)
    if accepted(innovation) or not small or _others_agree(odometry, nav):
        return innovation
    inflate(nav, POSITION, _FOLLOW * size**2)
    return update(model, nav, c, thrice(jitter), _WIDE_GATE)


@kernel
def _update(odometry: Odometry, config: Config, a: Aiding, c: Settings) -> None:
    nav, sensor = a.nav, config.sensor
    before, dt = relative.snapshot(nav), max(odometry.interval, 1e-3)
    outcome = turn = _fuse_rotation(odometry, config, nav, c)
    error = residual(AtAnchor(sensor.arm, odometry.anchor.first), nav.x)
    if accepted(turn):
        outcome, span = _fuse_position(odometry, config, nav, c), dt * (1 + odometry.rejections)
        variance = outcome.variance[0] / span**2
        dispute.testify(
            a.velocity_witness, sensor.index, nav.time, scale(error, 1 / span), variance, ZERO
        )
        relative.pass_to_odom(nav, before, norm(error), norm(turn.value))
    record_outcome(nav, sensor.index, outcome, 1)
    if not accepted(outcome):
        _recover(odometry, config, a, error)
        odometry.last_innovation = error
        return
    odometry.rejections, odometry.last_innovation, odometry.accepted_at = 0, ZERO, nav.time
    nav.observed.body_motion_at, nav.observed.dead_reckoning = nav.time, False
    (jitter, drift), push = _noise(odometry, config), sub(take(nav.x, VELOCITY), before.velocity)
    carriage.note_step(
        a.standstill.carriage, nav.time, dt, odometry.step, jitter, drift * _IDLE_SPEED
    )
    alignment.note_push(a.aligner, push)


@kernel
def fuse(odometry: Odometry, config: Config, a: Aiding, c: Settings, row: Array) -> None:
    nav = a.nav
    shared.take_over(a, c)
    if odometry.anchor.first == 0:
        _add_states(odometry, config, nav)
    elif odometry.anchored_now or odometry.epoch != nav.epoch:
        count(nav.health, config.sensor.index, Event.FUSED)
    else:
        _update(odometry, config, a, c)
        odometry_scale.review(odometry.scale, nav, odometry.interval)
    trail.add_states(nav)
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
