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
)
from kf_fusion.inertial.navigation import Navigation, add_twin, covariance, reset_state
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import HEIGHT, POSITION, YAW, attitude
from kf_fusion.jit.kernels import Array, Record, kernel, record
from kf_fusion.kalman import steps

TURN = 3  # where θ is, from the first state
SIZE = 4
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
        P, i, j = covariance(nav), frame.first, frame.first + TURN
        frame.variance = max(P[0, 0] + P[i, i] - 2 * P[0, i], _LEAST_VARIANCE)
        frame.yaw_variance = max(P[YAW, YAW] + P[j, j] - 2 * P[YAW, j], _LEAST_VARIANCE)


@kernel
def place_again(frame: LocalMap, nav: Navigation) -> None:
    """Place the map so that the body has the pose in it that was remembered."""
    frame.epoch, first = nav.epoch, frame.first
    if first == 0:
        return
    frame.centre, G = frame.position, np.zeros((SIZE, nav.size))
    put(nav.x, slice(first, first + 3), take(nav.x, POSITION))
    nav.x[first + TURN] = quaternion.between(frame.attitude, attitude(nav.x))[2]
    add_block(G, XYZ, POSITION, IDENTITY, 1.0)
    G[TURN, YAW] = 1.0
    P = covariance(nav)
    steps.transform_rows(P, first, G)
    for i in range(SIZE):
        P[first + i, first + i] += frame.yaw_variance if i == TURN else frame.variance
    nav.was_reset = True


@kernel
def begin(
    frame: LocalMap, nav: Navigation, position: Vec3, q: Quat, variance: float, yaw_variance: float
) -> None:
    """Add the states, given the IMU's pose in the localiser's map."""
    frame.first = nav.size
    for core in (POSITION.start, POSITION.start + 1, HEIGHT, YAW):
        add_twin(nav, core)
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
    frame: LocalMap, c: Settings, nav: Navigation, error: Vec3, variance: float
) -> bool:
    """Tell whether a datum or an earlier run has placed the map, and the inputs agree with that."""
    variance += covariance(nav)[0, 0] + _REMEMBERED**2 * c.datum_is_old
    if frame.first == 0:
        variance += expected_variance(frame.expected, take(nav.x, POSITION))[0]
    return (c.has_datum or c.datum_is_old) and norm(horizontal(error)) ** 2 < GATE * variance


@kernel
def begin_as_expected(frame: LocalMap, nav: Navigation, c: Settings) -> None:
    """Add the states for a map that lies where it is expected, until it proves not to."""
    expected, position = frame.expected, take(nav.x, POSITION)
    back = about_vertical(-expected.turn)
    in_map = rotate(back, sub(position, expected.origin))
    begin(frame, nav, in_map, multiply(back, attitude(nav.x)), 0.0, 0.0)
    usual = (_SURVEYED if c.has_datum else _REMEMBERED) ** 2
    variance, turn_variance = (usual, usual, usual), usual / _ARM**2
    if expected.saved:
        variance, turn_variance = expected_variance(expected, position), expected.turn_variance
    for axis in range(3):
        reset_state(nav, frame.first + axis, variance[axis])
    reset_state(nav, frame.first + TURN, turn_variance)
    if c.has_datum and not expected.saved:  # a surveyed map does not wander with the fixes
        nav.twins[frame.first : frame.first + SIZE].fill(0)


@kernel
def recentre(frame: LocalMap, nav: Navigation, centre: Vec3, F: Array) -> None:
    """Move c, so that the model need be linear in θ over one step only. F is the identity."""
    first = frame.first
    step = rotate(about_vertical(nav.x[first + TURN]), sub(centre, frame.centre))
    put(nav.x, slice(first, first + 3), add(take(nav.x, slice(first, first + 3)), step))
    frame.centre, G = centre, F[first : first + 3]
    put_column(G, first + TURN, cross(UP, step))
    steps.transform_rows(covariance(nav), first, G)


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
