"""Linear velocity in a sensor's own frame, as from a Doppler log, optical flow or radar."""

from __future__ import annotations

from typing import NamedTuple

from kf_fusion.aiding.observation import Errors, release_priors
from kf_fusion.aiding.shared import Aiding
from kf_fusion.aiding.velocity import body_velocity
from kf_fusion.aiding.velocity.body_velocity import BodyVelocity, Measurement
from kf_fusion.estimators.model import jacobian, residual
from kf_fusion.estimators.update import NO_GATE, Reach, linearise, update
from kf_fusion.faults.evidence import note_blank
from kf_fusion.faults.jump import Change, Jump, When
from kf_fusion.geometry.quaternion import Quat, conjugate, matrix, multiply, unrotate
from kf_fusion.geometry.vector import (
    XYZ,
    ZERO,
    Vec3,
    add,
    add_block,
    cross,
    product,
    scale,
    skew,
    sub,
    take,
    thrice,
)
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import Event, Health
from kf_fusion.inertial.navigation import measured_in_map
from kf_fusion.inertial.observed import FRESH, Observable, note_climb
from kf_fusion.inertial.settings import Pace, Sensor, Settings
from kf_fusion.inertial.state import ATTITUDE, GYROSCOPE_BIAS, VELOCITY, attitude
from kf_fusion.jit.dispatch import implements
from kf_fusion.jit.kernels import Array, Record, array, kernel, record
from kf_fusion.sources.screening import GREATEST_SPEED, OK, is_real, usable_variances
from kf_fusion.sources.source import Source, axes, noise

_LEAST_STDDEV = 0.002  # m/s
_LEAST_FACTOR = 0.01  # on a variance that was not reported
_GUESSED_STDDEV = 1.0  # m/s; holds an axis that the sensor leaves out, while nothing measures it
_SENTINEL = 3.0  # m/s; more, and the same on every axis, is a code for "no lock", such as −32.768
_REPORTED = 6  # the column that says, once screened, whether there was a variance


@record
class Config(Record):
    sensor: Sensor
    axes: Array = array(6)


class SensorVelocity(NamedTuple):
    """The velocity of a point on the body, in a sensor's axes."""

    value: Vec3
    arm: Vec3
    mounting: Quat
    reading: Vec3  # the gyroscope's


@implements(residual, SensorVelocity)
def _residual(model: SensorVelocity, x: Array) -> Vec3:
    swing = cross(sub(model.reading, take(x, GYROSCOPE_BIAS)), model.arm)
    velocity = add(unrotate(attitude(x), take(x, VELOCITY)), swing)
    return sub(model.value, unrotate(model.mounting, velocity))


@implements(jacobian, SensorVelocity)
def _jacobian(model: SensorVelocity, x: Array, H: Array) -> None:
    sensor_from_map = matrix(conjugate(multiply(attitude(x), model.mounting)))
    add_block(H, XYZ, VELOCITY, sensor_from_map, 1.0)
    add_block(H, XYZ, ATTITUDE, product(sensor_from_map, skew(take(x, VELOCITY))), 1.0)
    add_block(
        H, XYZ, GYROSCOPE_BIAS, product(matrix(conjugate(model.mounting)), skew(model.arm)), 1.0
    )


@kernel
def screen(config: Config, settings: Settings, health: Health, row: Array) -> Event:
    sensor, (x, y, z) = config.sensor, take(row, sample.VALUE)
    if x == y == z and abs(x) > _SENTINEL:
        return Event.INVALID
    x, y, z = take(row, sample.VARIANCE)
    row[_REPORTED] = is_real(x) or is_real(y) or is_real(z)
    variance = usable_variances(health, sensor.index, row, thrice(sensor.stddev), _LEAST_STDDEV)
    for i in range(3):
        # An exact zero with no variance, beside real ones, is an axis that the sensor lacks.
        lacking = row[i] == 0 and row[sample.VARIANCE.start + i] == 0 and row[_REPORTED] > 0
        lacking = lacking or config.axes[i] == 0
        sound = abs(row[i]) <= GREATEST_SPEED and not lacking and variance[i] > 0
        row[i], row[sample.VARIANCE.start + i] = (row[i], variance[i]) if sound else (0.0, 0.0)
    if max(take(row, sample.VARIANCE)) > 0:
        return OK
    return Event.INVALID if max(variance) > 0 else Event.NOT_MEASURED


@kernel
def fuse(
    body: BodyVelocity, config: Config, aiding: Aiding, settings: Settings, row: Array
) -> None:
    nav, sensor = aiding.nav, config.sensor
    release_priors(aiding, settings, Observable.BODY_VELOCITY)
    interval = body_velocity.interval(body, nav.time)
    model = SensorVelocity(take(row, sample.VALUE), sensor.arm, sensor.mounting, nav.rate_reading)
    variance, linear = take(row, sample.VARIANCE), linearise(model, nav)
    shift = scale(body_velocity.asked_for(linear, variance), interval)
    errors, least = (
        Errors(variance, ZERO, body_velocity.SLACK**2),
        1.0 if row[_REPORTED] else _LEAST_FACTOR,
    )
    note_blank(aiding.faults, sensor.index, model.value == ZERO)
    body_velocity.fuse(
        body,
        aiding,
        settings,
        Measurement(linear, errors, least, 1, model.value, interval, shift, -interval / 2),
    )
    if min(variance) > 0:
        note_climb(nav.observed, nav.time)
    if (
        min(variance) == 0
        and not measured_in_map(nav)
        and nav.time - nav.observed.height_at > FRESH
    ):
        guess = _GUESSED_STDDEV**2 / max(interval, 1e-3)
        x, y, z = variance
        missing = (0.0 if x else guess, 0.0 if y else guess, 0.0 if z else guess)
        update(model, nav, settings, missing, NO_GATE, Reach.ALL_BUT_HEADING)


# fmt: off
SOURCE = Source(
    topic="",
    types=("geometry_msgs/msg/TwistWithCovarianceStamped", "geometry_msgs/msg/TwistStamped", "nav_msgs/msg/Odometry"),
    fields=("vector", "vector_variance"),
    screen=screen,
    state=BodyVelocity,
    fuse=fuse,
    config=Config,
    parameters=(
        noise("stddev", 0.05, "m/s", "Error of a velocity that reports none: the first guess, from which the real one is learnt.", 100.0),
        axes("The axes to use; the angular rates never are. Unset: all that the message measures."),
    ),
    pace=Pace.STARTS,
    jumps=(
        Jump("the sensor lost its lock", Change.OFFSET, 1.0, 0.1, 1e3, Event.SLIP, lasts=5.0, walk=0.05, when=When.BLANK),
        Jump("the velocity was wrong", Change.OFFSET, 1e-2, 0.1, 1e3, Event.SLIP, lasts=5.0, walk=0.05, when=When.ACCOMPANIED, drags=True),
        Jump("the velocity was far off", Change.OFFSET, 3e-2, 1.0, 1e3, Event.SLIP, lasts=5.0, walk=0.05, when=When.ALONE),
        Jump("the accelerometer missed a start or a stop", Change.VELOCITY, 3e-2, 0.05, 0.3, Event.OVERRULED, when=When.ALONE),
        Jump("the velocity began to scatter", Change.SCATTER, 3e-3, 0.0, 1e3),
    ),
)
# fmt: on
