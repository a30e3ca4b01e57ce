"""Real nodes over real DDS."""

import shutil
import subprocess

import numpy as np
import pytest
import yaml
from helpers import ALL, SECOND, clean, command, copied, drive, write_bag

from kf_fusion import fuse, interface, rotations
from kf_fusion.fusion.engine import core_of
from kf_fusion.fusion.inputs import usual_topic
from kf_fusion.inertial.health import Event
from kf_fusion.io import wire
from kf_fusion.jit import kernels
from kf_fusion.sources.registry import Role

pytest.importorskip("rclpy")
pytest.importorskip("tf2_msgs")

import scenario
from geometry_msgs.msg import PoseWithCovarianceStamped
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState
from probe import Probe, node_process, stamp_of, xyz, xyzw
from rcl_interfaces.srv import GetParameters, ListParameters
from rclpy.parameter import parameter_value_to_python
from sensor_msgs.msg import Imu
from std_srvs.srv import Empty

from kf_fusion.ros.optional import message_class
from kf_fusion.ros.transforms import LATCHED_QOS

SAMPLES = drive().samples[:200]
IMU_ONLY = SAMPLES[SAMPLES.roles == Role.IMU]
LAST = IMU_ONLY.stamps[-1]


@pytest.mark.parametrize("name", ["complementary", "eskf", "mekf"])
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
    with Probe() as other:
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
    early = probe.node.create_client(types.FromLL, "fromLL")
    assert np.isnan(probe.call(types.ToLL, "toLL").ll_point.latitude)
    assert not early.service_is_ready()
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


def test_nav2_never_gets_a_goal_that_is_not_a_number(probe, start):
    types = pytest.importorskip("robot_localization.srv", reason="it is not on PyPI")
    from geographic_msgs.msg import GeoPoint

    start()
    probe.send(IMU_ONLY[:20])
    probe.odometry(IMU_ONLY.stamps[19])
    pose = PoseWithCovarianceStamped()
    pose.pose.pose.position.x = 7.0
    probe.call(types.SetPose, "set_pose", pose=pose)
    probe.send(IMU_ONLY[20:40])
    assert probe.odometry(IMU_ONLY.stamps[39])[-1].pose.pose.position.x == 7.0

    probe.send(SAMPLES[SAMPLES.stamps > IMU_ONLY.stamps[39]])
    here = xyz(probe.odometry(LAST)[-1].pose.pose.position)
    north = GeoPoint(latitude=47.401, longitude=8.5, altitude=float("nan"))
    goal = xyz(probe.call(types.FromLL, "/fromLL", ll_point=north).map_point)
    assert np.allclose(goal, (0, 111.19, 0), atol=5)  # the datum is the first fix
    if hasattr(types, "FromLLArray"):
        places = [north, GeoPoint(latitude=float("nan")), GeoPoint(longitude=float("inf"))]
        points = probe.call(types.FromLLArray, "fromLLArray", ll_points=places).map_points
        assert np.array_equal([xyz(point) for point in points], [goal, here, here])
    client = probe.node.create_client(types.FromLL, "/fromLL")
    probe.until(client.service_is_ready)
    probe.call(Empty, "reset")
    probe.until(lambda: not client.service_is_ready())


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
