"""The state of the inertial navigation filters, and its error.

The error has CORE components, and after them those that the sources in use have added. Attitude
errors are small rotations about the map's axes, q = Exp(δθ) ⊗ q̂, which keeps heading apart from
tilt. The state has one more component, the quaternion's w, which comes last so that every other
index means the same in both.
"""

from __future__ import annotations

from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import Quat
from kf_fusion.geometry.vector import put, take
from kf_fusion.jit.kernels import Array, kernel

POSITION = slice(0, 3)  # m, of the IMU in map
VELOCITY = slice(3, 6)  # m/s in map
ATTITUDE = slice(6, 9)
ACCELEROMETER_BIAS = slice(9, 12)  # m/s² in base axes
GYROSCOPE_BIAS = slice(12, 15)  # rad/s in base axes
GRAVITY = slice(15, 18)  # m/s² in map, at the datum
CORE = 18
MOVING = ATTITUDE.stop  # the states before this are those that the IMU's readings move
FAULT_STATES = 24  # the most that all inputs' faults may have at once
CAPACITY = 120 + FAULT_STATES  # enough for every role, and every extra input to be of the largest
QUATERNION_W = -1

HEIGHT = POSITION.stop - 1
YAW = ATTITUDE.stop - 1
TILT = slice(ATTITUDE.start, YAW)
HORIZONTAL_POSITION = slice(POSITION.start, HEIGHT)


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
    for i in range(len(error)):
        result[i] = x[i] + error[i]
    set_attitude(result, quaternion.normalise(q))


@kernel
def minus(x: Array, reference: Array, error: Array) -> None:
    """Do error = x ⊟ reference."""
    for i in range(len(error)):
        error[i] = x[i] - reference[i]
    put(error, ATTITUDE, quaternion.between(attitude(reference), attitude(x)))
