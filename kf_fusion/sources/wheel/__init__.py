"""Wheel odometry: the axle's velocity, and its yaw rate. Their steady errors are states."""

from __future__ import annotations

from kf_fusion.aiding.observation import Errors, release_priors
from kf_fusion.aiding.priors import nonholonomic
from kf_fusion.aiding.priors.nonholonomic import VEHICLE_WALK, AxleVelocity
from kf_fusion.aiding.rest import standstill, stillness
from kf_fusion.aiding.shared import Aiding
from kf_fusion.aiding.velocity import body_velocity
from kf_fusion.aiding.velocity.body_velocity import BodyVelocity, Measurement
from kf_fusion.estimators.update import Innovation, accepted, linearise
from kf_fusion.faults.evidence import is_doubted
from kf_fusion.faults.jump import Change, Jump, When
from kf_fusion.faults.measurement import believed
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import multiply, unrotate
from kf_fusion.geometry.vector import (
    FORWARD,
    ZERO,
    Vec3,
    add_scaled,
    horizontal,
    norm,
    scale,
    squares,
    sub,
    take,
)
from kf_fusion.inertial import sample, scale_errors
from kf_fusion.inertial.error_states import ErrorState, Kind
from kf_fusion.inertial.health import Event, count, count_many
from kf_fusion.inertial.navigation import Navigation
from kf_fusion.inertial.observed import FRESH, Observable, note_climb
from kf_fusion.inertial.operations import add_states
from kf_fusion.inertial.settings import Pace, Settings
from kf_fusion.inertial.state import VELOCITY, attitude
from kf_fusion.jit.kernels import Array, Record, kernel, record
from kf_fusion.sources.source import Moment, Parameter, Source, noise
from kf_fusion.sources.wheel import dead_reckoning, wheel_turns, wheel_twist
from kf_fusion.sources.wheel.dead_reckoning import Reckoning
from kf_fusion.sources.wheel.readings import (
    FROM_POSE,
    HAS_TURNED,
    POSE_SPEED,
    POSE_TURN,
    REPORTED,
    UPWARD,
    Config,
    screen,
)
from kf_fusion.sources.wheel.wheel_turns import Turns
from kf_fusion.sources.wheel.wheel_twist import Verdict

# Where each state is, from the first.
_SCALE = 0  # the speed's relative error
_LAG = 1  # s by which the speed trails its stamp

SCALE_STDDEV = 0.03  # tyre wear and pressure
SPEED_SCALE = ErrorState(
    "the scale error of the wheels' speed", SCALE_STDDEV, VEHICLE_WALK, kind=Kind.CALIBRATION
)
LAG = ErrorState("the lag of the wheels' speed, about a driver's cycle", 0.015)
_SPIN = 0.01  # of the speed
_SPIN_TIME = 0.02  # s; timing and wheel slip, per m/s² of acceleration
_STOPPED = 1e-3  # m/s and rad/s; a simulator's physics never gives an exact zero
_STOPPED_STDDEV = 0.01  # m/s; how much the body still moves then
_LIFT_STDDEV = 3.0  # m/s; a robot that stands may be in a lift
_ROLLING = 0.01  # m/s and rad/s that rule out rest
_ABRUPT = 0.03  # m/s; a change that is fused at once, and not with the next batch


@record
class Wheel(Record):
    body: BodyVelocity
    reckoning: Reckoning
    turns: Turns
    first: int  # of its states
    # The batch: integrals over the samples' intervals.
    total: Vec3  # of forward speed, leftward speed and yaw rate
    total_climb: float
    climbs: bool  # it reports an upward speed
    verdict: Verdict
    stamp_integral: float
    duration: float
    samples: int
    variance: Vec3  # the third is only a flag: 1 if there is a yaw rate
    stopped: bool
    has_turned: bool
    fused_twist: Vec3
    imu_delta_v: Vec3  # the estimate's, when the batch began
    began_at: float


@kernel
def collect(wheel: Wheel, config: Config, aiding: Aiding, row: Array, now: Moment) -> None:
    nav, time = aiding.nav, now.time + now.lead
    twist, index = take(row, sample.VALUE), config.sensor.index
    reported, period = take(row, REPORTED), wheel.body.period
    changes = wheel_twist.speed_changes(wheel.verdict, nav, row[POSE_SPEED], reported[0], period)
    if row[FROM_POSE]:
        of_pose = float(row[POSE_SPEED]), 0.0, float(row[POSE_TURN])
        denied = wheel_twist.denies_pose(
            wheel.verdict, nav, index, of_pose, reported, changes, now.rate[2], period
        )
        count(nav.health, index, Event.BAD_POSE if denied else Event.BAD_TWIST)
        twist = reported if denied else twist
    stopped = norm(twist) < _STOPPED
    if wheel.samples == 0:
        wheel.imu_delta_v, wheel.began_at, wheel.stopped = nav.imu_delta_v, nav.time, True
    dt = max(body_velocity.interval(wheel.body, time), 1e-6)
    wheel.total, wheel.variance = add_scaled(wheel.total, twist, dt), take(row, sample.VARIANCE)
    middle = multiply(now.attitude, quaternion.exp(scale(now.rate, now.lead - dt / 2)))
    dead_reckoning.add_sample(wheel.reckoning, twist, dt, middle, now.rate)
    wheel.stamp_integral += time * dt
    wheel.total_climb += row[UPWARD] * dt
    wheel.climbs = wheel.climbs or abs(row[UPWARD]) > _ROLLING
    wheel.duration += dt
    wheel.samples, wheel.has_turned = wheel.samples + 1, row[HAS_TURNED] > 0
    wheel.stopped = wheel.stopped and stopped
    stands, aiding.standstill.index = (
        stopped and not is_doubted(aiding.faults, config.sensor.index),
        config.sensor.index,
    )
    standstill.note_wheels(
        aiding.standstill, time, stands, body_velocity.longest_interval(wheel.body)
    )
    aiding.chassis.measured = True
    aiding.chassis.holonomic = aiding.chassis.holonomic or abs(twist[1]) > max(
        0.3 * abs(twist[0]), 5 * _ROLLING
    )
    aiding.urgent = (
        aiding.urgent
        or nav.observed.unaided
        or norm(horizontal(sub(twist, wheel.fused_twist))) > _ABRUPT
    )
    if wheel.variance[2] > 0 or stopped:
        wheel_turns.offer(wheel.turns, nav, twist, time)
    if norm(twist) > _ROLLING:
        stillness.veto(aiding.still)


@kernel
def _add_states(wheel: Wheel, index: int, aiding: Aiding) -> None:
    nav = aiding.nav
    wheel.first = add_states(nav, SPEED_SCALE)
    scale_errors.adopt(aiding.scales, scale_errors.OF_INPUTS + index, nav, wheel.first + _SCALE)
    add_states(nav, LAG)
    wheel_turns.add_to(wheel.turns, nav, wheel.first + _SCALE)


@kernel
def _errors(wheel: Wheel, aiding: Aiding, settings: Settings, acceleration: float) -> Errors:
    nav, slack = aiding.nav, body_velocity.SLACK**2
    if wheel.stopped and aiding.standstill.standing:
        lifted = nav.time - nav.observed.height_at < FRESH
        upward = _LIFT_STDDEV if lifted else _STOPPED_STDDEV
        return Errors(ZERO, squares((_STOPPED_STDDEV, _STOPPED_STDDEV, upward)), slack)
    spin = (_SPIN * norm(take(nav.x, VELOCITY))) ** 2 + (_SPIN_TIME * acceleration) ** 2
    added = add_scaled(nonholonomic.variance(nav, settings), FORWARD, spin)
    return Errors((wheel.variance[0], 0.0, 0.0), added, slack)


@kernel
def _lag(wheel: Wheel, nav: Navigation) -> float:
    """Return by how long the sum of the samples trails; each is a mean since the last."""
    return float(nav.x[wheel.first + _LAG]) - wheel.body.period / 2


@kernel
def _axle(wheel: Wheel, config: Config, aiding: Aiding) -> tuple[Vec3, float]:
    """Return the axle's place, and how long ago the last sample was true."""
    x = aiding.nav.x
    arm = add_scaled(config.sensor.arm, FORWARD, x[aiding.chassis.first + nonholonomic.AXLE])
    age = aiding.nav.time - wheel.body.last_time + _lag(wheel, aiding.nav)
    return arm, 0.0 if aiding.standstill.standing else age


@kernel
def _calibration(wheel: Wheel, aiding: Aiding) -> dead_reckoning.Calibration:
    """Return the errors that `dead_reckoning` allows for. Wheels that lead the body are spinning."""
    pitch, yaw, _ = take(aiding.nav.x, slice(aiding.chassis.first, aiding.chassis.first + 3))
    strafe = float(aiding.nav.x[aiding.chassis.strafe]) if aiding.chassis.strafe else 0.0
    return dead_reckoning.Calibration(
        float(aiding.nav.x[wheel.first + _SCALE]),
        pitch,
        yaw,
        max(_lag(wheel, aiding.nav), 0.0),
        strafe,
    )


@kernel
def _model(wheel: Wheel, config: Config, aiding: Aiding) -> AxleVelocity:
    """Return the batch's mean velocity, brought up to the present by what the IMU has felt."""
    nav, (forward, left, _) = aiding.nav, wheel.fused_twist
    gaining = scale(
        sub(nav.imu_delta_v, wheel.imu_delta_v), 1 / max(nav.time - wheel.began_at, 1e-3)
    )
    age = nav.time - wheel.stamp_integral / wheel.duration
    value = add_scaled((forward, left, wheel.total_climb / wheel.duration), gaining, age)
    acceleration = unrotate(attitude(nav.x), nav.recent_acceleration)[0]
    states = (aiding.chassis.first, wheel.first + _SCALE, wheel.first + _LAG)
    return AxleVelocity(
        value, config.sensor.arm, nav.rate_reading, acceleration, states, aiding.chassis.strafe
    )


@kernel
def _fuse_velocity(
    wheel: Wheel, config: Config, aiding: Aiding, settings: Settings, continues: bool
) -> Innovation:
    nav, model, (arm, age) = aiding.nav, _model(wheel, config, aiding), _axle(wheel, config, aiding)
    shift = dead_reckoning.shortfall(wheel.reckoning, nav, _calibration(wheel, aiding), arm, age)
    measurement = Measurement(
        linearise(model, nav),
        _errors(wheel, aiding, settings, model.acceleration),
        1.0,
        wheel.samples,
        model.value,
        wheel.duration,
        shift if continues else ZERO,
        age,
    )
    innovation = body_velocity.fuse(wheel.body, aiding, settings, measurement)
    dead_reckoning.restart(wheel.reckoning, nav, arm, age)
    return innovation


@kernel
def _fuse_batch(wheel: Wheel, config: Config, aiding: Aiding, settings: Settings) -> None:
    nav = aiding.nav
    continues = wheel.first > 0 and not (nav.observed.unaided or wheel.body.resumed)
    release_priors(aiding, settings, Observable.BODY_VELOCITY)
    nonholonomic.states(aiding.chassis, nav)
    if wheel.first == 0:
        _add_states(wheel, config.sensor.index, aiding)
    wheel_turns.notice_gyroscope(wheel.turns, nav)
    if wheel.climbs:
        note_climb(nav.observed, nav.time)
    innovation = _fuse_velocity(wheel, config, aiding, settings, continues)
    aiding.chassis.wheels_at = nav.time if accepted(innovation) else aiding.chassis.wheels_at
    turns = wheel.variance[2] > 0 and wheel.has_turned and not wheel.stopped
    if turns and nav.has_rate and believed(nav, aiding.faults, innovation):
        wheel_turns.compare(wheel.turns, nav, settings, wheel.fused_twist, wheel.duration)
    else:
        wheel_turns.open_window(wheel.turns, nav)


@kernel
def fuse(wheel: Wheel, config: Config, aiding: Aiding, settings: Settings, row: Array) -> None:
    wheel.fused_twist = scale(wheel.total, 1 / wheel.duration)
    if nonholonomic.upright(aiding.nav):
        _fuse_batch(wheel, config, aiding, settings)
    else:
        count_many(aiding.nav.health, config.sensor.index, Event.NOT_UPRIGHT, wheel.samples)
        wheel.body.resumed = True
    wheel.total, wheel.samples = ZERO, 0
    wheel.stamp_integral = wheel.total_climb = wheel.duration = 0.0


# fmt: off
SOURCE = Source(
    topic="wheel/odom",
    types=("nav_msgs/msg/Odometry", "geometry_msgs/msg/TwistWithCovarianceStamped", "geometry_msgs/msg/TwistStamped"),
    fields=(
        "vector.x", "vector.y", "angular_velocity.z", "vector_variance.x", "vector_variance.y", "angular_velocity_variance.z",
        "orientation", "position", "position_variance.x", "vector.z",
    ),
    screen=screen,
    state=Wheel,
    fuse=fuse,
    collect=collect,
    config=Config,
    parameters=(
        noise("stddev", 0.05, "m/s", "Error of a wheel speed that reports none.", 100.0),
        Parameter("scale", float, 1.0, "", "Factor from the reported speed to the true one. The filter still learns what is left.", -1e6, 1e6),
    ),
    pace=Pace.STARTS,
    jumps=(
        Jump("the wheels slipped, or the robot was moved", Change.OFFSET, 0.1, 0.1, 1e3, Event.SLIP, lasts=5.0, walk=0.3, when=When.ACCOMPANIED, drags=True),
        Jump("the wheels lost their grip", Change.DRIFT, 3e-2, 0.5, 10.0, lasts=2.0, walk=1.0, when=When.ACCOMPANIED),
        Jump("the accelerometer missed a start or a stop", Change.VELOCITY, 0.3, 0.05, 2.0, Event.OVERRULED, when=When.ALONE),
    ),
)
# fmt: on
