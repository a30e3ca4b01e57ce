"""Localisation for Nav2: eskf_node under Nav2's lifecycle manager.

Start it beside nav2_bringup's navigation_launch.py, with no AMCL, robot_localization or
navsat_transform. Like Nav2, it keeps TF inside the namespace.
"""

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import OpaqueFunction
from launch_ros.actions import Node

from kf_fusion.io.parameter_file import file_switch
from kf_fusion.ros import optional
from kf_fusion.ros.launch_scope import scoped
from kf_fusion.ros.launching import arguments, filter_node, parameters_path, switches


def start(context: LaunchContext) -> list[Action]:
    given = context.launch_configurations
    given["autostart"] = "false"  # the manager starts the node, and fails on one that is active
    remappings = [("/tf", "tf"), ("/tf_static", "tf_static"), ("odometry/local", "odom")]
    manager = Node(
        package="nav2_lifecycle_manager",
        executable="lifecycle_manager",
        name="lifecycle_manager_kf_fusion",  # AMCL's is lifecycle_manager_localization
        namespace=given["namespace"],
        parameters=[
            {
                "autostart": True,
                "node_names": ["eskf_node"],
                "bond_timeout": 4.0 if optional.find("bond.msg") else 0.0,
                **file_switch(parameters_path(context, "eskf"), "eskf_node", "use_sim_time"),
                **switches(context, "use_sim_time"),
            }
        ],
        output="screen",
    )
    # Nav2 holds its goals in map, so a reset must not move that.
    return [filter_node(context, "eskf", ["keep_datum"], remappings=remappings), manager]


def generate_launch_description() -> LaunchDescription:
    declared = arguments(params_file="wheeled_outdoor", autostart="false")
    return scoped(*declared, OpaqueFunction(function=start))
