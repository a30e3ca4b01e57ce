"""Drivers that fill in half of a message, or get half of it wrong, and localisers that correct."""

import numpy as np
import pytest
from helpers import KALMAN, START, after, copied, problem_names, run
from sensors import LAP, assert_follows, distance, ground, yaw_of

from kf_fusion import Samples, rotations
from kf_fusion.simulation.ground import Leg
from kf_fusion.sources.registry import Role

every_filter = pytest.mark.parametrize("name", KALMAN)
ORIENTATION, POSITION = slice(6, 10), slice(10, 13)  # of a wheel sample


@every_filter
@pytest.mark.parametrize("orientation", [(0, 0, 0, 1), (0, 0, 0, 0)])
def test_wheels_that_fill_only_their_twist_are_followed(orientation, name):
    s = ground()
    samples = copied(s.samples)
    samples.values[samples.roles == Role.WHEEL, ORIENTATION] = orientation
    samples.values[samples.roles == Role.WHEEL, POSITION] = 0.0
    engine, estimates = run(name, s, samples)
    assert_follows(s, estimates, 0.1, 1)
    assert "bad_twist" not in problem_names(engine)


@every_filter
def test_the_imu_overrules_a_pose_that_contradicts_a_sound_twist(name):
    s = ground(LAP)
    samples = copied(s.samples)
    samples.values[samples.roles == Role.WHEEL, POSITION] *= 2
    engine, estimates = run(name, s, samples)
    assert "bad_pose" in problem_names(engine)
    assert distance(s, estimates).max() < 0.6  # the pose is metres off


@every_filter
def test_a_parked_robot_takes_its_localisers_second_pose(name):
    s = ground((Leg(12),))
    place, yaw = np.array([[0.0, 0.0, 0.0], [2.0, 1.0, 0.0]]), np.array([0.0, 0.8])
    q = rotations.from_euler(np.outer(yaw, (0, 0, 1)))
    variance = (0.25, 0.25, 0.0, 0.0, 0.0, 0.07)  # as RViz's initial pose has
    poses = Samples.pose(START + np.array([2, 6]) * 10**9, place, q, variance)
    end = after(run(name, s, Samples.merge(s.samples, poses))[1], 8)
    assert np.abs(end.position[:, :2] - place[1, :2]).max() < 0.05
    assert np.abs(yaw_of(end.orientation) - yaw[1]).max() < 0.02
