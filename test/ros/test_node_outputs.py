"""What real nodes publish: estimates, TF and diagnostics."""

import numpy as np
import pytest
from helpers import ALL, clean, command, copied, write_bag

from kf_fusion import interface, rotations
from kf_fusion.fusion.engine import core_of
from kf_fusion.fusion.inputs import usual_topic
from kf_fusion.inertial.health import Event
from kf_fusion.io import wire
from kf_fusion.sources.registry import Role

pytest.importorskip("rclpy")
pytest.importorskip("tf2_msgs")

from probe import IMU_ONLY, LAST, SAMPLES, Probe, node_process, stamp_of, xyz, xyzw
from sensor_msgs.msg import Imu

from kf_fusion.ros.optional import message_class
from kf_fusion.ros.transforms import LATCHED_QOS


@pytest.mark.parametrize("name", ALL)
def test_a_node_and_replay_give_the_same_estimates(name, probe, start, tmp_path):
    samples = clean(name).samples[:200]
    core = core_of(start(f"{name.capitalize()}Node")._configured.engine)
    probe.send(samples, taken=lambda: core.counts()[:, Event.RECEIVED].sum())
    assert (
        command(
            "replay",
            write_bag(tmp_path / "bag", samples),
            "--filter",
            name,
            "--output",
            tmp_path / "a.tum",
        )
        == 0
    )
    offline = np.loadtxt(tmp_path / "a.tum")[:, 1:]
    poses = [m.pose.pose for m in probe.odometry(samples.stamps[samples.roles == Role.IMU][-1])]
    assert np.allclose(
        [np.r_[xyz(p.position), xyzw(p.orientation)] for p in poses], offline, atol=1e-10, rtol=0
    )


def test_an_output_is_made_only_while_it_has_a_subscriber(probe, start):
    node = start(namespace=f"{probe.namespace}/unheard")  # where the probe has no subscriptions
    pipeline, made, heard = node._configured.pipeline, [], []
    make = pipeline._messages.makers[interface.LOCAL]
    pipeline._messages.makers[interface.LOCAL] = lambda: made.append(1) or make()
    output = pipeline.publishers[interface.LOCAL]
    imu = probe.node.create_publisher(Imu, pipeline.inputs[Role.IMU].name, 100)

    def send(samples, subscribers):
        probe.until(lambda: imu.get_subscription_count())
        probe.until(lambda: output.get_subscription_count() == subscribers)
        probe.spin(0.5)
        for stamp, values in zip(samples.stamps.tolist(), samples.values, strict=True):
            imu.publish(wire.encode(Role.IMU.source, stamp, "base_link", values))
        probe.until(lambda: core_of(node._configured.engine).sequencer.emitted == stamp, 60)

    send(IMU_ONLY[:10], 0)
    assert not made
    reader = probe.node.create_subscription(output.msg_type, output.topic_name, heard.append, 100)
    send(IMU_ONLY[10:20], 1)
    probe.until(lambda: len(heard) == 10, 60)
    assert [stamp_of(message) for message in heard] == IMU_ONLY.stamps[10:20].tolist()
    probe.node.destroy_subscription(reader)
    send(IMU_ONLY[20:30], 0)
    assert len(made) == 10


def test_a_topic_that_has_never_spoken_has_not_gone_quiet(probe, tmp_path):
    with node_process("eskf", probe.namespace, tmp_path / "log"):
        probe.node.create_publisher(Imu, "imu/data_raw", 1)
        _, message, _ = probe.diagnosis("imu", "silent", received="0")
        assert "no message has come yet" in message


def test_diagnostics_say_what_it_waits_for_and_what_is_wrong(probe, tmp_path):
    with node_process("eskf", probe.namespace, tmp_path / "log", "use_sim_time:=true"):
        elsewhere = probe.node.create_publisher(Imu, "camera/imu", 1)
        assert probe.diagnosis("filter", "waiting for usable imu samples")[0] == 1
        level, message, _ = probe.diagnosis("imu", elsewhere.topic_name)
        assert "nothing publishes" in message
        assert level > 0
        samples = copied(SAMPLES)
        samples.values[np.flatnonzero(samples.roles == Role.MAG)[:7], 0] = np.nan
        probe.send(samples)
        _, _, values = probe.diagnosis("filter", "running", position_observable="true")
        assert values["resets"] == "0"
        _, _, values = probe.diagnosis("mag", "invalid", rejected_invalid="7")
        assert {"rate_hz", "delay_s", "fused", "innovation_level"} < set(values)
        received = str(len(IMU_ONLY))
        assert probe.diagnosis("imu", "has gone quiet", received=received)[0] == 2
        probe.node.create_publisher(message_class(usual_topic(Role.GNSS).type), "gps/fix", 1)
        probe.diagnosis("gnss", "2 publishers")
    log = (tmp_path / "log").read_text()
    assert log.count("mag: invalid") == 1
    assert f"imu on /{probe.namespace}/imu/data_raw" in log


@pytest.mark.parametrize(
    ("mode", "links"),
    [
        ("both", {("map", "odom"), ("odom", "base_link")}),
        ("odom_to_base", {("odom", "base_link")}),
        ("none", set()),
    ],
)
def test_tf_modes(mode, links, probe, start):
    start(tf=mode)
    probe.send(IMU_ONLY)
    probe.odometry(LAST)
    assert set(probe.links()) == links


def test_map_to_odom_closes_the_chain_through_another_nodes_odometry(probe, start):
    start(tf="map_to_odom", two_d_mode=True)
    probe.publisher(interface.TF_STATIC, LATCHED_QOS).publish(
        wire.Transforms(("footprint", "base_link"))(0, (0.5, 0, 0, 0, 0, 0, 1))
    )
    probe.send(SAMPLES[:100])
    probe.diagnosis("filter", "waiting for another node's odom to base_link")
    turn = rotations.from_euler((0, 0, np.pi / 2))
    probe.publisher(interface.TF).publish(
        wire.Transforms(("odom", "footprint"))(int(LAST), (4, 2, 0, *turn))
    )
    probe.send(SAMPLES[100:])
    pose = probe.odometry(LAST)[-1].pose.pose
    link = probe.until(lambda: probe.links().get(("map", "odom"))).transform
    assert ("odom", "base_link") not in probe.links()
    assert np.allclose(
        xyz(link.translation) + rotations.rotate(xyzw(link.rotation), (4, 2.5, 0)),
        xyz(pose.position),
    )
    assert (pose.position.z, pose.orientation.x, pose.orientation.y) == (0, 0, 0)


def test_a_mounting_that_arrives_late(probe, start):
    start()
    upside_down = copied(IMU_ONLY)
    upside_down.values[:, :6] *= (1, -1, -1, 1, -1, -1)
    probe.send(upside_down[:50], {Role.IMU: "imu"})
    assert abs(probe.odometry(IMU_ONLY.stamps[49])[-1].pose.pose.orientation.w) < 0.1
    probe.publisher(interface.TF_STATIC, LATCHED_QOS).publish(
        wire.Transforms(("base_link", "imu"))(0, (0, 0, 0, 1, 0, 0, 0))
    )
    probe.send(upside_down[50:], {Role.IMU: "imu"})
    assert probe.odometry(LAST)[-1].pose.pose.orientation.w > 0.99


def test_two_robots_in_one_process_do_not_interfere(probe, start):
    with Probe() as other:
        start(base_link_frame="a/base_link")
        start(namespace=other.namespace, base_link_frame="b/base_link", odom_frame="b/odom")
        probe.send(IMU_ONLY)
        assert len(probe.odometry(LAST)) == len(IMU_ONLY)
        other.spin(0.3)
        assert not other.heard[interface.FILTERED]
        assert {child for _, child in probe.links()} == {"odom", "a/base_link"}


def test_a_node_does_not_fuse_its_own_output(probe, start):
    node = start(remap="imu/data_raw:=imu/data")
    driver = probe.node.create_publisher(Imu, "imu/data", 100)
    probe.until(lambda: driver.get_subscription_count() == 2)  # the node's and the probe's
    assert "also this node's own output" in probe.diagnosis("imu", "own_output")[1]
    for stamp, values in zip(IMU_ONLY.stamps[:20].tolist(), IMU_ONLY.values, strict=False):
        driver.publish(wire.encode(Role.IMU.source, stamp, "base_link", values))
    assert len(probe.odometry(IMU_ONLY.stamps[19])) == 20
    probe.spin(0.2)
    assert core_of(node._configured.engine).counts()[Role.IMU, Event.RECEIVED] == 20
