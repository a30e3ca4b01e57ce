"""Ranges to beacons, with the errors of real ultra-wideband, on arrays and from a bag."""

import functools

import numpy as np
import pytest
from helpers import KALMAN, counts
from sensors import ground

from kf_fusion import Engine, Samples, interface, rotations
from kf_fusion.cli.main import main
from kf_fusion.filters.bank.copies import leader
from kf_fusion.fusion.engine import core_of
from kf_fusion.fusion.samples import of_role
from kf_fusion.interface import Topic
from kf_fusion.io import wire
from kf_fusion.io.bag_writer import open_bag, write_samples
from kf_fusion.simulation.ground import Leg
from kf_fusion.sources.registry import Role

CEILING = np.array([(-6, -4, 2.5), (15, -4, 2.5), (15, 14, 2.5), (-6, 14, 2.5)])
RING = np.array([(5 + 14 * np.cos(k), 5 + 14 * np.sin(k), 1 + k % 3) for k in range(20)])
ARM = (0.3, 0.2, 0.5)
START, HEADING = (6.0, 4.0, 0.0), 2.5  # the filter starts at zero
PARAMETERS = {"range.lever_arm": ARM, "platform": "wheeled"}


@functools.cache
def drive():
    """Return the other sensors, and the true stamps, positions and orientations."""
    s = ground((Leg(10, 0.6), Leg(10, 0.6, 0.3), Leg(10, 0.6)), imu_rate=20.0, wheel_rate=10.0)
    turn = np.tile(rotations.from_euler((0.0, 0.0, HEADING)), (len(s.stamps), 1))
    position = START + rotations.rotate(turn, s.position)
    return s.samples, s.stamps, position, rotations.multiply(turn, s.orientation)


def ranges(beacons=CEILING, excess=lambda time, beacon: 0.0, together=False, shift=0.0):
    """Beacons heard in turn at 10 Hz, which read long by 0.2 m and 1%, and now and then by more."""
    _, stamps, position, q = drive()
    random, turn = np.random.default_rng(3), np.arange(len(stamps) // 2)
    beacon = turn % len(beacons)
    at = 2 * (turn - beacon * together)
    tag = (position + shift + rotations.rotate(q, ARM))[at]
    distance = 1.01 * np.linalg.norm(tag - beacons[beacon], axis=1) + random.normal(
        0.2, 0.05, len(at)
    )
    distance += (random.random(len(at)) < 0.05) * random.exponential(0.5, len(at))
    return Samples.range(stamps[at], beacons[beacon], distance + excess(at / 20, beacon), 0.01)


def run(measured, name="eskf", roles=(Role.IMU, Role.WHEEL)):
    """Return the engine, and the time, horizontal error and σ of its estimates."""
    others, stamps, position, _ = drive()
    engine = Engine(name, PARAMETERS)
    e = engine.feed(Samples.merge(measured, *(of_role(others, role) for role in roles)))
    truth = np.column_stack([np.interp(e.stamps, stamps, axis) for axis in position.T])
    stddev = np.sqrt(e.pose_covariance[:, 0, 0] + e.pose_covariance[:, 1, 1])
    return engine, (e.stamps - stamps[0]) * 1e-9, (e.position - truth)[:, :2], stddev


def said(engine):
    return {
        problem.name: problem.message for problem in engine.problems() if problem.role == "range"
    }


@pytest.mark.parametrize("name", KALMAN)
@pytest.mark.parametrize("roles", [(Role.IMU, Role.WHEEL), (Role.WHEEL,)], ids=["imu", "no_imu"])
def test_it_finds_the_pose_with_no_first_guess_and_learns_the_bias(name, roles):
    engine, time, error, stddev = run(ranges(), name, roles)
    error = np.hypot(*error.T)
    assert error[time > 1].max() < 1.0  # the arm may point anywhere until the heading is known
    assert error[time > 15].max() < 0.15  # every range is 0.3 m long
    assert (error < 3 * stddev)[time > 1].all()
    assert not {"few_beacons", "lock_out"} & set(said(engine))


@pytest.mark.parametrize(
    "beacons", [CEILING[:3], CEILING * (1, 1, 0.2), RING], ids=["3", "level", "20"]
)
def test_any_number_of_beacons_will_do_even_level_with_the_tag(beacons):
    _, time, error, _ = run(ranges(beacons))
    assert np.hypot(*error[time > 15].T).max() < 0.25


@pytest.mark.parametrize("together", [False, True])
def test_ranges_alone_keep_time_and_may_share_a_stamp(together):
    engine, time, error, _ = run(ranges(together=together), roles=())
    assert np.sqrt(np.mean(error[time > 2] ** 2)) < 0.4
    assert "duplicate" not in counts(engine, Role.RANGE).rejected


def test_a_range_that_comes_twice_is_used_once():
    engine, *_ = run(Samples.merge(ranges()[:40], ranges()[:40]))
    assert counts(engine, Role.RANGE).rejected["duplicate"] == 40


@pytest.mark.parametrize("beacons", [CEILING[:1], CEILING[:2], np.outer((-1, 0, 2), (5, 1, 0))])
def test_beacons_that_leave_a_mirror_image_give_a_warning_and_no_position(beacons):
    engine, *_ = run(ranges(beacons))
    assert f"{len(beacons)} beacon(s)" in said(engine)["few_beacons"]
    assert counts(engine, Role.RANGE).fused == 0


def test_ranges_in_millimetres_give_a_warning_and_no_position():
    measured = ranges()[:40]
    measured.values[:, 3] *= 1000
    engine, *_ = run(measured)
    assert "in metres" in said(engine)["few_beacons"]
    assert counts(engine, Role.RANGE).fused == 0


def test_a_blocked_path_costs_that_beacon_alone():
    sound = counts(run(ranges())[0], Role.RANGE).fused
    engine, time, error, _ = run(ranges(excess=lambda t, beacon: 1.5 * (t > 18) * (beacon == 1)))
    assert np.hypot(*error[time > 15].T).max() < 0.15
    assert sound - counts(engine, Role.RANGE).fused == pytest.approx(12 * 10 / 4, abs=5)
    assert "blocked path" in said(engine)["doubted"]


def test_an_estimate_that_strays_is_not_taken_for_noisy_ranges():
    """Its error shows with another sign in each beacon's range, so that it looks white."""
    shift = np.outer(0.01 * np.maximum(np.arange(len(drive()[1])) - 200, 0), (1.0, 0.0, 0.0))
    _, _, error, _ = run(ranges(shift=shift))
    assert np.hypot(*(error[-1] - shift[-1, :2])) < 1.0  # of 4 m, against wheels and IMU


def test_each_beacons_own_bias_is_not_taken_for_a_poor_imu():
    engine, *_ = run(ranges(excess=lambda _, beacon: 0.15 * (-1) ** beacon))
    assert leader(core_of(engine).filter).aiding.nav.noise_factor < 3


def test_a_robot_that_has_been_carried_is_found_again():
    shift = np.outer(np.arange(len(drive()[1])) > 300, (5.0, -4.0, 0.0))
    _, time, error, _ = run(ranges(shift=shift))
    assert np.hypot(*(error[time > 25] - shift[-1, :2]).T).max() < 0.3


def test_impossible_ranges_are_dropped():
    measured = ranges()
    measured.values[100:104, 3] = np.nan, np.inf, 0.0, -1.0
    measured.values[104, 0] = np.nan
    measured.values[105, 5:7] = 0.1, 1.0  # the least and the greatest that it can measure
    rejected = counts(run(measured)[0], Role.RANGE).rejected
    assert (rejected["invalid"], rejected["no_beacon"]) == (5, 1)


def write_bag(path, tf):
    """Write the drive with a fifth beacon that TF lacks, and a sonar."""
    others, stamps, _, _ = drive()
    measured, kind = ranges(np.vstack([CEILING, (0, 0, 3)])), Role.RANGE.source.types[0]
    links = wire.Transforms(*(("map", f"anchor{i}") for i in range(4)))
    with open_bag(path) as write:
        write(tf, int(stamps[0]) - 1, links(1, *((*place, 0, 0, 0, 1) for place in CEILING)))
        write_samples(write, others)
        for i, (stamp, row) in enumerate(
            zip(measured.stamps.tolist(), measured.values, strict=True)
        ):
            data = wire.encode(Role.RANGE.source, stamp, f"anchor{i % 5}", row)
            write(Topic("uwb/range", kind), stamp, data[: -4 if i % 2 else None])  # as on Humble
            write(Topic("sonar", kind), stamp, data)


@pytest.mark.parametrize("tf", [interface.TF_STATIC, interface.TF], ids=lambda topic: topic.name)
def test_replay_takes_the_beacons_from_tf_and_names_one_that_it_lacks(tf, tmp_path, capsys):
    write_bag(tmp_path / "bag", tf)
    options = ["--topic", "range=/uwb/range", "-p", f"range.lever_arm:={list(ARM)}"]
    main(["replay", str(tmp_path / "bag"), *options, "--output", str(tmp_path / "a.csv")])
    last = np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True)[-1]
    assert (last["x"], last["y"]) == pytest.approx(drive()[2][-1, :2], abs=0.15)
    assert "no transform from map to anchor4, so" in "".join(capsys.readouterr())


def test_check_offers_the_role_for_beacons_and_not_for_a_sonar(tmp_path, capsys):
    write_bag(tmp_path / "bag", interface.TF_STATIC)
    main(["check", str(tmp_path / "bag")])
    text = "".join(capsys.readouterr())
    assert "/uwb/range could have the role range" in text
    assert "/sonar could" not in text
