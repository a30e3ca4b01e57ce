import dataclasses
import functools
import re
import shlex

import numpy as np
import pytest
from calibration.test_calibrate_robot import rover
from helpers import SECOND, clean, command, copied, drive, posed, vehicle, write_bag

from kf_fusion import Samples, load_parameters, rotations
from kf_fusion.fusion.inputs import usual_topic
from kf_fusion.interface import Topic
from kf_fusion.simulation.ground import Leg, Robot, simulate_ground
from kf_fusion.sources.gnss import STATUS
from kf_fusion.sources.registry import Role


def check(tmp_path, capsys, samples, *words):
    path = tmp_path / "bag"
    status = command("check", path if path.exists() else write_bag(path, samples), *words)
    return status, capsys.readouterr().out


@pytest.mark.parametrize("name", ["eskf", "mekf"])
def test_a_clean_recording_raises_no_alarm(name, tmp_path, capsys):
    status, text = check(tmp_path, capsys, clean(name).samples)
    assert status == 0
    assert "/imu/data_raw: 50.0 Hz, no gaps" in text
    assert "frame base_link" in text
    assert not re.search("warning:|error:", text)


@pytest.mark.parametrize(
    ("role", "columns", "factor", "offset", "cure"),
    [
        (Role.IMU, slice(3, 6), 1 / 9.80665, 0, "imu.accelerometer_scale: 9.80665"),
        (Role.IMU, slice(0, 3), 180 / np.pi, 0, "imu.gyroscope_scale: 0.0174533"),
        (Role.GNSS, STATUS, 0, -2, "gnss.accept_unknown_status: true"),
    ],
)
def test_a_fault_that_stops_fusion_fails_and_its_cure_passes(
    role, columns, factor, offset, cure, tmp_path, capsys
):
    samples = copied(drive().samples)
    samples.values[samples.roles == role, columns] = (
        samples.values[samples.roles == role, columns] * factor + offset
    )
    status, text = check(tmp_path, capsys, samples)
    assert status == 1
    assert cure in text
    assert check(tmp_path, capsys, samples, "-p", cure.replace(": ", ":="))[0] == 0


@pytest.mark.parametrize("offset", [0.3, -0.5, 2.0])
def test_a_time_offset_is_found_from_the_motion(offset, tmp_path, capsys):
    samples = copied(drive(80, fix_stddev=0.05, velocity_stddev=0.03, imu_rate=25).samples)
    samples.stamps[np.isin(samples.roles, (Role.GNSS, Role.GNSS_VELOCITY))] += round(
        offset * SECOND
    )
    _, text = check(tmp_path, capsys, samples.merge(samples))
    for role in ("gnss", "gnss_velocity"):
        assert float(re.search(rf"set {role}.time_offset: (\S+)", text)[1]) == pytest.approx(
            -offset, abs=0.05
        )


def test_an_upside_down_imu_at_rest(tmp_path, capsys):
    _, text = check(tmp_path, capsys, vehicle(posed((np.pi, 0, 0)), 20).samples)
    assert re.search(r"imu.mounting_rpy: \[-?3.1", text)
    assert "too little motion to tell" in text


def faults(text):
    """The warnings and errors that were printed, each as its input and name."""
    return re.findall(r"^ +(?:warning|error): (\w+: \w+)", text, re.M)


@functools.cache
def indoors(turn=0.5):
    lap = [Leg(3, 0.6), Leg(3, 0.6, turn), Leg(1.5), Leg(2, 0.8), Leg(3, 0.5, -turn), Leg(1.5)]
    return simulate_ground([Leg(2), *lap * 2], Robot(imu_rate=50))


def with_imu(samples, gyroscope=1.0, accelerometer=1.0, rpy=(0, 0, 0)):
    samples = copied(samples)
    imu, back = samples.roles == Role.IMU, rotations.inverse(rotations.from_euler(rpy))
    for block, factor in ((slice(0, 3), gyroscope), (slice(3, 6), accelerometer)):
        samples.values[imu, block] = rotations.rotate(back, samples.values[imu, block]) * factor
    return samples


def cures(tmp_path, capsys, samples, *words):
    """Return the faults and the cures that are written, having seen that none is left with them."""
    _, text = check(tmp_path, capsys, samples, "--output", tmp_path / "cures.yaml", *words)
    assert "can be fused" not in text
    status, after = check(tmp_path, capsys, samples, "--params", tmp_path / "cures.yaml")
    assert (status, faults(after)) == (0, [])
    assert "can be fused" in after
    return faults(text), load_parameters(tmp_path / "cures.yaml")


@pytest.mark.parametrize(
    ("spoilt", "names", "expected"),
    [
        ({"accelerometer": 1 / 9.80665}, ["in_g"], {"accelerometer_scale": 9.80665}),
        ({"accelerometer": 1000 / 9.80665}, ["wrong_scale"], {"accelerometer_scale": 0.00980665}),
        ({"accelerometer": -1}, ["gravity_sign"], {"accelerometer_scale": -1}),
        ({"gyroscope": np.pi / 180}, ["too_slow"], {"gyroscope_scale": 57.296}),
        ({"gyroscope": 180 / np.pi}, ["in_degrees"], {"gyroscope_scale": 0.0174533}),
        (
            {"gyroscope": 180 / np.pi, "accelerometer": 1 / 9.80665},
            ["in_g", "in_degrees"],
            {"accelerometer_scale": 9.80665, "gyroscope_scale": 0.0174533},
        ),
    ],
)
def test_wheels_do_not_hide_a_wrong_unit(spoilt, names, expected, tmp_path, capsys):
    found, written = cures(tmp_path, capsys, with_imu(indoors(0.1).samples, **spoilt))
    assert found == [f"imu: {name}" for name in names]
    assert written == pytest.approx({f"imu.{name}": value for name, value in expected.items()})


@pytest.mark.parametrize(
    "rpy", [(np.pi, 0, 0), (np.pi, 0, np.pi / 2), (0, 0, -np.pi / 2), (0, np.pi / 2, np.pi / 2)]
)
def test_wheels_show_the_whole_mounting(rpy, tmp_path, capsys):
    found, written = cures(tmp_path, capsys, with_imu(indoors().samples, rpy=rpy))
    assert len(found) == 1
    assert np.allclose(
        *(rotations.to_matrix(rotations.from_euler(a)) for a in (written["imu.mounting_rpy"], rpy)),
        atol=1e-3,
    )


def test_a_level_acceleration_of_one_is_not_taken_for_g(tmp_path, capsys):
    simulation = simulate_ground([Leg(2), Leg(15, 2.0, 0.5)], Robot(imu_rate=50, ramp=2.0))
    samples = copied(simulation.samples)
    samples.values[samples.roles == Role.IMU, 5] -= 9.80665
    samples.values[samples.roles == Role.IMU, 6:10] = simulation.orientation
    assert cures(tmp_path, capsys, samples) == (["imu: no_gravity"], {"imu.gravity_removed": True})


def test_a_cure_that_does_not_help_is_neither_printed_nor_written(tmp_path, capsys):
    samples = copied(indoors().samples)  # with no orientation, gravity cannot be put back
    samples.values[samples.roles == Role.IMU, 5] -= 9.80665
    status, text = check(tmp_path, capsys, samples, "--output", tmp_path / "cures.yaml")
    assert (status, faults(text)) == (1, ["imu: no_gravity"])
    assert "set imu." not in text
    assert "imu.gravity_removed" not in load_parameters(tmp_path / "cures.yaml")


def recorded(path, samples, ahead=(), slow=(), topics=None, stamp=int):
    """Write a bag in which some roles' clocks are seconds ahead, or their samples slow to come."""
    pytest.importorskip("rosbags")
    from kf_fusion.io import bag_writer, wire

    arrivals = samples.stamps + [round(dict(slow).get(r, 0) * SECOND) for r in samples.roles]
    with bag_writer.open_bag(path / "bag") as write:
        for i in np.argsort(arrivals, kind="stable"):
            role = Role(samples.roles[i])
            said = stamp(int(samples.stamps[i])) + round(dict(ahead).get(role, 0) * SECOND)
            data = wire.encode(role.source, said, "base_link", samples.values[i])
            for name in (topics or {}).get(role, [usual_topic(role).name]):
                write(Topic(name, role.source.types[0]), int(arrivals[i]), data)


@pytest.mark.parametrize(
    ("timing", "role", "expected"),
    [
        ({"ahead": {Role.IMU: 0.6}}, "imu", {"imu.time_offset": -0.6}),
        ({"ahead": {Role.IMU: 3}}, "imu", {"imu.time_offset": -3.0}),
        (
            {"ahead": {Role.IMU: -20, Role.MAG: -20}},
            "imu",
            {"imu.time_offset": 20.0, "mag.time_offset": 20.0},
        ),
        (
            {"ahead": {Role.GNSS: 18, Role.GNSS_VELOCITY: 18}},
            "gnss",
            {"gnss.time_offset": -18.0, "gnss_velocity.time_offset": -18.0},
        ),
        ({"slow": {Role.GNSS: 1.5, Role.GNSS_VELOCITY: 1.5}}, "gnss", {"max_delay": 2.0}),
    ],
)
def test_the_clock_that_is_wrong_gets_the_cure(timing, role, expected, tmp_path, capsys):
    recorded(tmp_path, drive(fix_stddev=0.1).samples, **timing)
    assert cures(tmp_path, capsys, None) == ([f"{role}: time_offset"], expected)


def test_noisy_fixes_get_the_whole_cure_with_the_velocities(tmp_path, capsys):
    samples = copied(drive(80).samples)
    samples.stamps[np.isin(samples.roles, (Role.GNSS, Role.GNSS_VELOCITY))] += round(0.8 * SECOND)
    found, written = cures(tmp_path, capsys, samples.merge(samples))
    assert found == ["gnss: time_offset"]
    expected = {"gnss.time_offset": -0.8, "gnss_velocity.time_offset": -0.8}
    assert written == pytest.approx(expected, abs=0.05)


def test_a_compass_with_its_axes_swapped(tmp_path, capsys):
    samples = copied(drive(80).samples)
    compass = samples.roles == Role.MAG
    samples.values[compass, :3] = samples.values[compass][:, [1, 0, 2]] * (1, 1, -1)
    expected = {"mag.mounting_rpy": [3.1416, 0.0, 1.5708]}
    assert cures(tmp_path, capsys, samples) == (["mag: turned"], expected)


def hovering(t):
    start = np.tanh(np.maximum(t - 2, 0) / 2) ** 2
    swings = np.column_stack([np.sin(1.3 * t), np.sin(0.9 * t + 1), np.sin(t / 3)])
    return 0.12 * start[:, None] * swings


@pytest.mark.parametrize("disturbed", [False, True])
def test_a_compass_that_motors_disturb_is_not_taken_for_a_turned_one(disturbed, tmp_path, capsys):
    s = vehicle(posed(hovering), 40, mag_rate=10)
    samples = copied(s.samples)
    compass = samples.roles == Role.MAG
    t, field = (samples.stamps[compass] - samples.stamps[0]) / SECOND, samples.values[compass, :3]
    if disturbed:  # the currents follow the tilt that the motors cause, and the throttle
        roll, pitch, _ = hovering(t).T
        currents = np.column_stack([roll - pitch, roll + pitch, 0.2 * np.sin(t / 2)])
        field = field + np.linalg.norm(field[0]) * currents
    else:
        field = field[:, [1, 0, 2]] * (1, -1, 1)
    samples.values[compass, :3] = field
    texts = [check(tmp_path, capsys, samples)[1]]
    assert command("replay", tmp_path / "bag", "--output", tmp_path / "a.csv") == 0
    texts.append(capsys.readouterr().out)
    assert ["mag: turned" in text for text in texts] == [not disturbed] * 2
    assert ["(tried and helped)" in text for text in texts] == [not disturbed, False]


@pytest.mark.parametrize("after", [0.6, 8.0])
def test_a_pause_in_logging_is_not_taken_for_another_clock(after, tmp_path, capsys):
    samples = drive().samples
    resumes = samples.stamps[samples.roles == Role.GNSS][-round(after * 5)]
    samples = copied(samples[(samples.roles != Role.IMU) | (abs(samples.stamps - resumes) > 1e7)])
    samples.stamps[samples.stamps >= resumes] += 109 * SECOND
    _, text = check(tmp_path, capsys, samples)
    assert re.search("gnss: ahead: .*a pause of 109 s", text)
    assert not re.search("time_offset|tried and helped", text)


def test_an_extra_input_has_findings_and_cures_of_its_own(tmp_path, capsys):
    samples = copied(drive().samples)
    samples.values[samples.roles == Role.GNSS, STATUS] = -2
    recorded(tmp_path, samples, topics={Role.GNSS: ["gps/fix", "rear/fix"]})
    _, text = check(tmp_path, capsys, None)
    option = re.search(r"/rear/fix could have the role gnss: (.*)", text)[1]
    found, written = cures(tmp_path, capsys, None, *shlex.split(option))
    assert found == ["gnss: unknown_status", "gnss2: unknown_status"]
    assert (written["gnss2.topic"], written["gnss2.accept_unknown_status"]) == ("/rear/fix", True)


def test_unused_topics_are_listed_with_their_roles(tmp_path, capsys):
    s = indoors()
    poses = Samples.odometry(s.stamps[::10], s.position[::10], s.orientation[::10])
    others = Samples.pressure(s.stamps[::50], 1e5), Samples.twist(s.stamps[::50], (0, 0, 0))
    names = {Role.ODOMETRY: ["zed/odom", "odometry/filtered"], Role.TWIST: ["cmd_vel", "dvl/data"]}
    recorded(tmp_path, Samples.merge(s.samples, poses, *others), topics=names)
    options = re.findall(r"could have the role .*: --topic (.*)", check(tmp_path, capsys, None)[1])
    assert options == ["twist=/dvl/data", "pressure=/pressure", "odometry=/zed/odom"]
    words = ["--filter", "complementary", "--topic", "odometry=/zed/odom"]
    assert command("replay", tmp_path / "bag", "--output", tmp_path / "a.csv", *words) == 0
    for text in (capsys.readouterr().out, check(tmp_path, capsys, None, *words)[1]):
        assert re.findall(r"\((\w+)\) is left unused", text) == ["wheel", "odometry"]


def test_a_robot_with_no_imu_is_accepted(tmp_path, capsys):
    samples = indoors().samples
    status, text = check(tmp_path, capsys, samples[samples.roles != Role.IMU])
    assert (status, faults(text)) == (0, ["imu: imu_silent"])
    assert "can be fused" in text


def verdicts(tmp_path, capsys, samples, *words):
    """Return the headline of check, of replay's summary and of the report."""
    texts = [check(tmp_path, capsys, samples, *words)[1]]
    assert command("replay", tmp_path / "bag", "--output", tmp_path / "r.html", *words) == 0
    texts.append(capsys.readouterr().out)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    return {*(re.search("verdict: (.*)", t)[1] for t in texts), re.search("<b>(.*?)</b>", page)[1]}


def test_late_stamps_get_one_verdict_with_no_reference(tmp_path, capsys, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr("kf_fusion.report.plots.figures", lambda traces: ())  # they are slow
    samples = copied(drive(80, fix_stddev=0.05, velocity_stddev=0.03, imu_rate=25).samples)
    samples.stamps[np.isin(samples.roles, (Role.GNSS, Role.GNSS_VELOCITY))] += round(0.4 * SECOND)
    (headline,) = verdicts(tmp_path, capsys, samples.merge(samples))
    assert "poor" in headline


def test_the_verdict_weighs_the_reference_and_the_rejected_share(tmp_path, capsys):
    from kf_fusion.io import tables

    s = drive()
    tables.write_truth(
        tmp_path / "t.csv", dataclasses.replace(s, position=np.add(s.position, (9, 0, 0)))
    )
    assert "Nothing looks wrong" in check(tmp_path, capsys, s.samples)[1]
    _, text = check(tmp_path, capsys, s.samples, "--truth", tmp_path / "t.csv")
    assert re.search(r"poor.*\n +the horizontal error against the reference is [89]", text)
    samples = copied(s.samples)
    samples.values[np.flatnonzero(samples.roles == Role.GNSS)[20::3], 0] += 1e-3
    (tmp_path / "wild").mkdir()
    assert "29% of the gnss samples were rejected" in check(tmp_path / "wild", capsys, samples)[1]


def test_the_written_file_names_the_topics_that_a_node_would_miss(tmp_path, capsys):
    names = {Role.IMU: ["/xsens/imu"], Role.GNSS: ["/ublox/gps/fix"], Role.MAG: ["/compass"]}
    recorded(tmp_path, drive().samples, topics=names)
    check(tmp_path, capsys, None, "-p", "mag.topic:=typo", "--output", tmp_path / "node.yaml")
    written = load_parameters(tmp_path / "node.yaml")
    assert written == {f"{role.label}.topic": topic for role, (topic,) in names.items()}


def test_a_simulations_folder_points_to_its_bag_which_has_one_gap(tmp_path, capsys):
    pytest.importorskip("rosbags")
    assert command("simulate", "drive", "--output", tmp_path / "sim") == 0
    assert command("check", tmp_path / "sim") == 1
    assert f"but {tmp_path / 'sim' / 'bag'} is one" in capsys.readouterr().err
    assert "5.0 Hz, 1 gap of 12.20 s" in check(tmp_path / "sim", capsys, None)[1]


def test_a_log_that_is_no_bag_points_to_python(tmp_path, capsys):
    (tmp_path / "log.csv").write_text("t,gx,gy,gz\n0,0,0,0\n")
    assert command("check", tmp_path / "log.csv") == 1
    assert "Python API" in capsys.readouterr().err


def test_an_antenna_off_centre_is_not_taken_for_a_late_one(tmp_path, capsys):
    found, written = cures(tmp_path, capsys, rover(lever_arm=(-0.8, 0.0, 0.0)).samples)
    assert found == ["gnss: lever_arm"]
    assert written == {"gnss.lever_arm": pytest.approx((-0.8, 0, 0), abs=0.04)}


def test_two_receivers_on_one_topic_are_named_and_get_no_offset(tmp_path, capsys):
    samples, other = (copied(rover(lever_arm=(x, 0.0, 0.0)).samples) for x in (0.0, -0.8))
    second = np.flatnonzero(samples.roles == Role.GNSS)[::2]
    samples.values[second] = other.values[second]
    _, text = check(tmp_path, capsys, samples)
    assert "gnss: two_tracks" in faults(text)
    assert "set gnss." not in text


def test_a_car_is_told_of_platform_wheeled(tmp_path, capsys):
    assert "set platform: wheeled" in check(tmp_path, capsys, drive().samples)[1]
    assert "platform" not in check(tmp_path, capsys, None, "-p", "platform:=wheeled")[1]


def tracked(role, mounting=(0, 0, 0), world=(0, 0, 0), scale=1.0, early=0.0):
    """Return the indoor robot's samples with its poses, and the option that names their topic."""
    s, world = indoors(), rotations.from_euler(world)
    q = rotations.multiply(rotations.multiply(world, s.orientation), rotations.from_euler(mounting))
    parts = s.stamps - round(early * SECOND), rotations.rotate(world, s.position) * scale, q
    poses = getattr(Samples, role)(*(part[::5] for part in parts))
    return Samples.merge(s.samples, poses), "--topic", f"{role}=/{role}"


@pytest.mark.parametrize(
    ("role", "fault", "name", "parameter", "value"),
    [
        ("pose", {"mounting": (0, 0, 2.0)}, "turned", "mounting_rpy", (0, 0, 2.0)),
        ("odometry", {"mounting": (0, 0, 0.3)}, "turned", "mounting_rpy", (0, 0, 0.3)),
        ("odometry", {"mounting": (np.pi, 0, 0.8)}, "turned", "mounting_rpy", (np.pi, 0, 0.8)),
        ("odometry", {"early": 0.1}, "time_offset", "time_offset", 0.1),
    ],
)
def test_any_role_may_be_turned_or_late(role, fault, name, parameter, value, tmp_path, capsys):
    found, written = cures(tmp_path, capsys, *tracked(role, **fault))
    assert found == [f"{role}: {name}"]
    assert written[f"{role}.{parameter}"] == pytest.approx(value, abs=0.04)


@pytest.mark.parametrize(
    ("role", "fault", "finding"),
    [
        ("pose", {"world": (0, 0.4, 0)}, "pose: tilted_world: .*tilted by 23°"),
        ("pose", {"scale": 1.25}, "wheel: wrong_distance: .*set wheel.scale: 1.2[456]"),
        ("odometry", {"scale": 0.8}, "wheel: wrong_distance: .*to see which is right"),
    ],
)
def test_inputs_that_disagree_are_named(role, fault, finding, tmp_path, capsys):
    _, text = check(tmp_path, capsys, *tracked(role, **fault))
    assert re.search(finding, text)
    assert "can be fused" not in text


def test_a_source_of_position_left_unused_is_worth_looking_into(tmp_path, capsys):
    _, text = check(tmp_path, capsys, tracked("pose")[0])
    assert re.search("something to look into.*\n +/pose could give a position", text)


def test_a_heading_from_north_is_named_and_gets_no_mounting(tmp_path, capsys):
    s = indoors()
    bearings = Samples.heading(
        s.stamps[::10], np.pi / 2 - rotations.to_euler(s.orientation)[::10, 2]
    )
    _, text = check(
        tmp_path, capsys, Samples.merge(s.samples, bearings), "--topic", "heading=/heading"
    )
    assert faults(text) == ["heading: clockwise"]


def test_a_twist_that_does_not_add_up_to_its_pose(tmp_path, capsys):
    samples = copied(indoors().samples)
    samples.values[samples.roles == Role.WHEEL, 2] *= 0.8
    _, text = check(tmp_path, capsys, samples[samples.roles == Role.WHEEL])
    assert re.search(r"wheel: (twist_disagrees: .* (79|80|81)% of the turn|bad_twist)", text)


@pytest.mark.parametrize(
    ("level", "swing", "expected"),
    [(966.0, 0.1, {"pressure.scale": 100.0}), (1.15e5, 1e4, {"pressure.medium": "water"})],
)
def test_a_pressure_in_another_unit_or_medium(level, swing, expected, tmp_path, capsys):
    s = vehicle(posed((0, 0, 0), lambda t: np.outer(np.sin(t / 2) / 2, (0, 0, 1))), 25)
    pressure = Samples.pressure(s.stamps[::5], level - swing * s.position[::5, 2])
    words = ("--topic", "pressure=/pressure")
    _, written = cures(tmp_path, capsys, Samples.merge(s.samples, pressure), *words)
    assert written == {"pressure.topic": "/pressure", **expected}


def test_milliseconds_in_the_place_of_nanoseconds(tmp_path, capsys):
    samples = indoors().samples
    recorded(tmp_path, samples, stamp=lambda ns: ns - ns % SECOND + ns % SECOND // 10**6)
    assert cures(tmp_path, capsys, None) == (["imu: bunched_stamps"], {"use_receive_time": True})
