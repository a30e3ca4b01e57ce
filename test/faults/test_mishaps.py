"""An input that goes wrong costs no more than losing it, and the estimate never hides the doubt."""

import functools
import re

import numpy as np
import pytest
from helpers import (
    KALMAN,
    after,
    command,
    copied,
    delayed,
    during,
    position_error,
    problem,
    rms,
    run,
    seconds,
    write_bag,
)
from mishaps import MISHAPS, Mishap, cost, displace, robot, spoilt, trial
from sensors import assert_odom_is_continuous, ground, pose, yaw_error

from kf_fusion import Samples, fuse, geodesy, rotations
from kf_fusion.filters import protocol
from kf_fusion.filters.bank.copies import COPIES
from kf_fusion.fusion.engine import core_of
from kf_fusion.fusion.estimates import described
from kf_fusion.fusion.messages import Severity
from kf_fusion.inertial.state import FAULT_STATES
from kf_fusion.sources.registry import Role

SEEDS = {"eskf": range(6), "ekf": range(6, 8), "ukf": range(8, 10)}
DISPUTES = ("fixes jump", "fixes run away", "wheels spin", "IMU is knocked")
every_filter = pytest.mark.parametrize("name", KALMAN)


@functools.cache
def outcome(name, kind, seed):
    t = trial(kind, seed)
    return t, run(name, t.simulation, t.samples)[1]


@functools.cache
def costs():
    keys = [(name, kind, seed) for name in KALMAN for kind in MISHAPS for seed in SEEDS[name]]
    return {key: cost(key[0], *outcome(*key)) for key in keys}


def test_a_spoilt_input_seldom_costs_more_than_losing_it():
    failing = {key: each for key, each in costs().items() if each.fails}
    assert len(failing) <= 0.08 * len(costs()), failing


def test_a_spoilt_input_seldom_makes_the_estimate_confidently_wrong():
    """The aim is 3%. Nearly all the misses are plain fixes that run away, and are followed."""
    overconfident = {key: each for key, each in costs().items() if each.is_overconfident}
    assert len(overconfident) <= 0.05 * len(costs()), overconfident


@pytest.mark.parametrize("kind", MISHAPS)
def test_with_rtk_the_rule_always_holds(kind):
    chosen = {key: each for key, each in costs().items() if key[1] == kind and key[2] % 2 == 0}
    assert not any(each.fails for each in chosen.values()), chosen


@every_filter
def test_odom_does_not_jump_when_the_winner_changes(name):
    changes = 0
    for kind in DISPUTES[:2]:
        for seed in SEEDS[name]:
            t, estimates = outcome(name, kind, seed)
            estimates = t.span(estimates)
            changes += np.count_nonzero(np.diff(described(estimates, protocol.HYPOTHESIS)))
            true = t.simulation.position[np.searchsorted(t.simulation.stamps, estimates.stamps)]
            ours, truth = (
                np.linalg.norm(np.diff(p, axis=0), axis=1) for p in (estimates.local_position, true)
            )
            assert np.abs(ours - truth).max() < 0.06, (kind, seed)  # catching up with the wheels
            assert_odom_is_continuous(t.simulation, estimates)
    assert changes >= 2 * len(SEEDS[name])


@every_filter
@pytest.mark.parametrize("kind", DISPUTES)
def test_map_does_not_flicker_between_rivals(kind, name):
    for seed in SEEDS[name]:
        t, estimates = outcome(name, kind, seed)
        winners = described(t.span(estimates), protocol.HYPOTHESIS)
        assert np.count_nonzero(np.diff(winners)) <= 5, seed


@every_filter
@pytest.mark.parametrize("kind", [*DISPUTES[:3], "gyroscope's bias steps"])
def test_late_samples_settle_a_dispute_as_punctual_ones_do(kind, name):
    t, punctual = outcome(name, kind, SEEDS[name][1])
    end = t.start + t.mishap.lasts + 2
    late = during(t.samples, Role.GNSS, 5, end) | during(t.samples, Role.WHEEL, 5, end)
    _, estimates = run(
        name,
        t.simulation,
        delayed(t.samples, late, 0.3)[: np.count_nonzero(seconds(t.samples) < end + 3)],
    )
    assert described(t.span(punctual), protocol.COPIES).max() > 1
    ours, theirs = (after(each, end + 1, end + 2) for each in (estimates, punctual))
    assert len(ours) > 20
    for quantity in ("position", "orientation", "velocity", "pose_covariance"):
        assert np.array_equal(getattr(ours, quantity), getattr(theirs, quantity)), quantity


@pytest.mark.parametrize("kind", MISHAPS)
def test_smoothing_through_a_dispute_is_no_worse_than_filtering(kind):
    """Neither can know a receiver's wander, so with plain fixes the two may differ by chance."""
    for seed in range(2):
        t, filtered = outcome("eskf", kind, seed)
        smoothed = fuse(t.samples, "eskf", t.simulation.parameters, smooth=True)
        before, now = (rms(position_error(t.simulation, t.span(e))) for e in (filtered, smoothed))
        assert now < before * (1.05 if seed % 2 else 1.0), seed


def time_to_follow(name, seed, metres, improvement=None):
    """The fixes are elsewhere for 30 s. Return how long after that the estimate keeps from them."""
    s = robot(seed, 35 if improvement else 95)
    samples = copied(s.samples)
    early, later = during(samples, Role.GNSS, end=30), during(samples, Role.GNSS, 30)
    rows = samples.values[early]
    displace(rows, metres * np.exp(1j * seed))
    rows[:, 3:6] *= 10 if improvement == "covariance" else 1
    samples.values[early], samples.values[later, 6] = rows, 2 if improvement == "status" else 0
    estimates, fixes = run(name, s, samples)[1], samples[later]
    ours = estimates.geodetic[np.isin(estimates.stamps, fixes.stamps)]
    gap = geodesy.geodetic_to_enu(ours, s.origin) - geodesy.geodetic_to_enu(
        fixes.values[:, :3], s.origin
    )
    return seconds(fixes)[np.hypot(*gap.T[:2]) > metres / 5].max(initial=30) - 30


@every_filter
@pytest.mark.parametrize(("seed", "metres"), [(0, 3), (1, 20), (2, 500)])
def test_fixes_that_move_for_good_are_followed_within_a_minute(seed, metres, name):
    assert 5 < time_to_follow(name, seed, metres) < 60


@every_filter
@pytest.mark.parametrize("improvement", ["status", "covariance"])
@pytest.mark.parametrize(("seed", "metres"), [(0, 3), (1, 20)])
def test_and_at_once_if_they_have_improved(seed, metres, improvement, name):
    assert time_to_follow(name, seed, metres, improvement) < 0.5


@pytest.mark.parametrize(
    ("name", "share"), [("eskf", 0.1), ("eskf", 1), ("ekf", 0.3), ("ukf", 0.3)]
)
def test_copies_and_states_stay_bounded_under_garbage(share, name):
    s, rng = robot(1, 25), np.random.default_rng(0)
    stamps = s.stamps[::5]
    added = (
        Samples.pose(stamps, s.position[::5], s.orientation[::5], 0.01),
        Samples.odometry(stamps, s.position[::5], s.orientation[::5]),
    )
    samples = Samples.merge(s.samples, *added)
    sound = core_of(run(name, s, samples)[0]).filter.most_states
    mask = (
        (seconds(samples) > 15) & (samples.roles != Role.IMU) & (rng.random(len(samples)) < share)
    )
    sizes = 10 ** rng.uniform(-1, 3, (mask.sum(), 1))
    sizes *= np.where(np.isin(samples.roles[mask], (Role.GNSS, Role.MAG)), 1e-5, 1)[:, None]
    samples.values[mask, :3] += sizes * rng.normal(size=(mask.sum(), 3))
    engine, estimates = run(name, s, samples)
    assert 1 < described(estimates, protocol.COPIES).max() <= COPIES
    assert core_of(engine).filter.most_states <= sound + FAULT_STATES
    assert np.isin(s.stamps, estimates.stamps).all()
    assert np.isfinite(estimates.position).all()
    assert np.allclose(rotations.rotate(estimates.orientation, (1, 0, 0)) ** 2 @ np.ones(3), 1)
    assert np.linalg.eigvalsh(estimates.pose_covariance).min() >= 0


def since(message):
    return float(re.search(r"at ([\d.]+) s", message)[1])


@every_filter
@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("fixes jump", "the fixes jumped"),
        ("fixes run away", "the fixes ran away"),
        ("wheels spin", "the wheels slipped"),
    ],
)
def test_the_status_names_the_input_the_jump_and_since_when(kind, words, name):
    t = trial(kind, 0)
    so_far = seconds(t.samples) < t.start + 4
    engine, _ = run(name, t.simulation, t.samples[so_far])
    message = problem(engine, t.mishap.role, "doubted").message
    assert words in message
    assert "has not ended" in message
    assert since(message) == pytest.approx(t.start, abs=0.5)
    engine.feed(t.samples[~so_far])
    lasted = re.search(r"ended after ([\d.]+) s", problem(engine, t.mishap.role, "doubted").message)
    assert float(lasted[1]) == pytest.approx(t.mishap.lasts, abs=0.5)
    assert {p.role for p in engine.problems()} == {t.mishap.role.label}


def test_the_summary_of_a_replay_names_them_too(tmp_path, capsys):
    t = trial("fixes jump", 0)
    bag = write_bag(tmp_path / "bag", t.samples[seconds(t.samples) < t.start + 4])
    assert command("replay", bag, "--output", tmp_path / "out.csv") == 0
    text = " ".join("".join(capsys.readouterr()).split())
    line = re.search(r"gnss.{0,80}the fixes jumped.*", text)[0]
    assert since(line) == pytest.approx(t.start, abs=0.5)


def test_a_sound_run_doubts_nothing():
    for seed in SEEDS["eskf"]:
        engine, estimates = run("eskf", robot(seed))
        assert not [p for p in engine.problems() if p.name == "doubted"], seed
        assert described(estimates, protocol.COPIES).mean() < 1.2, seed


@every_filter
def test_a_pose_that_is_briefly_wrong_only_in_yaw_is_not_followed(name):
    s = ground()
    poses = pose(s)
    wrong = during(poses, Role.POSE, 15, 15.5)
    turn = rotations.from_euler((0, 0, 1.0))
    poses.values[wrong, 6:10] = rotations.multiply(turn, poses.values[wrong, 6:10])
    engine, estimates = run(name, s, Samples.merge(s.samples, poses))
    assert yaw_error(s, after(estimates, 10)).max() < 3
    assert "the poses" in problem(engine, Role.POSE, "doubted").message


@pytest.mark.parametrize("metres", [1.25, 3])
def test_a_fault_that_has_lasted_stays_a_warning_whatever_its_size(metres):
    s = robot(0, 45)
    jump = Mishap(Role.GNSS, 3, lambda rows, t, size: displace(rows, size))
    engine, _ = run("eskf", s, spoilt(s.samples, jump, 30, metres))
    assert problem(engine, Role.GNSS, "doubted").severity == Severity.WARNING
