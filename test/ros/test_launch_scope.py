"""Our launch files included beside one that declares the same arguments, as Nav2's does."""

import runpy
from pathlib import Path

import pytest

pytest.importorskip("launch_ros", reason="launch_ros comes with ROS, not from PyPI")

from launch import LaunchContext, LaunchDescription, LaunchDescriptionSource, LaunchService
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription, OpaqueFunction
from launch.substitutions import LaunchConfiguration
from launch_ros.utilities import evaluate_parameters

from kf_fusion.ros.launch_scope import scoped
from kf_fusion.ros.launching import arguments, switches

NAMES = ("params_file", "autostart")


def include(description, **given):
    source = LaunchDescriptionSource(description)
    return IncludeLaunchDescription(source, launch_arguments=given.items())


def visit(parent, **command_line):
    service = LaunchService()
    service.include_launch_description(LaunchDescription([include(parent, **command_line)]))
    assert service.run() == 0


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
        visit(parent, **command_line)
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


@pytest.mark.parametrize("command_line", [{}, {"namespace": "fleet"}])
def test_our_namespace_does_not_reach_a_later_include(command_line):
    seen = []
    note = OpaqueFunction(function=lambda c: seen.append(c.launch_configurations["namespace"]))
    later = LaunchDescription([DeclareLaunchArgument("namespace", default_value="own"), note])
    ours = include(scoped(*arguments("drone"), note), namespace="robot")
    visit(LaunchDescription([ours, include(later)]), **command_line)
    assert seen == ["robot", command_line.get("namespace", "own")]


@pytest.mark.parametrize(
    ("default", "command_line", "given", "override"),
    [
        ("false", {}, {}, {}),
        ("true", {}, {}, {"use_sim_time": True}),
        ("true", {"use_sim_time": "false"}, {}, {"use_sim_time": False}),
        ("true", {}, {"use_sim_time": "False"}, {"use_sim_time": False}),
    ],
)
def test_no_default_of_false_overrides_the_files_clock(default, command_line, given, override):
    seen = []
    note = OpaqueFunction(function=lambda context: seen.append(switches(context, "use_sim_time")))
    earlier = LaunchDescription([DeclareLaunchArgument("use_sim_time", default_value=default)])
    ours = include(scoped(*arguments("drone"), note), **given)
    visit(LaunchDescription([include(earlier), ours]), **command_line)
    assert seen == [override]


def under_nav2(path, content, use_sim_time=""):
    """Return the name of the node and of its manager, and the parameters that are added to each."""
    path.write_text(content)
    context = LaunchContext()
    given = {"params_file": str(path), "namespace": "", "use_sim_time": use_sim_time}
    context.launch_configurations.update(given)
    start = runpy.run_path(str(Path(__file__).parents[2] / "launch/nav2.launch.py"))["start"]
    # launch_ros shows neither of these until the process runs.
    return {
        node._Node__node_name: evaluate_parameters(context, node._Node__parameters)[-1]
        for node in start(context)
    }


@pytest.mark.parametrize(("given", "expected"), [("", True), ("false", False)])
def test_the_manager_has_its_own_name_and_the_nodes_clock(given, expected, tmp_path):
    content = "eskf_node: {ros__parameters: {use_sim_time: true}}"
    nodes = under_nav2(tmp_path / "a.yaml", content, given)
    assert nodes["lifecycle_manager_kf_fusion"]["use_sim_time"] is expected


@pytest.mark.parametrize(("given", "added"), [("tf: both", True), ("keep_datum: false", None)])
def test_under_nav2_the_datum_is_kept_unless_the_file_says_otherwise(given, added, tmp_path):
    nodes = under_nav2(tmp_path / "a.yaml", f"/**:\n  ros__parameters:\n    {given}\n")
    assert nodes["eskf_node"].get("keep_datum") is added


def test_a_file_of_ours_is_still_inherited(launch):
    Path("mine.yaml").write_text("/**:\n  ros__parameters:\n    platform: wheeled\n")
    assert launch(("ours", {}), params_file="mine.yaml") == [["mine.yaml", ""]]
