"""A measured attitude, from a star tracker or anything else that gives one."""

from __future__ import annotations

from typing import NamedTuple

from kf_fusion.aiding.noise.adaptation import Adaptation
from kf_fusion.aiding.observation import FIXED_NOISE, Errors, Observation, observe
from kf_fusion.aiding.shared import Aiding
from kf_fusion.estimators.model import jacobian, residual
from kf_fusion.faults.jump import Change, Jump
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import (
    Quat,
    conjugate,
    matrix,
    multiply,
    normalise,
    put_quaternion,
    take_quaternion,
    unrotate,
)
from kf_fusion.geometry.vector import XYZ, ZERO, Vec3, add_block, put, squares, sub, take
from kf_fusion.inertial.error_states import ErrorState, Kind
from kf_fusion.inertial.health import Event, Health
from kf_fusion.inertial.navigation import Navigation
from kf_fusion.inertial.observed import Observable, note
from kf_fusion.inertial.operations import add_states, reset_block
from kf_fusion.inertial.restarts import rotate_solution
from kf_fusion.inertial.settings import Sensor, Settings, sensor_of
from kf_fusion.inertial.state import ATTITUDE, attitude
from kf_fusion.jit.dispatch import implements
from kf_fusion.jit.kernels import Array, Record, kernel, number, record
from kf_fusion.sources.screening import OK, is_rotation
from kf_fusion.sources.source import Parameter, Source

QUATERNION = slice(0, 4)  # once screened, map_from_base
STDDEV = slice(4, 7)  # once screened

# Of each tracker but the first, against that one.
ALIGNMENT_STDDEV = 0.01  # rad; a bracket that was machined, but never surveyed
ALIGNMENT_WALK = 3e-7  # rad/√s; sunlight bends it by 4″ in an hour
ALIGNMENT = ErrorState(
    "a further tracker's alignment", ALIGNMENT_STDDEV, ALIGNMENT_WALK, kind=Kind.CALIBRATION, size=3
)
_OBSERVATION = Observation(Observable.ATTITUDE, least_factor=FIXED_NOISE)
_UNTRUSTED = 1e4  # on the tracker's variance: a prior that leaves all to the first update


@record
class Config(Record):
    sensor: Sensor
    stddev: Vec3


@record
class Tracker(Record):
    noise: Adaptation
    acquired: bool
    first: int  # of the three states of its alignment, or zero


class Attitude(NamedTuple):
    """The base frame's attitude, whose error is taken about the tracker's own axes."""

    value: Quat
    mounting: Quat
    first: int  # of the rotation by which it is off that mounting, in base axes, or zero


@kernel
def error_in_tracker_axes(estimate: Quat, measured: Quat, base_from_tracker: Quat) -> Vec3:
    return unrotate(base_from_tracker, quaternion.log(multiply(conjugate(estimate), measured)))


@implements(residual, Attitude)
def _residual(model: Attitude, x: Array) -> Vec3:
    error = error_in_tracker_axes(attitude(x), model.value, model.mounting)
    if model.first:
        return sub(error, unrotate(model.mounting, take(x, slice(model.first, model.first + 3))))
    return error


@implements(jacobian, Attitude)
def _jacobian(model: Attitude, x: Array, H: Array) -> None:
    add_block(H, XYZ, ATTITUDE, matrix(conjugate(multiply(attitude(x), model.mounting))), 1.0)
    if model.first:
        add_block(
            H, XYZ, slice(model.first, model.first + 3), matrix(conjugate(model.mounting)), 1.0
        )


@kernel
def screen(config: Config, settings: Settings, health: Health, row: Array) -> Event:
    measured = take_quaternion(row, QUATERNION)
    if not is_rotation(measured):
        return Event.INVALID
    put_quaternion(
        row, QUATERNION, multiply(normalise(measured), conjugate(config.sensor.mounting))
    )
    put(row, STDDEV, config.stddev)
    return OK


@kernel
def _follows_another(sensor: Sensor, nav: Navigation, settings: Settings) -> bool:
    """Tell whether an earlier input of this role has been fused, and so defines the base's axes."""
    for index in range(sensor.index):
        fused = nav.health.counts[index, number(Event.FUSED)] > 0
        if fused and sensor_of(settings.inputs, index).role == sensor.role:
            return True
    return False


@kernel
def fuse(tracker: Tracker, config: Config, aiding: Aiding, settings: Settings, row: Array) -> None:
    nav, measured, stddev = aiding.nav, take_quaternion(row, QUATERNION), take(row, STDDEV)
    if not tracker.first and _follows_another(config.sensor, nav, settings):
        tracker.first, tracker.acquired = add_states(nav, ALIGNMENT), True
    if not tracker.acquired:
        rotate_solution(nav, multiply(measured, conjugate(attitude(nav.x))))
        reset_block(nav, ATTITUDE, min(_UNTRUSTED * max(stddev) ** 2, 1.0))
        note(nav.observed, Observable.ATTITUDE, nav.time, True)
        tracker.acquired = True
    model = Attitude(measured, config.sensor.mounting, tracker.first)
    observe(
        aiding, settings, tracker.noise, _OBSERVATION, model, Errors(squares(stddev), ZERO, 0.0)
    )


# fmt: off
SOURCE = Source(
    topic="star_tracker/attitude",
    types=("geometry_msgs/msg/QuaternionStamped",),
    fields=("orientation",),
    screen=screen,
    state=Tracker,
    fuse=fuse,
    config=Config,
    parameters=(Parameter("stddev", list, [1e-4, 1e-4, 1e-4], "rad", "Noise of the star tracker about its own three axes; one number stands for all.", 1e-12, 1.0, lengths=(1, 3), live=True),),
    jumps=(
        Jump("the stars were misidentified", Change.OFFSET, 1e-2, 0.0, 4.0, lasts=3.0),
        Jump("the attitudes began to scatter", Change.SCATTER, 3e-3, 0.0, 4.0),
        Jump("the attitude moved for good", Change.ATTITUDE, 2e-3, 0.0, 4.0, Event.LOCK_OUT),
    ),
)
# fmt: on
