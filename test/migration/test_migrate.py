"""`kf_fusion migrate`, and presets by name."""

import math

import pytest
import yaml
from helpers import command, drive, write_bag

from kf_fusion import load_parameters
from kf_fusion.io import presets
from kf_fusion.parameters import resolve

AXES = "x y z roll pitch yaw vx vy vz vroll vpitch vyaw ax ay az"


def sensor(name, topic, axes, **more):
    config = [axis in axes.split() for axis in AXES.split()]
    return {name: topic, f"{name}_config": config, **{f"{name}_{k}": v for k, v in more.items()}}


def write(path, **nodes):
    path.write_text(yaml.safe_dump({n: {"ros__parameters": p} for n, p in nodes.items()}))
    return path


def migrated(tmp_path, *paths):
    assert command("migrate", *paths, "--output", tmp_path / "ours.yaml") == 0
    return load_parameters(tmp_path / "ours.yaml"), (tmp_path / "ours.yaml").read_text()


@pytest.mark.parametrize(
    ("theirs", "world", "role"),
    [
        (sensor("odom0", "base/odometry", "vx vy vyaw"), "odom", "wheel"),
        (sensor("odom0", "wheel/data", "x y yaw"), "map", "wheel"),
        (sensor("odom0", "zed/odom", "x y z yaw vx", differential=True), "map", "odometry"),
        (sensor("odom0", "lio/out", "x y yaw"), "odom", "odometry"),
        (sensor("odom0", "mocap/body", "x y z yaw"), "map", "pose"),
        (sensor("odom0", "dvl/odom", "vx vy vz"), "odom", "twist"),
        (sensor("odom0", "dvl_controller/odom", "x y vx vy"), "odom", "twist"),
        (sensor("odom0", "boat/odom", "vx vy vz"), "odom", "twist"),
        (sensor("odom0", "odom", "vx vy vz vyaw"), "odom", "wheel"),
        (sensor("odom0", "mavros/local_position/odom", "x y yaw vx vy vyaw"), "odom", "twist"),
        (sensor("odom0", "mavros/wheel_odometry/odom", "vx vyaw"), "odom", "wheel"),
        (sensor("odom0", "baro", "z"), "map", "pose"),
        (sensor("pose0", "amcl_pose", "x y yaw"), "map", "pose"),
        (sensor("pose0", "tracker", "x y yaw", differential=True), "map", "odometry"),
        (sensor("twist0", "flow", "vx vy"), "odom", "twist"),
        (sensor("twist0", "speed", "vx vyaw"), "odom", "wheel"),
        (sensor("twist0", "can/twist", "vx"), "odom", "wheel"),
        (sensor("twist0", "vehicle/velocity", "vx vy"), "odom", "wheel"),
        (sensor("twist0", "airspeed", "vx"), "odom", "twist"),
        (sensor("odom0", "usv/odom", "vx vy vyaw"), "odom", "twist"),
        (sensor("odom0", "odom", "x y yaw", differential=True), "odom", "wheel"),
        (sensor("odom0", "/Odometry", "x y yaw"), "odom", "odometry"),
        (sensor("odom0", "dlio/odom_node/odom", "x y yaw vx"), "odom", "odometry"),
        (sensor("odom0", "matcher/odometry", "x y yaw"), "odom", "odometry"),
        (sensor("odom0", "tracker/odom", "x y z roll pitch yaw vx vyaw"), "odom", "odometry"),
        (sensor("odom0", "odom", "x y z roll pitch yaw"), "odom", "odometry"),
        (sensor("odom0", "/ins/odometry/filtered", "vx vy vz"), "odom", "twist"),
        (sensor("imu0", "sensors/imu", "vyaw"), "odom", "imu"),
        (sensor("imu0", "gnss/heading", "yaw"), "odom", "heading"),
    ],
)
def test_a_sensor_gets_its_role(theirs, world, role, tmp_path):
    path = write(tmp_path / "a.yaml", ekf={**theirs, "world_frame": world})
    ours, _ = migrated(tmp_path, path)
    topics = {name: topic for name, topic in ours.items() if name.endswith(".topic") and topic}
    assert topics == {f"{role}.topic": next(iter(theirs.values()))}
    assert ours["tf"] == {"odom": "odom_to_base", "map": "map_to_odom"}[world]


def test_two_filters_and_navsat_transform_in_two_files(tmp_path):
    local = sensor("odom0", "wheels", "vx vyaw") | sensor("imu0", "imu/data", "yaw vyaw")
    local |= {"frequency": 40, "two_d_mode": True, "base_link_frame": "chassis", "novelty": 1}
    more = sensor("odom1", "odometry/gps", "x y") | sensor("odom2", "rear_wheels", "vx")
    navsat = {"magnetic_declination_radians": 0.1, "wait_for_datum": True, "datum": [47, 8, 0.5]}
    ours, text = migrated(
        tmp_path,
        write(tmp_path / "a.yaml", local=local, world=local | more | {"world_frame": "map"}),
        write(tmp_path / "b.yaml", navsat=navsat | {"yaw_offset": 1.57}),
    )
    assert ours == {
        "imu.topic": "imu/data",
        "imu.use_accelerometer": False,
        "wheel.topic": "wheels",
        "extra_inputs": ["wheel2"],
        "wheel2.role": "wheel",
        "wheel2.topic": "rear_wheels",
        "gnss.topic": "gps/fix",
        "mag.topic": "",
        "gnss_velocity.topic": "",
        "attitude.topic": "",
        "platform": "wheeled",
        "tf": "both",
        "base_link_frame": "chassis",
        "two_d_mode": True,
        "publish_rate": 40,
        "datum": pytest.approx([47, 8, 0.5 + 0.1 + 1.57]),
        "mag.declination": -0.1,
    }
    for words in ("odometry/gps", "novelty", "yaw_offset", "one of this node's outputs"):
        assert words in text


def topics_of(ours):
    resolved = resolve(ours)
    return {n.removesuffix(".topic"): t for n, t in resolved.items() if n.endswith(".topic") and t}


def changes(capsys):
    return " ".join(capsys.readouterr().out.partition("Still to change:")[2].split())


def test_a_submersible_keeps_its_axes_and_its_depth(tmp_path, capsys):
    theirs = sensor("odom0", "nav/odom", "vx vy") | sensor("pose0", "depth", "z")
    ours, _ = migrated(tmp_path, write(tmp_path / "a.yaml", ekf=theirs))
    assert topics_of(ours) == {"twist": "nav/odom", "pose": "depth"}
    assert (ours["twist.axes"], ours["pose.axes"], ours["tf"]) == (["x", "y"], ["z"], "both")
    assert "platform" not in ours
    assert "pose0 (depth) corrected your odom" in changes(capsys)


def test_one_topic_may_give_both_depth_and_velocity(tmp_path):
    path = write(tmp_path / "a.yaml", ekf=sensor("odom0", "auv/odom", "z vx vy vz"))
    assert topics_of(migrated(tmp_path, path)[0]) == {"twist": "auv/odom", "pose": "auv/odom"}


def test_two_d_mode_fused_no_height(tmp_path):
    theirs = sensor("pose0", "tags", "x y z roll yaw") | sensor("pose1", "baro", "z")
    ours, _ = migrated(tmp_path, write(tmp_path / "a.yaml", ekf=theirs | {"two_d_mode": True}))
    assert (topics_of(ours), ours["pose.axes"]) == ({"pose": "tags"}, ["x", "y", "yaw"])


@pytest.mark.parametrize("topic", ["odometry/gps", "fix_odom", "rover/odom", "odometry/global"])
@pytest.mark.parametrize(
    ("more", "tf"),
    [
        ({"world_frame": "map"}, "map_to_odom"),
        ({"world_frame": "odom"}, "both"),
        ({"odom1_differential": True}, "both"),
        ({"publish_tf": False}, "none"),
    ],
)
def test_navsat_transforms_output_has_any_name_and_reaches_tf(topic, more, tf, tmp_path):
    theirs = sensor("odom0", "odom", "vx vyaw") | sensor("odom1", topic, "x y") | more
    path = write(tmp_path / "a.yaml", ekf=theirs, navsat_transform_node={"delay": 3.0})
    ours, _ = migrated(tmp_path, path)
    assert (topics_of(ours), ours["tf"]) == ({"wheel": "odom", "gnss": "gps/fix"}, tf)


def test_navsat_transform_has_one_output_and_may_have_no_reader(tmp_path, capsys):
    local = sensor("odom0", "odom", "vx vyaw") | {"world_frame": "map"}
    both = local | sensor("odom1", "uwb/odom", "x y") | sensor("odom2", "located", "x y")
    for theirs, more in ((both, {"pose": "uwb/odom", "gnss": "gps/fix"}), (local, {})):
        path = write(tmp_path / "a.yaml", ekf=theirs, navsat={"yaw_offset": 0.0})
        assert topics_of(migrated(tmp_path, path)[0]) == {"wheel": "odom", **more}
    assert "Set gnss.topic if you need fromLL" in changes(capsys)


def test_a_ros_1_file_with_named_blocks(tmp_path):
    local = sensor("odom0", "/$(arg robot)/wheel_odom", "vx vyaw") | {"two_d_mode": True}
    blocks = {
        "ekf_odom": local,
        "ekf_map": local | sensor("odom1", "gps_out", "x y") | {"world_frame": "map"},
        "navsat": {"wait_for_datum": True, "datum": [47, 8, 3, "map", "base"], "yaw_offset": 1},
        "costmap": {"footprint": [[0, 1], [1, 0]]},
    }
    (path := tmp_path / "a.yaml").write_text(yaml.safe_dump(blocks) + "  yaw_offset: 1.5\n")
    ours, text = migrated(tmp_path, path)
    assert topics_of(ours) == {"wheel": "/$(arg robot)/wheel_odom", "gnss": "gps/fix"}
    assert (ours["tf"], ours["platform"]) == ("both", "wheeled")
    assert ours["datum"] == pytest.approx([47, 8, 4.5 - math.tau])
    assert "launch file put into wheel.topic" in text


@pytest.mark.parametrize("yaw", ["yaw", ""])
def test_it_ends_with_what_is_left_to_change(yaw, tmp_path, capsys):
    theirs = sensor("odom0", "odom", "vx") | sensor("imu0", "imu", f"{yaw} vyaw")
    migrated(tmp_path, write(tmp_path / "a.yaml", ekf=theirs))
    text = changes(capsys)
    assert "odometry/local" not in text
    assert ("Your odom pointed east" in text) == bool(yaw)


def converted(tmp_path, theirs, node="ekf"):
    ours, text = migrated(tmp_path, write(tmp_path / "a.yaml", **{node: theirs}))
    return ours, " ".join(text.replace("#", "").split())


@pytest.mark.parametrize(
    ("theirs", "platform"),
    [
        (sensor("twist0", "can/twist", "vx"), "wheeled"),
        (sensor("twist0", "radar/speed", "vx"), "wheeled"),
        (sensor("odom0", "wheel/odom", "vx vy vz vyaw"), "wheeled"),
        (sensor("twist0", "log", "vx") | sensor("pose0", "depth", "z"), None),
        (sensor("twist0", "flow", "vx vy"), None),
    ],
)
def test_wheels_or_a_forward_speed_make_a_wheeled_platform(theirs, platform, tmp_path):
    assert converted(tmp_path, theirs)[0].get("platform") == platform


@pytest.mark.parametrize("wheels", ["odom", "encoders/odom"])
def test_a_robot_has_one_set_of_wheels(wheels, tmp_path):
    theirs = sensor("odom0", "front/odom", "x y yaw vx vyaw") | sensor("odom1", wheels, "vx vyaw")
    assert topics_of(converted(tmp_path, theirs)[0]) == {"wheel": wheels, "odometry": "front/odom"}


@pytest.mark.parametrize(
    ("node", "topic", "is_ours"),
    [
        ("ekf", "/imu/data", True),
        ("ekf", "/oak/imu/data", False),
        ("ekf", "oak/imu/data", False),
        ("/robot/ekf", "imu/data", True),
        ("/robot/ekf", "/robot/imu/data", True),
        ("/robot/ekf", "/imu/data", False),
    ],
)
def test_only_a_topic_in_the_nodes_namespace_is_its_output(node, topic, is_ours, tmp_path):
    _, text = converted(tmp_path, sensor("imu0", topic, "vyaw"), node)
    assert ("one of this node's outputs" in text) == is_ours


def test_what_robot_localization_did_not_read_is_left_out(tmp_path):
    theirs = sensor("odom0", "odom", "vx") | sensor("odom2", "vio", "x y")
    theirs |= sensor("pose1", "tags", "x y") | sensor("imu0", "imu", "x y vx")
    ours, text = converted(tmp_path, theirs)
    assert topics_of(ours) == {"wheel": "odom"}
    assert "it stops at odom1" in text
    assert "it stops at pose0" in text
    assert "odom2_config" not in text


@pytest.mark.parametrize(
    ("more", "frame"),
    [
        ({}, "odom"),
        ({"world_frame": "map"}, "map"),
        (sensor("pose0", "tags", "x y"), "map"),
        (sensor("pose0", "baro", "z", relative=True), "odom"),
    ],
)
def test_odometry_filtered_stays_in_the_frame_that_holds_their_estimate(more, frame, tmp_path):
    ours, _ = converted(tmp_path, sensor("odom0", "odom", "vx") | more)
    assert resolve(ours)["filtered_frame"] == frame


def test_each_imu_is_an_input_with_the_sensors_that_were_fused(tmp_path):
    theirs = sensor("imu0", "front", "vyaw ax") | sensor("imu1", "rear", "yaw vyaw")
    ours, _ = converted(tmp_path, theirs | sensor("imu2", "tilt", "roll pitch"))
    assert topics_of(ours) == {"imu": "front", "imu2": "rear", "heading": "rear"}
    assert ours["imu2.role"] == "imu"
    assert [resolve(ours)[f"{name}.use_accelerometer"] for name in ("imu", "imu2")] == [True, False]


@pytest.mark.parametrize(("relative", "used"), [(False, True), (True, None)])
def test_only_an_absolute_yaw_is_a_heading(relative, used, tmp_path):
    path = write(tmp_path / "a.yaml", ekf=sensor("imu0", "imu", "yaw", relative=relative))
    ours, _ = migrated(tmp_path, path)
    assert (ours["imu.topic"], ours.get("imu.use_orientation")) == ("imu", used)


@pytest.mark.parametrize(
    ("theirs", "cause"),
    [
        ({"frequency": 30}, "no node there has an input"),
        ({"odom0": "a", "odom0_config": [True]}, "list of 15"),
        ({"odom0": "a", "world_frame": "Map"}, "world_frame must be map or odom"),
    ],
)
def test_a_file_that_cannot_be_migrated(theirs, cause, tmp_path, capsys):
    assert (
        command("migrate", write(tmp_path / "a.yaml", ekf=theirs), "--output", tmp_path / "b") == 1
    )
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "b").exists()


def test_their_file_is_neither_loaded_nor_replaced(tmp_path, capsys):
    path = write(tmp_path / "a.yaml", ekf_node=sensor("odom0", "odom", "vx"))
    bag = write_bag(tmp_path / "bag", drive(1).samples)
    assert command("check", bag, "--params", path) == 1
    assert f"kf_fusion migrate {path}" in capsys.readouterr().err
    assert command("migrate", path, "--output", path) == 1
    assert "odom0_config" in path.read_text()


def test_their_own_examples(shared, tmp_path):
    for path in (shared / "robot_localization").glob("*.yaml"):
        ours, text = migrated(tmp_path, path)
        assert ours["wheel.topic"] in ("example/odom", "odometry/wheel")
        for node in yaml.safe_load(path.read_text()).values():
            carried = (
                "_config",
                "_differential",
                "_relative",
                "_frame",
                "_tf",
                "_datum",
                "_radians",
                "frequency",
            )
            assert [
                n for n in node["ros__parameters"] if n not in text and not n.endswith(carried)
            ] == []


def test_a_preset_is_found_by_name_unless_a_file_has_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert load_parameters(presets.locate("underwater"))["pressure.medium"] == "water"
    (tmp_path / "drone.yaml").write_text("max_delay: 2")
    assert load_parameters(presets.locate("drone.yaml")) == {"max_delay": 2}
    assert command("check", tmp_path, "--params", "indoor") == 1
    assert "indoor_slam" in capsys.readouterr().err
