"""What the launch files share."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ament_index_python.packages import get_package_share_directory
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch_ros.actions import LifecycleNode

from kf_fusion.ros.launch_scope import scoped


def config_file(name: str) -> str:
    """Return a parameter file's path: as given, or else among the installed presets."""
    preset = Path(
        get_package_share_directory("kf_fusion"), "config", f"{name.removesuffix('.yaml')}.yaml"
    )
    for path in (Path(name).expanduser(), preset):
        if path.is_file():
            return str(path)
    raise FileNotFoundError(f"params_file {name} is neither a file nor a preset in {preset.parent}")


def arguments(params_file: str, use_sim_time: str = "false", autostart: str = "") -> list[Any]:
    return [
        DeclareLaunchArgument(
            "params_file", default_value=params_file, description="a YAML file, or a preset's name"
        ),
        DeclareLaunchArgument("namespace", default_value=""),
        DeclareLaunchArgument("use_sim_time", default_value=use_sim_time),
        DeclareLaunchArgument(
            "autostart",
            default_value=autostart,
            description="false under a lifecycle manager; if empty, as the file says, or else true",
        ),
    ]


def filter_node(context: Any, name: str, **options: Any) -> Any:
    given = context.launch_configurations
    switches = {
        key: given[key].lower() in ("true", "1")
        for key in ("use_sim_time", "autostart")
        if given[key]
    }
    return LifecycleNode(
        package="kf_fusion",
        executable=f"{name}_node",
        name=f"{name}_node",
        namespace=given["namespace"],
        parameters=[config_file(given["params_file"] or name), switches],
        output="screen",
        **options,
    )


def describe(name: str) -> Any:
    """Return the launch description of one filter's node."""
    start = OpaqueFunction(function=lambda context: [filter_node(context, name)])
    return scoped(*arguments(name), start)
