"""Rotations on arrays of any leading shape.

A quaternion is Hamilton's (x, y, z, w) and takes body coordinates to the world's. Euler angles
are (roll, pitch, yaw) about the fixed x, y and z axes, as in REP 103.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from kf_fusion.geometry import quaternion as _scalar

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, NDArray

    Array = NDArray[np.float64]

__all__ = [
    "euler_rates",
    "from_euler",
    "from_matrix",
    "from_rotation_vector",
    "heading",
    "inverse",
    "multiply",
    "rotate",
    "tilt",
    "to_euler",
    "to_matrix",
    "to_rotation_vector",
]


def _parts(a: ArrayLike) -> Any:
    """Return the last axis as a tuple of arrays, on which the scalar formulas work unchanged."""
    return tuple(np.moveaxis(np.asarray(a, dtype=float), -1, 0))


def _whole(parts: Any) -> Array:
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def multiply(p: ArrayLike, q: ArrayLike) -> Array:
    """Return p ⊗ q: the rotation q, then p."""
    return _whole(_scalar.multiply(_parts(p), _parts(q)))


def inverse(q: ArrayLike) -> Array:
    """Return the inverse of a unit quaternion."""
    return _whole(_scalar.conjugate(_parts(q)))


def rotate(q: ArrayLike, vector: ArrayLike) -> Array:
    """Return the world coordinates of a vector given in the body's."""
    return _whole(_scalar.rotate(_parts(q), _parts(vector)))


def to_matrix(q: ArrayLike) -> Array:
    return np.stack([_whole(row) for row in _scalar.matrix(_parts(q))], axis=-2)


def from_matrix(matrix: ArrayLike) -> Array:
    from transforms3d.quaternions import mat2quat

    scalar_first = np.vectorize(mat2quat, signature="(3,3)->(4)")(np.asarray(matrix, dtype=float))
    return np.roll(scalar_first, -1, axis=-1)


def from_rotation_vector(vector: ArrayLike) -> Array:
    vector = np.asarray(vector, dtype=float)
    angle = np.linalg.norm(vector, axis=-1, keepdims=True)
    return np.concatenate([vector * np.sinc(angle / (2 * np.pi)) / 2, np.cos(angle / 2)], axis=-1)


def to_rotation_vector(q: ArrayLike) -> Array:
    """Return the shortest rotation vector, which is the same for q and −q."""
    q = np.asarray(q, dtype=float)
    axis, w = q[..., :3], q[..., 3:]
    sine = np.linalg.norm(axis, axis=-1, keepdims=True)
    angle = 2 * np.arctan2(sine, np.abs(w))
    return axis * np.where(w < 0, -angle, angle) / np.where(sine > 0, sine, 1.0)


def from_euler(angles: ArrayLike) -> Array:
    x, y, z = (from_rotation_vector(np.asarray(angles) * axis) for axis in np.eye(3))
    return multiply(z, multiply(y, x))


def to_euler(q: ArrayLike) -> Array:
    """Return roll, pitch and yaw. At a pitch of ±90° only their sum or difference is defined."""
    x, y, z, w = _parts(q)
    total, difference = np.arctan2(z + x, w - y), np.arctan2(z - x, w + y)
    pitch = 2 * np.arctan2(np.hypot(w + y, z - x), np.hypot(w - y, z + x)) - np.pi / 2
    return _whole((_scalar.wrap(total - difference), pitch, _scalar.wrap(total + difference)))


def euler_rates(angles: ArrayLike, body_rate: ArrayLike) -> Array:
    """Return the rates of roll, pitch and yaw for an angular rate about the body's axes."""
    (roll, pitch, _), (p, q, r) = _parts(angles), _parts(body_rate)
    turning = q * np.sin(roll) + r * np.cos(roll)
    pitching = q * np.cos(roll) - r * np.sin(roll)
    return _whole((p + turning * np.tan(pitch), pitching, turning / np.cos(pitch)))


def tilt(accelerometer: ArrayLike) -> Array:
    """Return roll and pitch, (..., 2), of a body at rest, whose accelerometer reads +g upward."""
    x, y, z = _parts(accelerometer)
    return _whole((np.arctan2(y, z), np.arctan2(-x, np.hypot(y, z))))


def heading(accelerometer: ArrayLike, magnetometer: ArrayLike, declination: float = 0.0) -> Array:
    """Return the yaw, anticlockwise from east, of a body at rest. Declination is east of north."""
    level = from_euler(_whole((*_parts(tilt(accelerometer)), 0.0)))
    x, y, _ = _parts(rotate(level, magnetometer))
    return np.asarray(_scalar.wrap(np.pi / 2 - declination - np.arctan2(y, x)))
