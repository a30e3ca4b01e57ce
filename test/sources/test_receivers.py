"""Fixes as receivers really send them: with no covariance, late, smoothed, or not at all."""

import re

import numpy as np
import pytest
from helpers import (
    SECOND,
    after,
    copied,
    during,
    heading_error,
    posed,
    position_error,
    problem,
    problem_names,
    rms,
    run,
    seconds,
    tilt_error,
    vehicle,
)

from kf_fusion import Samples, geodesy, rotations
from kf_fusion.inertial import sample
from kf_fusion.simulation.drive import road
from kf_fusion.sources.registry import Role

FIXES_ALONE = {"mag_rate": 0, "velocity_rate": 0}
METRE = 1 / 111_200  # degrees of latitude


def reporting(simulation, variance):
    samples = copied(simulation.samples)
    samples.values[samples.roles == Role.GNSS, sample.VARIANCE] = variance
    return samples


def stamped_late(simulation, delay):
    samples = copied(simulation.samples)
    samples.stamps[samples.roles == Role.GNSS] += round(delay * SECOND)
    return samples[np.argsort(samples.stamps, kind="stable")]


@pytest.mark.parametrize("speed", [0.5, -0.5])
@pytest.mark.parametrize("variance", [0.0, 4.0])
def test_a_slow_rover_finds_its_heading_whatever_its_rtk_fixes_claim(speed, variance):
    simulation = vehicle(road(3, speed, 2.5), 90, fix_stddev=0.02, **FIXES_ALONE)
    end = after(run("eskf", simulation, reporting(simulation, variance), platform="wheeled")[1], 60)
    assert heading_error(simulation, end).max() < 6
    assert position_error(simulation, end).max() < 0.15


@pytest.mark.parametrize("seed", range(3))
def test_a_slow_rover_drifts_no_further_than_it_could_have_driven(seed):
    simulation = vehicle(road(3, 0.3), 50, seed, outages=[(20, 50)], **FIXES_ALONE)
    estimates = run("eskf", simulation)[1]
    assert position_error(simulation, after(estimates, 20)).max() < 0.3 * 30


@pytest.mark.parametrize("seed", range(3))
def test_a_cars_usual_velocity_does_not_make_it_sure_of_itself(seed):
    simulation = vehicle(road(3), 75, seed, outages=[(40, 75)], **FIXES_ALONE)
    lost = after(run("eskf", simulation)[1], 40)
    assert (position_error(simulation, lost) < 4 * lost.pose_stddev[:, :2].max(axis=1)).all()


def test_a_multicopters_drag_bounds_its_drift():
    def flight(t):
        velocity = np.column_stack([4 * np.sin(t / 3), 3 * np.sin(t / 4), 0 * t])
        acceleration = np.column_stack([4 / 3 * np.cos(t / 3), 3 / 4 * np.cos(t / 4), 0 * t])
        thrust = acceleration + 0.3 * (velocity - (2.0, 0.0, 0.0)) + (0.0, 0.0, 9.81)
        lean = np.cross((0, 0, 1), thrust / np.linalg.norm(thrust, axis=1, keepdims=True))
        return velocity, rotations.from_rotation_vector(lean)

    shaken = {"gyroscope_noise_density": 3e-3, "accelerometer_noise_density": 0.03}
    errors = {True: [], False: []}
    for seed in range(3):
        simulation = vehicle(flight, 90, seed, outages=[(60, 90)], **shaken)
        for learning, found in errors.items():
            estimates = run("eskf", simulation, adaptive_noise=learning)[1]
            found.append(position_error(simulation, after(estimates, 60)).max())
    assert rms(errors[True]) < 0.5 * rms(errors[False])


@pytest.mark.parametrize("delay", [0.15, 0.45])
def test_the_delay_of_the_stamps_is_learnt_and_reported(delay):
    simulation = vehicle(road(3), 90, fix_stddev=0.3, velocity_rate=0)
    engine, estimates = run("eskf", simulation, stamped_late(simulation, delay))
    said = re.search(r"\d\.\d+", problem(engine, Role.GNSS, "late_stamps").message)
    assert float(said[0]) == pytest.approx(delay, abs=0.04)
    assert rms(position_error(simulation, after(estimates, 75))) < 0.4  # of 10 m/s × delay


@pytest.mark.parametrize("speed", [0.0, 0.5, 10.0])
def test_punctual_stamps_are_left_alone(speed):
    simulation = vehicle(road(3, speed), 60, fix_stddev=0.3, velocity_rate=0)
    engine, estimates = run("eskf", simulation)
    assert "late_stamps" not in problem_names(engine)
    assert rms(position_error(simulation, after(estimates, 20))) < 0.3


def test_a_receiver_that_smooths_heavily_is_not_locked_out():
    simulation = vehicle(road(3, 14), 90, gnss_rate=1, velocity_rate=1, mag_rate=0)
    samples = reporting(simulation, 0.0)
    fixes = samples.roles == Role.GNSS
    measured = geodesy.geodetic_to_enu(samples.values[fixes, :3], simulation.origin)
    place, step, smoothed = measured[0], np.zeros(3), []
    for fix in measured:  # an alpha-beta tracker, which overshoots each bend
        miss = fix - (place + step)
        place, step = place + step + 0.6 * miss, step + 0.3 * miss
        smoothed.append(place)
    samples.values[fixes, :3] = geodesy.enu_to_geodetic(np.array(smoothed), simulation.origin)
    engine, estimates = run("eskf", simulation, samples, platform="wheeled")
    truth = simulation.position[np.searchsorted(simulation.stamps, samples.stamps[fixes])]
    assert "lock_out" not in problem_names(engine)
    assert rms(position_error(simulation, estimates)) < 1.2 * rms(
        np.hypot(*(smoothed - truth).T[:2])
    )


def test_what_outliers_after_an_outage_taught_is_taken_back():
    simulation = vehicle(road(3), 110, outages=[(40, 75)], fix_stddev=0.5, **FIXES_ALONE)
    samples = copied(simulation.samples)
    bad = during(samples, Role.GNSS, 75, 79)
    samples.values[bad, 0] += (30 + 4 * (seconds(samples)[bad] - 75)) * METRE
    end = after(run("eskf", simulation, samples)[1], 92)
    spared = after(run("eskf", simulation, samples[~bad])[1], 92)
    assert rms(heading_error(simulation, end)) < rms(heading_error(simulation, spared)) + 3.5
    assert position_error(simulation, end).max() < 2


def test_a_smooth_plain_receiver_does_not_spoil_an_rtk_one():
    simulation = vehicle(road(3, 2), 50, fix_stddev=0.02, velocity_rate=0)
    plain = copied(simulation.samples[simulation.samples.roles == Role.GNSS])
    plain.values[:, :2] += 2 * METRE * np.sin(seconds(plain)[:, None] / 9 + (1, 3))
    second = Samples.gnss(plain.stamps + SECOND // 50, plain.values[:, :3], 1.5**2).named("plain")
    parameters = {"extra_inputs": ["plain"], "plain.role": "gnss", "plain.topic": "plain"}
    both = run("eskf", simulation, Samples.merge(simulation.samples, second), **parameters)[1]
    assert rms(position_error(simulation, after(both, 10))) < 0.04
    assert after(both, 10).pose_stddev[:, 0].max() < 0.1


@pytest.mark.parametrize("seed", range(2))
def test_a_long_step_of_multipath_leaves_the_attitude_alone(seed):
    simulation = vehicle(road(3), 90, seed, **FIXES_ALONE)
    samples = copied(simulation.samples)
    samples.values[during(samples, Role.GNSS, 60, 66), 0] += 30 * METRE
    assert tilt_error(simulation, after(run("eskf", simulation, samples)[1], 50)).max() < 3


def test_the_antennas_swing_in_a_turn_on_the_spot_is_no_course():
    spin = posed(lambda t: np.outer(np.maximum(t - 3, 0), (0, 0, 0.5)))
    simulation = vehicle(spin, 40, fix_stddev=0.02, lever_arm=(0.5, 0, 0), **FIXES_ALONE)
    estimates = after(run("eskf", simulation, platform="wheeled")[1], 5)
    sigma = np.degrees(estimates.pose_stddev[:, 5])
    assert (heading_error(simulation, estimates) < 4 * sigma).all()


def test_a_parked_robot_that_drives_off_in_an_outage_is_not_held_back():
    simulation = vehicle(road(45, 2), 80, outages=[(40, 80)], fix_stddev=0.3)
    lost = after(run("eskf", simulation)[1], 40)
    assert (position_error(simulation, lost) < 4 * lost.pose_stddev[:, :2].max(axis=1)).all()


def test_a_delay_that_begins_later_is_found_too():
    simulation = vehicle(road(3), 260, fix_stddev=0.3, velocity_rate=0)
    samples = copied(simulation.samples)
    samples.stamps[during(samples, Role.GNSS, 100)] += SECOND // 4
    estimates = run("eskf", simulation, samples[np.argsort(samples.stamps, kind="stable")])[1]
    assert rms(position_error(simulation, after(estimates, 230))) < 0.5
