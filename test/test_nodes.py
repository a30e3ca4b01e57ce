"""Real nodes over real DDS."""

import itertools

import numpy as np
import pytest
from helpers import ALL, SECOND, clean, command, copied, drive, write_bag

from kf_fusion import fuse, interface, rotations
from kf_fusion.fusion.engine import core_of
from kf_fusion.inertial.health import Event
from kf_fusion.inertial.sample import Role
from kf_fusion.io import wire

pytest.importorskip("rclpy")
pytest.importorskip("tf2_msgs")

import scenario
from geometry_msgs.msg import PoseWithCovarianceStamped
from probe import Probe, node_process, stamp_of, xyz, xyzw
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from sensor_msgs.msg import Imu
from std_srvs.srv import Empty

from kf_fusion import ros
from kf_fusion.ros.optional import message_class
from kf_fusion.ros.pipeline import LATCHED_QOS

NAMESPACES = (f"robot{i}" for i in itertools.count())
SAMPLES = drive().samples[:200]
IMU_ONLY = SAMPLES[SAMPLES.roles == Role.IMU]
LAST = IMU_ONLY.stamps[-1]


@pytest.fixture
def probe():
    with Probe(next(NAMESPACES)) as probe:
        yield probe


@pytest.fixture
def start(probe):
    """Add one of our nodes to the probe's own executor."""
    nodes = []

    def add(kind="EskfNode", namespace=probe.namespace, **values):
        overrides = [Parameter(name, value=value) for name, value in values.items()]
        nodes.append(
            getattr(ros, kind)(
                namespace=namespace, context=probe.context, parameter_overrides=overrides
            )
        )
        probe.executor.add_node(nodes[-1])
        return nodes[-1]

    yield add
    for node in nodes:
        probe.executor.remove_node(node)
        node.destroy_node()


def set_parameter(probe, node, name, value):
    changes = [Parameter(name, value=value).to_parameter_msg()]
    return probe.call(SetParameters, f"{node}/set_parameters", parameters=changes).results[0]


@pytest.mark.parametrize("name", ALL)
def test_a_bag_through_the_lifecycle(name, probe, tmp_path):
    words = ["--params-file", scenario.write_parameters(name, tmp_path)]
    with node_process(name, probe.namespace, tmp_path / "log", "autostart:=false", words=words):
        scenario.play(probe, name, tmp_path)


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
    imu = probe.node.create_publisher(Imu, pipeline.inputs[Role.IMU].topic_name, 100)

    def send(samples, subscribers):
        probe.until(lambda: imu.get_subscription_count())
        probe.until(lambda: output.get_subscription_count() == subscribers)
        probe.spin(0.5)
        for stamp, values in zip(samples.stamps.tolist(), samples.values, strict=True):
            imu.publish(wire.encode(Role.IMU, stamp, "base_link", values))
        probe.until(lambda: core_of(node._configured.engine).loop.emitted == stamp, 60)

    send(IMU_ONLY[:10], 0)
    assert not made
    reader = probe.node.create_subscription(output.msg_type, output.topic_name, heard.append, 100)
    send(IMU_ONLY[10:20], 1)
    probe.until(lambda: len(heard) == 10, 60)
    assert [stamp_of(message) for message in heard] == IMU_ONLY.stamps[10:20].tolist()
    probe.node.destroy_subscription(reader)
    send(IMU_ONLY[20:30], 0)
    assert len(made) == 10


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


def test_a_bad_parameter_fails_configure_until_it_is_mended(probe, tmp_path):
    log = tmp_path / "log"
    with node_process(
        "eskf", probe.namespace, log, "imu.gyroscope_noise_density:=-1", "publish_rate:=10"
    ):
        assert probe.state("eskf_node") == "unconfigured"
        assert "imu.gyroscope_noise_density must be between" in log.read_text()
        assert set_parameter(probe, "eskf_node", "imu.gyroscope_noise_density", 1).successful
        assert probe.change("eskf_node", "configure", "activate")
        assert set_parameter(probe, "eskf_node", "imu.gyroscope_noise_density", 1e-3).successful
        assert (
            "cannot change while" in set_parameter(probe, "eskf_node", "platform", "wheeled").reason
        )
        assert "must be between" in set_parameter(probe, "eskf_node", "gnss.stddev", -1.0).reason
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


def test_diagnostics_say_what_it_waits_for_and_what_is_wrong(probe, tmp_path):
    with node_process("eskf", probe.namespace, tmp_path / "log", "use_sim_time:=true"):
        elsewhere = probe.node.create_publisher(Imu, "camera/imu", 1)
        assert probe.diagnosis("filter", "waiting for usable imu samples")[0] == 1
        assert elsewhere.topic_name in probe.diagnosis("imu", "nothing publishes")[1]
        samples = copied(SAMPLES)
        samples.values[np.flatnonzero(samples.roles == Role.MAG)[:7], 0] = np.nan
        probe.send(samples)
        _, _, values = probe.diagnosis("filter", "running")
        assert (values["position_observable"], values["resets"]) == ("true", "0")
        _, _, values = probe.diagnosis("mag", "invalid")
        assert values["rejected_invalid"] == "7"
        assert {"rate_hz", "delay_s", "fused", "innovation_level"} < set(values)
        assert probe.diagnosis("imu", "has gone quiet")[0] == 2
        probe.node.create_publisher(message_class(interface.INPUTS[Role.GNSS].type), "gps/fix", 1)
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


def test_set_pose_and_reset(probe, start):
    start()
    probe.send(IMU_ONLY[:40])
    message = PoseWithCovarianceStamped()
    message.header.frame_id, message.pose.pose.position.x, message.pose.pose.orientation.w = (
        "map",
        7.0,
        1.0,
    )
    probe.publisher(
        interface.Topic("set_pose", "geometry_msgs/msg/PoseWithCovarianceStamped")
    ).publish(message)
    probe.send(IMU_ONLY[40:80])
    assert probe.odometry(IMU_ONLY.stamps[79])[-1].pose.pose.position.x == 7.0
    assert probe.odometry(IMU_ONLY.stamps[79], interface.LOCAL)[-1].pose.pose.position.x == 0
    probe.call(Empty, "reset")
    probe.send(IMU_ONLY[80:])
    assert np.array_equal(
        xyzw(probe.odometry(LAST)[-1].pose.pose.orientation), fuse(IMU_ONLY[80:]).orientation[-1]
    )
    assert probe.odometry(LAST)[-1].pose.pose.position.x == 0


def test_two_robots_in_one_process_do_not_interfere(probe, start):
    with Probe(next(NAMESPACES)) as other:
        start(base_link_frame="a/base_link")
        start(namespace=other.namespace, base_link_frame="b/base_link", odom_frame="b/odom")
        probe.send(IMU_ONLY)
        assert len(probe.odometry(LAST)) == len(IMU_ONLY)
        other.spin(0.3)
        assert not other.heard[interface.FILTERED]
        assert {child for _, child in probe.links()} == {"odom", "a/base_link"}


def test_robot_localizations_services(probe, start):
    types = pytest.importorskip(
        "robot_localization.srv", reason="robot_localization is not on PyPI"
    )
    from geographic_msgs.msg import GeoPoint, GeoPose

    start()
    north = GeoPoint(latitude=47.401, longitude=8.5, altitude=450.0)
    assert np.isnan(probe.call(types.FromLL, "fromLL", ll_point=north).map_point.x)
    probe.call(
        types.SetDatum,
        "datum",
        geo_pose=GeoPose(position=GeoPoint(latitude=47.4, longitude=8.5, altitude=450.0)),
    )
    point = probe.call(types.FromLL, "fromLL", ll_point=north).map_point
    assert np.allclose(xyz(point), (0, 111.19, 0), atol=0.01)
    assert probe.call(types.ToLL, "toLL", map_point=point).ll_point.latitude == pytest.approx(
        47.401, abs=1e-9
    )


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
