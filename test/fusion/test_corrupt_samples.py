"""One corrupt IMU sample costs that sample, and real leaps of the readings are kept."""

import numpy as np
import pytest
from helpers import ALL, copied, counts, fresh, problem, problem_names, run
from sensors import ground

from kf_fusion.fusion import output
from kf_fusion.fusion.estimates import parts
from kf_fusion.sources.registry import Role

every_filter = pytest.mark.parametrize("name", ALL)


def short(name):
    simulation, samples = fresh(name)
    samples = samples[: len(samples) // 3]
    return simulation, samples, np.flatnonzero(samples.roles == Role.IMU)


@every_filter
def test_a_corrupt_sample_costs_what_losing_it_would(name):
    simulation, samples, imu = short(name)
    errors = np.diag([35.7, -4.5, 1.1, -327.7, 157.0, 80.0])
    errors = np.vstack([errors, [20, -9, 31, 250, -90, 12], [0, 0, 300, 0, 0, 0]])
    spoilt = imu[40::40][: len(errors)]
    samples.values[spoilt, :6] += errors
    engine, estimates = run(name, simulation, samples)
    without = run(name, simulation, samples[np.setdiff1d(np.arange(len(samples)), spoilt)])[1]
    assert problem(engine, Role.IMU, "invalid").count == len(errors)
    assert "in_degrees" not in problem_names(engine)
    assert np.array_equal(estimates.stamps, without.stamps)
    assert np.allclose(estimates.orientation, without.orientation, atol=1e-3)


def test_a_slow_imu_may_turn_for_one_sample():
    simulation = ground(imu_rate=10.0)
    samples = copied(simulation.samples)
    samples.values[np.flatnonzero(samples.roles == Role.IMU)[15], 2] += 1.0
    assert not counts(run("eskf", simulation, samples)[0], Role.IMU).rejected


@pytest.mark.parametrize(
    ("column", "pulse"),
    [(2, [3.0] * 10), (0, [8, -5, 2, -1]), (3, [-150, 60, -20]), (5, [200, 120]), (3, [-45])],
)
def test_a_sudden_turn_and_an_impact_are_kept_whole(column, pulse):
    simulation, samples, imu = short("complementary")
    samples.values[imu[200 : 200 + len(pulse)], column] += pulse
    engine, estimates = run("complementary", simulation, samples)
    assert not counts(engine, Role.IMU).rejected
    assert np.array_equal(estimates.stamps, samples.stamps[imu])
    readings = parts(estimates)[1][:, output.RATE.start + column]
    assert readings[200 : 200 + len(pulse)] == pytest.approx(pulse + readings[199], abs=0.3)
