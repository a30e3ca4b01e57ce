"""The names of the filters, and the topics and types of the inputs and outputs."""

from __future__ import annotations

from typing import NamedTuple

from kf_fusion.inertial.sample import Role

FILTERS = ("complementary", "ekf", "eskf", "ukf", "mekf")


class Topic(NamedTuple):
    name: str
    type: str


INPUTS = {
    Role.IMU: Topic("imu/data_raw", "sensor_msgs/msg/Imu"),
    Role.MAG: Topic("imu/mag", "sensor_msgs/msg/MagneticField"),
    Role.GNSS: Topic("gps/fix", "sensor_msgs/msg/NavSatFix"),
    Role.GNSS_VELOCITY: Topic("gps/vel", "geometry_msgs/msg/TwistWithCovarianceStamped"),
    Role.WHEEL: Topic("wheel/odom", "nav_msgs/msg/Odometry"),
    Role.ATTITUDE: Topic("star_tracker/attitude", "geometry_msgs/msg/QuaternionStamped"),
}
ROLE_BY_LABEL = {role.label: role for role in INPUTS}

FILTERED = Topic("odometry/filtered", "nav_msgs/msg/Odometry")
LOCAL = Topic("odometry/local", "nav_msgs/msg/Odometry")
IMU_DATA = Topic("imu/data", "sensor_msgs/msg/Imu")
FILTERED_FIX = Topic("gps/filtered", "sensor_msgs/msg/NavSatFix")
TF = Topic("/tf", "tf2_msgs/msg/TFMessage")
TF_STATIC = Topic("/tf_static", "tf2_msgs/msg/TFMessage")
OUTPUTS = (FILTERED, LOCAL, IMU_DATA, FILTERED_FIX, TF)


def inputs_of(filter_name: str) -> tuple[Role, ...]:
    """Return the roles that a filter listens to."""
    if filter_name == "mekf":
        return Role.IMU, Role.ATTITUDE
    return tuple(r for r in INPUTS if filter_name != "complementary" or r != Role.WHEEL)
