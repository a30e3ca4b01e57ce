"""Recorded estimates beside ours, and references that are topics."""

import re

import numpy as np
import pytest
from helpers import SECOND, command, drive

from kf_fusion import geodesy, rotations
from kf_fusion.simulation.ground import Leg, Robot, simulate_ground
from kf_fusion.simulation.result import START
from kf_fusion.sources.registry import Role

pytest.importorskip("rosbags")
from recorded import fixes, odometry, write_with

from kf_fusion.analysis.scoring import motion

TURN = rotations.from_euler((0, 0, 1.0))
ANTENNA = (0.0, 2.0, 0.5)


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    """A drive, its truth in two forms, and estimates whose errors are known."""
    s = drive()
    place = geodesy.enu_to_geodetic(s.position, s.origin)
    antenna = geodesy.enu_to_geodetic(
        s.position + rotations.rotate(s.orientation, ANTENNA), s.origin
    )
    sliding = s.position + np.outer((s.stamps - START) / SECOND, (0.1, 0, 0))
    turned = rotations.rotate(TURN, s.position) + np.array([30, 40, 0])
    lost = np.where(s.stamps[:, None] > START + 20 * SECOND, np.nan, s.position)
    topics = {
        "truth/odom": odometry(s.stamps, s.position, s.orientation),
        "rtk/fix": fixes(s.stamps[::5], place[::5]),
        "mast/fix": fixes(s.stamps[::5], antenna[::5], "mast"),
        "sliding/fix": fixes(s.stamps, geodesy.enu_to_geodetic(sliding, s.origin)),
        "ekf/odom": odometry(s.stamps, turned, rotations.multiply(TURN, s.orientation)),
        "lost/odom": odometry(s.stamps, lost, s.orientation),
        "late/odom": odometry(s.stamps + 10**12, s.position, s.orientation),
        "brief/odom": odometry(s.stamps[:626], s.position[:626], s.orientation[:626]),
    }
    links = [("mast", (*ANTENNA, 0, 0, 0, 1))]
    return write_with(tmp_path_factory.mktemp("in") / "bag", s.samples, topics, links)


@pytest.fixture
def replay(tmp_path, capsys):
    """Return ours and then each recorded estimate's part of the summary."""

    def run(bag, *words):
        assert command("replay", bag, "--output", tmp_path / "a.csv", *words) == 0
        return capsys.readouterr().out.split(", as recorded:")

    return run


def figure(text, measure, name="horizontal"):
    return float(re.search(rf"{measure}.*?{name} \(.*?\): ([-+.\de]+)", text)[1])


def test_a_recorded_estimates_errors_are_those_it_was_given(bag, replay):
    words = ["--truth", "/rtk/fix", "--topic", "wheel=", "--compare", "/sliding/fix"]
    ours, sliding, turned = replay(bag, *words, "--compare", "ekf/odom")
    assert figure(ours, "RMS error") < 1
    assert figure(sliding, "RMS error") == pytest.approx(2.5 / np.sqrt(3), rel=0.01)
    assert figure(sliding, "largest error") == pytest.approx(2.5, rel=0.01)
    assert figure(sliding, "drift over 10 s") == pytest.approx(1.0, rel=0.01)
    assert figure(turned, "largest error") < 1e-3
    assert "aligned with the whole track: turned by 57.3°" in turned


def test_a_reference_at_an_antenna_scores_as_one_at_the_base_frame(bag, replay):
    (base,), (mast,) = (
        replay(bag, "--topic", "wheel=", "--truth", t) for t in ("/rtk/fix", "/mast/fix")
    )
    assert figure(mast, "RMS error") == pytest.approx(figure(base, "RMS error"), abs=0.15)


def test_what_is_compared_is_not_fused_and_its_cover_is_told(bag, replay):
    compared = [
        word for t in ("ekf", "lost", "late", "brief") for word in ("--compare", f"/{t}/odom")
    ]
    ours, _, lost, late, brief = replay(bag, "--truth", "/truth/odom", *compared)
    assert "wheel" not in ours.partition("observable")[0]
    assert figure(lost, "largest error") < 1e-3
    assert "250 of its positions are not numbers" in lost
    assert "share no time" in late
    assert "scored at only 50% as many stamps as eskf" in brief


def test_with_no_reference_motion_and_the_fixes_are_compared(bag, replay):
    ours, turned = replay(bag, "--topic", "wheel=", "--compare", "/ekf/odom")
    assert "RMS error" not in ours + turned
    assert re.search("in odom, largest jump .*; jumps over 0.1 m: 0;", ours)
    assert "jumps over 0.1 m: 0;" in turned
    # The median of a Rayleigh distribution, for fixes with a σ of 1.5 m.
    assert figure(turned, "", "distance from gnss") == pytest.approx(1.18 * 1.5, rel=0.15)


def test_the_only_receiver_is_not_fused_as_its_own_reference(tmp_path, replay):
    s = drive()
    place = geodesy.enu_to_geodetic(s.position, s.origin)
    imu = s.samples[s.samples.roles == Role.IMU]
    path = write_with(tmp_path / "bag", imu, {"fix": fixes(s.stamps[::10], place[::10])})
    assert "no fixes were fused; --topic gnss=/fix" in replay(path, "--truth", "/fix")[0]
    (ours,) = replay(path, "--truth", "/fix", "--topic", "gnss=/fix")
    assert "the reference is also the input gnss" in ours


def test_the_only_wheels_are_still_fused_when_compared(tmp_path, replay):
    s = simulate_ground([Leg(2), Leg(20, 0.5)], Robot(imu_rate=50))
    imu = s.samples[s.samples.roles == Role.IMU]
    wheels = odometry(s.stamps, s.position * (1.05, 1.05, 0), s.orientation)
    topics = {"base/odom": wheels, "vicon/odom": odometry(s.stamps, s.position, s.orientation)}
    path = write_with(tmp_path / "bag", imu, topics)
    _, theirs = replay(path, "--truth", "/vicon/odom", "--compare", "/base/odom")
    assert "it is also the input wheel" in theirs
    assert figure(theirs, "drift over 10 s") == pytest.approx(0.05 * 0.5 * 10, rel=0.1)


@pytest.mark.parametrize("rate", [5, 30, 200])
def test_a_jump_and_the_smoothness_do_not_depend_on_the_rate(rate):
    t = np.arange(20 * rate) / rate
    stamps = START + np.rint(t * SECOND).astype(np.int64)
    circle = 50 * np.column_stack([np.cos(t / 5), np.sin(t / 5)])  # at 10 m/s, and 2 m/s²
    assert motion(stamps, circle)["RMS acceleration (m/s²)"] == pytest.approx(2, rel=0.01)
    assert motion(stamps, circle)["jumps over 0.1 m"] == 0
    jumped = motion(stamps, circle + np.outer(t > 7.01, (3, 4)), SECOND // 5)
    assert jumped["largest jump (m)"] == pytest.approx(5, rel=0.02)
    assert jumped["jumps over 0.1 m"] == 1
    assert jumped["RMS acceleration (m/s²)"] == pytest.approx(18, rel=0.05)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (
            ["--truth", "truht.csv"],
            "truht.csv is neither a file nor a topic of the bag; choose from /",
        ),
        (["--compare", "/nothing"], "the bag has no topic /nothing; choose from /brief/odom, "),
        (["--compare", "/imu/data_raw"], "is a sensor_msgs/msg/Imu, and not one of"),
    ],
)
def test_a_topic_that_cannot_be_compared_is_one_line(words, message, bag, tmp_path, capsys):
    assert command("replay", bag, "--output", tmp_path / "a.csv", *words) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
