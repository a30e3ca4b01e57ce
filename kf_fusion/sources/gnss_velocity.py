"""GNSS velocity, whose lag behind its stamp is a state. Horizontal and climb are fused apart."""

from __future__ import annotations

from typing import NamedTuple

from kf_fusion.aiding import shared
from kf_fusion.aiding.models import Velocity
from kf_fusion.aiding.noise import adaptation
from kf_fusion.aiding.noise.adaptation import Adaptation
from kf_fusion.aiding.observation import Errors, Observation, observe, release_priors
from kf_fusion.aiding.position import stamp_delay
from kf_fusion.aiding.shared import Aiding
from kf_fusion.estimators.model import jacobian, residual
from kf_fusion.estimators.update import NO_GATE, update
from kf_fusion.faults.jump import Change, Jump, When
from kf_fusion.faults.measurement import believed
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import about_vertical, matrix, rotate
from kf_fusion.geometry.vector import (
    IDENTITY,
    UP,
    XYZ,
    ZERO,
    Vec3,
    add,
    add_block,
    add_scaled,
    cross,
    horizontal,
    product,
    put_column,
    scale,
    skew,
    sub,
    take,
    times_each,
    within,
)
from kf_fusion.inertial import sample
from kf_fusion.inertial.error_states import ErrorState
from kf_fusion.inertial.health import Event, Health, count
from kf_fusion.inertial.navigation import Navigation, measured_in_body
from kf_fusion.inertial.observed import FRESH, Observable, note
from kf_fusion.inertial.operations import add_noise, add_states, one, set_walk
from kf_fusion.inertial.settings import Pace, Sensor, Settings
from kf_fusion.inertial.state import ATTITUDE, GYROSCOPE_BIAS, VELOCITY, attitude
from kf_fusion.jit.dispatch import implements
from kf_fusion.jit.kernels import Array, Record, kernel, record
from kf_fusion.sources.screening import (
    GREATEST_SPEED,
    LEAST_SPEED_STDDEV,
    OK,
    VERTICAL_DILUTION,
    put_in_map,
    usable_variances,
)
from kf_fusion.sources.source import Source, noise

_GUESSED_CLIMB_STDDEV = 3.0  # m/s; holds the vertical channel while nothing measures it
LAG = ErrorState("the lag of GNSS velocity, which receivers smooth", 0.1, 0.001)
TRACKING = ErrorState(
    "the error of its tracking loops, whose size is learnt", 1e-3, time_constant=0.7, size=2
)
_HORIZONTAL, _CLIMB = Observation(Observable.VELOCITY), Observation(Observable.CLIMB)
_LASTING_SHARE = 0.3  # of the reported variance: the first guess for that error
_LONG_LAG = 0.25  # s; beyond it the model is no longer linear enough, so the stamps are moved
_TRACKING_TIME = 0.1  # s; a receiver's loops err by about this much of the acceleration
_DOPPLER_TAILS = 5.0  # on its variance: unlike a fix, a velocity may show all of it in one sample


@record
class GnssVelocity(Record):
    lag: int  # the state: s by which the receiver's velocity trails its stamp
    lag_widened: bool
    last_value: Vec3
    horizontal: Adaptation
    vertical: Adaptation


class AntennaVelocity(NamedTuple):
    """The antenna's velocity in map, as it was a moment ago."""

    value: Vec3
    arm: Vec3
    reading: Vec3  # the gyroscope's
    acceleration: Vec3  # in map
    shift: float  # s by which the sample has been moved back already
    lag: int  # the state, which the two of `TRACKING` follow


@kernel
def _swing(model: AntennaVelocity, x: Array) -> Vec3:
    """Return the velocity that rotation gives the end of the arm, in map."""
    return rotate(attitude(x), cross(sub(model.reading, take(x, GYROSCOPE_BIAS)), model.arm))


@implements(residual, AntennaVelocity)
def _residual(model: AntennaVelocity, x: Array) -> Vec3:
    now = add(add(take(x, VELOCITY), _swing(model, x)), (x[model.lag + 1], x[model.lag + 2], 0.0))
    return sub(model.value, add_scaled(now, model.acceleration, model.shift - x[model.lag]))


@implements(jacobian, AntennaVelocity)
def _jacobian(model: AntennaVelocity, x: Array, H: Array) -> None:
    add_block(H, XYZ, VELOCITY, IDENTITY, 1.0)
    add_block(H, XYZ, ATTITUDE, skew(_swing(model, x)), -1.0)
    add_block(H, XYZ, GYROSCOPE_BIAS, product(matrix(attitude(x)), skew(model.arm)), 1.0)
    put_column(H, model.lag, scale(model.acceleration, -1.0))
    H[0, model.lag + 1] = H[1, model.lag + 2] = 1.0


@kernel
def screen(sensor: Sensor, settings: Settings, health: Health, row: Array) -> Event:
    east, north, up = take(row, sample.VALUE)
    if not within((east, north, 0.0), GREATEST_SPEED):
        return Event.INVALID
    default = scale((1.0, 1.0, VERTICAL_DILUTION), sensor.stddev)
    variance = usable_variances(health, sensor.index, row, default, LEAST_SPEED_STDDEV)
    if variance[0] == 0 or variance[1] == 0:
        return Event.NOT_MEASURED
    # Many drivers leave the climb rate, which NMEA lacks, at zero with no variance.
    if not abs(up) <= GREATEST_SPEED or (up == 0 and take(row, sample.VARIANCE)[2] == 0):
        up, variance = 0.0, horizontal(variance)
    put_in_map(
        row, settings, rotate(about_vertical(-settings.map_yaw), (east, north, up)), variance
    )
    return OK


@kernel
def _errors(nav: Navigation, settings: Settings, reported: Vec3, axes: Vec3) -> Errors:
    tracking, own = (
        _TRACKING_TIME**2 * nav.manoeuvre * settings.adaptive,
        times_each(reported, axes),
    )
    return Errors(own, scale(axes, tracking), adaptation.slack(_DOPPLER_TAILS * max(own)))


@kernel
def fuse(
    gnss: GnssVelocity, sensor: Sensor, aiding: Aiding, settings: Settings, row: Array
) -> None:
    nav, reported = aiding.nav, take(row, sample.VARIANCE)
    repeats, gnss.last_value = take(row, sample.VALUE) == gnss.last_value, take(row, sample.VALUE)
    if repeats and nav.time - nav.observed.frozen_at < FRESH:  # with the fixes
        count(nav.health, sensor.index, Event.FROZEN)
        return
    if gnss.lag == 0:
        gnss.lag = add_states(nav, LAG)
        add_states(nav, TRACKING)
    lasting = (
        settings.adaptive
        * _LASTING_SHARE
        * adaptation.lasting_factor(gnss.horizontal)
        * reported[0]
    )
    set_walk(nav, slice(gnss.lag + 1, gnss.lag + 3), 2 * (lasting + 1e-8) / TRACKING.time_constant)
    if nav.observed.fix_delay != 0 and not gnss.lag_widened:  # it comes from the same driver
        gnss.lag_widened = True
        add_noise(nav, one(gnss.lag), nav.observed.fix_delay**2)
    if settings.adaptive and (nav.x[gnss.lag] > _LONG_LAG or sensor.delay > 0):
        stamp_delay.move_stamps(sensor, nav, gnss.lag)
    release_priors(aiding, settings, Observable.VELOCITY)
    value = rotate(quaternion.exp(aiding.curvature), take(row, sample.VALUE))
    acceleration = nav.recent_acceleration if nav.observed.heading_known else ZERO
    model = AntennaVelocity(
        value, sensor.arm, nav.rate_reading, acceleration, float(row[sample.SHIFT]), gnss.lag
    )
    if measured_in_body(nav) and not nav.observed.heading_known:  # only alignment can use it yet
        count(nav.health, sensor.index, Event.FUSED)
        note(nav.observed, Observable.VELOCITY, nav.time, True)
        sound = True
    else:
        errors = _errors(nav, settings, reported, (1.0, 1.0, 0.0))
        sound = believed(
            nav,
            aiding.faults,
            observe(aiding, settings, gnss.horizontal, _HORIZONTAL, model, errors),
        )
    if sound:
        trusted = scale(reported, max(1.0, adaptation.factor(gnss.horizontal)))
        shared.offer_motion(aiding, False, value, trusted, cross(nav.rate, sensor.arm))
    if reported[2] > 0:
        observe(
            aiding, settings, gnss.vertical, _CLIMB, model, _errors(nav, settings, reported, UP), 0
        )
    elif nav.time - nav.observed.height_at > FRESH:
        update(Velocity(ZERO), nav, settings, (0.0, 0.0, _GUESSED_CLIMB_STDDEV**2), NO_GATE)


# fmt: off
SOURCE = Source(
    topic="gps/vel",
    types=("geometry_msgs/msg/TwistWithCovarianceStamped", "geometry_msgs/msg/TwistStamped", "geometry_msgs/msg/Vector3Stamped"),
    fields=("vector", "vector_variance"),
    screen=screen,
    state=GnssVelocity,
    fuse=fuse,
    parameters=(noise("stddev", 0.15, "m/s", "Horizontal error of a velocity that reports none; the vertical is twice it.", 100.0),),
    mounting="",
    pace=Pace.CARRIES_ON,
    shares_mounting_with="gnss",
    jumps=(
        Jump("the velocity went wrong", Change.OFFSET, 1e-2, 1.0, 1e3, lasts=10.0, walk=0.03, when=When.ACCOMPANIED, drags=True),
        Jump("the velocity began to scatter", Change.SCATTER, 1e-3, 1.0, 1e3),
    ),
)
# fmt: on
