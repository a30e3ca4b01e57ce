"""Visual or lidar odometry: how a sensor has moved, in a world frame that drifts and may jump.

The states are an anchor, which is where the odometry puts the sensor in map, and the odometry's
scale. Each sample moves the anchor by the reported change of pose and adds the drift of that step.
The measurement is then that the sensor is at the anchor, but for some jitter. After a jump the
anchor is set from the estimate again, so the odometry's own frame never matters.
"""

from __future__ import annotations

from kf_fusion.aiding.noise import adaptation
from kf_fusion.aiding.noise.adaptation import Adaptation
from kf_fusion.aiding.observation import Errors, Observation, observe, release_priors
from kf_fusion.aiding.rest import stillness
from kf_fusion.aiding.shared import Aiding
from kf_fusion.aiding.velocity import relative
from kf_fusion.estimators.update import Innovation, accepted
from kf_fusion.faults.evidence import set_origin, set_tolerance
from kf_fusion.faults.jump import Change, Jump, When
from kf_fusion.faults.measurement import believed, record_outcome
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
    norm,
    put_column,
    scale,
    smoothing,
    sub,
    take,
    thrice,
    within,
)
from kf_fusion.inertial import delayed_position, sample
from kf_fusion.inertial.health import Event, Health, count
from kf_fusion.inertial.navigation import Navigation, measured_in_body, measured_in_map, variance_of
from kf_fusion.inertial.observed import FRESH, Observable, is_accompanied, note_climb
from kf_fusion.inertial.operations import revise, transform
from kf_fusion.inertial.settings import Pace, Sensor, Settings
from kf_fusion.inertial.state import VELOCITY, YAW, attitude
from kf_fusion.jit.kernels import Array, Record, kernel, record
from kf_fusion.kalman.matrix import identity_rows
from kf_fusion.sources.odometry import anchor, odometry_scale
from kf_fusion.sources.odometry.anchor import AlignedWithAnchor, Anchor, AtAnchor
from kf_fusion.sources.odometry.odometry_scale import Scale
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
_POSITION = Observation(Observable.DISPLACEMENT, least_factor=0.01)
_ROTATION = Observation(Observable.ROTATION, least_factor=0.01)
_UNMEASURED_TILT = 0.1  # rad/√s, for planar odometry
_UNMEASURED_CLIMB = 0.5  # m/√s, the same
_LONGEST_GAP = 1.0  # s, or five periods; after more, a restart could pass for motion
_SLACK, _TURN_SLACK = 0.04, 3e-4  # m and rad by which an estimator refines its last poses
_SLACK_BESIDE = 0.005  # m; less, where wheels or a twist leave no doubt of the velocity
_STAMP_JITTER = 0.003  # s; a camera's frames are stamped as they come off the bus
_TOLERANCE = 0.1  # s of travel; a drift of a few percent of the speed is its scale, and no fault
_NEW_MAP = 0.25  # m; a larger jump is a restart, after which a single camera has a new scale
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
    turn: Vec3  # of late
    moved: Vec3  # in map, since `mark`
    mark: Vec3  # the IMU's own sum of displacements, carried to the sensor
    scale: Scale
    translation: Adaptation  # of the jitter
    rotation: Adaptation


@kernel
def screen(config: Config, settings: Settings, health: Health, row: Array) -> Event:
    """Reported variances are not used: most are zero, and the others describe the whole drift."""
    orientation = take_quaternion(row, sample.ORIENTATION)
    if not (within(take(row, sample.VALUE), GREATEST_DISTANCE) and is_rotation(orientation)):
        return Event.INVALID
    put_quaternion(row, sample.ORIENTATION, normalise(orientation))
    return Event.NOT_MEASURED if means_invalid(take(row, sample.VARIANCE)[0]) else OK


@kernel
def _move_anchor(
    odometry: Odometry, index: int, nav: Navigation, row: Array, G: Array
) -> tuple[float, float]:
    """Return the distance that it drifts over, and the σ that an unknown scale adds."""
    before = anchor.orientation(odometry.anchor, nav)
    map_from_world = multiply(before, conjugate(odometry.last_orientation))
    unscaled = rotate(map_from_world, sub(take(row, sample.VALUE), odometry.last_position))
    move = scale(unscaled, odometry_scale.factor(odometry.scale, nav))
    after = normalise(multiply(map_from_world, take_quaternion(row, sample.ORIENTATION)))
    anchor.move(odometry.anchor, nav, move, after, G)
    odometry.moved = add(odometry.moved, move)
    odometry.turn = add(odometry.turn, quaternion.between(before, after))
    vouched = is_accompanied(nav.observed, index, nav.time) and measured_in_body(nav)
    slope = odometry_scale.slope(odometry.scale, nav, unscaled, odometry.interval, vouched)
    put_column(G, odometry.scale.state, slope)
    # No further than the estimate could have gone, or a jump would excuse itself.
    reach = (norm(take(nav.x, VELOCITY)) + _IDLE_SPEED) * odometry.interval
    travel = min(norm(move), 2 * reach) + _IDLE_SPEED * odometry.interval
    if odometry_scale.is_known(odometry.scale, nav):
        return travel, 0.0
    return travel, reach * (odometry_scale.KNOWN + (1.0 if slope == ZERO else 0.0))


@kernel
def carry(
    odometry: Odometry, config: Config, aiding: Aiding, settings: Settings, row: Array
) -> Array:
    nav, first = aiding.nav, odometry.anchor.first
    F = identity_rows(nav.size, nav.size, 0)
    if first == 0:
        return F
    dt = odometry.interval = nav.time - odometry.last_time
    odometry.anchored_now = odometry.epoch != nav.epoch or dt > max(
        _LONGEST_GAP, 5 * odometry.period
    )
    G = F[first : first + anchor.SIZE]
    drift = config.sensor.stddev**2
    jitter = drift * JITTER**2 * adaptation.factor(odometry.translation)
    turn_jitter = drift * TURN_JITTER**2 * adaptation.factor(odometry.rotation)
    G.fill(0.0)
    if odometry.anchored_now:
        if not (nav.has_rate or nav.observed.heading_known):  # the yaw is a convention until then
            revise(nav, YAW, float(nav.x[YAW]), min(variance_of(nav, YAW), turn_jitter))
        anchor.place(odometry.anchor, nav, config.sensor, G)
        odometry.epoch = nav.epoch
        added, turn_added = thrice(jitter), thrice(turn_jitter)
    else:
        travel, doubt = _move_anchor(odometry, config.sensor.index, nav, row, G)
        added = thrice(drift * adaptation.lasting_factor(odometry.translation) * travel + doubt**2)
        turn_added = thrice(
            drift * TURN_DRIFT**2 * adaptation.lasting_factor(odometry.rotation) * travel
        )
    if is_planar(row):
        turn_added = add_scaled(turn_added, (1.0, 1.0, 0.0), _UNMEASURED_TILT**2 * dt)
        if nav.time - nav.observed.height_at < FRESH:
            added = add_scaled(added, UP, _UNMEASURED_CLIMB**2 * dt)
    transform(nav, first, G)
    delayed_position.carry(
        nav, F, odometry.anchored_now, odometry_scale.is_known(odometry.scale, nav)
    )
    anchor.add_drift(odometry.anchor, nav, added, turn_added)
    return F


@kernel
def _add_states(odometry: Odometry, config: Config, aiding: Aiding) -> None:
    nav = aiding.nav
    anchor.add_to(odometry.anchor, nav, config.metric)
    odometry_scale.add_to(odometry.scale, nav, config.metric)
    set_origin(aiding.faults, nav.current_input, odometry.anchor.first, anchor.SIZE)


@kernel
def _fuse_rotation(
    odometry: Odometry, config: Config, aiding: Aiding, settings: Settings
) -> Innovation:
    base = multiply(odometry.anchor.orientation, conjugate(config.sensor.mounting))
    errors = Errors(
        thrice((config.sensor.stddev * TURN_JITTER) ** 2),
        thrice((_STAMP_JITTER * norm(aiding.nav.rate)) ** 2),
        _TURN_SLACK**2,
    )
    return observe(
        aiding,
        settings,
        odometry.rotation,
        _ROTATION,
        AlignedWithAnchor(
            base, rotate(attitude(aiding.nav.x), aiding.nav.rate), odometry.anchor.first
        ),
        errors,
        0,
    )


@kernel
def _fuse_position(
    odometry: Odometry, config: Config, aiding: Aiding, settings: Settings
) -> Innovation:
    nav, jitter = aiding.nav, thrice((config.sensor.stddev * JITTER) ** 2)
    beside = is_accompanied(nav.observed, nav.current_input, nav.time) and not measured_in_map(nav)
    slack = (_SLACK_BESIDE if beside else _SLACK) ** 2
    scaled = odometry_scale.is_known(odometry.scale, nav)
    set_tolerance(aiding.faults, nav.current_input, _TOLERANCE * norm(take(nav.x, VELOCITY)))
    timing = thrice((_STAMP_JITTER * norm(take(nav.x, VELOCITY))) ** 2)
    errors = Errors(jitter, timing, slack) if scaled else Errors(ZERO, add(jitter, timing), slack)
    return observe(
        aiding,
        settings,
        odometry.translation,
        _POSITION,
        AtAnchor(config.sensor.arm, odometry.anchor.first),
        errors,
        0,
    )


@kernel
def _update(odometry: Odometry, config: Config, aiding: Aiding, settings: Settings) -> None:
    nav, before = aiding.nav, relative.snapshot(aiding.nav)
    turn, shift = (
        _fuse_rotation(odometry, config, aiding, settings),
        _fuse_position(odometry, config, aiding, settings),
    )
    relative.pass_to_odom(
        nav, before, 0.0 if relative.is_map_aided(nav) else norm(shift.value), norm(turn.value)
    )
    if accepted(shift):
        here = add(nav.travel, rotate(attitude(nav.x), config.sensor.arm))
        if (
            believed(nav, aiding.faults, shift)
            and not aiding.faults.jumped
            and odometry.mark != ZERO
        ):
            relative.steer_odom(aiding, sub(odometry.moved, sub(here, odometry.mark)))
        odometry.moved, odometry.mark = ZERO, here
    record_outcome(nav, aiding.faults, shift if accepted(turn) else turn, 1)
    if nav.health.jump_at[nav.current_input] == nav.time and norm(shift.value) > _NEW_MAP:
        odometry_scale.doubt(odometry.scale, nav)
    # No hypothesis will say that it has restarted.
    if settings.innovations.calibrating and not accepted(shift):
        odometry.epoch = 0


@kernel
def fuse(
    odometry: Odometry, config: Config, aiding: Aiding, settings: Settings, row: Array
) -> None:
    nav = aiding.nav
    release_priors(aiding, settings, Observable.DISPLACEMENT)
    if odometry.anchor.first == 0:
        _add_states(odometry, config, aiding)
    elif odometry.anchored_now or odometry.epoch != nav.epoch:
        count(nav.health, config.sensor.index, Event.FUSED)
        odometry.mark = ZERO
    else:
        _update(odometry, config, aiding, settings)
    delayed_position.add_to(nav)
    if not is_planar(row):
        note_climb(nav.observed, nav.time)
    odometry.period += 0.2 * (odometry.interval - odometry.period)
    odometry.turn = scale(odometry.turn, 1 - smoothing(odometry.interval, 2.0))
    if norm(odometry.turn) > _TURNING:
        stillness.veto(aiding.still)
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
    jumps=(
        Jump("the odometry restarted or closed a loop", Change.ORIGIN, 1e-2, 0.05, 1e7, Event.JUMPED),
        Jump("the odometry ran away or stuck", Change.DRIFT, 3e-2, 0.1, 100.0, lasts=5.0, walk=0.1, when=When.ACCOMPANIED, drags=True),
        Jump("the odometry ran away", Change.DRIFT, 1e-3, 1.0, 100.0, lasts=5.0, walk=0.1, when=When.ALONE),
        Jump("the odometry refined its last poses", Change.POSITION, 0.3, 0.005, 0.05, when=When.ALONE),
    ),
)
# fmt: on
