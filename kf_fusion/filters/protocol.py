"""What the engine asks of a filter. A filter is a record, and implements each of these for it."""

from __future__ import annotations

from kf_fusion.geometry.quaternion import Quat
from kf_fusion.geometry.vector import Vec3
from kf_fusion.inertial.health import Health
from kf_fusion.inertial.settings import Settings
from kf_fusion.jit.dispatch import dispatch, implements
from kf_fusion.jit.kernels import Array, Record
from kf_fusion.kalman.matrix import copy_start

# The columns of a description: what changes once a step rather than with every sample.
POSE_COVARIANCE = slice(0, 36)  # 6×6: the base frame's position, and rotation about map's axes
VELOCITY_COVARIANCE = slice(36, 45)  # 3×3, in base axes
GYROSCOPE_BIAS = slice(45, 48)
ACCELEROMETER_BIAS = slice(48, 51)
GYROSCOPE_BIAS_VARIANCE = slice(51, 54)
ACCELEROMETER_BIAS_VARIANCE = slice(54, 57)
POSITION_KNOWN, HEIGHT_KNOWN, HEADING_KNOWN = 57, 58, 59
TRANSLATING = 60  # velocity is estimated, not just held
AT_REST = 61
# All that relative sources have corrected so far: m in base axes, and rad about the vertical.
ODOM_SHIFT, ODOM_TURN = slice(62, 65), 65
RELATIVE = 66  # motion is measured in the body's frame
CLIMBING = 67  # the vertical velocity is estimated, whether or not the horizontal is
HYPOTHESIS = 68  # changes when another hypothesis takes the lead
COPIES = 69  # how many there are
# Where map is a localiser's, whose place on the Earth is estimated.
MAP_ORIGIN, MAP_TURN = slice(70, 73), 73  # m and rad in the frame that is tangent at the first fix
MAP_STATES = 74  # the first of those four in the filter's error, or zero
MAP_PLACED = 75  # it is known which way that map is turned
EARTH_VARIANCE = 76  # m² by which the position is less sure on the Earth than in map
CHASSIS_STATES = 77  # the first of the two angles by which the base frame is turned, or zero
DESCRIPTION = 78

# Of a pose covariance, seen as 6×6.
TRANSLATION, ROTATION = slice(0, 3), slice(3, 6)


@dispatch
def sense(estimator: Record, settings: Settings, row: Array, dt: float) -> None:
    """Take in the IMU sample that ends the next dt seconds. The first has a dt of zero."""
    raise NotImplementedError


@dispatch
def advance(estimator: Record, settings: Settings, dt: float) -> None:
    """Move on by part or all of that interval."""
    raise NotImplementedError


@dispatch
def aid(estimator: Record, settings: Settings, index: int, values: Array, lead: float) -> None:
    """Take in a screened sample, stamped `lead` seconds after the filter's time.

    The lead is zero but for batched sources.
    """
    raise NotImplementedError


@dispatch
def settle(estimator: Record, settings: Settings, journal: Array) -> bool:
    """Do what has fallen due, and tell whether the description has changed.

    A filter that can be smoothed writes each step to the journal, if that has room.
    """
    raise NotImplementedError


@dispatch
def ready(estimator: Record) -> bool:
    """Tell whether there is an estimate."""
    raise NotImplementedError


@dispatch
def motion(estimator: Record, settings: Settings) -> tuple[Vec3, Quat, Vec3, Vec3, Vec3]:
    """Return the base frame's position, attitude and velocity in map, its rate, and the force."""
    raise NotImplementedError


@dispatch
def path(estimator: Record) -> Vec3:
    """Return the integrals of the forward speed, the leftward speed and the yaw rate.

    Late samples revise them, and odom with them. A filter that does not keep them returns zero.
    """
    raise NotImplementedError


@dispatch
def describe(estimator: Record, settings: Settings, row: Array, pose: Array, twist: Array) -> None:
    """Fill in a description, which is zero; `pose` and `twist` are views of its covariances."""
    raise NotImplementedError


@dispatch
def health(estimator: Record) -> Health:
    raise NotImplementedError


@dispatch
def save(estimator: Record, memory: Array, snapshot: Array) -> None:
    """Copy what matters of the filter's memory to a snapshot, which is as large."""
    raise NotImplementedError


@dispatch
def restore(estimator: Record, memory: Array, snapshot: Array) -> None:
    raise NotImplementedError


def is_copied_whole(kind: type[Record]) -> None:
    """Implement `save` and `restore` for a filter that is small."""
    implements(save, kind)(lambda _, memory, snapshot: copy_start(snapshot, memory, len(memory)))
    implements(restore, kind)(lambda _, memory, snapshot: copy_start(memory, snapshot, len(memory)))
