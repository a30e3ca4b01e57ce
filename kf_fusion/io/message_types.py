"""The message types that sensors send, as the quantities that each holds.

A source asks for quantities by name, and gets zeros for those that a type lacks. So a role can take
any type that has what it needs. `vector` is a message's main three-vector: a field, or a velocity.
"""

from __future__ import annotations

from kf_fusion.sources.source import components

Part = tuple[str | None, ...]  # the name of each double in turn, or None for one that is not read


def _covariance(*quantities: str) -> Part:
    diagonal = components(f"{name}_variance" for name in quantities)
    size = len(diagonal)
    return tuple(diagonal[i // size] if i % (size + 1) == 0 else None for i in range(size * size))


def _measured(*quantities: str) -> Part:
    return components(quantities) + _covariance(*quantities)


_POSE, _TWIST = ("position", "orientation"), ("vector", "angular_velocity")

# What follows the header. Odometry has its child frame first, and NavSatFix its status.
BODIES: dict[str, Part] = {
    "geometry_msgs/msg/PointStamped": components(["position"]),
    "geometry_msgs/msg/PoseStamped": components(_POSE),
    "geometry_msgs/msg/PoseWithCovarianceStamped": _measured(*_POSE),
    "geometry_msgs/msg/QuaternionStamped": components(["orientation"]),
    "geometry_msgs/msg/TwistStamped": components(_TWIST),
    "geometry_msgs/msg/TwistWithCovarianceStamped": _measured(*_TWIST),
    "geometry_msgs/msg/Vector3Stamped": components(["vector"]),
    "nav_msgs/msg/Odometry": _measured(*_POSE) + _measured(*_TWIST),
    "sensor_msgs/msg/FluidPressure": ("pressure", "pressure_variance"),
    "sensor_msgs/msg/Imu": (
        _measured("orientation") + _measured("angular_velocity") + _measured("acceleration")
    ),
    "sensor_msgs/msg/MagneticField": _measured("vector"),
    "sensor_msgs/msg/NavSatFix": _measured("position"),
    # These are floats, after a byte. The variance came with Iron.
    "sensor_msgs/msg/Range": (None, "min_range", "max_range", "range", "range_variance"),
}
RANGE = "sensor_msgs/msg/Range"
ODOMETRY, FIX, IMU = "nav_msgs/msg/Odometry", "sensor_msgs/msg/NavSatFix", "sensor_msgs/msg/Imu"


def names_the_sensor(kind: str) -> bool:
    """Tell whether a type's frame id is the sensor's. That of a bare pose is the world's."""
    return kind in (ODOMETRY, FIX) or "position.x" not in BODIES[kind]
