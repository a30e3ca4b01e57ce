"""Our launch files included beside one that declares the same arguments, as Nav2's does."""

from pathlib import Path

import pytest

pytest.importorskip("launch_ros", reason="launch_ros comes with ROS, not from PyPI")

from launch import LaunchDescription, LaunchDescriptionSource, LaunchService
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription, OpaqueFunction
from launch.substitutions import LaunchConfiguration

from kf_fusion.ros.launch_scope import scoped
from kf_fusion.ros.launching import arguments

NAMES = ("params_file", "autostart")


def include(description, **given):
    source = LaunchDescriptionSource(description)
    return IncludeLaunchDescription(source, launch_arguments=given.items())


@pytest.fixture
def launch(tmp_path, monkeypatch):
    """Run a parent file that includes some of "ours" and "nav2"; return what each one saw."""
    monkeypatch.chdir(tmp_path)
    Path("nav2.yaml").write_text("amcl:\n  ros__parameters:\n    max_beams: 60\n")
    seen = []
    note = OpaqueFunction(
        function=lambda context: seen.append([context.launch_configurations[n] for n in NAMES])
    )
    defaults = zip(NAMES, ("nav2.yaml", "1"), strict=True)
    theirs = [DeclareLaunchArgument(name, default_value=value) for name, value in defaults]
    files = {"ours": scoped(*arguments("drone"), note), "nav2": LaunchDescription([*theirs, note])}

    def run(*included, declared=(), **command_line):
        parent = LaunchDescription([*declared, *(include(files[f], **v) for f, v in included)])
        service = LaunchService()
        service.include_launch_description(LaunchDescription([include(parent, **command_line)]))
        assert service.run() == 0
        return seen

    return run


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("given", [{}, {"params_file": "spacecraft", "autostart": "false"}])
def test_each_file_gets_its_own_arguments(order, given, launch):
    ours, nav2 = launch(*[("ours", given), ("nav2", {})][::order])[::order]
    assert ours == (list(given.values()) or ["drone", ""])
    assert nav2 == ["nav2.yaml", "1"]


def test_the_parents_own_arguments_survive(launch):
    declared = [DeclareLaunchArgument(name, default_value="parents") for name in NAMES]
    handed_on = {name: LaunchConfiguration(name) for name in NAMES}
    ours = {"params_file": "spacecraft", "autostart": "false"}
    assert launch(
        ("ours", ours), ("ours", handed_on), ("nav2", handed_on), declared=declared, autostart="0"
    ) == [["spacecraft", "false"], ["parents", "0"], ["parents", "0"]]


def test_a_file_of_ours_is_still_inherited(launch):
    Path("mine.yaml").write_text("/**:\n  ros__parameters:\n    platform: wheeled\n")
    assert launch(("ours", {}), params_file="mine.yaml") == [["mine.yaml", ""]]
