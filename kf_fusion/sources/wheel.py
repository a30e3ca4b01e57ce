"""Wheel odometry: the axle's velocity, and its yaw rate. Their steady errors are states."""

from __future__ import annotations

from typing import NamedTuple

from kf_fusion.aiding import (
    adaptation,
    body_velocity,
    carriage,
    dead_reckoning,
    nonholonomic,
    shared,
    standstill,
    stillness,
    wheel_twist,
)
from kf_fusion.aiding.adaptation import Adaptation
from kf_fusion.aiding.body_velocity import BodyVelocity, Measurement
from kf_fusion.aiding.dead_reckoning import Reckoning
from kf_fusion.aiding.nonholonomic import VEHICLE_WALK, AxleVelocity
from kf_fusion.aiding.shared import Aiding
from kf_fusion.aiding.wheel_twist import TwistCheck
from kf_fusion.dispatch import implements
from kf_fusion.estimators.model import jacobian, residual
from kf_fusion.estimators.update import (
    GATE,
    Innovation,
    Reach,
    accepted,
    linearise,
    record_outcome,
    update,
)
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
    sub,
    take,
    thrice,
    within,
)
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import Event, Health, count, count_many, report
from kf_fusion.inertial.navigation import (
    Kind,
    Navigation,
    add_state,
    covariance,
    earth_rate,
    loosen,
)
from kf_fusion.inertial.observed import FRESH
from kf_fusion.inertial.settings import Pace, Sensor, Settings
from kf_fusion.inertial.state import GYROSCOPE_BIAS, HORIZONTAL_VELOCITY, VELOCITY, attitude
from kf_fusion.kalman import steps
from kf_fusion.kalman.matrix import identity_rows
from kf_fusion.kernels import Array, Record, kernel, record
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
from kf_fusion.sources.source import Moment, Source, noise

_POSITION = slice(10, 13)  # of the driver's own pose
_POSITION_VARIANCE = 13
_HAS_TURNED = 6  # once screened: whether the yaw rate has ever been other than zero

# Where each state is, from the first.
_SCALE = 0  # the speed's relative error
_LAG = 1  # s by which the speed trails its stamp
_TURN_SCALE = 2  # the yaw rate's relative error
_VEER = 3  # rad/m that the wheels claim to turn on the straight

_SCALE_STDDEV = 0.03  # tyre wear and pressure
_LAG_STDDEV = 0.015  # s; a driver's cycle
_TURN_SCALE_STDDEV = 0.3  # a skid-steer base turns far less than its wheels say...
_TURN_SCALE_WALK = 0.01  # ...and by how much depends on the floor; 1/√s
_UNCHECKED_SHARE = 0.05  # of those with no gyroscope: a robot built without one does not skid
_VEER_STDDEV, _VEER_WALK = 0.005, 2e-4  # and per √s; diameters that differ by 0.2%, 0.4 m apart
_SPIN = 0.01  # of the speed
_SPIN_TIME = 0.03  # s; timing and wheel slip, per m/s² of acceleration
_GLITCH = 3.0  # m/s; not even a simulated base gains so much in one sample
_STOPPED = 1e-3  # m/s and rad/s; a simulator's physics never gives an exact zero
_STOPPED_STDDEV = 0.01  # m/s; how much the body still moves then
_LIFT_STDDEV = 3.0  # m/s; a robot that stands may be in a lift
_CARRIED_STDDEV = 0.2  # m/s that it may have gained while it was taken to stand
_ROLLING = 0.01  # m/s and rad/s that rule out rest
_ABRUPT = 0.03  # m/s; a change that is fused at once, and not with the next batch
_TURN_WINDOW = 0.5  # s over which yaw rates are compared; their timing hardly matters then
_TURN_NOISE = 0.01  # rad/s over such a window, until it is learnt
_LEAST_TURN_GAIN = 0.3
_TURN_GATE = 16.0
_SKID = 0.1  # of the yaw rate
_TURN_TIMING = 0.2  # of its change from one window to the next


@record
class Config(Record):
    sensor: Sensor
    check: TwistCheck
    has_turned: bool


@record
class Wheel(Record):
    body: BodyVelocity
    reckoning: Reckoning
    first: int  # of its states
    # The batch: integrals over the samples' intervals.
    total: Vec3  # of forward speed, leftward speed and yaw rate
    total_time: float
    duration: float
    samples: int
    variance: Vec3
    stopped: bool
    has_turned: bool
    unchecked: bool  # its yaw rate has been trusted for want of a gyroscope
    discredited: bool  # its yaw rate has been further off than any gyroscope's
    fused_twist: Vec3
    gained: Vec3  # the estimate's, when the batch began
    gained_at: float
    # The window of yaw rates.
    window_total: Vec3  # of the wheels' twist
    reading_total: float  # the estimate's, when the window began
    reading_at: float
    window: float
    last_turn: float
    taught: float  # rad/s that it has added to the gyroscope's bias since the last rest
    turn_noise: Adaptation


class YawRate(NamedTuple):
    """The wheels' yaw rate, which errs by a factor in turns and veers on the straight."""

    value: float
    speed: float
    reading: float  # the gyroscope's, without the Earth's rate
    first: int


@implements(residual, YawRate)
def _residual(model: YawRate, x: Array) -> Vec3:
    rate = model.reading - take(x, GYROSCOPE_BIAS)[2]
    predicted = (1 + x[model.first + _TURN_SCALE]) * rate + x[model.first + _VEER] * model.speed
    return model.value - predicted, 0.0, 0.0


@implements(jacobian, YawRate)
def _jacobian(model: YawRate, x: Array, H: Array) -> None:
    H[0, GYROSCOPE_BIAS.stop - 1] = -1 - x[model.first + _TURN_SCALE]
    H[0, model.first + _TURN_SCALE] = model.reading - take(x, GYROSCOPE_BIAS)[2]
    H[0, model.first + _VEER] = model.speed


@kernel
def _checked_twist(config: Config, health: Health, row: Array, twist: Vec3) -> Vec3:
    q, position = take_quaternion(row, sample.ORIENTATION), take(row, _POSITION)
    if (
        not (is_rotation(q) and within(position, GREATEST_DISTANCE))
        or row[_POSITION_VARIANCE] >= NOT_MEASURED
    ):
        return twist
    twist = wheel_twist.best_twist(config.check, row[sample.TIME], twist, position, normalise(q))
    if config.check.uses_pose and not wheel_twist.is_not_wheels(config.check):
        count(health, config.sensor.index, Event.BAD_TWIST)
    return twist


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
    x, y, _ = rotate(sensor.mounting, (forward, left, 0.0))
    put(row, sample.VALUE, (x, y, rotate(sensor.mounting, (0.0, 0.0, turn))[2]))
    put(row, sample.VARIANCE, (variance[0] or sensor.stddev**2, 0.0, 1.0 if has_turn else 0.0))
    row[_HAS_TURNED] = config.has_turned
    return OK


@kernel
def _offer_turn_rate(wheel: Wheel, nav: Navigation, twist: Vec3, time: float) -> None:
    """Say what yaw rate the wheels stand for, in case there is no gyroscope."""
    observed = nav.observed
    observed.turn_rate, observed.turn_rate_at = twist[2], time
    if wheel.first:
        gain = max(1 + float(nav.x[wheel.first + _TURN_SCALE]), _LEAST_TURN_GAIN)
        observed.turn_rate = (twist[2] - float(nav.x[wheel.first + _VEER]) * twist[0]) / gain
        observed.turn_state = wheel.first + _TURN_SCALE
        observed.turn_slopes = -observed.turn_rate / gain, -twist[0] / gain


@kernel
def collect(wheel: Wheel, config: Config, a: Aiding, row: Array, now: Moment) -> None:
    nav, twist, time = a.nav, take(row, sample.VALUE), now.time + now.lead
    stopped = norm(twist) < _STOPPED
    if wheel.samples == 0:
        wheel.gained, wheel.gained_at, wheel.stopped = nav.gained, nav.time, True
    dt = max(body_velocity.interval(wheel.body, time), 1e-6)
    wheel.total, wheel.variance = add_scaled(wheel.total, twist, dt), take(row, sample.VARIANCE)
    middle = multiply(now.attitude, quaternion.exp(scale(now.rate, now.lead - dt / 2)))
    dead_reckoning.add_sample(wheel.reckoning, twist, dt, middle, now.rate)
    wheel.total_time += time * dt
    wheel.duration += dt
    wheel.samples, wheel.has_turned = wheel.samples + 1, row[_HAS_TURNED] > 0
    wheel.stopped = wheel.stopped and stopped
    carriage.note_wheels(a.standstill.carriage, nav.time, stopped, a.standstill.standing)
    carried = carriage.is_carried(a.standstill.carriage, nav.time)
    stands = stopped and not (carried or body_velocity.slipping(wheel.body))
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
        _offer_turn_rate(wheel, nav, twist, time)
    if norm(twist) > _ROLLING:
        stillness.veto(a.still)


@kernel
def _add_states(wheel: Wheel, nav: Navigation) -> None:
    wheel.first = add_state(nav, _SCALE_STDDEV, VEHICLE_WALK, Kind.CALIBRATION)
    add_state(nav, _LAG_STDDEV, 0.0)
    wheel.unchecked = not nav.has_rate
    share = _UNCHECKED_SHARE if wheel.unchecked else 1.0
    add_state(nav, share * _TURN_SCALE_STDDEV, share * _TURN_SCALE_WALK, Kind.CALIBRATION)
    add_state(nav, _VEER_STDDEV, _VEER_WALK, Kind.CALIBRATION)
    if wheel.unchecked:  # without skidding, the tyres' size is most of the yaw rate's error
        G = identity_rows(nav.size, 1, wheel.first + _TURN_SCALE)
        G[0, wheel.first + _SCALE] = 1.0
        steps.transform_rows(covariance(nav), wheel.first + _TURN_SCALE, G)


@kernel
def _open_window(wheel: Wheel, nav: Navigation) -> None:
    wheel.reading_total, wheel.reading_at = nav.reading_total, nav.time
    wheel.window_total, wheel.window = ZERO, 0.0


@kernel
def _compare_turns(wheel: Wheel, nav: Navigation, c: Settings, twist: Vec3, dt: float) -> None:
    wheel.window_total, wheel.window = add_scaled(wheel.window_total, twist, dt), wheel.window + dt
    if min(wheel.window, nav.time - wheel.reading_at) < _TURN_WINDOW:
        return
    speed, _, turn = scale(wheel.window_total, 1 / wheel.window)
    reading = (nav.reading_total - wheel.reading_total) / (nav.time - wheel.reading_at)
    reading -= unrotate(attitude(nav.x), earth_rate(nav))[2]
    variance = _TURN_NOISE**2 * adaptation.factor(wheel.turn_noise)
    if c.adaptive:
        variance += (_SKID * turn) ** 2 + (_TURN_TIMING * (turn - wheel.last_turn)) ** 2
    # Any rest knows the bias better than wheels do.
    reach = Reach.CALIBRATION if nav.rested_at or wheel.discredited else Reach.ALL
    z = GYROSCOPE_BIAS.stop - 1
    bias = float(nav.x[z])
    innovation = update(
        YawRate(turn, speed, reading, wheel.first), nav, c, (variance, 0.0, 0.0), _TURN_GATE, reach
    )
    if c.adaptive and abs(turn) * _SKID < _TURN_NOISE:
        adaptation.learn_size(wheel.turn_noise, innovation, 0.1)
    wheel.taught = wheel.taught + float(nav.x[z]) - bias if reach == Reach.ALL else 0.0
    if not accepted(innovation):  # wheels can be that wrong, and a gyroscope cannot
        nav.x[z] -= wheel.taught
        nav.pending_noise[z] += wheel.taught**2
        surprise, wheel.taught = innovation.value[0] ** 2, 0.0
        wheel.discredited = wheel.discredited or abs(reading) < abs(innovation.value[0])
        nav.pending_noise[wheel.first + _VEER] += surprise / (speed**2 + 0.1)
        nav.pending_noise[wheel.first + _TURN_SCALE] += min(surprise / (reading**2 + 0.01), 1.0)
    wheel.last_turn = turn
    _open_window(wheel, nav)


@kernel
def _variance(wheel: Wheel, a: Aiding, c: Settings, acceleration: float) -> Vec3:
    nav = a.nav
    if wheel.stopped and a.standstill.standing:
        lifted = nav.time - nav.observed.height_at < FRESH
        return (
            _STOPPED_STDDEV**2,
            _STOPPED_STDDEV**2,
            (_LIFT_STDDEV if lifted else _STOPPED_STDDEV) ** 2,
        )
    forward = wheel.variance[0] * adaptation.factor(wheel.body.noise)
    forward += (_SPIN * norm(take(nav.x, VELOCITY))) ** 2 + (_SPIN_TIME * acceleration) ** 2
    return add_scaled(nonholonomic.variance(nav, c), FORWARD, forward)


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
def fuse(wheel: Wheel, config: Config, a: Aiding, c: Settings, row: Array) -> None:
    nav, index, batch, dt = a.nav, config.sensor.index, wheel.samples, wheel.duration
    twist, age = scale(wheel.total, 1 / dt), nav.time - wheel.total_time / dt
    wheel.total, wheel.total_time, wheel.duration, wheel.samples = ZERO, 0.0, 0.0, 0
    wheel.fused_twist = twist
    if not nonholonomic.upright(nav):
        count_many(nav.health, index, Event.NOT_UPRIGHT, batch)
        wheel.body.resumed = True
        return
    if wheel.stopped and carriage.is_carried(a.standstill.carriage, nav.time):
        report(nav.health, index, Event.SLIP, norm(take(nav.x, VELOCITY)))
        loosen(nav, HORIZONTAL_VELOCITY, 0.0 if wheel.body.resumed else _CARRIED_STDDEV**2)
        wheel.body.resumed = True
        return
    continues = wheel.first > 0 and not (nav.observed.unaided or wheel.body.resumed)
    shared.take_over(a, c)
    chassis = nonholonomic.states(a.chassis, nav)
    if wheel.first == 0:
        _add_states(wheel, nav)
        _open_window(wheel, nav)
    if wheel.unchecked and nav.has_rate:  # there is a gyroscope after all
        wheel.unchecked, nav.walks[wheel.first + _TURN_SCALE] = False, _TURN_SCALE_WALK**2
        nav.pending_noise[wheel.first + _TURN_SCALE] += _TURN_SCALE_STDDEV**2
    gaining = scale(sub(nav.gained, wheel.gained), 1 / max(nav.time - wheel.gained_at, 1e-3))
    value = add_scaled(horizontal(twist), gaining, age)
    acceleration = unrotate(attitude(nav.x), nav.recent_acceleration)[0]
    states = (chassis, wheel.first + _SCALE, wheel.first + _LAG)
    model = AxleVelocity(value, config.sensor.arm, nav.rate_reading, acceleration, states)
    variance = _variance(wheel, a, c, acceleration)
    errors = (
        float(nav.x[states[1]]),
        float(nav.x[chassis + nonholonomic.PITCH]),
        float(nav.x[chassis + nonholonomic.YAW]),
        max(_lag(wheel, nav), 0.0),  # wheels that lead the body are spinning, and not early
    )
    arm, overhang = _axle(wheel, config, a)
    shift = (
        dead_reckoning.shortfall(wheel.reckoning, nav, errors, arm, overhang) if continues else ZERO
    )
    measurement = Measurement(linearise(model, nav), variance, value, dt, shift, overhang, _GLITCH)
    innovation = body_velocity.fuse(wheel.body, index, a, c, measurement)
    dead_reckoning.restart(wheel.reckoning, nav, arm, overhang)
    record_outcome(nav, index, innovation, batch)
    a.chassis.wheels_at = nav.time if accepted(innovation) else a.chassis.wheels_at
    if c.adaptive and accepted(innovation) and not wheel.stopped:
        forward = Innovation(
            (innovation.value[0], 0.0, 0.0), innovation.variance, innovation.nis, GATE, 1
        )
        adaptation.learn(wheel.body.noise, nav, forward, 0.0, 1.0)
    if (
        accepted(innovation)
        and wheel.variance[2] > 0
        and wheel.has_turned
        and nav.has_rate
        and not wheel.stopped
    ):
        _compare_turns(wheel, nav, c, twist, dt)
    else:
        _open_window(wheel, nav)


# fmt: off
SOURCE = Source(
    topic="wheel/odom",
    types=("nav_msgs/msg/Odometry", "geometry_msgs/msg/TwistWithCovarianceStamped", "geometry_msgs/msg/TwistStamped"),
    fields=(
        "vector.x", "vector.y", "angular_velocity.z", "vector_variance.x", "vector_variance.y", "angular_velocity_variance.z",
        "orientation", "position", "position_variance.x",
    ),
    screen=screen,
    state=Wheel,
    fuse=fuse,
    collect=collect,
    config=Config,
    parameters=(noise("stddev", 0.05, "m/s", "Error of a wheel speed that reports none.", 100.0),),
    pace=Pace.STARTS,
)
# fmt: on
