"""What rclpy and DDS cost by themselves: bytes in, and a ready-made Odometry and TF out."""

import contextlib

import rclpy
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from rclpy.executors import ExternalShutdownException
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import serialize_message
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage

from kf_fusion.ros.main import make_executor

STAMP_END = 12
ODOMETRY = serialize_message(Odometry())[STAMP_END:]
TF = serialize_message(TFMessage(transforms=[TransformStamped()] * 2))


def relay(imu: bytes) -> None:
    odometry_out.publish(imu[:STAMP_END] + ODOMETRY)
    tf_out.publish(TF)


rclpy.init()
node, executor = rclpy.create_node("relay"), make_executor()
odometry_out = node.create_publisher(Odometry, "odometry/filtered", 100)
tf_out = node.create_publisher(TFMessage, "/tf", 100)
qos = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)
node.create_subscription(Imu, "imu/data_raw", relay, qos, raw=True)
executor.add_node(node)
with contextlib.suppress(KeyboardInterrupt, ExternalShutdownException):
    while rclpy.ok():
        executor.spin_once(timeout_sec=0.2)
