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
from kf_fusion.geometry.quaternion import multiply, normalise, rotate, take_quaternion, unrotate
from kf_fusion.geometry.vector import (
    FORWARD,
    ZERO,
    Vec3,
    add_scaled,
    horizontal,
    norm,
    put,
    scale,
    smoothing,
    squares,
    sub,
    take,
    thrice,
    within,
)
from kf_fusion.inertial import sample, scale_errors
from kf_fusion.inertial.error_states import ErrorState, Kind
from kf_fusion.inertial.health import Event, Health, count, count_many
from kf_fusion.inertial.navigation import Navigation
from kf_fusion.inertial.observed import FRESH, Observable, note_climb
from kf_fusion.inertial.operations import add_states
from kf_fusion.inertial.settings import Pace, Sensor, Settings
from kf_fusion.inertial.state import VELOCITY, attitude
from kf_fusion.jit.kernels import Array, Record, kernel, record
from kf_fusion.sources.screening import (
    GREATEST_DISTANCE,
    GREATEST_RATE,
    GREATEST_SPEED,
    LEAST_SPEED_STDDEV,
    NOT_MEASURED,
    OK,
    is_rotation,
    usable_variances,
)
from kf_fusion.sources.source import Moment, Parameter, Source, noise
from kf_fusion.sources.wheel import dead_reckoning, wheel_turns, wheel_twist
from kf_fusion.sources.wheel.dead_reckoning import Reckoning
from kf_fusion.sources.wheel.wheel_turns import Turns
from kf_fusion.sources.wheel.wheel_twist import TwistCheck

_POSITION = slice(10, 13)  # of the driver's own pose
_POSITION_VARIANCE = 13
_CLIMB = 14
# Once screened.
_HAS_TURNED = 6  # whether the yaw rate has ever been other than zero
_REPORTED = slice(7, 10)  # the message's own twist, where `sample.VALUE` is from its pose
_UPWARD = 10  # the upward speed, which a legged robot's odometry has
_FROM_POSE = 11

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
_PREFERENCE = 2.0  # times as far from the gyroscope as the twist that the pose must be...
_MISFIT, _MISFIT_TIME = 0.02, 2.0  # ...and by so many rad/s more, over so many seconds
_ABRUPT = 0.03  # m/s; a change that is fused at once, and not with the next batch


@record
class Config(Record):
    sensor: Sensor
    check: TwistCheck
    has_turned: bool
    scale: float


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
    pose_misfit: float  # rad/s by which its pose turns further from the gyroscope than its twist
    total_time: float
    duration: float
    samples: int
    variance: Vec3
    stopped: bool
    has_turned: bool
    fused_twist: Vec3
    gained: Vec3  # the estimate's, when the batch began
    gained_at: float


@kernel
def _checked_twist(config: Config, health: Health, row: Array, twist: Vec3) -> Vec3:
    q, position = take_quaternion(row, sample.ORIENTATION), take(row, _POSITION)
    if (
        not (is_rotation(q) and within(position, GREATEST_DISTANCE))
        or row[_POSITION_VARIANCE] >= NOT_MEASURED
    ):
        return twist
    twist = wheel_twist.best_twist(config.check, row[sample.TIME], twist, position, normalise(q))
    if wheel_twist.has_no_orientation(config.check):
        count(health, config.sensor.index, Event.BAD_POSE)
    return twist


@kernel
def _in_base_axes(config: Config, twist: Vec3) -> Vec3:
    x, y, _ = rotate(config.sensor.mounting, scale(horizontal(twist), config.scale))
    return x, y, rotate(config.sensor.mounting, (0.0, 0.0, twist[2]))[2]


@kernel
def screen(config: Config, c: Settings, health: Health, row: Array) -> Event:
    sensor, (forward, left, turn) = config.sensor, take(row, sample.VALUE)
    if not abs(forward) <= GREATEST_SPEED:
        return Event.INVALID
    variance = usable_variances(
        health, sensor.index, row, thrice(sensor.stddev), LEAST_SPEED_STDDEV
    )
    left = left if abs(left) <= GREATEST_SPEED and variance[1] > 0 else 0.0
    has_turn = abs(turn) <= GREATEST_RATE and variance[2] > 0
    reported = (forward if variance[0] > 0 else 0.0, left, turn if has_turn else 0.0)
    forward, left, turn = _checked_twist(config, health, row, reported)
    if wheel_twist.is_not_wheels(config.check):
        return Event.NOT_WHEELS
    if variance[0] == 0 and not config.check.uses_pose:
        return Event.NOT_MEASURED
    # A yaw rate that has only ever been zero is as likely a placeholder as a measurement.
    config.has_turned = config.has_turned or turn != 0
    has_turn = (has_turn or config.check.uses_pose) and (
        config.has_turned or row[sample.VARIANCE.stop - 1] > 0
    )
    put(row, sample.VALUE, _in_base_axes(config, (forward, left, turn)))
    put(row, _REPORTED, _in_base_axes(config, reported))
    climb = row[_CLIMB] * config.scale if abs(row[_CLIMB]) <= GREATEST_SPEED else 0.0
    row[_UPWARD], row[_FROM_POSE] = (
        rotate(sensor.mounting, (0.0, 0.0, climb))[2],
        config.check.uses_pose or config.check.turns_differ,
    )
    put(row, sample.VARIANCE, (variance[0] or sensor.stddev**2, 0.0, 1.0 if has_turn else 0.0))
    row[_HAS_TURNED] = config.has_turned
    return OK


@kernel
def _supported_twist(wheel: Wheel, index: int, nav: Navigation, row: Array, rate: float) -> Vec3:
    """Where a driver's pose and twist disagree, take the pose unless the gyroscope denies it."""
    from_pose, reported = take(row, sample.VALUE), take(row, _REPORTED)
    if not row[_FROM_POSE]:
        return from_pose
    if nav.has_rate:
        excess = abs(from_pose[2] - rate) - _PREFERENCE * abs(reported[2] - rate)
        wheel.pose_misfit += smoothing(wheel.body.period, _MISFIT_TIME) * (
            excess - wheel.pose_misfit
        )
    denied = wheel.pose_misfit > _MISFIT
    count(nav.health, index, Event.BAD_POSE if denied else Event.BAD_TWIST)
    return reported if denied else from_pose


@kernel
def collect(wheel: Wheel, config: Config, a: Aiding, row: Array, now: Moment) -> None:
    nav, time = a.nav, now.time + now.lead
    twist = _supported_twist(wheel, config.sensor.index, nav, row, now.rate[2])
    stopped = norm(twist) < _STOPPED
    if wheel.samples == 0:
        wheel.gained, wheel.gained_at, wheel.stopped = nav.gained, nav.time, True
    dt = max(body_velocity.interval(wheel.body, time), 1e-6)
    wheel.total, wheel.variance = add_scaled(wheel.total, twist, dt), take(row, sample.VARIANCE)
    middle = multiply(now.attitude, quaternion.exp(scale(now.rate, now.lead - dt / 2)))
    dead_reckoning.add_sample(wheel.reckoning, twist, dt, middle, now.rate)
    wheel.total_time += time * dt
    wheel.total_climb += row[_UPWARD] * dt
    wheel.climbs = wheel.climbs or abs(row[_UPWARD]) > _ROLLING
    wheel.duration += dt
    wheel.samples, wheel.has_turned = wheel.samples + 1, row[_HAS_TURNED] > 0
    wheel.stopped = wheel.stopped and stopped
    stands, a.standstill.index = (
        stopped and not is_doubted(a.faults, config.sensor.index),
        config.sensor.index,
    )
    standstill.note_wheels(a.standstill, time, stands, body_velocity.longest_interval(wheel.body))
    a.chassis.measured = True
    a.chassis.holonomic = a.chassis.holonomic or abs(twist[1]) > max(
        0.3 * abs(twist[0]), 5 * _ROLLING
    )
    a.urgent = (
        a.urgent
        or nav.observed.unaided
        or norm(horizontal(sub(twist, wheel.fused_twist))) > _ABRUPT
    )
    if wheel.variance[2] > 0 or stopped:
        wheel_turns.offer(wheel.turns, nav, twist, time)
    if norm(twist) > _ROLLING:
        stillness.veto(a.still)


@kernel
def _add_states(wheel: Wheel, index: int, a: Aiding) -> None:
    nav = a.nav
    wheel.first = add_states(nav, SPEED_SCALE)
    scale_errors.adopt(a.scales, scale_errors.OF_INPUTS + index, nav, wheel.first + _SCALE)
    add_states(nav, LAG)
    wheel_turns.add_to(wheel.turns, nav, wheel.first + _SCALE)


@kernel
def _errors(wheel: Wheel, a: Aiding, c: Settings, acceleration: float) -> Errors:
    nav, slack = a.nav, body_velocity.SLACK**2
    if wheel.stopped and a.standstill.standing:
        lifted = nav.time - nav.observed.height_at < FRESH
        upward = _LIFT_STDDEV if lifted else _STOPPED_STDDEV
        return Errors(ZERO, squares((_STOPPED_STDDEV, _STOPPED_STDDEV, upward)), slack)
    spin = (_SPIN * norm(take(nav.x, VELOCITY))) ** 2 + (_SPIN_TIME * acceleration) ** 2
    added = add_scaled(nonholonomic.variance(nav, c), FORWARD, spin)
    return Errors((wheel.variance[0], 0.0, 0.0), added, slack)


@kernel
def _lag(wheel: Wheel, nav: Navigation) -> float:
    """Return by how long the sum of the samples trails; each is a mean since the last."""
    return float(nav.x[wheel.first + _LAG]) - wheel.body.period / 2


@kernel
def _axle(wheel: Wheel, config: Config, a: Aiding) -> tuple[Vec3, float]:
    """Return the axle's place, and how long ago the last sample was true."""
    x = a.nav.x
    arm = add_scaled(config.sensor.arm, FORWARD, x[a.chassis.first + nonholonomic.AXLE])
    age = a.nav.time - wheel.body.last_time + _lag(wheel, a.nav)
    return arm, 0.0 if a.standstill.standing else age


@kernel
def _calibration(wheel: Wheel, a: Aiding) -> tuple[float, float, float, float]:
    """Return the errors that `dead_reckoning` allows for. Wheels that lead the body are spinning."""
    pitch, yaw, _ = take(a.nav.x, slice(a.chassis.first, a.chassis.first + 3))
    return float(a.nav.x[wheel.first + _SCALE]), pitch, yaw, max(_lag(wheel, a.nav), 0.0)


@kernel
def _model(wheel: Wheel, config: Config, a: Aiding) -> AxleVelocity:
    """Return the batch's mean velocity, brought up to the present by what the IMU has felt."""
    nav, (forward, left, _) = a.nav, wheel.fused_twist
    gaining = scale(sub(nav.gained, wheel.gained), 1 / max(nav.time - wheel.gained_at, 1e-3))
    age = nav.time - wheel.total_time / wheel.duration
    value = add_scaled((forward, left, wheel.total_climb / wheel.duration), gaining, age)
    acceleration = unrotate(attitude(nav.x), nav.recent_acceleration)[0]
    states = (a.chassis.first, wheel.first + _SCALE, wheel.first + _LAG)
    return AxleVelocity(value, config.sensor.arm, nav.rate_reading, acceleration, states)


@kernel
def _fuse_velocity(
    wheel: Wheel, config: Config, a: Aiding, c: Settings, continues: bool
) -> Innovation:
    nav, model, (arm, age) = a.nav, _model(wheel, config, a), _axle(wheel, config, a)
    shift = dead_reckoning.shortfall(wheel.reckoning, nav, _calibration(wheel, a), arm, age)
    measurement = Measurement(
        linearise(model, nav),
        _errors(wheel, a, c, model.acceleration),
        1.0,
        wheel.samples,
        model.value,
        wheel.duration,
        shift if continues else ZERO,
        age,
    )
    innovation = body_velocity.fuse(wheel.body, a, c, measurement)
    dead_reckoning.restart(wheel.reckoning, nav, arm, age)
    return innovation


@kernel
def _fuse_batch(wheel: Wheel, config: Config, a: Aiding, c: Settings) -> None:
    nav = a.nav
    continues = wheel.first > 0 and not (nav.observed.unaided or wheel.body.resumed)
    release_priors(a, c, Observable.BODY_VELOCITY)
    nonholonomic.states(a.chassis, nav)
    if wheel.first == 0:
        _add_states(wheel, config.sensor.index, a)
    wheel_turns.notice_gyroscope(wheel.turns, nav)
    if wheel.climbs:
        note_climb(nav.observed, nav.time)
    innovation = _fuse_velocity(wheel, config, a, c, continues)
    a.chassis.wheels_at = nav.time if accepted(innovation) else a.chassis.wheels_at
    turns = wheel.variance[2] > 0 and wheel.has_turned and not wheel.stopped
    if turns and nav.has_rate and believed(nav, a.faults, innovation):
        wheel_turns.compare(wheel.turns, nav, c, wheel.fused_twist, wheel.duration)
    else:
        wheel_turns.open_window(wheel.turns, nav)


@kernel
def fuse(wheel: Wheel, config: Config, a: Aiding, c: Settings, row: Array) -> None:
    wheel.fused_twist = scale(wheel.total, 1 / wheel.duration)
    if nonholonomic.upright(a.nav):
        _fuse_batch(wheel, config, a, c)
    else:
        count_many(a.nav.health, config.sensor.index, Event.NOT_UPRIGHT, wheel.samples)
        wheel.body.resumed = True
    wheel.total, wheel.samples = ZERO, 0
    wheel.total_time = wheel.total_climb = wheel.duration = 0.0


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
