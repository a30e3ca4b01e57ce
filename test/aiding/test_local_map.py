"""A localiser whose map is turned and shifted on the Earth, and what of a message is used."""

import dataclasses
import functools

import numpy as np
import pytest
import sensors
from helpers import KALMAN, after, during, position_error, problem, problem_names, run, vehicle
from sensors import (
    assert_follows,
    assert_odom_is_continuous,
    distance,
    flight,
    ground,
    height_error,
    yaw_error,
)

from kf_fusion import Samples, geodesy, rotations
from kf_fusion.fusion.samples import of_role
from kf_fusion.simulation.drive import road
from kf_fusion.simulation.ground import Leg
from kf_fusion.sources.registry import Role

every_filter = pytest.mark.parametrize("name", KALMAN)
SILENCES = {
    "both": (Role.GNSS, 0, 0),
    "poses first": (Role.GNSS, 0, 15),
    "fixes first": (Role.POSE, 0, 15),
    "fixes end": (Role.GNSS, 45, 99),
    "poses end": (Role.POSE, 45, 99),
}


@functools.cache
def site(seed):
    """Return a drive, the same with its truth in the localiser's map, and that map's yaw."""
    rng = np.random.default_rng([seed, 5])
    (first_yaw, turn), shift = rng.uniform(-np.pi, np.pi, 2), rng.uniform(-80, 80, 3) * (1, 1, 0)
    rates = {"imu_rate": 25, "mag_rate": 0, "velocity_rate": 0, "wheel_rate": 12.5}
    s = vehicle(road(3, 2, first_yaw), 60, seed, fix_stddev=0.3, **rates)
    q = rotations.from_euler((0, 0, -turn))
    position, orientation = (
        rotations.rotate(q, s.position) + shift,
        rotations.multiply(q, s.orientation),
    )
    return s, dataclasses.replace(s, position=position, orientation=orientation), turn


def localised(name, case, **parameters):
    s, in_map, turn = site(seed := KALMAN.index(name) + 3 * list(SILENCES).index(case))
    samples = Samples.merge(s.samples, sensors.pose(in_map, seed=seed))
    samples = samples[~during(samples, *SILENCES[case])]
    engine, estimates = run(name, s, samples, **{"pose.topic": "pose"}, **parameters)
    assert_odom_is_continuous(s, estimates)
    assert position_error(s, after(estimates, 35)).max() < 0.5
    return s, in_map, turn, engine, estimates


@every_filter
@pytest.mark.parametrize("case", SILENCES)
def test_with_no_datum_map_is_the_localisers_and_its_place_is_learnt(case, name):
    s, in_map, turn, _, estimates = localised(name, case)
    followed = after(
        estimates, 16 if case == "fixes first" else 1, 45 if case == "poses end" else 99
    )
    assert distance(in_map, followed).max() < 0.12
    assert distance(in_map, after(estimates, 35)).max() < 0.5
    assert yaw_error(in_map, after(estimates, 35)).max() < 1
    assert abs(np.angle(np.exp(1j * (estimates.datum.yaw - turn)))) < np.radians(1)
    placed = geodesy.geodetic_to_enu(estimates.datum.to_geodetic(in_map.position), s.origin)
    assert np.hypot(*(placed - s.position).T[:2]).max() < 0.75


@every_filter
@pytest.mark.parametrize("case", SILENCES)
def test_with_a_datum_map_stays_where_the_user_put_it(case, name):
    latitude, longitude, altitude = site(0)[0].origin
    s, *_, estimates = localised(name, case, datum=[latitude, longitude, 0.0, altitude])
    assert estimates.datum == (latitude, longitude, altitude, 0.0)
    assert distance(s, after(estimates, 35)).max() < 0.5
    assert yaw_error(s, after(estimates, 35)).max() < 1.5


@every_filter
def test_positions_with_no_heading_place_their_map_by_motion(name):
    s, in_map, _ = site(0)
    poses = sensors.pose(in_map)
    points = Samples.pose(poses.stamps, poses.values[:, :3], variance=np.repeat((0.03**2, 0), 3))
    engine, estimates = run(name, s, Samples.merge(s.samples, points), **{"pose.topic": "pose"})
    assert problem(engine, Role.POSE, "other_map").count < len(points) / 3
    assert distance(in_map, after(estimates, 35)).max() < 0.12
    assert position_error(s, after(estimates, 35)).max() < 0.5


def with_values(samples, columns, values):
    changed = samples.values.copy()
    changed[:, columns] = values
    return Samples(samples.stamps, samples.roles, changed)


def flown(name, added, **parameters):
    return run(name, flight(), Samples.merge(flight().samples, added), **parameters)


@every_filter
@pytest.mark.parametrize(
    ("role", "axes", "unused"),
    [
        ("pose", ["x", "y", "yaw"], [2]),
        ("pose", ["z"], [0, 1]),
        ("twist", ["x", "y"], [2]),
        ("twist", ["x"], [1, 2]),
    ],
)
def test_an_axis_that_is_left_out_has_no_effect(role, axes, unused, name):
    sound = getattr(sensors, role)(flight())
    wrong = with_values(
        sound, unused, np.random.default_rng(0).normal(size=(len(sound), len(unused)))
    )
    first, second = (flown(name, each, **{f"{role}.axes": axes})[1] for each in (sound, wrong))
    assert np.array_equal(first.position, second.position)
    assert np.array_equal(first.orientation, second.orientation)
    if role == "pose":
        assert (height_error if axes == ["z"] else distance)(flight(), after(first, 2)).max() < 0.15
    else:
        assert not np.allclose(first.position, flown(name, sound)[1].position)


@every_filter
@pytest.mark.parametrize("role", [Role.POSE, Role.TWIST], ids=lambda role: role.label)
@pytest.mark.parametrize("variance", [-1.0, np.nan])
def test_an_invalid_variance_is_reported_and_replaced_by_the_default(variance, role, name):
    s = flight()
    engine, estimates = flown(
        name, with_values(getattr(sensors, role.label)(s), slice(3, 6), variance)
    )
    assert f"{role.label}.stddev" in problem(engine, role, "bad_covariance").message
    assert distance(s, after(estimates, 2)).max() < (0.15 if role == Role.POSE else 0.5)


@every_filter
@pytest.mark.parametrize("variance", [1e12, np.inf])
def test_an_enormous_variance_leaves_its_axis_out(variance, name):
    poses = with_values(sensors.pose(flight()), [2, 5], (300.0, variance))
    estimates = after(flown(name, poses)[1], 2)
    assert distance(flight(), estimates).max() < 0.15
    assert np.abs(estimates.position[:, 2]).max() < 20


def with_wheels(name, columns, factor):
    s = ground((Leg(2), Leg(6, 0.5), Leg(8, 0.4, 0.5), Leg(4, -0.4), Leg(6, 0.4, -0.5), Leg(1)))
    wheels = of_role(s.samples, Role.WHEEL)
    wheels = with_values(wheels, columns, wheels.values[:, columns] * factor)
    return s, *run(name, s, Samples.merge(of_role(s.samples, Role.IMU), wheels))


@every_filter
@pytest.mark.parametrize("factor", [0.5, 2.0, -1.0])
def test_wheels_whose_speed_contradicts_their_pose_are_followed_by_the_pose(factor, name):
    s, engine, estimates = with_wheels(name, [0], factor)
    problem(engine, Role.WHEEL, "bad_twist")
    assert distance(s, estimates)[-1] < 0.15
    assert yaw_error(s, estimates).max() < 2


@every_filter
@pytest.mark.parametrize("factor", [0.7, -1.0])
def test_wheels_whose_yaw_rate_contradicts_their_pose_do_not_turn_the_robot(factor, name):
    s, engine, estimates = with_wheels(name, [2], factor)
    assert problem_names(engine) & {"bad_twist", "bad_pose"}
    assert_follows(s, estimates, 0.2, 2)
