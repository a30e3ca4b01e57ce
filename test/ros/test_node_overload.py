"""A node that is short of CPU says so."""

import itertools

import pytest

pytest.importorskip("rclpy")
pytest.importorskip("tf2_msgs")

from probe import IMU_ONLY, LAST


def test_an_overloaded_node_warns_and_carries_on(probe, start, capfd):
    node = start()
    node._configured.pipeline._feed._cpu_time = itertools.count().__next__  # a second for each run
    probe.send(IMU_ONLY)
    level, message, _ = probe.diagnosis("filter", "overloaded")
    assert level == 1
    assert "install Numba" in message
    assert len(probe.odometry(LAST)) > 1
    assert capfd.readouterr().err.count("filter: overloaded") == 1
