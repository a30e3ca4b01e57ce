"""Height from the pressure of air or of water. The pressure at zero height is a state."""

from __future__ import annotations

from typing import NamedTuple

from kf_fusion.aiding.models import Position
from kf_fusion.aiding.noise.adaptation import Adaptation
from kf_fusion.aiding.observation import Errors, Observation, observe, release_priors
from kf_fusion.aiding.shared import Aiding
from kf_fusion.estimators.model import jacobian, residual
from kf_fusion.estimators.update import Reach, accepted
from kf_fusion.faults.evidence import set_origin
from kf_fusion.faults.jump import Change, Jump
from kf_fusion.geometry.earth import STANDARD_GRAVITY
from kf_fusion.geometry.vector import ZERO, Vec3, dot, put, take
from kf_fusion.inertial import sample
from kf_fusion.inertial.error_states import ErrorState
from kf_fusion.inertial.health import Event, Health, count
from kf_fusion.inertial.navigation import Navigation, measured_in_body, variances_of
from kf_fusion.inertial.observed import FRESH, Observable
from kf_fusion.inertial.operations import add_noise, add_states, inflate, one, set_state
from kf_fusion.inertial.settings import Sensor, Settings
from kf_fusion.inertial.state import HEIGHT, POSITION, VELOCITY
from kf_fusion.jit.dispatch import implements
from kf_fusion.jit.kernels import Array, Record, kernel, record
from kf_fusion.sources.screening import OK, usable_variance
from kf_fusion.sources.source import Moment, Parameter, Source, noise

_MEDIA = ("air", "water")
_SEA_LEVEL = 101325.0  # Pa
_SCALE_HEIGHT, _EXPONENT = 44330.8, 0.190263  # m; the standard atmosphere's troposphere
_WATER_DENSITY = 1012.0  # kg/m³; between fresh and salt, so either is right to 1.3%
_AIR_RANGE = (1e3, 2e5)  # Pa; outside it the unit is wrong
_GREATEST_PRESSURE = 2e8  # Pa; below the deepest sea
_LEAST_STDDEV = 0.002  # m
_WATER_SHARE = 0.1  # of the noise in air: water is denser, and has no weather
OFFSET = ErrorState(
    "the height of zero pressure, which weather and doors move", 1.0, 0.03, clone_of=HEIGHT
)
_SPEED_ERROR = 0.3  # of the dynamic pressure, which the sensor's port picks up
_SCALE_WALK = 0.1  # m/√m of climb; the air is not the standard atmosphere's
_GUST = 0.06  # of the dynamic pressure per √s, as wind and the angle of attack change
_SETTLING = 1.0  # s of samples that set the offset, while something else holds the body
_OBSERVATION = Observation(Observable.HEIGHT, 20.0, Reach.ALL_BUT_HEADING)
# Gusts and the rotors' wash last for many samples, which only another height can show.
_CHECKED = _OBSERVATION._replace(correlated=True)
_SETTLING_OFFSET = _OBSERVATION._replace(observes=Observable.OWN_HEIGHT)
_UNKNOWN_OFFSET = 100.0  # m²; a prior that leaves all to the first update


@record
class Config(Record):
    sensor: Sensor
    medium: int
    scale: float


@record
class Barometer(Record):
    offset: int  # the state: the height in map at which the sensor would read zero
    epoch: int  # of the estimate, when that was set; zero if it has to be set again
    total: float
    total_time: float
    variance: float
    samples: int
    last_time: float
    settled_at: float
    height_at: float  # when it last gave the height
    others_at: float  # when another source did
    dynamic_head: float  # m
    noise: Adaptation


class Height(NamedTuple):
    """The sensor's height above a level that is itself a state."""

    value: float
    arm: Vec3
    offset: int


@implements(residual, Height)
def _residual(model: Height, x: Array) -> Vec3:
    return residual(Position((0.0, 0.0, model.value + x[model.offset]), model.arm), x)


@implements(jacobian, Height)
def _jacobian(model: Height, x: Array, H: Array) -> None:
    jacobian(Position(ZERO, model.arm), x, H)
    H[2, model.offset] = -1.0


@kernel
def screen(config: Config, settings: Settings, health: Health, row: Array) -> Event:
    pressure, reported, _ = take(row, sample.VALUE)
    pressure, reported = pressure * config.scale, reported * config.scale**2
    if config.medium == 0:
        if not _AIR_RANGE[0] < pressure < _AIR_RANGE[1]:
            return Event.NOT_PASCAL if abs(pressure) < _GREATEST_PRESSURE else Event.INVALID
        ratio = (pressure / _SEA_LEVEL) ** _EXPONENT
        height, slope = _SCALE_HEIGHT * (1 - ratio), _SCALE_HEIGHT * _EXPONENT * ratio / pressure
        default = config.sensor.stddev
    elif abs(pressure) < _GREATEST_PRESSURE:
        slope = 1 / (_WATER_DENSITY * STANDARD_GRAVITY)
        height, default = -pressure * slope, _WATER_SHARE * config.sensor.stddev
    else:
        return Event.INVALID
    if not reported > 0:
        count(
            health,
            config.sensor.index,
            Event.NO_COVARIANCE if reported == 0 else Event.BAD_COVARIANCE,
        )
    variance = usable_variance(reported * slope**2, default, _LEAST_STDDEV)
    put(row, sample.VALUE, (height, variance, 0.0))
    return OK if variance > 0 else Event.NOT_MEASURED


@kernel
def collect(barometer: Barometer, config: Config, aiding: Aiding, row: Array, now: Moment) -> None:
    height, barometer.variance, _ = take(row, sample.VALUE)
    barometer.total += height
    barometer.total_time += now.time + now.lead
    barometer.samples += 1


@kernel
def _wander(barometer: Barometer, config: Config, nav: Navigation, settings: Settings) -> float:
    """Return the variance that speed and climb have added to the offset since the last batch."""
    velocity, dt = take(nav.x, VELOCITY), min(nav.time - barometer.last_time, FRESH)
    before = barometer.dynamic_head
    barometer.dynamic_head = (
        0.0 if nav.observed.unaided else dot(velocity, velocity) / (2 * STANDARD_GRAVITY)
    )
    if not settings.adaptive:
        return 0.0
    swept = abs(barometer.dynamic_head - before) * barometer.dynamic_head
    climb = _SCALE_WALK**2 * abs(velocity[2]) * dt if config.medium == 0 else 0.0
    checked = config.medium == 0 and nav.time - barometer.others_at < FRESH
    gusts = (_GUST * barometer.dynamic_head) ** 2 * dt if checked else 0.0
    return _SPEED_ERROR**2 * swept + climb + gusts


@kernel
def fuse(
    barometer: Barometer, config: Config, aiding: Aiding, settings: Settings, row: Array
) -> None:
    nav, index, batch = aiding.nav, config.sensor.index, barometer.samples
    if barometer.offset == 0:
        barometer.offset = add_states(nav, OFFSET, 1.0 if config.medium == 0 else _WATER_SHARE)
        set_origin(aiding.faults, index, barometer.offset, 1)
    state = one(barometer.offset)
    climbed = take(nav.x, VELOCITY)[2] * (nav.time - barometer.total_time / batch)
    model = Height(barometer.total / batch + climbed, config.sensor.arm, barometer.offset)
    barometer.total, barometer.total_time, barometer.samples = 0.0, 0.0, 0
    release_priors(aiding, settings, Observable.HEIGHT)
    if barometer.epoch != nav.epoch:
        barometer.epoch, barometer.settled_at = nav.epoch, nav.time + _SETTLING
        set_state(nav, barometer.offset, nav.x[barometer.offset] - residual(model, nav.x)[2])
        inflate(nav, state, _UNKNOWN_OFFSET + _UNKNOWN_OFFSET * variances_of(nav, POSITION)[2])
    if nav.observed.height_at != barometer.height_at:
        barometer.others_at = nav.observed.height_at
    held = (aiding.chassis.measured or measured_in_body(nav)) and nav.time < barometer.settled_at
    checked = nav.time - barometer.others_at < FRESH
    errors = Errors((0.0, 0.0, barometer.variance / batch), ZERO, 0.0)
    innovation = observe(
        aiding,
        settings,
        barometer.noise,
        _SETTLING_OFFSET if held else _CHECKED if checked else _OBSERVATION,
        model,
        errors,
        batch,
    )
    if accepted(innovation) and not held:
        barometer.height_at = nav.time
    add_noise(nav, state, _wander(barometer, config, nav, settings))
    barometer.last_time = nav.time


# fmt: off
SOURCE = Source(
    topic="",
    types=("sensor_msgs/msg/FluidPressure",),
    fields=("pressure", "pressure_variance"),
    screen=screen,
    state=Barometer,
    fuse=fuse,
    collect=collect,
    config=Config,
    parameters=(
        noise("stddev", 0.5, "m", "Error of a height in air that reports none; in water it is a tenth of this.", 100.0),
        Parameter("medium", str, "air", "", "What the sensor is in: `water` makes it a depth sensor.", choices=_MEDIA),
        Parameter("scale", float, 1.0, "", "Factor to pascals: 100 for a driver that publishes hectopascals or millibars.", 1e-6, 1e9),
    ),
    mounting="lever_arm",
    jumps=(
        Jump("the pressure was disturbed", Change.OFFSET, 5e-2, 0.3, 1e7, lasts=1.0),
        Jump("the pressure stepped", Change.ORIGIN, 1e-2, 0.1, 1e7, Event.LOCK_OUT),
        Jump("the pressure began to scatter", Change.SCATTER, 3e-3, 0.0, 1e7),
    ),
)
# fmt: on
