"""Where a localiser's map lies in the frame of the fixes, once there are both.

The filter then works east-north-up. Four states say where the localiser's last position c is in
that frame, a, and by how much its map is turned, θ. Its position z then means a + Rz(θ) (z − c).
"""

from __future__ import annotations

import numpy as np

from kf_fusion.estimators.update import GATE
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import Quat, about_vertical, multiply, rotate
from kf_fusion.geometry.vector import (
    IDENTITY,
    UP,
    XYZ,
    ZERO,
    Vec3,
    add,
    add_block,
    cross,
    horizontal,
    norm,
    put,
    put_column,
    sub,
    take,
    thrice,
)
from kf_fusion.inertial.error_states import ErrorState, Kind
from kf_fusion.inertial.navigation import Navigation, covariance_of, variance_of
from kf_fusion.inertial.operations import (
    add_states,
    add_variances,
    detach,
    note_reset,
    one,
    reset_state,
    set_block,
    set_state,
    transform,
)
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import POSITION, YAW, attitude
from kf_fusion.jit.kernels import Array, Record, kernel, record

TURN = 3  # where θ is, from the first state
SIZE = 4
MAP_PLACE = ErrorState(
    "where a localiser's map lies beside GNSS", 1.0, size=3, clone_of=POSITION.start
)
MAP_TURN = ErrorState("how that map is turned", 1.0, kind=Kind.HEADING, clone_of=YAW)
_LEAST_VARIANCE = 1e-8
_SURVEYED, _REMEMBERED = 0.01, 0.3  # m by which a datum is off: the user's, and an earlier run's
_ARM = 50.0  # m; a site over which a map was fitted to the Earth


@record
class Expected(Record):
    """Where the map should lie: as an earlier run found it, or else on the filter's frame."""

    saved: bool
    origin: Vec3
    turn: float
    near: Vec3  # the place in the filter's frame at which `variance` holds
    variance: Vec3
    turn_variance: float


@record
class LocalMap(Record):
    expected: Expected
    first: int  # of its states, or zero until there are any
    centre: Vec3  # c
    epoch: int  # of the estimate, when the states last agreed with it
    unchecked: bool  # it lies where an earlier run left it, and there has been no fix since
    oriented: bool  # the heading in this map is known
    # The IMU's pose in this map before the present updates, to be kept if they reset the estimate.
    position: Vec3
    attitude: Quat
    variance: float
    yaw_variance: float


@kernel
def earth_from_map(frame: LocalMap, nav: Navigation) -> tuple[Vec3, float]:
    """Return the map's origin in the filter's frame, and θ."""
    if frame.first == 0:
        return ZERO, 0.0
    turn = float(nav.x[frame.first + TURN])
    return sub(
        take(nav.x, slice(frame.first, frame.first + 3)), rotate(about_vertical(turn), frame.centre)
    ), turn


@kernel
def remember(frame: LocalMap, nav: Navigation) -> None:
    if frame.first:
        origin, turn = earth_from_map(frame, nav)
        frame.position = rotate(about_vertical(-turn), sub(take(nav.x, POSITION), origin))
        frame.attitude = multiply(about_vertical(-turn), attitude(nav.x))
        H = np.zeros((2, nav.size))
        H[0, POSITION.start], H[0, frame.first], H[1, YAW], H[1, frame.first + TURN] = 1, -1, 1, -1
        C = covariance_of(nav, H)
        frame.variance, frame.yaw_variance = (
            max(C[0, 0], _LEAST_VARIANCE),
            max(C[1, 1], _LEAST_VARIANCE),
        )


@kernel
def place_again(frame: LocalMap, nav: Navigation) -> None:
    """Place the map so that the body has the pose in it that was remembered."""
    frame.epoch, first = nav.epoch, frame.first
    if first == 0:
        return
    frame.centre, G = frame.position, np.zeros((SIZE, nav.size))
    set_block(nav, slice(first, first + 3), take(nav.x, POSITION))
    set_state(nav, first + TURN, quaternion.between(frame.attitude, attitude(nav.x))[2])
    add_block(G, XYZ, POSITION, IDENTITY, 1.0)
    G[TURN, YAW] = 1.0
    transform(nav, first, G)
    add_variances(nav, slice(first, first + 3), thrice(frame.variance))
    add_variances(nav, one(first + TURN), thrice(frame.yaw_variance))
    note_reset(nav, False)


@kernel
def begin(
    frame: LocalMap, nav: Navigation, position: Vec3, q: Quat, variance: float, yaw_variance: float
) -> None:
    """Add the states, given the IMU's pose in the localiser's map."""
    frame.first = add_states(nav, MAP_PLACE)
    add_states(nav, MAP_TURN)
    frame.position, frame.attitude, frame.variance, frame.yaw_variance = (
        position,
        q,
        variance,
        yaw_variance,
    )
    place_again(frame, nav)


@kernel
def expected_variance(expected: Expected, position: Vec3) -> Vec3:
    """Return by how much a saved map may be off at a place. It is zero with none."""
    swing = expected.turn_variance * norm(horizontal(sub(position, expected.near))) ** 2
    return add(expected.variance, (swing, swing, 0.0))


@kernel
def is_as_expected(
    frame: LocalMap, settings: Settings, nav: Navigation, error: Vec3, variance: float
) -> bool:
    """Tell whether a datum or an earlier run has placed the map, and the inputs agree with that."""
    variance += variance_of(nav, 0) + _REMEMBERED**2 * settings.datum_is_old
    if frame.first == 0:
        variance += expected_variance(frame.expected, take(nav.x, POSITION))[0]
    return (settings.has_datum or settings.datum_is_old) and norm(
        horizontal(error)
    ) ** 2 < GATE * variance


@kernel
def begin_as_expected(frame: LocalMap, nav: Navigation, settings: Settings) -> None:
    """Add the states for a map that lies where it is expected, until it proves not to."""
    expected, position = frame.expected, take(nav.x, POSITION)
    back = about_vertical(-expected.turn)
    in_map = rotate(back, sub(position, expected.origin))
    begin(frame, nav, in_map, multiply(back, attitude(nav.x)), 0.0, 0.0)
    usual = (_SURVEYED if settings.has_datum else _REMEMBERED) ** 2
    variance, turn_variance = (usual, usual, usual), usual / _ARM**2
    if expected.saved:
        variance, turn_variance = expected_variance(expected, position), expected.turn_variance
    for axis in range(3):
        reset_state(nav, frame.first + axis, variance[axis])
    reset_state(nav, frame.first + TURN, turn_variance)
    if settings.has_datum and not expected.saved:  # a surveyed map does not wander with the fixes
        detach(nav, slice(frame.first, frame.first + SIZE))


@kernel
def recentre(frame: LocalMap, nav: Navigation, centre: Vec3, F: Array) -> None:
    """Move c, so that the model need be linear in θ over one step only. F is the identity."""
    first = frame.first
    step = rotate(about_vertical(nav.x[first + TURN]), sub(centre, frame.centre))
    set_block(nav, slice(first, first + 3), add(take(nav.x, slice(first, first + 3)), step))
    frame.centre, G = centre, F[first : first + 3]
    put_column(G, first + TURN, cross(UP, step))
    transform(nav, first, G)


@kernel
def fill_jacobian(frame: LocalMap, nav: Navigation, J: Array) -> None:
    """Turn the rows for position and rotation in the filter's frame into those in this map."""
    first, turn = frame.first, earth_from_map(frame, nav)[1]
    add_block(J, XYZ, slice(first, first + 3), IDENTITY, -1.0)
    put_column(
        J, first + TURN, cross(sub(take(nav.x, POSITION), take(nav.x, slice(first, first + 3))), UP)
    )
    J[5, first + TURN] = -1.0
    for i in range(nav.size):
        for rows in (slice(0, 3), slice(3, 6)):
            put(J[:, i], rows, rotate(about_vertical(-turn), take(J[:, i], rows)))
