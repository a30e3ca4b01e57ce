"""Heading from the magnetometer. The update may move heading, never tilt."""

from __future__ import annotations

from kf_fusion.aiding.heading import heading_fix
from kf_fusion.aiding.models import Bearing
from kf_fusion.aiding.noise.adaptation import Adaptation
from kf_fusion.aiding.observation import FIXED_NOISE, Errors, Observation, observe
from kf_fusion.aiding.rest import stillness
from kf_fusion.aiding.shared import Aiding
from kf_fusion.estimators.model import residual
from kf_fusion.estimators.update import NO_GATE, Reach, update
from kf_fusion.faults.jump import Change, Jump
from kf_fusion.geometry.quaternion import rotate, unrotate
from kf_fusion.geometry.vector import (
    FORWARD,
    XYZ,
    ZERO,
    Vec3,
    apply,
    clip,
    dot,
    put,
    sub,
    take,
    take_block,
    within,
)
from kf_fusion.inertial import sample
from kf_fusion.inertial.error_states import ErrorState, Kind
from kf_fusion.inertial.health import Event, Health, count_many
from kf_fusion.inertial.navigation import Navigation, variance_of
from kf_fusion.inertial.observed import Observable
from kf_fusion.inertial.operations import add_noise, add_states
from kf_fusion.inertial.restarts import align
from kf_fusion.inertial.settings import Sensor, Settings
from kf_fusion.inertial.state import GYROSCOPE_BIAS, YAW, attitude
from kf_fusion.jit.kernels import Array, Record, array, kernel, record
from kf_fusion.sources.mag import field
from kf_fusion.sources.mag.field import Field
from kf_fusion.sources.screening import OK
from kf_fusion.sources.source import Moment, Parameter, Source

_GREATEST_FIELD, _LEAST_FIELD = 1e12, 1e-12  # in any unit
# The gate is at four sigma.
_OBSERVATION = Observation(Observable.MAGNETIC_HEADING, 16.0, Reach.HEADING, FIXED_NOISE)
LOCAL_FIELD = ErrorState(
    "the turn of the local field, near steel that a compass passes",
    0.06,
    time_constant=2.5,
    kind=Kind.HEADING,
)
# Errors of the field's direction, as densities in rad·√s.
_NOISE = 0.05  # the sensor's own, and the quick part of small disturbances
_DEVIATION = 0.5  # per relative deviation of strength and dip: heading is disturbed as much
# The same for a field that is known to be disturbed, whose errors last far longer.
_DISTURBED_NOISE = 0.25
_DISTURBED_DEVIATION = 1.2
_DRIFTED = 0.15  # rad per relative deviation; a heading that is surer than this does without it


@record
class Config(Record):
    sensor: Sensor
    hard_iron: Vec3
    soft_iron: Array = array(3, 3)


@record
class Compass(Record):
    field: Field
    noise: Adaptation
    error: int  # the state: rad by which the local field is turned from magnetic north
    deviation: int
    used_at: float


@kernel
def screen(config: Config, settings: Settings, health: Health, row: Array) -> Event:
    measured = take(row, sample.VALUE)
    if not within(measured, _GREATEST_FIELD) or within(measured, _LEAST_FIELD):
        return Event.INVALID
    corrected = apply(take_block(config.soft_iron, XYZ, XYZ), sub(measured, config.hard_iron))
    put(row, sample.VALUE, rotate(config.sensor.mounting, corrected))
    return OK


@kernel
def collect(compass: Compass, config: Config, aiding: Aiding, row: Array, now: Moment) -> None:
    field.collect(compass.field, now.attitude, take(row, sample.VALUE), now.rate, now.lead)


@kernel
def _lean_on_disturbed_field(
    compass: Compass, nav: Navigation, settings: Settings, dt: float
) -> None:
    """Disturbances average out as the body moves on, which beats a long coast on a poor bias."""
    seen = compass.field
    if variance_of(nav, YAW) < (_DRIFTED * seen.deviation) ** 2:
        return
    model = Bearing(unrotate(attitude(nav.x), seen.mean), nav.site.magnetic_north, 0, 0, ZERO)
    density = (
        _DISTURBED_NOISE**2 + (_DISTURBED_DEVIATION * seen.deviation) ** 2
    ) * field.steepness(seen) ** 2
    update(model, nav, settings, (density / dt, 0.0, 0.0), NO_GATE, Reach.HEADING)


@kernel
def fuse(compass: Compass, config: Config, aiding: Aiding, settings: Settings, row: Array) -> None:
    nav, seen, index = aiding.nav, compass.field, config.sensor.index
    if nav.observed.own_north:
        count_many(nav.health, index, Event.UNUSED, seen.samples)
        field.assess(seen, 1.0, True)
        return
    if compass.error == 0:
        compass.error = add_states(nav, LOCAL_FIELD)
    compass.deviation = heading_fix.deviation_states(compass.deviation, nav, settings)
    if stillness.watch_field(
        aiding.still, unrotate(attitude(nav.x), seen.total), nav.time - aiding.batch_at
    ):
        add_noise(nav, GYROSCOPE_BIAS, dot(aiding.still.mean_rate, aiding.still.mean_rate))
    dt = clip(nav.time - compass.used_at, 0.01, 1.0)
    compass.used_at = nav.time
    sound, distrusted = (
        field.assess(
            seen, dt, stillness.at_rest(aiding.still), settings.adaptive and nav.observed.unaided
        ),
        nav.observed.compass_distrusted,
    )
    if distrusted or not sound:
        count_many(nav.health, index, field.rejection(distrusted, nav.time), seen.batch)
        if (
            settings.adaptive
            and nav.observed.magnetic_heading
            and nav.observed.unaided
            and not (distrusted or stillness.at_rest(aiding.still))
        ):
            _lean_on_disturbed_field(compass, nav, settings, dt)
        return
    steepness, density = field.steepness(seen) ** 2, _NOISE**2
    if settings.adaptive:
        density += (_DEVIATION * seen.deviation) ** 2
    model = Bearing(
        unrotate(attitude(nav.x), seen.mean),
        nav.site.magnetic_north,
        compass.error,
        compass.deviation,
        unrotate(attitude(nav.x), FORWARD),
    )
    if not nav.observed.heading_known:
        align(nav, residual(model, nav.x)[0], 1.0)
    errors = Errors((density * steepness / dt, 0.0, 0.0), ZERO, 0.0)
    observe(aiding, settings, compass.noise, _OBSERVATION, model, errors, seen.batch)


# fmt: off
SOURCE = Source(
    topic="imu/mag",
    types=("sensor_msgs/msg/MagneticField", "geometry_msgs/msg/Vector3Stamped"),
    fields=("vector",),
    screen=screen,
    state=Compass,
    fuse=fuse,
    collect=collect,
    config=Config,
    shares_mounting_with="imu",
    parameters=(
        Parameter("hard_iron", list, [0.0, 0.0, 0.0], "the field's", "Subtracted from each reading.", -1e12, 1e12, lengths=(3,)),
        Parameter("soft_iron", list, [1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0], "", "Matrix, row by row, that then multiplies it.", -1e9, 1e9, lengths=(9,)),
    ),
    jumps=(
        Jump("the field turned", Change.OFFSET, 3e-2, 0.1, 4.0, lasts=5.0),
        Jump("the compass's heading moved for good", Change.POSE, 3e-3, 0.0, 4.0, Event.LOCK_OUT),
    ),
)
# fmt: on
