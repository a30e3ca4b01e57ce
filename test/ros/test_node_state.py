"""Real nodes that keep a `state_file`."""

import signal
import threading

import numpy as np
import pytest
from helpers import SECOND
from sensors import ground

from kf_fusion import Samples, geodesy, interface, parameters, rotations
from kf_fusion.fusion.learnt import Learnt
from kf_fusion.io.state_file import StateFile
from kf_fusion.simulation.ground import Leg
from kf_fusion.sources.registry import Role

pytest.importorskip("rclpy")
pytest.importorskip("tf2_msgs")

from probe import Probe, process, xyz, xyzw
from std_srvs.srv import Empty

from kf_fusion.ros import monitor, state_keeper

PARKED = ground((Leg(1),)).samples
IMU = PARKED.stamps[PARKED.roles == Role.IMU]
PLACED = Samples.merge(
    PARKED,
    Samples.gnss(IMU[5::10], (47.4, 8.5, 450), 0.01),
    Samples.attitude(IMU[5::10], rotations.from_euler((0, 0, 2.0))),
)


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(state_keeper, "_PERIOD", 0.05)
    monkeypatch.setattr(monitor, "_PERIOD", 0.1)
    return tmp_path / "state.yaml"


def saved(path):
    found = StateFile(parameters.resolve({"state_file": str(path)})).read()
    return found and found[0]


def run(probe, samples=PLACED):
    probe.send(samples)
    return probe.odometry(samples.stamps[samples.roles == Role.IMU][-1])


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM], ids=lambda each: each.name)
def test_a_restarted_node_has_its_map_and_heading_at_once(ending, probe, path, tmp_path):
    # The one is killed between frequent saves, and the other saves only as it ends.
    status, period = (-ending, 0.005) if ending == signal.SIGKILL else (0, 1000.0)
    code = f"from kf_fusion.ros import main, state_keeper as k; k._PERIOD = {period}; main.eskf()"
    words = ["--ros-args", "-r", f"__ns:=/{probe.namespace}", "-p", f"state_file:={path}"]
    with process(code, words, tmp_path / "log", status) as child:
        run(probe)
        if ending == signal.SIGKILL:
            probe.until(lambda: (state := saved(path)) and state.heading.variances[0] < 0.01)
        child.send_signal(ending)
        child.wait(30)
    with Probe() as second:
        second.start(state_file=str(path))
        first = run(second, Samples(PARKED.stamps + 60 * SECOND, PARKED.roles, PARKED.values))[0]
        fix, links = second.heard[interface.FILTERED_FIX][0], second.heard[interface.TF][0]
    assert rotations.to_euler(xyzw(first.pose.pose.orientation))[2] == pytest.approx(2, abs=0.02)
    assert max(first.pose.covariance[0], first.pose.covariance[35]) < 0.1
    assert np.allclose(xyz(first.pose.pose.position), 0, atol=0.1)
    place = geodesy.geodetic_to_enu((fix.latitude, fix.longitude, fix.altitude), (47.4, 8.5, 450))
    assert np.allclose(place, 0, atol=0.1)
    assert links.transforms[0].header.frame_id == "map"


def test_reset_forgets_it_and_a_node_with_no_estimate_leaves_it(probe, start, path):
    start(state_file=str(path))
    run(probe)
    assert probe.change("eskf_node", "deactivate", "cleanup")
    before = path.read_bytes()
    assert probe.change("eskf_node", "configure", "activate", "deactivate", "cleanup", "configure")
    assert path.read_bytes() == before
    probe.call(Empty, "reset")
    probe.until(lambda: not path.exists())
    assert probe.change("eskf_node", "activate")
    probe.heard[interface.FILTERED].clear()
    assert run(probe, PARKED)[0].pose.covariance[0] >= 1e6
    assert probe.until(lambda: saved(path)).datum is None


def test_with_keep_datum_a_reset_leaves_the_datum_alone_in_it(probe, start, path):
    start(state_file=str(path), keep_datum=True)
    run(probe)
    datum = probe.until(lambda: (state := saved(path)) and state.datum)
    probe.call(Empty, "reset")
    probe.until(lambda: saved(path) == Learnt(datum))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("kf_fusion_state: 1\nposition: [", "state_damaged"),
        ("mine\n", "state_foreign"),
        ("mine\n", "state_not_saved"),
    ],
)
def test_a_fault_costs_one_warning(content, name, probe, start, path, capfd):
    path.write_text(content)
    start(state_file=str(path / "below" if name == "state_not_saved" else path))
    if name != "state_not_saved":
        assert probe.diagnosis("state_file", name)[0] == 1
    assert len(run(probe)) == len(IMU)
    probe.diagnosis("state_file", "ok" if name == "state_damaged" else name)
    probe.call(Empty, "reset")
    assert probe.change("eskf_node", "deactivate", "cleanup")
    log = capfd.readouterr().err
    assert log.count("state_file: ") == log.count(f"state_file: {name}") == 1
    assert name == "state_damaged" or path.read_text() == content


def test_two_nodes_do_not_share_one_file(probe, start, path, capfd):
    start(state_file=str(path))
    run(probe)
    probe.until(lambda: (state := saved(path)) and state.heading.variances[0] < 0.01)
    with Probe() as second:
        second.start(state_file=str(path))
        assert run(second, PARKED)[0].pose.covariance[0] >= 1e6
        assert second.diagnosis("state_file", "state_shared")[0] == 1
        assert probe.change("eskf_node", "deactivate", "cleanup")
        assert second.change("eskf_node", "deactivate", "cleanup")
        assert saved(path).datum is not None
        assert second.change("eskf_node", "configure")
    log = capfd.readouterr().err
    assert log.count("state_shared") == log.count("state_other_node") == 1


def test_a_saved_pose_is_withdrawn_as_soon_as_the_robot_leaves(probe, start, path, monkeypatch):
    start(state_file=str(path))
    run(probe)
    assert probe.change("eskf_node", "deactivate", "cleanup")
    assert saved(path).position.variances[0] < 1
    monkeypatch.setattr(state_keeper, "_PERIOD", 1000.0)
    assert probe.change("eskf_node", "configure", "activate")
    leaving = ground((Leg(0.5), Leg(2, 0.8))).samples[:140]
    run(probe, Samples(leaving.stamps + 60 * SECOND, leaving.roles, leaving.values))
    probe.until(lambda: saved(path).position.variances[0] >= 1e6)


def test_a_disk_that_hangs_holds_up_no_estimate(probe, start, path, monkeypatch):
    entered, freed = threading.Event(), threading.Event()
    monkeypatch.setattr("os.fsync", lambda _: entered.set() or freed.wait(60))
    start(state_file=str(path))
    run(probe, PLACED[:20])
    probe.until(entered.is_set)
    assert len(run(probe, PLACED[20:])) == len(IMU)
    assert not path.exists()
    freed.set()
    probe.until(lambda: (state := saved(path)) and state.heading.variances[0] < 0.01)
