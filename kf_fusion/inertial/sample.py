"""The layout of a sample: a stamp, a role, and one row of floats whose columns the role names."""

from __future__ import annotations

import enum


class Role(enum.IntEnum):
    """What a sample is. Samples that share a stamp are used in this order."""

    IMU = 0
    MAG = 1
    WHEEL = 2
    GNSS = 3
    GNSS_VELOCITY = 4
    ATTITUDE = 5
    POSE = 6  # not a sensor: the user says where the robot is

    @property
    def label(self) -> str:
        return self.name.lower()


ROLES = len(Role)
SENSORS = tuple(role for role in Role if role != Role.POSE)
WIDTH = 10

# IMU. The driver's own orientation serves only to put back gravity that it has removed.
GYROSCOPE = slice(0, 3)
ACCELEROMETER = slice(3, 6)
DRIVER_ORIENTATION = slice(6, 10)

# MAG: the field. GNSS: latitude, longitude, altitude. GNSS_VELOCITY: east, north, up.
# WHEEL: forward speed, leftward speed, yaw rate. POSE: x, y, yaw.
VALUE = slice(0, 3)
VARIANCE = slice(3, 6)
FIX_STATUS = 6
CURVATURE = slice(7, 10)  # of a screened fix: the rotation from the datum's level frame to its own

# ATTITUDE
QUATERNION = slice(0, 4)

# Once screened, a sample is in SI units, base axes and map coordinates, and a variance of zero
# marks a component that is not measured.
