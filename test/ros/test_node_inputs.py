"""Every role, message type and extra input, in live nodes and through `play`."""

import numpy as np
import pytest
from helpers import SECOND, copied, drive, during, seconds

from kf_fusion import Engine, Samples, fuse, interface, rotations
from kf_fusion.fusion.engine import core_of
from kf_fusion.fusion.inputs import usual_topic
from kf_fusion.fusion.samples import of_fields, of_role
from kf_fusion.inertial.health import Event
from kf_fusion.inertial.settings import sensor_of
from kf_fusion.interface import Topic
from kf_fusion.io import wire
from kf_fusion.simulation.result import START
from kf_fusion.sources.registry import Role

pytest.importorskip("rclpy")
pytest.importorskip("tf2_msgs")

from probe import Probe, node_process, process, stamp_of, xyz, xyzw

from kf_fusion.ros import monitor, transforms
from kf_fusion.ros.optional import message_class

IMU = of_role(drive().samples, Role.IMU)[:100]  # two seconds at rest
STAMPS = IMU.stamps[5::5] + 1
RISING = (STAMPS - STAMPS[0]) / SECOND
AHEAD = np.outer(RISING, (0.2, 0, 0))
WHEELS = Samples.wheel(START + np.arange(60) * SECOND // 20, (0.5, 0, 0))
UPSIDE_DOWN = (0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0)
OF_ROLE = {
    Role.ODOMETRY: Samples.odometry(STAMPS, AHEAD, (0, 0, 0, 1)),
    Role.POSE: Samples.pose(STAMPS, (3, 4, 0), variance=(0.01, 0.01, 0, 0, 0, 0)),
    Role.TWIST: Samples.twist(STAMPS, (0.2, 0, 0), 1e-4),
    Role.HEADING: Samples.heading(STAMPS, np.ones(len(STAMPS)), 1e-4),
    Role.PRESSURE: Samples.pressure(STAMPS, 101325 - 12 * RISING, 1.0),
}


@pytest.fixture(autouse=True)
def _quick_diagnostics(monkeypatch):
    monkeypatch.setattr(monitor, "_PERIOD", 0.1)
    monkeypatch.setattr(monitor, "_SILENCE", 0.4)


def core(node):
    return core_of(node._configured.engine)


def last_pose(probe, stamp):
    pose = probe.odometry(stamp)[-1].pose.pose
    return np.r_[xyz(pose.position), xyzw(pose.orientation)]


def send_in_order(probe, node, samples, **options):
    probe.send(samples, taken=lambda: core(node).counts()[:, Event.RECEIVED].sum(), **options)


@pytest.mark.parametrize("role", OF_ROLE, ids=lambda role: role.label)
def test_a_role_gives_what_it_gives_on_arrays(role, probe, start):
    parameters = {f"{role.label}.topic": "sensor"}
    node, samples = start(**parameters), Samples.merge(IMU, OF_ROLE[role])
    send_in_order(probe, node, samples, topics={role: Topic("sensor", role.source.types[0])})
    expected, alone = (np.r_[e.position[-1], e.orientation[-1]] for e in (fuse(samples), fuse(IMU)))
    assert np.allclose(last_pose(probe, IMU.stamps[-1]), expected, atol=1e-9, rtol=0)
    assert np.abs(expected - alone).max() > 0.05
    _, _, values = probe.diagnosis(role.label, "", received=str(len(STAMPS)))
    assert values["topic"] == f"/{probe.namespace}/sensor"
    assert int(values["fused"]) > 0


def test_ranges_find_their_beacons_on_tf_and_one_that_it_lacks_is_named(probe, start):
    beacons = {
        "a": (0.0, 0.0, 2.0),
        "b": (9.0, 0.0, 2.0),
        "c": (0.0, 9.0, 2.0),
        "d": (9.0, 9.0, 2.0),
    }
    node, topic = start(**{"range.topic": "uwb"}), Topic("uwb", Role.RANGE.source.types[0])
    links = wire.Transforms(*(("map", name) for name in "abc"))
    static = probe.publisher(interface.TF_STATIC, transforms.LATCHED_QOS)
    static.publish(links(0, *((*beacons[name], 0, 0, 0, 1) for name in "abc")))
    probe.until(lambda: "c" in core(node).mountings.tree.static)
    tag, imu = probe.publisher(topic), probe.publisher(usual_topic(Role.IMU))
    probe.spin(0.1)
    for i, (stamp, row) in enumerate(zip(IMU.stamps.tolist(), IMU.values, strict=True)):
        name = "abcd"[i % 4]
        distance = np.linalg.norm(np.subtract(beacons[name], (3, 4, 0)))
        imu.publish(wire.encode(Role.IMU.source, stamp, "base_link", row))
        tag.publish(wire.encode(Role.RANGE.source, stamp, name, (0, 0, 0, distance, 0.01)))
        probe.until(lambda i=i: core(node).counts()[:, Event.RECEIVED].sum() == 2 * i + 2)
    assert last_pose(probe, IMU.stamps[-1])[:2] == pytest.approx((3, 4), abs=0.1)
    probe.diagnosis("range", "no transform from map to d,")


@pytest.mark.parametrize("node_is_first", [True, False])
def test_a_topics_type_comes_from_the_graph(node_is_first, probe, start):
    parameters = {f"{role.label}.topic": f"in/{role.label}" for role in OF_ROLE}
    topics = {
        role: Topic(parameters.get(f"{role.label}.topic", role.source.topic), role.source.types[-1])
        for role in Role
        if len(role.source.types) > 1
    }
    with Probe(probe.namespace) as drivers:  # DDS allows a process one type for each topic
        node = start(**parameters) if node_is_first else None
        publishers = {
            role: drivers.node.create_publisher(message_class(topic.type), topic.name, 10)
            for role, topic in topics.items()
        }
        node = node or start(**parameters)
        probe.until(lambda: all(p.get_subscription_count() for p in publishers.values()))
        probe.spin(0.2)
        for role, publisher in publishers.items():
            values = OF_ROLE.get(role, WHEELS).values[0]  # any vector will do for the others
            publisher.publish(wire.encode(role.source, START, "", values, topics[role].type))
        for role in topics:
            assert "rejected_invalid" not in probe.diagnosis(role.label, "", received="1")[2]


def test_the_executable_changes_type_without_an_error(probe, tmp_path):
    with node_process("eskf", probe.namespace, tmp_path / "log"):
        probe.until(lambda: probe.node.count_subscribers(f"/{probe.namespace}/wheel/odom"))
        probe.publisher(Topic("wheel/odom", "geometry_msgs/msg/TwistStamped"))
    assert "incompatible type" not in (tmp_path / "log").read_text()


def test_topics_may_be_renamed_remapped_shared_or_off(probe, start):
    topics = {"imu": "driver", "heading": "remapped", "mag": "", "gnss": "/absolute/fix"}
    node = start(remap="driver:=remapped", **{f"{k}.topic": v for k, v in topics.items()})
    names = [subscription.topic_name for subscription in node.subscriptions]
    assert names.count(f"/{probe.namespace}/remapped") == 1
    assert "/absolute/fix" in names
    assert not [
        name for name in names if name.endswith(("mag", "pose", "twist")) and "set_" not in name
    ]
    probe.send(IMU[:10], topics={Role.IMU: Topic("remapped", usual_topic(Role.IMU).type)})
    for label in ("imu", "heading"):
        probe.diagnosis(label, "", received="10")
    shown = {status.name.partition(": ")[2] for status in probe.heard["diagnostics"][-1].status}
    assert shown == {"filter", "imu", "wheel", "gnss", "gnss_velocity", "attitude", "heading"}


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"pose.topic": "not a name"}, "pose.topic is not a valid topic name"),
        ({"imu.topic": "", "wheel.topic": ""}, "no other input can start"),
        ({"extra_inputs": ["uwb"]}, "uwb.role must be one of"),
    ],
)
def test_inputs_that_cannot_work_fail_configure(values, reason, start, capfd):
    assert start(**values)._configured is None
    assert reason in capfd.readouterr().err


def test_an_extra_input_is_declared_set_and_fused(probe, start):
    node = start(autostart=False)
    # In the order of a dump, which names the input last.
    for name, value in {
        "beacon.lever_arm": "None",
        "beacon.role": "pose",
        "beacon.topic": "uwb",
        "extra_inputs": ["beacon"],
    }.items():
        assert probe.set_parameter("eskf_node", name, value).successful
    assert node.get_parameter("beacon.stddev").value == node.get_parameter("pose.stddev").value
    assert not probe.set_parameter("eskf_node", "beacon.stddev", -1.0).successful
    assert probe.change("eskf_node", "configure", "activate")
    assert probe.set_parameter("eskf_node", "beacon.stddev", 0.02).successful
    assert core(node).parameters["beacon.stddev"] == 0.02
    assert "cannot change" in probe.set_parameter("eskf_node", "beacon.role", "twist").reason
    samples = Samples.merge(IMU[:50], OF_ROLE[Role.POSE][:9])
    send_in_order(probe, node, samples, topics={Role.POSE: Topic("uwb", Role.POSE.source.types[0])})
    assert np.allclose(last_pose(probe, IMU.stamps[49])[:2], (3, 4), atol=0.05)
    sensor_of(core(node).settings.inputs, len(Role)).delay = 0.25
    probe.diagnosis("beacon", "", received="9", estimated_delay_s="0.250")

    assert probe.change("eskf_node", "deactivate", "cleanup")
    assert probe.set_parameter("eskf_node", "beacon.role", "pressure").successful
    assert node.get_parameter("beacon.medium").value == "air"
    assert probe.set_parameter("eskf_node", "extra_inputs", [""]).successful
    assert not node.get_parameters_by_prefix("beacon")
    assert probe.change("eskf_node", "configure")


def test_a_second_imu_takes_over_and_the_status_says_so(probe, start):
    node = start(extra_inputs=["spare"], **{"spare.role": "imu", "spare.topic": "camera/imu"})
    probe.send(IMU[:20])
    probe.odometry(IMU.stamps[19])
    probe.diagnosis("filter", "running", imu_in_use="imu")
    probe.send(IMU[20:], topics={Role.IMU: Topic("camera/imu", Role.IMU.source.types[0])})
    stamps = [stamp_of(message) for message in probe.odometry(IMU.stamps[-1])]
    assert stamps == IMU.stamps.tolist()
    probe.diagnosis("filter", "running", imu_in_use="spare")
    assert probe.diagnosis("imu", "imu_fault")[0] == 1
    assert core(node).counts()[len(Role), Event.FUSED] == 80


def test_the_imus_own_heading_has_a_status(probe, start):
    start(**{"imu.use_orientation": True})
    turn = rotations.from_euler((0, 0, 1.0))
    readings = {"angular_velocity": IMU.values[:, :3], "acceleration": IMU.values[:, 3:6]}
    probe.send(of_fields(Role.IMU, IMU.stamps, orientation=turn, **readings))
    assert rotations.to_euler(last_pose(probe, IMU.stamps[-1])[3:])[2] == pytest.approx(1, abs=0.02)
    assert probe.diagnosis("imu_heading", "ok")[2]["topic"].endswith("/imu/data_raw")


def test_the_complementary_filter_says_what_it_leaves_unused(probe, start):
    start("ComplementaryNode", **{"pose.topic": "amcl_pose"})
    probe.node.create_publisher(message_class(usual_topic(Role.WHEEL).type), "wheel/odom", 1)
    assert probe.diagnosis("pose", "amcl_pose unused")[0] == 1
    assert probe.diagnosis("wheel", "wheel/odom unused")[0] == 0


def test_a_new_input_on_an_output_is_not_fed_by_it(probe, start):
    extra = {"extra_inputs": ["echo"], "echo.role": "pose", "echo.topic": "odometry/filtered"}
    node = start(**extra, **{"twist.topic": "odometry/local"})
    probe.send(IMU[:20])
    probe.odometry(IMU.stamps[19], interface.IMU_DATA)
    for label in ("echo", "twist"):
        assert probe.diagnosis(label, "own_output")[0] == 1
    assert core(node).counts()[:, Event.RECEIVED].sum() == 20


@pytest.mark.parametrize("imu_samples", [0, 25])
def test_wheels_carry_on_without_an_imu(imu_samples, probe, start, monkeypatch):
    monkeypatch.setattr(monitor, "_START_UP", 0.0)
    start()
    samples = Samples.merge(IMU[:imu_samples], WHEELS)
    felt = 0
    if imu_samples:  # DDS does not order two topics, so let the IMU's last sample arrive first
        felt = int(np.searchsorted(samples.stamps, IMU.stamps[imu_samples - 1], "right"))
        probe.send(samples[:felt])
        probe.odometry(IMU.stamps[imu_samples - 1])
    probe.send(samples[felt:-20])
    for index in range(-20, 0):  # slowly, so that the IMU's silence is noticed meanwhile
        probe.send(samples[[index]])
    assert last_pose(probe, WHEELS.stamps[-1])[0] == pytest.approx(1.475, abs=0.2)
    stamps = [stamp_of(message.transforms[0]) for message in probe.heard[interface.TF]]
    assert np.diff(stamps).max() <= SECOND // 5
    levels = {
        s.name.partition(": ")[2]: ord(s.level) for s in probe.heard["diagnostics"][-1].status
    }
    assert (levels["filter"], levels["imu"]) == (0, 1)
    probe.until(lambda: ord(probe.heard["diagnostics"][-1].status[1].level) == 2)  # wheels stop too


def upside_down(samples):
    values = samples.values.copy()
    values[:, :6] *= (1, -1, -1, 1, -1, -1)
    return Samples(samples.stamps, samples.roles, values)


def test_tf_is_heard_only_while_a_mounting_is_sought(probe, start, monkeypatch):
    monkeypatch.setattr(transforms, "_PATIENCE", 0.5)
    node, samples = start(), iter(range(len(IMU)))
    tf = probe.node.create_publisher(message_class(interface.TF.type), "/tf", 10)
    links = wire.Transforms(("base_link", "imu"))

    def is_listening():
        return "/tf" in [subscription.topic_name for subscription in node.subscriptions]

    def go_on(frame, publisher=None):
        index = next(samples)
        probe.send(upside_down(IMU[[index]]), {Role.IMU: frame})
        if publisher:
            publisher.publish(links(int(IMU.stamps[index]), UPSIDE_DOWN))
        return index

    go_on("base_link")
    assert not is_listening()
    go_on("imu")
    assert is_listening()
    while is_listening():  # in vain
        go_on("imu")
    late = probe.node.create_publisher(tf.msg_type, "/tf", 10)
    probe.until(is_listening)
    while is_listening():
        index = go_on("imu", late)
    assert abs(last_pose(probe, IMU.stamps[index])[6]) > 0.99


def play(probe, folder, messages, *words):
    """Record pairs of a topic and a stamped message, and play them to the probe's namespace."""
    pytest.importorskip("rosbags")
    from kf_fusion.io import bag_writer

    with bag_writer.open_bag(folder / "bag") as write:
        for message in sorted(messages, key=lambda message: message[1]):
            write(*message)
    code = "import sys; from kf_fusion.cli.main import main; sys.exit(main())"
    words = ["play", folder / "bag", *words, "--ros-args", "-r", f"__ns:=/{probe.namespace}"]
    with process(code, [*words[:2], "--rate", 4, *words[2:]], folder / "log") as player:
        probe.until(lambda: player.poll() is not None)


def recorded(samples, topic, frame="base_link"):
    source = Role(samples.roles[0]).source
    rows = zip(samples.stamps.tolist(), samples.values, strict=True)
    return [(topic, t, wire.encode(source, t, frame, values, topic.type)) for t, values in rows]


def test_play_takes_extra_inputs_other_types_and_mountings_on_tf(probe, start, tmp_path):
    parameters = {"extra_inputs": ["uwb"], "uwb.role": "pose", "uwb.topic": "beacon"}
    node = start(**parameters)
    messages = recorded(upside_down(IMU), Topic("raw", usual_topic(Role.IMU).type), "imu")
    messages += recorded(OF_ROLE[Role.POSE], Topic("point", "geometry_msgs/msg/PointStamped"))
    links = wire.Transforms(("odom", "base_link"), ("base_link", "imu"), ("base_link", "caster"))
    messages += [(interface.TF, t, links(t, *[UPSIDE_DOWN] * 3)) for t in STAMPS.tolist()]
    words = ["-p", "extra_inputs:=[uwb]", "-p", "uwb.role:=pose", "-p", "uwb.topic:=beacon"]
    play(probe, tmp_path, messages, *words, "--topic", "uwb=/point")
    pose = last_pose(probe, IMU.stamps[-1])
    assert np.allclose(pose[:2], (3, 4), atol=0.1)
    assert abs(pose[6]) > 0.99
    assert core(node).counts()[len(Role), Event.RECEIVED] == len(STAMPS)
    assert core(node).mountings.tree.find("base_link", "caster") is None
    assert core(node).mountings.tree.find("base_link", "odom") is None


def test_play_takes_a_bag_with_no_imu(probe, start, tmp_path):
    start()
    play(probe, tmp_path, recorded(WHEELS, usual_topic(Role.WHEEL)))
    expected = Engine().feed(WHEELS)
    assert np.allclose(last_pose(probe, WHEELS.stamps[-1])[:3], expected.position[-1], atol=1e-9)
    assert "playing all the same" not in (tmp_path / "log").read_text()


def test_a_doubted_input_is_a_warning_for_as_long_as_that_lasts(probe, start, monkeypatch):
    monkeypatch.setattr(monitor, "_RECENT", 0.0)
    monkeypatch.setattr(monitor, "_SILENCE", 1e3)
    node, samples = start(), copied(drive().samples)
    samples.values[during(samples, Role.GNSS, 15), 0] += 5e-4
    send_in_order(probe, node, samples[seconds(samples) < 17])
    level, message, _ = probe.diagnosis("gnss", "doubted: ")
    assert level == 1
    assert "the fixes jumped" in message
    assert "15.0 s after the start; that has not ended" in message


def test_play_takes_a_lone_quaternion_for_the_mekfs_tracker(probe, tmp_path):
    attitudes = Samples.attitude(STAMPS, (0, 0, 0, 1))
    messages = recorded(IMU, usual_topic(Role.IMU))
    messages += recorded(attitudes, Topic("q", Role.ATTITUDE.source.types[0]))
    play(probe, tmp_path, messages, "--filter", "mekf", "--wait", 0.1)
    assert f"/q -> /{probe.namespace}/star_tracker/attitude" in (tmp_path / "log").read_text()
