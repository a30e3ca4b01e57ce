"""Real nodes' parameters: bad ones, live ones, dumps and shared files."""

import shutil
import subprocess

import numpy as np
import pytest
import yaml
from helpers import SECOND

from kf_fusion import interface

pytest.importorskip("rclpy")
pytest.importorskip("tf2_msgs")

from probe import IMU_ONLY, LAST, node_process, stamp_of
from rcl_interfaces.srv import GetParameters, ListParameters
from rclpy.parameter import parameter_value_to_python


def test_a_bad_parameter_fails_configure_until_it_is_mended(probe, tmp_path):
    log = tmp_path / "log"
    with node_process(
        "eskf", probe.namespace, log, "imu.gyroscope_noise_density:=-1", "publish_rate:=10"
    ):
        assert probe.state("eskf_node") == "unconfigured"
        assert "imu.gyroscope_noise_density must be between" in log.read_text()
        assert probe.set_parameter("eskf_node", "imu.gyroscope_noise_density", 1).successful
        assert probe.change("eskf_node", "configure", "activate")
        assert probe.set_parameter("eskf_node", "imu.gyroscope_noise_density", 1e-3).successful
        assert (
            "cannot change while" in probe.set_parameter("eskf_node", "platform", "wheeled").reason
        )
        assert "must be between" in probe.set_parameter("eskf_node", "gnss.stddev", -1.0).reason
        probe.send(IMU_ONLY)
        stamps = [stamp_of(m) for m in probe.odometry(LAST - SECOND // 10)]
        assert set(np.diff(stamps)) == {SECOND // 10}
        assert probe.heard[interface.FILTERED][-1].twist.covariance[35] > 1e-3**2 * 50


def test_a_misspelt_name_and_a_block_for_another_node_are_reported(probe, tmp_path):
    (tmp_path / "p.yaml").write_text("ekf_node:\n  ros__parameters:\n    platform: wheeled\n")
    with node_process(
        "eskf",
        probe.namespace,
        tmp_path / "log",
        "platfrom:=wheeled",
        words=["--params-file", tmp_path / "p.yaml"],
    ):
        assert probe.state("eskf_node") == "unconfigured"
    assert "nearest known name is platform" in (tmp_path / "log").read_text()
    assert "has parameters under /ekf_node" in (tmp_path / "log").read_text()


def test_a_dump_starts_a_node_and_loads_into_it(probe, start, tmp_path):
    extra = {"extra_inputs": ["rear"], "rear.role": "mag", "rear.hard_iron": [1e-5, 0.0, 2.0]}
    start(**{"mag.hard_iron": [1e-5, 0.0, 2.0], "publish_rate": 10.0, **extra})

    def values():
        names = probe.call(ListParameters, "eskf_node/list_parameters").result.names
        found = probe.call(GetParameters, "eskf_node/get_parameters", names=names).values
        return dict(zip(names, map(parameter_value_to_python, found), strict=True))

    dumped = values()
    assert dumped["datum"] is None
    # `ros2 param load` sends what it cannot type as text, made with `str`.
    names = ("datum", "mag.declination", "mag.hard_iron", "imu.gyroscope_random_walk")
    for name in (*names, "rear.hard_iron", "rear.lever_arm", "rear.topic"):
        assert probe.set_parameter("eskf_node", name, str(dumped[name])).successful
    assert probe.change("eskf_node", "deactivate", "cleanup", "configure")

    namespace, file = f"{probe.namespace}/copy", tmp_path / "dump.yaml"
    file.write_text(yaml.dump({f"/{namespace}/eskf_node": {"ros__parameters": dumped}}))
    with node_process("eskf", namespace, tmp_path / "log", words=["--params-file", file]):
        assert probe.state("copy/eskf_node") == "active"


def test_dump_and_load_with_ros2_param(probe, tmp_path):
    pytest.importorskip("ros2param", reason="ros2param comes with ROS, not from PyPI")

    def ros2(verb, *words):
        node = ["--no-daemon", "--spin-time", "3", f"/{probe.namespace}/eskf_node"]
        words = [shutil.which("ros2"), "param", verb, *node, *words]
        return subprocess.run(words, capture_output=True, text=True, check=True, timeout=60)

    values = ("mag.hard_iron:=[1e-5,0.0,2.0]", "extra_inputs:=[cam]", "cam.role:=odometry")
    with node_process("eskf", probe.namespace, tmp_path / "log", *values, "cam.topic:=vo"):
        assert probe.state("eskf_node") == "active"
        (file := tmp_path / "dump.yaml").write_text(ros2("dump").stdout)
    with node_process("eskf", probe.namespace, tmp_path / "log", words=["--params-file", file]):
        assert probe.state("eskf_node") == "active"
        loaded = ros2("load", file)
    assert "cam on " in (tmp_path / "log").read_text()
    for name in ("datum", "extra_inputs", "cam.role", "cam.lever_arm", "pose.topic"):
        assert f"Set parameter {name} successful" in loaded.stdout
    assert [line for line in loaded.stderr.splitlines() if "read-only" not in line] == []


@pytest.mark.parametrize(
    ("node", "name", "state"), [("ekf", "imu_frame", "active"), ("ukf", "datun", "unconfigured")]
)
def test_a_shared_block_may_hold_other_nodes_parameters(node, name, state, probe, tmp_path):
    (file := tmp_path / "p.yaml").write_text(f"/**:\n  ros__parameters:\n    {name}: x\n")
    with node_process(node, probe.namespace, tmp_path / "log", words=["--params-file", file]):
        assert probe.state(f"{node}_node") == state
    said = "taken to be for other nodes" if state == "active" else "nearest known name is datum"
    assert said in (tmp_path / "log").read_text()
