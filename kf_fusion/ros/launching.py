"""What the launch files share."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ament_index_python.packages import get_package_share_directory
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch_ros.actions import LifecycleNode

from kf_fusion.io.parameter_file import file_switch
from kf_fusion.ros.launch_scope import is_true, scoped


def config_file(name: str) -> str:
    """Return a parameter file's path: as given, or else among the installed presets."""
    if (path := Path(name).expanduser()).is_file():
        return str(path)
    preset = Path(
        get_package_share_directory("kf_fusion"), "config", f"{name.removesuffix('.yaml')}.yaml"
    )
    if preset.is_file():
        return str(preset)
    raise FileNotFoundError(f"params_file {name} is neither a file nor a preset in {preset.parent}")


def arguments(params_file: str, use_sim_time: str = "", autostart: str = "") -> list[Any]:
    return [
        DeclareLaunchArgument(
            "params_file", default_value=params_file, description="a YAML file, or a preset's name"
        ),
        DeclareLaunchArgument("namespace", default_value=""),
        DeclareLaunchArgument(
            "use_sim_time",
            default_value=use_sim_time,
            description="if empty, as the file says, or else false",
        ),
        DeclareLaunchArgument(
            "autostart",
            default_value=autostart,
            description="false under a lifecycle manager; if empty, as the file says, or else true",
        ),
    ]


def switches(context: Any, *names: str) -> dict[str, bool]:
    """Return those that were given, so that the others stay as the parameter file has them."""
    given = context.launch_configurations
    return {name: is_true(given[name]) for name in names if given[name]}


def parameters_path(context: Any, name: str) -> str:
    return config_file(context.launch_configurations["params_file"] or name)


def filter_node(context: Any, name: str, turned_on: Sequence[str] = (), **options: Any) -> Any:
    """The parameters that are `turned_on` are true unless the file says otherwise."""
    path, node_name = parameters_path(context, name), f"{name}_node"
    defaults = {each: True for each in turned_on if not file_switch(path, node_name, each)}
    return LifecycleNode(
        package="kf_fusion",
        executable=node_name,
        name=node_name,
        namespace=context.launch_configurations["namespace"],
        parameters=[path, defaults | switches(context, "use_sim_time", "autostart")],
        output="screen",
        **options,
    )


def describe(name: str) -> Any:
    """Return the launch description of one filter's node."""
    start = OpaqueFunction(function=lambda context: [filter_node(context, name)])
    return scoped(*arguments(name), start)
