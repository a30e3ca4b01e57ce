"""The yardstick for a node: ordinary typed rclpy, Imu in, Odometry and TF out, and no filter."""

import contextlib

import rclpy
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from rclpy.executors import ExternalShutdownException
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage


def relay(imu: Imu) -> None:
    odometry, link = Odometry(), TransformStamped()
    for message in (odometry, link):
        message.header.stamp, message.header.frame_id = imu.header.stamp, "odom"
        message.child_frame_id = "base_link"
    odometry.pose.pose.orientation = link.transform.rotation = imu.orientation
    odometry.twist.twist.angular = imu.angular_velocity
    odometry_out.publish(odometry)
    tf_out.publish(TFMessage(transforms=[link]))


rclpy.init()
node = rclpy.create_node("relay")
odometry_out = node.create_publisher(Odometry, "odometry/filtered", 100)
tf_out = node.create_publisher(TFMessage, "/tf", 100)
qos = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)
node.create_subscription(Imu, "imu/data_raw", relay, qos)
with contextlib.suppress(KeyboardInterrupt, ExternalShutdownException):
    rclpy.spin(node)
