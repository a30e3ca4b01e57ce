"""An estimate that is lost comes back, and one that has yet to learn an error allows for it."""

import numpy as np
import pytest
import sensors
from helpers import (
    KALMAN,
    after,
    copied,
    counts,
    during,
    heading_error,
    position_error,
    run,
    seconds,
    tilt_error,
    vehicle,
)
from mishaps import displace, robot
from sensors import flight, yaw_error

from kf_fusion import Samples, rotations
from kf_fusion.simulation.drive import road
from kf_fusion.sources.registry import Role

every_filter = pytest.mark.parametrize("name", KALMAN)
FIXES_ALONE = {"velocity_rate": 0, "mag_rate": 0}


def tumbled(samples, start, seed):
    """For a second, the gyroscope reports a turn of 1.2 rad about a level axis that never was."""
    samples, angle = copied(samples), np.random.default_rng(seed).uniform(-np.pi, np.pi)
    rows = during(samples, Role.IMU, start, start + 1)
    shape = 2.4 * np.sin(np.pi * (seconds(samples)[rows] - start)) ** 2
    samples.values[rows, :2] += np.outer(shape, (np.cos(angle), np.sin(angle)))
    return samples


@every_filter
@pytest.mark.parametrize("seed", range(4))
def test_a_tumbled_estimate_comes_back_to_its_fixes(seed, name):
    s = vehicle(road(3), 60, seed, fix_stddev=0.3, **FIXES_ALONE)
    end = after(run(name, s, tumbled(s.samples, 25, seed))[1], 50)
    assert position_error(s, end).max() < 2.5
    assert tilt_error(s, end).max() < 5


@every_filter
@pytest.mark.parametrize("seed", range(4))
def test_a_tumbled_estimate_comes_back_to_its_odometry(seed, name):
    s = flight(duration=45)
    samples = Samples.merge(tumbled(s.samples, 12, seed), sensors.odometry(s))
    end = after(run(name, s, samples)[1], 38)
    assert tilt_error(s, end).max() < 5
    assert (
        np.linalg.norm(end.velocity, axis=1).max() < np.linalg.norm(s.velocity, axis=1).max() + 0.3
    )


def test_sigma_mostly_allows_for_late_stamps_before_they_are_learnt():
    """It does not on a drive whose first manoeuvres happen to speak against a delay."""
    shares = []
    for seed in range(5):
        s = vehicle(road(3), 40, seed, fix_stddev=0.02, **FIXES_ALONE)
        samples = copied(s.samples)
        samples.stamps[samples.roles == Role.GNSS] += 120_000_000
        _, estimates = run("eskf", s, samples[np.argsort(samples.stamps, kind="stable")])
        estimates = after(estimates, 15, 39)
        sigma = np.hypot(*estimates.pose_stddev[:, :2].T)
        shares.append(np.mean(position_error(s, estimates) > 4 * sigma))
    assert np.median(shares) < 0.05


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_a_gyroscope_that_swallows_slow_turns_does_not_hold_the_heading(seed):
    """Some drivers zero every rate below a threshold."""
    s = robot(seed)
    samples = copied(s.samples[s.samples.roles != Role.MAG])
    rates = samples.values[:, 2]
    rates[(samples.roles == Role.IMU) & (np.abs(rates) < 0.03)] = 0.0
    assert (
        np.median(heading_error(s, after(run("eskf", s, samples, platform="wheeled")[1], 30))) < 3
    )


@every_filter
def test_odom_keeps_to_the_wheels_while_the_fixes_swerve(name):
    s = robot(0)
    samples = copied(s.samples)
    rows = during(samples, Role.GNSS, 30, 50)
    fixes = samples.values[rows]
    displace(fixes, 0.5 * np.sin(np.pi * (seconds(samples)[rows] - 30) / 20) ** 2 + 0j)
    samples.values[rows] = fixes
    sound, pulled = (
        after(run(name, s, each, platform="wheeled")[1], 30, 40) for each in (s.samples, samples)
    )
    lengths = [np.linalg.norm(e.local_position[-1] - e.local_position[0]) for e in (sound, pulled)]
    assert np.linalg.norm(sound.position[-1] - pulled.position[-1]) > 0.4
    assert abs(lengths[0] - lengths[1]) < 0.15


@every_filter
def test_a_pose_whose_yaw_alone_flips_is_doubted_however_vague_its_position(name):
    s = sensors.ground()
    poses = sensors.pose(s, stddev=0.02)
    poses.values[:, 3:6] = 0.3**2
    rows = during(poses, Role.POSE, 14, 16)
    turn = rotations.from_euler((0, 0, 0.5))
    poses.values[rows, 6:10] = rotations.multiply(turn, poses.values[rows, 6:10])
    engine, estimates = run(name, s, Samples.merge(s.samples, poses))
    assert yaw_error(s, after(estimates, 5)).max() < 3
    assert counts(engine, Role.POSE).fused > 0.8 * len(poses)
