"""Real nodes never tell Nav2 of a place in map that nobody has measured."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import SECOND, seconds
from sensors import ground

from kf_fusion import Samples, interface, rotations
from kf_fusion.fusion.engine import core_of
from kf_fusion.fusion.inputs import usual_topic
from kf_fusion.inertial.health import Event
from kf_fusion.io import wire
from kf_fusion.simulation.ground import Leg
from kf_fusion.simulation.result import START
from kf_fusion.sources.registry import Role

pytest.importorskip("rclpy")
pytest.importorskip("tf2_msgs")

from geometry_msgs.msg import Quaternion
from probe import stamp_of, xyz, xyzw
from std_srvs.srv import Empty

from kf_fusion.ros import monitor
from kf_fusion.ros.optional import message_class
from kf_fusion.ros.transforms import LATCHED_QOS

RUN = ground((Leg(3), Leg(3, 0.6)), imu_rate=25.0).samples  # it stands, and then drives
POSE, LOCALISER = usual_topic(Role.POSE), {"pose.topic": "pose"}
TURN = rotations.from_euler((0, 0, 1.0))


@pytest.fixture(autouse=True)
def _quick_diagnostics(monkeypatch):
    monkeypatch.setattr(monitor, "_PERIOD", 0.1)
    monkeypatch.setattr(monitor, "_SILENCE", 0.2)


def pose_at(time, variance=(0.01, 0.01, 0, 0, 0, 0.001)):
    return Samples.pose(START + round(time * SECOND), (7, -3, 0), TURN, variance)


def go(probe, start, end, *others, **options):
    """Send a stretch of the run, and return each map→odom of it as x, y and the quaternion's z."""
    part = RUN[(seconds(RUN) >= start) & (seconds(RUN) < end)]
    probe.send(Samples.merge(part, *others), **options)
    last = part.stamps[part.roles == Role.IMU][-1]
    probe.odometry(last)
    probe.spin(0.05)
    links = [t for m in probe.heard[interface.TF] for t in m.transforms]
    found = [t.transform for t in links if t.header.frame_id == "map"]
    probe.heard[interface.TF].clear()
    return np.reshape([(*xyz(t.translation)[:2], xyzw(t.rotation)[2]) for t in found], (-1, 3))


def send_odometry(probe, time):
    link = wire.Transforms(("odom", "base_link"))(START + round(time * SECOND), (0,) * 6 + (1,))
    probe.publisher(interface.TF).publish(link)


@pytest.mark.parametrize("mode", ["both", "map_to_odom"])
@pytest.mark.parametrize("source", ["gnss", "pose"])
def test_map_to_odom_waits_for_a_position_and_outlasts_a_reset(source, mode, probe, start):
    def measured(time, north):
        if source == "gnss":
            return Samples.gnss(START + round(time * SECOND), (47.4 + north / 111180, 8.5, 0), 0.01)
        return Samples.pose(START + round(time * SECOND), (0, north, 0), TURN, 0.01)

    def stretch(time, *others):
        if mode == "map_to_odom":
            send_odometry(probe, time + 0.4)
        return go(probe, time, time + 0.6, *others)

    start(tf=mode, **({"datum": [47.4, 8.5]} if source == "gnss" else LOCALISER))
    assert len(stretch(0)) == 0
    assert probe.heard[interface.LOCAL]
    assert f"{source} on /" in probe.diagnosis("filter", "waiting for a position")[1]
    before = stretch(0.6, measured(0.7, 9))
    assert np.allclose(before[:, :2], (0, 9), atol=0.05)
    probe.call(Empty, "reset")
    assert np.array_equal(np.unique(stretch(1.2), axis=0), before[-1:])
    assert stretch(1.8, measured(1.9, 5))[-1, :2] == pytest.approx((0, 5), abs=0.05)


def test_without_a_datum_a_reset_leaves_map_to_odom_too(probe, start):
    start()
    assert len(go(probe, 0, 0.4)) == 10
    fixes = Samples.gnss(START + SECOND // 2, (47.4, 8.5, 0), 0.01)
    before = go(probe, 0.4, 0.8, fixes)
    probe.call(Empty, "reset")
    assert np.array_equal(np.unique(go(probe, 0.8, 1.2), axis=0), before[-1:])


def test_a_new_datum_ends_the_old_map_to_odom(probe, start):
    services = start()._configured.services
    assert len(go(probe, 0, 0.4)) == 10
    place = SimpleNamespace(latitude=47.4, longitude=8.5, altitude=0.0)
    # The service's type is robot_localization's, which may not be installed.
    request = SimpleNamespace(geo_pose=SimpleNamespace(position=place, orientation=Quaternion()))
    services._set_datum(request, None)
    assert len(go(probe, 0.4, 0.8)) == 0


@pytest.mark.parametrize(
    ("kind", "values"), [("ComplementaryNode", {}), ("EskfNode", {"pose.axes": ["z"]})]
)
def test_poses_that_cannot_give_a_position_are_not_awaited(kind, values, probe, start):
    start(kind, **LOCALISER, **values)
    probe.send(RUN[RUN.roles == Role.IMU][:5])
    assert ("map", "odom") in probe.until(probe.links)


def test_nor_are_those_that_turn_out_to_be_depths(probe, start):
    start(**LOCALISER)
    go(probe, 0, 0.4, Samples.pose(START + SECOND // 5, (0, 0, -4), 0, (0, 0, 0.01, 0, 0, 0)))
    probe.spin(0.3)
    assert len(go(probe, 0.4, 0.8)) == 10


def test_a_node_that_starts_after_amcl_takes_its_pose_and_its_silence(probe, start):
    amcl = probe.node.create_publisher(message_class(POSE.type), POSE.name, LATCHED_QOS)
    old = pose_at(-3600)
    amcl.publish(wire.encode(Role.POSE.source, int(old.stamps[0]), "", old.values[0]))
    node = start(autostart=False, **LOCALISER)
    assert probe.change("eskf_node", "configure", "activate")
    probe.until(lambda: core_of(node._configured.engine).counts()[Role.POSE, Event.RECEIVED])
    assert np.allclose(go(probe, 0, 3), (7, -3, TURN[2]), atol=0.02)
    probe.spin(0.5)
    statuses = [s for a in probe.heard["diagnostics"] for s in a.status if "pose" in s.name]
    assert {ord(s.level) for s in statuses if probe.namespace in s.name} == {0}
    probe.diagnosis("pose", "ok", received="1", fused="1")
    go(probe, 3, 6)
    probe.diagnosis("pose", "silent")


def test_a_latched_pose_that_comes_by_both_subscriptions_counts_once(probe, start):
    amcl = probe.node.create_publisher(message_class(POSE.type), POSE.name, LATCHED_QOS)
    node = start(**LOCALISER)
    probe.until(lambda: amcl.get_subscription_count() == 2)
    amcl.publish(wire.encode(Role.POSE.source, START, "", pose_at(0).values[0]))
    probe.until(lambda: amcl.get_subscription_count() == 1)
    assert core_of(node._configured.engine).counts()[Role.POSE, Event.RECEIVED] == 1


@pytest.mark.parametrize("topic", [interface.TF_STATIC, interface.TF], ids=["static", "moving"])
def test_a_pose_in_another_frame(topic, probe, start):
    node = start(**LOCALISER)
    assert go(probe, 0, 2.2, pose_at(0.1), world="room")[-1, :2] == pytest.approx((7, -3), abs=0.02)
    assert "room" in probe.diagnosis("pose", "no_world_transform")[1]
    link = wire.Transforms(("map", "room"))(START, (1, 2, 0, 0, 0, 1, 0))
    probe.publisher(topic, LATCHED_QOS).publish(link)
    probe.until(lambda: core_of(node._configured.engine).counts()[Role.POSE, Event.REMOUNTED])
    assert go(probe, 2.2, 3)[-1, :2] == pytest.approx((-6, 5), abs=0.02)
    probe.spin(0.2)
    listens = "/tf" in [subscription.topic_name for subscription in node.subscriptions]
    assert listens == (topic is interface.TF)


def test_after_a_stall_on_the_default_executor_no_slow_topic_overtakes_the_imu(probe, start):
    s = ground((Leg(4),), imu_rate=100.0)
    samples = Samples.merge(s.samples, Samples.gnss(s.stamps[5::20], (47.4, 8.5, 0), 1.0))
    core = core_of(start()._configured.engine)
    early = seconds(samples) < 0.3
    probe.send(samples[early])
    probe.odometry(s.stamps[28])
    publishers = {Role(r): probe.publisher(usual_topic(Role(r))) for r in set(samples.roles)}
    late = samples[~early]  # the node is not spun while these come
    for stamp, role, row in zip(
        late.stamps.tolist(), map(Role, late.roles), late.values, strict=True
    ):
        publishers[role].publish(wire.encode(role.source, stamp, "base_link", row))
    assert [stamp_of(m) for m in probe.odometry(s.stamps[-1])] == s.stamps.tolist()
    assert not core.counts()[:, [Event.IMU_SILENT, Event.AHEAD, Event.TOO_LATE]].any()
