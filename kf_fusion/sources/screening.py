"""What the sources share in checking the values that drivers send."""

from __future__ import annotations

import math

from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import Quat, take_quaternion
from kf_fusion.geometry.vector import Vec3, put, take, within
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import Event, Health, count
from kf_fusion.inertial.settings import Settings
from kf_fusion.jit.kernels import Array, kernel

OK = Event.RECEIVED
POSE_FIELDS = ("position", "position_variance", "orientation", "orientation_variance")

# Beyond these a value is corrupt.
GREATEST_RATE = 70.0  # rad/s; 4000°/s is the widest range sold
GREATEST_SPEED = 1e3  # m/s
GREATEST_DISTANCE = 2e7  # m
NOT_MEASURED = 1e5  # a variance this large is how drivers say so...
_NOT_LOCALISED = 9999.0  # ...or exactly this, as rtabmap does...
_ANY_ANGLE = math.pi**2 / 3  # ...or, in rad², more than that of an angle drawn at random
LEAST_SPEED_STDDEV = 0.01  # m/s; nothing is trusted further
VERTICAL_DILUTION = 2.0  # satellites are never below the horizon


@kernel
def is_rotation(q: Quat) -> bool:
    return (
        within((q[0], q[1], q[2]), 2.0) and abs(q[3]) <= 2 and abs(quaternion.length(q) - 1) < 0.1
    )


@kernel
def means_invalid(variance: float) -> bool:
    return variance >= NOT_MEASURED or variance == _NOT_LOCALISED


@kernel
def is_real(variance: float) -> bool:
    return variance > 0 and not means_invalid(variance)


@kernel
def usable_variance(reported: float, default: float, least: float) -> float:
    """Return a variance to use, or zero for a component that is not measured."""
    if means_invalid(reported):
        return 0.0
    return max(reported, least**2) if reported > 0 else default**2


@kernel
def usable_angle_variance(reported: float, default: float, least: float) -> float:
    return 0.0 if reported > _ANY_ANGLE else usable_variance(reported, default, least)


@kernel
def usable_variances(health: Health, index: int, row: Array, default: Vec3, least: float) -> Vec3:
    """Do the same for a sample's three variances, and say if they are missing or bad."""
    a, b, c = take(row, sample.VARIANCE)
    if a == 0:
        count(health, index, Event.NO_COVARIANCE)
    elif not (a > 0 and b >= 0 and c >= 0):
        count(health, index, Event.BAD_COVARIANCE)
    return (
        usable_variance(a, default[0], least),
        usable_variance(b, default[1], least),
        usable_variance(c, default[2], least),
    )


@kernel
def put_in_map(row: Array, settings: Settings, value: Vec3, variance: Vec3) -> None:
    """Store a value in map, with variances that were given east, north and up."""
    share = math.cos(settings.map_yaw) ** 2
    x = share * variance[0] + (1 - share) * variance[1]
    put(row, sample.VALUE, value)
    put(row, sample.VARIANCE, (x, variance[0] + variance[1] - x, variance[2]))


@kernel
def is_planar(row: Array) -> bool:
    """Tell whether a pose has exactly no height, roll or pitch, as from a 2D lidar."""
    x, y, _, _ = take_quaternion(row, sample.ORIENTATION)
    return x == 0 and y == 0 and take(row, sample.VALUE)[2] == 0
