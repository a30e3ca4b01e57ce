"""What admission does for poses alone: it moves them into map, and keeps the last of each input.

A localiser speaks only when the robot moves, so its last pose holds for as long as the robot
stands. One that is too old for the timeline is kept, and used if no newer one follows.
"""

from __future__ import annotations

import numpy as np

from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import Quat, put_quaternion, take_quaternion
from kf_fusion.geometry.vector import Vec3, add, dot, put, squares, take
from kf_fusion.inertial import sample
from kf_fusion.inertial.sample import WIDTH
from kf_fusion.jit.dispatch import INPUTS
from kf_fusion.jit.kernels import Array, Integers, Record, array, kernel, record

QUIET = 500_000_000  # ns without a newer pose, which a localiser that streams would have sent
_TRANSLATION, _ROTATION = slice(0, 3), slice(3, 7)
_GREATEST_SHARE = 0.01  # sin² of the 6° by which a measured axis may lean on an unmeasured one


@record
class Poses(Record):
    map_from_world: Array = array(INPUTS, 7)  # of the frame that each is given in; zeros if unknown
    last: Array = array(INPUTS, WIDTH)  # screened, and still in that frame
    unused: Integers = array(INPUTS, dtype=np.int64)  # its stamp, if it may have been too old


@kernel
def _variance_along(direction: Vec3, variance: Vec3) -> float:
    """Return the variance along a direction, or zero if that is not measured."""
    shares = squares(direction)
    unmeasured = (1.0 * (variance[0] == 0), 1.0 * (variance[1] == 0), 1.0 * (variance[2] == 0))
    return dot(shares, variance) if dot(shares, unmeasured) < _GREATEST_SHARE else 0.0


@kernel
def _turn_variances(row: Array, block: slice, rotation: Quat) -> None:
    (x, y, z), variance = quaternion.matrix(rotation), take(row, block)
    along = _variance_along(x, variance), _variance_along(y, variance), _variance_along(z, variance)
    put(row, block, along)


@kernel
def move_into_map(poses: Poses, index: int, row: Array) -> None:
    """Transform a screened pose in place, with its variances."""
    transform = poses.map_from_world[index]
    rotation = take_quaternion(transform, _ROTATION)
    if rotation == (0.0, 0.0, 0.0, 0.0):
        return
    position = quaternion.rotate(rotation, take(row, sample.VALUE))
    put(row, sample.VALUE, add(position, take(transform, _TRANSLATION)))
    orientation = quaternion.multiply(rotation, take_quaternion(row, sample.ORIENTATION))
    put_quaternion(row, sample.ORIENTATION, orientation)
    _turn_variances(row, sample.VARIANCE, rotation)
    _turn_variances(row, sample.ORIENTATION_VARIANCE, rotation)
