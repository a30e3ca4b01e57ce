"""An odometry's anchor: states for the pose in map at which the odometry puts its sensor."""

from __future__ import annotations

from typing import NamedTuple

from kf_fusion.aiding.models import Position
from kf_fusion.estimators.model import jacobian, residual
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import Quat, multiply, rotate
from kf_fusion.geometry.vector import (
    IDENTITY,
    XYZ,
    ZERO,
    Vec3,
    add,
    add_block,
    add_scaled,
    put,
    put_column,
    scale,
    skew,
    take,
)
from kf_fusion.inertial.error_states import ErrorState, Kind
from kf_fusion.inertial.navigation import Navigation
from kf_fusion.inertial.operations import DORMANT_SHARE, add_states, add_variances, set_block
from kf_fusion.inertial.settings import Sensor
from kf_fusion.inertial.state import ATTITUDE, POSITION, VELOCITY, YAW, attitude
from kf_fusion.jit.dispatch import implements
from kf_fusion.jit.kernels import Array, Record, kernel, record

# Where each state is, from the first: the anchor's position, and its rotation about map's axes from
# `Anchor.orientation`.
_POSITION, _TURN = 0, 3
SIZE = 6
_LAG = SIZE
LAG = ErrorState("the lag of an odometry's poses", 0.02, 1e-4)
ANCHOR_PLACE = ErrorState("where an odometry puts its sensor", 1.0, size=3, clone_of=POSITION.start)
ANCHOR_TILT = ErrorState("how it tilts that", 1.0, size=2, clone_of=ATTITUDE.start)
ANCHOR_YAW = ErrorState("how it turns that", 1.0, kind=Kind.HEADING, clone_of=YAW)


@record
class Anchor(Record):
    first: int  # of its states
    orientation: Quat  # map_from_sensor


class AtAnchor(NamedTuple):
    """The sensor is where its anchor is."""

    arm: Vec3
    first: int


@kernel
def _block(first: int, start: int) -> slice:
    return slice(first + start, first + start + 3)


@implements(residual, AtAnchor)
def _position_residual(model: AtAnchor, x: Array) -> Vec3:
    now = residual(Position(take(x, _block(model.first, _POSITION)), model.arm), x)
    return add_scaled(now, take(x, VELOCITY), x[model.first + _LAG])


@implements(jacobian, AtAnchor)
def _position_jacobian(model: AtAnchor, x: Array, H: Array) -> None:
    jacobian(Position(ZERO, model.arm), x, H)
    add_block(H, XYZ, _block(model.first, _POSITION), IDENTITY, -1.0)
    add_block(H, XYZ, VELOCITY, IDENTITY, -x[model.first + _LAG])
    put_column(H, model.first + _LAG, scale(take(x, VELOCITY), -1.0))


class AlignedWithAnchor(NamedTuple):
    """The base frame is turned as the anchor says."""

    attitude: Quat  # map_from_base, before the anchor's own rotation
    rate: Vec3  # in map
    first: int


@implements(residual, AlignedWithAnchor)
def _attitude_residual(model: AlignedWithAnchor, x: Array) -> Vec3:
    error = quaternion.between(attitude(x), model.attitude)
    return add_scaled(
        add(error, take(x, _block(model.first, _TURN))), model.rate, x[model.first + _LAG]
    )


@implements(jacobian, AlignedWithAnchor)
def _attitude_jacobian(model: AlignedWithAnchor, x: Array, H: Array) -> None:
    add_block(H, XYZ, ATTITUDE, IDENTITY, 1.0)
    add_block(H, XYZ, _block(model.first, _TURN), IDENTITY, -1.0)
    put_column(H, model.first + _LAG, scale(model.rate, -1.0))


@kernel
def add_to(anchor: Anchor, nav: Navigation, metric: bool) -> None:
    anchor.first = add_states(nav, ANCHOR_PLACE)
    add_states(nav, ANCHOR_TILT)
    add_states(nav, ANCHOR_YAW)
    add_states(nav, LAG, 1.0 if metric else DORMANT_SHARE)  # with no scale, nothing shows it


@kernel
def orientation(anchor: Anchor, nav: Navigation) -> Quat:
    """Return map_from_sensor, with the rotation that updates have added."""
    return multiply(quaternion.exp(take(nav.x, _block(anchor.first, _TURN))), anchor.orientation)


@kernel
def place(anchor: Anchor, nav: Navigation, sensor: Sensor, G: Array) -> None:
    """Put it where the estimate has the sensor. `G`, all zeros, gets its rows of the transition."""
    q, first = attitude(nav.x), anchor.first
    arm, lag, velocity, rate = (
        rotate(q, sensor.arm),
        nav.x[first + _LAG],
        take(nav.x, VELOCITY),
        rotate(q, nav.rate),
    )
    set_block(
        nav, _block(first, _POSITION), add_scaled(add(take(nav.x, POSITION), arm), velocity, -lag)
    )
    set_block(nav, _block(first, _TURN), scale(rate, -lag))
    anchor.orientation = multiply(q, sensor.mounting)
    put(G[:, first + _LAG], _block(0, _POSITION), scale(velocity, -1.0))
    put(G[:, first + _LAG], _block(0, _TURN), scale(rate, -1.0))
    add_block(G, _block(0, _POSITION), POSITION, IDENTITY, 1.0)
    add_block(G, _block(0, _POSITION), VELOCITY, IDENTITY, -lag)
    add_block(G, _block(0, _POSITION), ATTITUDE, skew(arm), -1.0)
    add_block(G, _block(0, _TURN), ATTITUDE, IDENTITY, 1.0)


@kernel
def move(anchor: Anchor, nav: Navigation, step: Vec3, map_from_sensor: Quat, G: Array) -> None:
    """Move it by a step in map, to a new orientation. `G` is as for `place`."""
    first = anchor.first
    set_block(nav, _block(first, _POSITION), add(take(nav.x, _block(first, _POSITION)), step))
    set_block(nav, _block(first, _TURN), ZERO)
    anchor.orientation = map_from_sensor
    for i in range(SIZE):
        G[i, first + i] = 1.0
    add_block(G, _block(0, _POSITION), _block(first, _TURN), skew(step), -1.0)


@kernel
def add_drift(anchor: Anchor, nav: Navigation, variance: Vec3, turn_variance: Vec3) -> None:
    add_variances(nav, _block(anchor.first, _POSITION), variance)
    add_variances(nav, _block(anchor.first, _TURN), turn_variance)
