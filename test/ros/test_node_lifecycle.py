"""Real nodes through their lifecycle: transitions, failures, the first start and the bond."""

import numpy as np
import pytest

from kf_fusion import fuse, interface
from kf_fusion.jit import kernels

pytest.importorskip("rclpy")
pytest.importorskip("tf2_msgs")

import scenario
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState
from probe import IMU_ONLY, LAST, node_process, xyzw
from std_srvs.srv import Empty


@pytest.mark.parametrize("name", ["complementary", "eskf", "mekf"])
def test_a_bag_through_the_lifecycle(name, probe, tmp_path):
    words = ["--params-file", scenario.write_parameters(name, tmp_path)]
    with node_process(name, probe.namespace, tmp_path / "log", "autostart:=false", words=words):
        scenario.play(probe, name, tmp_path)


def test_cleanup_and_configure_give_a_fresh_filter(probe, start):
    start()
    runs = []
    for _ in range(2):
        probe.send(IMU_ONLY)
        runs.append(list(probe.odometry(LAST)))
        assert probe.change("eskf_node", "deactivate", "cleanup", "configure", "activate")
        probe.heard[interface.FILTERED].clear()
    assert runs[0] == runs[1]


def test_a_deactivated_node_publishes_nothing(probe, start):
    start()
    probe.send(IMU_ONLY[:20])
    probe.odometry(IMU_ONLY.stamps[19])
    assert probe.change("eskf_node", "deactivate")
    probe.spin(0.3)
    before = [len(probe.heard[topic]) for topic in interface.OUTPUTS]
    probe.send(IMU_ONLY[20:40])
    probe.spin(0.3)
    assert [len(probe.heard[topic]) for topic in interface.OUTPUTS] == before


def test_an_invalid_transition_is_refused(probe, tmp_path):
    with node_process("eskf", probe.namespace, tmp_path / "log"):
        for number in (Transition.TRANSITION_CONFIGURE, Transition.TRANSITION_ACTIVATE, 200):
            asked = Transition(id=number)
            assert not probe.call(ChangeState, "eskf_node/change_state", transition=asked).success
        assert probe.state("eskf_node") == "active"
        probe.send(IMU_ONLY[:10])
        assert len(probe.odometry(IMU_ONLY.stamps[9])) == 10
    assert "transition 1 is refused, since the node is active" in (tmp_path / "log").read_text()


def test_a_failing_callback_is_logged_once_and_the_node_carries_on(probe, start, capfd):
    node = start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(node._configured.engine, "name_frame", lambda *_: 1 / 0)
        patch.setattr(node._configured.engine, "reset", lambda: [][0])
        probe.send(IMU_ONLY[:1])
        for _ in range(2):
            probe.call(Empty, "reset")
    probe.send(IMU_ONLY[1:10])
    assert len(probe.odometry(IMU_ONLY.stamps[9])) == 9
    node._bond.dissolve = lambda: {}["bond"]
    assert not probe.change("eskf_node", "deactivate")
    del node._bond.dissolve
    log = capfd.readouterr().err
    assert log.count("the callback of imu/data_raw has failed") == 1
    assert log.count("ZeroDivisionError") == log.count("IndexError") == 1
    assert "cannot deactivate: Traceback" in log


@pytest.mark.skipif(not kernels.AVAILABLE, reason="nothing is compiled without Numba")
def test_a_first_start_gives_estimates_while_it_compiles(probe, tmp_path, monkeypatch):
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "ROS_HOME"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    with node_process("eskf", probe.namespace, tmp_path / "log"):
        probe.send(IMU_ONLY[:20])
        last = probe.odometry(IMU_ONLY.stamps[19])[-1].pose.pose.orientation
    log = (tmp_path / "log").read_text()
    assert "in the background" in log
    assert "now runs compiled" not in log
    assert np.allclose(xyzw(last), fuse(IMU_ONLY[:20]).orientation[-1], atol=1e-12, rtol=0)


def test_the_bond_survives_deactivate_and_activate(probe, tmp_path):
    bondpy = pytest.importorskip("bondpy.bondpy", reason="bondpy is not on PyPI")
    with node_process("eskf", probe.namespace, tmp_path / "log", "autostart:=false"):
        assert probe.change("eskf_node", "configure")
        for _ in range(2):
            formed = []
            manager = bondpy.Bond(
                probe.node, "bond", "eskf_node", on_formed=lambda seen=formed: seen.append(1)
            )
            manager.heartbeat_period, manager.heartbeat_timeout = 0.1, 1.0
            manager.start()
            assert probe.change("eskf_node", "activate")
            probe.until(formed.copy, 5)
            probe.spin(2.0)
            assert not manager.is_broken()
            assert probe.change("eskf_node", "deactivate")
            probe.until(manager.is_broken, 5)
            manager.is_shutdown = True
            probe.node.destroy_subscription(manager.sub)
            if probe.node.has_parameter(switch := bondpy.Constants.DISABLE_HEARTBEAT_TIMEOUT_PARAM):
                probe.node.undeclare_parameter(switch)
