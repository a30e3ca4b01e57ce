"""Wheel odometry: the axle's speed, whose scale is a state, and its yaw rate."""

from __future__ import annotations

from kf_fusion.aiding import nonholonomic, shared, stillness
from kf_fusion.aiding.lock_out import LockOut, locked_out
from kf_fusion.aiding.models import ZeroRate
from kf_fusion.aiding.nonholonomic import VEHICLE_WALK, AxleVelocity
from kf_fusion.aiding.shared import Aiding
from kf_fusion.estimators.update import accepted, record_outcome, update
from kf_fusion.geometry.quaternion import unrotate
from kf_fusion.geometry.vector import (
    FORWARD,
    ZERO,
    Vec3,
    add,
    add_scaled,
    dot,
    horizontal,
    norm,
    put,
    scale,
    take,
    variances,
)
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import Event, Health, count_many, report
from kf_fusion.inertial.navigation import (
    Navigation,
    add_state,
    covariance,
    earth_rate,
    loosen,
    measured_in_map,
)
from kf_fusion.inertial.settings import Sensor, Settings
from kf_fusion.inertial.state import GYROSCOPE_BIAS, VELOCITY, attitude
from kf_fusion.kernels import Array, Record, kernel, record
from kf_fusion.sources.screening import (
    GREATEST_RATE,
    GREATEST_SPEED,
    LEAST_SPEED_STDDEV,
    OK,
    usable_variances,
)
from kf_fusion.sources.source import Moment, Source, noise

_SCALE_STDDEV = 0.03  # tyre wear and pressure
_SPIN = 0.01  # of the speed
_SPIN_TIME = 0.03  # s; timing and wheel slip, per m/s² of acceleration
# The wheels' yaw rate errs steadily, by unequal diameters, and by skidding in turns.
_TURN_ERROR = 0.005  # rad/s; it is used only while the gyroscope's bias is known worse than this
_TURN_NOISE = 0.03  # rad/s
_STOPPED = 0.01  # m/s and rad/s


@record
class Wheel(Record):
    total: Vec3  # forward speed, leftward speed and yaw rate, summed
    total_time: float
    variance: Vec3
    samples: int
    scale: int  # the state: the speed's relative error
    lock: LockOut


@kernel
def screen(sensor: Sensor, c: Settings, health: Health, row: Array) -> Event:
    forward, left, turn = take(row, sample.VALUE)
    if not abs(forward) <= GREATEST_SPEED:
        return Event.INVALID
    # A yaw rate with no variance is as likely a placeholder as a measurement.
    default = (sensor.stddev, sensor.stddev, 0.0)
    variance = usable_variances(health, sensor.index, row, default, LEAST_SPEED_STDDEV)
    if variance[0] == 0:
        return Event.NOT_MEASURED
    if not abs(turn) <= GREATEST_RATE:
        turn, variance = 0.0, horizontal(variance)
    put(row, sample.VALUE, (forward, left if abs(left) <= GREATEST_SPEED else 0.0, turn))
    put(row, sample.VARIANCE, variance)
    return OK


@kernel
def collect(wheel: Wheel, sensor: Sensor, a: Aiding, row: Array, now: Moment) -> None:
    twist = take(row, sample.VALUE)
    wheel.total, wheel.variance = add(wheel.total, twist), take(row, sample.VARIANCE)
    wheel.total_time += now.time + now.lead
    wheel.samples += 1
    a.chassis.measured = True
    if norm(twist) > _STOPPED:
        stillness.veto(a.still)


@kernel
def _bound_bias(wheel: Wheel, nav: Navigation, c: Settings, turn: float) -> None:
    """Use the wheels' yaw rate to bound a gyroscope bias that no stop has yet revealed."""
    if wheel.variance[2] > 0 and variances(covariance(nav), GYROSCOPE_BIAS)[2] >= _TURN_ERROR**2:
        reading = (0.0, 0.0, nav.rate[2] + take(nav.x, GYROSCOPE_BIAS)[2] - turn)
        variance = wheel.variance[2] + _TURN_NOISE**2 + turn**2
        update(ZeroRate(reading, earth_rate(nav)), nav, c, (0.0, 0.0, variance))


@kernel
def fuse(wheel: Wheel, sensor: Sensor, a: Aiding, c: Settings, row: Array) -> None:
    nav, batch = a.nav, wheel.samples
    twist, age = scale(wheel.total, 1 / batch), nav.time - wheel.total_time / batch
    wheel.total, wheel.total_time, wheel.samples = ZERO, 0.0, 0
    if not nonholonomic.upright(nav):
        count_many(nav.health, sensor.index, Event.NOT_UPRIGHT, batch)
        return
    shared.take_over(a, c)
    chassis = nonholonomic.states(a.chassis, nav)
    if wheel.scale == 0:
        wheel.scale = add_state(nav, _SCALE_STDDEV, VEHICLE_WALK)
    acceleration = unrotate(attitude(nav.x), nav.recent_acceleration)[0]
    spin = (_SPIN * norm(take(nav.x, VELOCITY))) ** 2 + (_SPIN_TIME * acceleration) ** 2
    variance = add_scaled(nonholonomic.variance(nav, c), FORWARD, wheel.variance[0] + spin)
    value = (twist[0] + acceleration * age, 0.0 if c.wheeled else twist[1], 0.0)
    model = AxleVelocity(value, c.imu_to_base, nav.rate_reading, chassis, wheel.scale)
    innovation = update(model, nav, c, variance)
    record_outcome(nav, sensor.index, innovation, batch)
    if locked_out(wheel.lock, not accepted(innovation), nav.time) and not measured_in_map(nav):
        report(nav.health, sensor.index, Event.LOCK_OUT, norm(innovation.value))
        loosen(nav, VELOCITY, dot(innovation.value, innovation.value))
    if accepted(innovation):
        nav.observed.body_motion_at = nav.time
        _bound_bias(wheel, nav, c, twist[2])


# fmt: off
SOURCE = Source(
    topic="wheel/odom",
    types=("nav_msgs/msg/Odometry",),
    fields=("vector.x", "vector.y", "angular_velocity.z", "vector_variance.x", "vector_variance.y", "angular_velocity_variance.z"),
    screen=screen,
    state=Wheel,
    fuse=fuse,
    collect=collect,
    parameters=(noise("stddev", 0.05, "m/s", "Error of a wheel speed that reports none.", 100.0),),
    mounting="",
)
# fmt: on
