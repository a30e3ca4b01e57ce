"""Start ukf_node. Arguments: params_file, namespace, use_sim_time, autostart."""

from launch import LaunchDescription

from kf_fusion.ros.launching import describe


def generate_launch_description() -> LaunchDescription:
    return describe("ukf")
