"""Hamilton quaternions as (x, y, z, w) tuples."""

from __future__ import annotations

import math

from kf_fusion.geometry.vector import Mat3, Vec3, norm, scale
from kf_fusion.jit.kernels import Array, kernel

Quat = tuple[float, float, float, float]

NO_ROTATION: Quat = (0.0, 0.0, 0.0, 1.0)
_SERIES_LIMIT = 1e-3  # rad²; below it three terms of sine and cosine are exact to rounding


@kernel
def multiply(p: Quat, q: Quat) -> Quat:
    px, py, pz, pw = p
    qx, qy, qz, qw = q
    return (
        pw * qx + px * qw + py * qz - pz * qy,
        pw * qy - px * qz + py * qw + pz * qx,
        pw * qz + px * qy - py * qx + pz * qw,
        pw * qw - px * qx - py * qy - pz * qz,
    )


@kernel
def conjugate(q: Quat) -> Quat:
    return -q[0], -q[1], -q[2], q[3]


@kernel
def length(q: Quat) -> float:
    return math.sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3])


@kernel
def normalise(q: Quat) -> Quat:
    k = 1.0 / length(q)
    return q[0] * k, q[1] * k, q[2] * k, q[3] * k


@kernel
def exp(rotation: Vec3) -> Quat:
    """Return the quaternion of a rotation vector."""
    x, y, z = rotation
    square = x * x + y * y + z * z
    if square < _SERIES_LIMIT:
        k = 0.5 - square * (1 / 48 - square * (1 / 3840))
        w = 1.0 - square * (1 / 8 - square * (1 / 384 - square * (1 / 46080)))
    else:
        angle = math.sqrt(square)
        k, w = math.sin(angle / 2) / angle, math.cos(angle / 2)
    return x * k, y * k, z * k, w


@kernel
def log(q: Quat) -> Vec3:
    """Return the shortest rotation vector, which is the same for q and −q."""
    axis = (q[0], q[1], q[2])
    sine = norm(axis)
    k = 2 * math.atan2(sine, abs(q[3])) / sine if sine > 1e-150 else 2.0
    return scale(axis, k if q[3] >= 0 else -k)


@kernel
def between(start: Quat, end: Quat) -> Vec3:
    """Return the world-frame rotation vector that turns one attitude into another."""
    return log(multiply(end, conjugate(start)))


@kernel
def rotate(q: Quat, v: Vec3) -> Vec3:
    """Return R(q) v."""
    x, y, z, w = q
    vx, vy, vz = v
    a, b, c = 2.0 * (y * vz - z * vy), 2.0 * (z * vx - x * vz), 2.0 * (x * vy - y * vx)
    return vx + w * a + y * c - z * b, vy + w * b + z * a - x * c, vz + w * c + x * b - y * a


@kernel
def unrotate(q: Quat, v: Vec3) -> Vec3:
    """Return R(q)ᵀ v."""
    return rotate(conjugate(q), v)


@kernel
def matrix(q: Quat) -> Mat3:
    x, y, z, w = q
    return (
        (1.0 - 2.0 * (y * y + z * z), 2.0 * (x * y - z * w), 2.0 * (x * z + y * w)),
        (2.0 * (x * y + z * w), 1.0 - 2.0 * (x * x + z * z), 2.0 * (y * z - x * w)),
        (2.0 * (x * z - y * w), 2.0 * (y * z + x * w), 1.0 - 2.0 * (x * x + y * y)),
    )


@kernel
def about_vertical(angle: float) -> Quat:
    return 0.0, 0.0, math.sin(angle / 2), math.cos(angle / 2)


@kernel
def yaw(q: Quat) -> float:
    """Return the direction of the body's x axis, anticlockwise from the world's."""
    x, y, z, w = q
    return math.atan2(2 * (x * y + z * w), 1 - 2 * (y * y + z * z))


@kernel
def levelling(up: Vec3) -> Vec3:
    """Return the shortest rotation vector that turns `up` onto the z axis."""
    sideways = math.sqrt(up[0] * up[0] + up[1] * up[1])
    if sideways < 1e-150:
        return (math.pi if up[2] < 0 else 0.0), 0.0, 0.0
    k = math.atan2(sideways, up[2]) / sideways
    return up[1] * k, -up[0] * k, 0.0


@kernel
def from_gravity(force: Vec3) -> Quat:
    """Return the attitude, with zero yaw, of a body at rest that feels this specific force."""
    level = exp(levelling(force))
    return multiply(about_vertical(-yaw(level)), level)


@kernel
def wrap(angle: float) -> float:
    """Return the same angle in [−π, π)."""
    return (angle + math.pi) % (2 * math.pi) - math.pi


@kernel
def take_quaternion(x: Array, block: slice) -> Quat:
    i = block.start
    return float(x[i]), float(x[i + 1]), float(x[i + 2]), float(x[i + 3])


@kernel
def put_quaternion(x: Array, block: slice, q: Quat) -> None:
    i = block.start
    x[i], x[i + 1], x[i + 2], x[i + 3] = q
