"""The state of the inertial navigation filters, and its error.

The error has SIZE components. Attitude errors are small rotations about the map's axes,
q = Exp(δθ) ⊗ q̂, which keeps heading apart from tilt. The state has one more component, the
quaternion's w, which comes last so that every other index means the same in both.
"""

from __future__ import annotations

from kf_fusion.compiled import Array, kernel
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import Quat
from kf_fusion.geometry.vector import put, take

POSITION = slice(0, 3)  # m, of the IMU in map
VELOCITY = slice(3, 6)  # m/s in map
ATTITUDE = slice(6, 9)
ACCELEROMETER_BIAS = slice(9, 12)  # m/s² in base axes
GYROSCOPE_BIAS = slice(12, 15)  # rad/s in base axes
GRAVITY = slice(15, 18)  # m/s² in map, at the datum
COMPASS_ERROR = 18  # rad by which the local field is turned from magnetic north
MOUNT_PITCH = 19  # rad, of the base frame relative to the direction in which the wheels roll
MOUNT_YAW = 20
AXLE_OFFSET = 21  # m, from the base frame forward to the axle that does not steer
WHEEL_SCALE = 22  # relative error of the wheel speed
VELOCITY_LAG = 23  # s by which the receiver's velocity trails its stamp
SIZE = 24
QUATERNION_W = SIZE

HEIGHT = POSITION.stop - 1
YAW = ATTITUDE.stop - 1
TILT = slice(ATTITUDE.start, YAW)


@kernel
def attitude(x: Array) -> Quat:
    """Return map_from_base."""
    qx, qy, qz = take(x, ATTITUDE)
    return qx, qy, qz, float(x[QUATERNION_W])


@kernel
def set_attitude(x: Array, q: Quat) -> None:
    put(x, ATTITUDE, (q[0], q[1], q[2]))
    x[QUATERNION_W] = q[3]


@kernel
def plus(x: Array, error: Array, result: Array) -> None:
    """Do result = x ⊞ error. The result may be x itself."""
    q = quaternion.multiply(quaternion.exp(take(error, ATTITUDE)), attitude(x))
    for i in range(SIZE):
        result[i] = x[i] + error[i]
    set_attitude(result, quaternion.normalise(q))


@kernel
def minus(x: Array, reference: Array, error: Array) -> None:
    """Do error = x ⊟ reference."""
    for i in range(SIZE):
        error[i] = x[i] - reference[i]
    put(error, ATTITUDE, quaternion.between(attitude(reference), attitude(x)))
