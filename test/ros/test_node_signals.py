"""A node that is told to stop more than once."""

import signal
import time

import pytest

pytest.importorskip("rclpy")

from probe import PATIENCE, node_process


def test_further_signals_do_not_spoil_a_clean_end(probe, tmp_path):
    with node_process("complementary", probe.namespace, log := tmp_path / "log") as node:
        probe.until(lambda: ": active" in log.read_text())
        deadline = time.monotonic() + PATIENCE
        while node.poll() is None and time.monotonic() < deadline:
            for number in (signal.SIGINT, signal.SIGTERM):
                node.send_signal(number)
                time.sleep(0.002)
        assert node.returncode == 0
