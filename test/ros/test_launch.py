"""The installed launch files under launch_testing, which `colcon test` provides."""

import tempfile
import unittest
from pathlib import Path

import pytest

# Not `launch`: this project's own folder of that name would import.
launch_testing = pytest.importorskip(
    "launch_testing", reason="launch_testing comes with ROS, not from PyPI"
)
pytest.importorskip("rosbags")

import scenario
from ament_index_python.packages import get_package_share_directory
from helpers import ALL
from launch import LaunchDescription
from launch.actions import IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_testing.actions import ReadyToTest
from launch_testing.asserts import assertExitCodes
from probe import Probe


@pytest.mark.launch_test
@launch_testing.parametrize("name", ALL)
def generate_test_description(name):
    scratch = tempfile.TemporaryDirectory()
    file = Path(get_package_share_directory("kf_fusion"), "launch", f"{name}.launch.py")
    parameters = scenario.write_parameters(name, Path(scratch.name))
    arguments = {
        "namespace": f"launched_{name}",
        "autostart": "false",
        "params_file": str(parameters),
    }
    include = IncludeLaunchDescription(
        PythonLaunchDescriptionSource(str(file)), launch_arguments=arguments.items()
    )
    return LaunchDescription([include, ReadyToTest()]), {"scratch": scratch}


class TestNode(unittest.TestCase):
    def test_a_bag_through_the_lifecycle(self, name, scratch):
        with Probe(f"launched_{name}") as probe:
            scenario.play(probe, name, Path(scratch.name))


@launch_testing.post_shutdown_test()
class TestExit(unittest.TestCase):
    def test_status_is_zero(self, proc_info):
        assertExitCodes(proc_info)
