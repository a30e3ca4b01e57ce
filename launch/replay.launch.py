"""Play a bag into a node, and stop when it ends: bag:=PATH [filter:=eskf] [rate:=1.0]."""

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch_ros.actions import Node

from kf_fusion.interface import FILTERS
from kf_fusion.ros.launch_scope import scoped
from kf_fusion.ros.launching import arguments, filter_node, parameters_path

PATIENCE = "60"  # s that the player waits for the node, at most


def stop(context: LaunchContext) -> list[Action]:
    """End the launch, unless an interrupt has ended it already."""
    return [] if context.is_shutdown else [Shutdown()]


def start(context: LaunchContext) -> list[Action]:
    given = context.launch_configurations
    name = given["filter"]
    words = ["play", given["bag"], "--clock", "--rate", given["rate"], "--wait", PATIENCE]
    words += ["--filter", name, "--params", parameters_path(context, name)]
    player = Node(
        package="kf_fusion",
        executable="kf_fusion",
        namespace=given["namespace"] or None,
        arguments=words,
        output="screen",
        on_exit=OpaqueFunction(function=stop) if given["keep_running"].lower() != "true" else None,
    )
    return [filter_node(context, name), player]


def generate_launch_description() -> LaunchDescription:
    return scoped(
        DeclareLaunchArgument("bag", description="a ROS 2 or ROS 1 bag"),
        DeclareLaunchArgument("filter", default_value="eskf", choices=list(FILTERS)),
        DeclareLaunchArgument("rate", default_value="1.0", description="times real time"),
        DeclareLaunchArgument("keep_running", default_value="false", description="after the bag"),
        *arguments(params_file="", use_sim_time="true"),
        OpaqueFunction(function=start),
    )
