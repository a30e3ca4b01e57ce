"""Mountings, units and covariances are spoilt as drivers spoil them, for every filter."""

import numpy as np
import pytest
from helpers import (
    ALL,
    TERRESTRIAL,
    after,
    assert_accurate,
    clean,
    copied,
    drive,
    during,
    fresh,
    position_error,
    problem,
    problem_names,
    rms,
    run,
)

from kf_fusion import Engine, Samples, geodesy, rotations
from kf_fusion.sources.gnss import STATUS
from kf_fusion.sources.registry import Role

every_filter = pytest.mark.parametrize("name", ALL)
with_gnss = pytest.mark.parametrize("name", TERRESTRIAL)
GYROSCOPE, ACCELEROMETER = slice(0, 3), slice(3, 6)


def remounted(samples, angles):
    imu_from_base = rotations.inverse(rotations.from_euler(angles))
    for role, block in ((Role.IMU, GYROSCOPE), (Role.IMU, ACCELEROMETER), (Role.MAG, slice(0, 3))):
        rows = samples.roles == role
        samples.values[rows, block] = rotations.rotate(imu_from_base, samples.values[rows, block])
    return samples


@every_filter
def test_mounting_from_parameters(name):
    simulation, samples = fresh(name)
    angles = [np.pi, 0.0, np.pi / 2]
    assert_accurate(
        name,
        simulation,
        run(name, simulation, remounted(samples, angles), **{"imu.mounting_rpy": angles})[1],
    )


@every_filter
def test_mounting_from_a_late_chain_of_transforms_with_leading_slashes(name):
    simulation, samples = fresh(name)
    samples, engine = remounted(samples, [np.pi / 2, 0, 1.0]), Engine(name, simulation.parameters)
    engine.name_frame("imu", "/imu_link")
    engine.feed(samples[:180])
    assert "from base_link to imu_link" in problem(engine, Role.IMU, "no_transform").message
    engine.add_transform("/deck", "imu_link", (0, 0, 0), rotations.from_euler([np.pi / 2, 0, 0]))
    engine.add_transform("deck", "/base_link", (0, 0, 0), rotations.from_euler([0, 0, -1.0]))
    assert_accurate(name, simulation, engine.feed(samples[180:]))
    assert "no_transform" not in problem_names(engine)


@with_gnss
def test_lever_arms_of_metres(name):
    simulation = drive(lever_arm=(2.0, -1.0, 1.5), fix_stddev=0.05)
    base = np.array([-3.0, 0.5, 0.0])  # as seen from the simulated IMU
    _, estimates = run(
        name, simulation, **{"imu.lever_arm": -base, "gnss.lever_arm": (2.0, -1.0, 1.5) - base}
    )
    true = simulation.position + rotations.rotate(simulation.orientation, base)
    assert (
        np.abs(geodesy.geodetic_to_enu(estimates.geodetic, simulation.origin) - true)[-200:].max()
        < 0.2
    )


@with_gnss
def test_acceleration_in_g(name):
    simulation, samples = fresh(name)
    samples.values[samples.roles == Role.IMU, ACCELEROMETER] /= 9.80665
    assert (
        "imu.accelerometer_scale: 9.80665"
        in problem(run(name, simulation, samples)[0], Role.IMU, "in_g").message
    )
    assert_accurate(
        name, simulation, run(name, simulation, samples, **{"imu.accelerometer_scale": 9.80665})[1]
    )


@with_gnss
def test_gravity_removed(name):
    simulation, samples = fresh(name)
    imu = samples.roles == Role.IMU
    samples.values[imu, ACCELEROMETER] -= rotations.rotate(
        rotations.inverse(simulation.orientation), (0, 0, 9.80665)
    )
    samples.values[imu, 6:10] = simulation.orientation
    assert (
        "imu.gravity_removed"
        in problem(run(name, simulation, samples)[0], Role.IMU, "no_gravity").message
    )
    assert_accurate(
        name, simulation, run(name, simulation, samples, **{"imu.gravity_removed": True})[1]
    )


@every_filter
def test_gyroscope_in_degrees(name):
    simulation, samples = fresh(name)
    samples.values[samples.roles == Role.IMU, GYROSCOPE] *= 180 / np.pi
    assert (
        "imu.gyroscope_scale"
        in problem(run(name, simulation, samples)[0], Role.IMU, "in_degrees").message
    )
    assert_accurate(
        name, simulation, run(name, simulation, samples, **{"imu.gyroscope_scale": np.pi / 180})[1]
    )


@with_gnss
@pytest.mark.parametrize("scale", [1e4, 1e6, 1 / 48e-6])
def test_the_fields_unit_does_not_matter(name, scale):
    simulation, samples = fresh(name)
    samples.values[samples.roles == Role.MAG] *= scale
    assert np.allclose(
        run(name, simulation, samples[:600])[1].orientation,
        run(name, simulation, simulation.samples[:600])[1].orientation,
    )


@every_filter
def test_missing_values_are_counted_and_never_reach_the_state(name):
    simulation, samples = fresh(name)
    spoilt = np.arange(40, len(samples), 37)
    samples.values[spoilt, 0] = np.resize([np.nan, np.inf, -np.inf], len(spoilt))
    engine, estimates = run(name, simulation, samples)
    assert sum(p.count for p in engine.problems() if p.name == "invalid") == len(spoilt)
    without = run(name, simulation, samples[np.setdiff1d(np.arange(len(samples)), spoilt)])[1]
    assert np.array_equal(estimates.orientation, without.orientation)


@every_filter
def test_an_all_zero_quaternion(name):
    simulation = clean(name)
    zero = Samples.attitude(simulation.stamps[100] + 1, (0, 0, 0, 0))
    engine, estimates = run(name, simulation, Samples.merge(simulation.samples, zero))
    assert problem(engine, Role.ATTITUDE, "invalid").count == 1
    assert_accurate(name, simulation, estimates)


@with_gnss
def test_a_fix_without_altitude_is_a_horizontal_fix(name):
    simulation, samples = fresh(name)
    samples.values[samples.roles == Role.GNSS, 2] = np.nan
    engine, estimates = run(name, simulation, samples[samples.roles != Role.GNSS_VELOCITY])
    assert problem(engine, Role.GNSS, "no_altitude")
    assert rms(position_error(simulation, after(estimates, 10))) < 1.5
    assert np.abs(estimates.position[:, 2]).max() < 5
    assert estimates.pose_stddev[-1, 2] > 100


@with_gnss
@pytest.mark.parametrize(
    ("variance", "event"),
    [(0, "no_covariance"), (-1, "bad_covariance"), (np.nan, "bad_covariance")],
)
def test_an_unusable_covariance_takes_the_default(name, variance, event):
    simulation, samples = fresh(name)
    samples.values[samples.roles == Role.GNSS, 3:6] = variance
    engine, estimates = run(name, simulation, samples[:600])
    assert "gnss.stddev" in problem(engine, Role.GNSS, event).message
    assert np.allclose(
        estimates.position, run(name, simulation, simulation.samples[:600])[1].position
    )


@with_gnss
def test_an_enormous_covariance_is_not_measured(name):
    simulation, samples = fresh(name)
    samples.values[during(samples, Role.GNSS, 0, 2), :6] = (10, 10, 0, 1e9, 1e9, 1e9)
    engine, estimates = run(name, simulation, samples)
    assert problem(engine, Role.GNSS, "not_measured").count == 10
    assert_accurate(name, simulation, estimates)


@with_gnss
def test_a_far_too_optimistic_covariance(name):
    simulation, samples = fresh(name)
    samples.values[samples.roles == Role.GNSS, 3:6] = 1e-12
    engine, estimates = run(name, simulation, samples)
    assert rms(position_error(simulation, after(estimates, 15))) < 1.5
    assert name == "complementary" or problem(engine, Role.GNSS, "optimistic")


@with_gnss
def test_no_fix_never_becomes_the_datum(name):
    simulation, samples = fresh(name)
    samples.values[during(samples, Role.GNSS, 0, 1), :3] = 0
    samples.values[during(samples, Role.GNSS, 1, 2), : STATUS + 1] = (48, 9, 0, 1, 1, 1, -1)
    engine, estimates = run(name, simulation, samples[:600])
    assert problem(engine, Role.GNSS, "no_fix").count == 10
    assert np.allclose(estimates.datum[:2], simulation.origin[:2], atol=1e-4)


@with_gnss
def test_a_status_left_at_unknown(name):
    simulation, samples = fresh(name)
    samples.values[samples.roles == Role.GNSS, STATUS] = -2
    engine, estimates = run(name, simulation, samples[:300])
    assert estimates.datum is None
    assert "gnss.accept_unknown_status" in problem(engine, Role.GNSS, "unknown_status").message
    assert_accurate(
        name, simulation, run(name, simulation, samples, **{"gnss.accept_unknown_status": True})[1]
    )


@with_gnss
def test_an_accelerometer_that_is_turned_off_is_as_good_as_absent(name):
    simulation, samples = fresh(name)
    samples = copied(samples[:600])
    imu = np.flatnonzero(samples.roles == Role.IMU)
    samples.values[imu, ACCELEROMETER] = np.resize([np.nan, 1.0, -3e4, 7.0], (len(imu), 3))
    engine, estimates = run(name, simulation, samples, **{"imu.use_accelerometer": False})
    samples = copied(samples)
    samples.values[imu, ACCELEROMETER] = 0
    assert len(estimates) == len(imu)
    assert np.array_equal(estimates.orientation, run(name, simulation, samples)[1].orientation)
    assert not problem_names(engine) & {"invalid", "no_force", "in_g", "wrong_scale"}
