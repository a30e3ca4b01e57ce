"""The user is told which input is doubted, of what, and since when."""

import re

import numpy as np
import pytest
from helpers import (
    command,
    copied,
    counts,
    drive,
    during,
    problem,
    problem_names,
    run,
    seconds,
    write_bag,
)
from mishaps import robot
from sensors import ground, pose

from kf_fusion import Samples, rotations
from kf_fusion.faults.jump import Change, Jump
from kf_fusion.filters import protocol
from kf_fusion.fusion import status
from kf_fusion.fusion.engine import core_of
from kf_fusion.fusion.messages import Severity, jump_in_words
from kf_fusion.inertial import disagreement
from kf_fusion.inertial.health import Health
from kf_fusion.inertial.observed import Quantity
from kf_fusion.sources.registry import Role


def with_jump(start, end):
    """Return a drive in which the fixes are 55 m off for a while."""
    samples = copied(drive().samples)
    samples.values[during(samples, Role.GNSS, start, end), 0] += 5e-4
    return samples


@pytest.mark.parametrize(
    ("end", "severity", "outcome"),
    [
        (20.1, Severity.NOTE, "that ended after 0.2 s"),
        (23, Severity.WARNING, "that ended after 3.0 s"),
        (30, Severity.WARNING, "that has not ended"),
    ],
)
def test_a_fault_that_lasts_is_a_warning(end, severity, outcome):
    engine, _ = run("eskf", drive(), with_jump(20, end))
    found = problem(engine, Role.GNSS, "doubted")
    assert found.severity == severity
    assert "the fixes jumped" in found.message
    assert f"20.0 s after the start; {outcome}" in found.message
    engine.reset()
    assert "doubted" not in problem_names(engine)


def test_the_replay_summary_tells_of_it(tmp_path, capsys):
    bag = write_bag(tmp_path / "bag", with_jump(20, 23))
    assert command("replay", bag, "--output", tmp_path / "a.csv") == 0
    line = next(s for s in capsys.readouterr().out.splitlines() if "gnss: doubted" in s)
    assert all(words in line for words in ("warning", "the fixes jumped", "20.0 s after the start"))


def told(engine, role):
    found = status.one_per_event(core_of(engine), engine.problems())
    return [p for p in found if p.role == role.label]


def test_a_jump_is_given_in_its_own_unit_and_at_its_time_from_the_start():
    engine, _ = run("eskf", drive(), with_jump(20, 23))
    assert re.search(r"by 5\d m at 20.0 s", problem(engine, Role.GNSS, "doubted").message)


@pytest.mark.parametrize(("yaw", "shift", "words"), [(1.0, 0, "by 57°"), (0, 3.0, "by 3 m")])
def test_a_pose_jumps_in_degrees_or_in_metres(yaw, shift, words):
    s = ground()
    poses = pose(s)
    wrong = during(poses, Role.POSE, 15, 15.5)
    turn = rotations.from_euler((0, 0, yaw))
    poses.values[wrong, 6:10] = rotations.multiply(turn, poses.values[wrong, 6:10])
    poses.values[wrong, 0] += shift
    engine, _ = run("eskf", s, Samples.merge(s.samples, poses))
    size, unit = re.search(
        r"by ([\d.]+)(°| m) ", problem(engine, Role.POSE, "doubted").message
    ).groups()
    assert float(size) == pytest.approx(np.degrees(yaw) + shift, rel=0.1)
    assert words.endswith(unit)


@pytest.mark.parametrize(
    ("change", "quantity", "words"),
    [
        (Change.OFFSET, Quantity.BEARING, "it went by 160°"),
        (Change.DRIFT, Quantity.POSITION, "it went by 2.8 m/s"),
        (Change.DRIFT, Quantity.VELOCITY, "it went by 2.8 m/s²"),
        (Change.GYROSCOPE_BIAS, Quantity.POSITION, "it went by 160°/s"),
        (Change.HEADING, Quantity.POSITION, "it went"),
    ],
)
def test_the_unit_follows_from_the_change_and_the_quantity(change, quantity, words):
    assert jump_in_words(Jump("it went", change, 1.0, 0.0, 9.0), quantity, 2.8) == words


def test_a_slip_is_one_line_and_keeps_its_three_names():
    s = robot(0, 45)
    samples = copied(s.samples)
    samples.values[during(samples, Role.WHEEL, 15, 18), 0] += 1.0
    engine, _ = run("eskf", s, samples)
    assert {"outlier", "doubted", "slip"} <= problem_names(engine)
    (line,) = told(engine, Role.WHEEL)
    assert line.name == "slip"
    assert re.search(r"m/s at 15\.\d s", line.message)
    assert f"{problem(engine, Role.WHEEL, 'outlier').count} samples were rejected" in line.message


def test_a_robot_without_an_imu_is_never_told_of_one():
    s = ground()
    samples = copied(s.samples[s.samples.roles == Role.WHEEL])
    samples.values[during(samples, Role.WHEEL, 15), 0] += 5.0
    samples.stamps[-5] += 20 * 10**9
    engine, _ = run("eskf", s, samples, **{"imu.topic": ""})
    found = status.one_per_event(core_of(engine), engine.problems())
    assert any("most likely" in p.message for p in found)
    said = " ".join(str(p) for p in found if p.name != "imu_silent")
    assert not re.search("imu|accelerometer|gyroscope", said, re.IGNORECASE)


def test_the_counts_of_a_frozen_imu_add_up():
    samples = copied(drive().samples)
    frozen = np.flatnonzero(during(samples, Role.IMU, 15, 16))
    samples.values[frozen] = samples.values[frozen[0]]
    imu = counts(run("eskf", drive(), samples)[0], Role.IMU)
    assert imu.rejected["frozen"] > 0
    assert imu.fused + imu.rejected["frozen"] == imu.received


def test_a_lasting_disagreement_is_said_and_a_brief_one_is_not():
    def after(lasting, distance):
        health = Health()
        for time in np.arange(1.0, 40.0, 0.5):
            off = distance if 5 <= time < 5 + lasting else (0.0, 0.0, 0.0)
            disagreement.watch(health, 1, time, off, (1.0, 1.0, 4.0), (1.0, 1.0, 1.0))
            health.tested_at[1] = time
        return health.disagreed[1].tolist()

    assert after(20, (0.0, 1.0, -30.0)) == [5, 20, 0, -30]
    assert after(8, (0.0, 1.0, -30.0)) == after(20, (3.0, 3.0, 8.0)) == [0, 0, 0, 0]


@pytest.mark.parametrize(("flat", "severity"), [(False, Severity.WARNING), (True, Severity.NOTE)])
def test_a_disagreement_in_height_is_a_warning_where_height_is_published(flat, severity):
    engine, _ = run("eskf", drive(), two_d_mode=flat)
    health, ones = protocol.health(core_of(engine).filter), (1.0, 1.0, 1.0)
    for time in range(30, 45):
        health.tested_at[Role.GNSS] = time - 1
        disagreement.watch(health, int(Role.GNSS), float(time), (0.0, 0.0, -30.0), ones, ones)
    found = problem(engine, Role.GNSS, "disagrees")
    assert found.severity == severity
    assert re.search(r"30 m above .* for 15 s, from 30.0 s .* not ended", found.message)


def test_fixes_that_sink_are_followed_or_else_told_of():
    s = robot(1, 70)
    samples = copied(s.samples)
    fixes = during(samples, Role.GNSS, 15)
    samples.values[fixes, 2] -= 0.5 * (seconds(samples)[fixes] - 15)
    engine, estimates = run("eskf", s, samples)
    apart = abs(estimates.geodetic[-1, 2] - samples.values[fixes, 2][-1])
    assert apart < 5 or any(p.severity for p in told(engine, Role.GNSS))
