"""The names of the filters, and the topics and types of the outputs."""

from __future__ import annotations

from typing import NamedTuple

KALMAN_FILTERS = ("ekf", "eskf", "ukf")  # those that navigate, and take every role
FILTERS = ("complementary", *KALMAN_FILTERS, "mekf")


class Topic(NamedTuple):
    name: str
    type: str


FILTERED = Topic("odometry/filtered", "nav_msgs/msg/Odometry")
LOCAL = Topic("odometry/local", "nav_msgs/msg/Odometry")
IMU_DATA = Topic("imu/data", "sensor_msgs/msg/Imu")
FILTERED_FIX = Topic("gps/filtered", "sensor_msgs/msg/NavSatFix")
TF = Topic("/tf", "tf2_msgs/msg/TFMessage")
TF_STATIC = Topic("/tf_static", "tf2_msgs/msg/TFMessage")
OUTPUTS = (FILTERED, LOCAL, IMU_DATA, FILTERED_FIX, TF)
