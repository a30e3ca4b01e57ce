"""Inputs drop out or go wrong, for every filter."""

import numpy as np
import pytest
from helpers import (
    ALL,
    KALMAN,
    SECOND,
    TERRESTRIAL,
    after,
    aiding_role,
    assert_accurate,
    assert_odom_is_smooth,
    attitude_error,
    clean,
    copied,
    drive,
    during,
    fresh,
    posed,
    position_error,
    problem,
    problem_names,
    rms,
    run,
    seconds,
    vehicle,
    without_gnss,
)

from kf_fusion import Engine, Samples, rotations
from kf_fusion.fusion import status
from kf_fusion.fusion.engine import core_of
from kf_fusion.fusion.estimates import join
from kf_fusion.fusion.samples import concatenate
from kf_fusion.simulation.drive import road
from kf_fusion.sources.registry import Role

every_filter = pytest.mark.parametrize("name", ALL)
with_gnss = pytest.mark.parametrize("name", TERRESTRIAL)
METRE = 1 / 111_200  # degrees of latitude


@every_filter
def test_dropouts_keep_publishing_with_a_growing_covariance(name):
    simulation, samples = fresh(name)
    gone = (
        (samples.roles != Role.IMU) & (seconds(samples) > 10) & (seconds(samples) < 16)
    ) | during(samples, Role.IMU, 12, 12.5)
    engine, estimates = run(name, simulation, samples[~gone])
    assert "0.52 s" in problem(engine, Role.IMU, "gap").message
    assert len(estimates) == len(simulation.stamps) - 25
    coasting = after(estimates, 10.1, 16).pose_stddev[:, 3 if name == "mekf" else 0]
    assert coasting[-1] > 1.5 * coasting[0]
    assert_accurate(name, simulation, estimates)


@with_gnss
@pytest.mark.parametrize("rate", [1, 5])
def test_three_bad_fixes_in_a_row_do_not_move_it(name, rate):
    simulation = drive(gnss_rate=rate)
    samples = copied(simulation.samples)
    bad = np.flatnonzero(during(samples, Role.GNSS, 15))[:3]
    samples.values[bad, 0] += 30 * METRE
    engine, estimates = run(name, simulation, samples)
    without = run(name, simulation, samples[np.setdiff1d(np.arange(len(samples)), bad)])[1]
    assert problem(engine, Role.GNSS, "outlier").count == 3
    assert np.abs(estimates.position - without.position)[: 50 * 15 + 150 // rate].max() < 0.2
    assert np.abs(estimates.position - without.position).max() < 0.8


@pytest.mark.parametrize("name", KALMAN)
def test_wheel_slip_is_rejected(name):
    simulation = drive(wheel_rate=10)
    samples = copied(simulation.samples)
    samples.values[during(samples, Role.WHEEL, 15, 17), 0] += 4
    engine, estimates = run(name, simulation, samples, platform="wheeled")
    assert problem(engine, Role.WHEEL, "outlier").count >= 18
    assert np.abs(estimates.velocity - simulation.velocity)[500:].max() < 0.3


@every_filter
def test_after_a_bad_first_sample_it_is_back_within_ten_seconds(name):
    (simulation, samples), role = fresh(name), aiding_role(name)
    first = np.flatnonzero(samples.roles == role)[0]
    samples.values[first, :4] = (
        (0, 0, 0, 1) if name == "mekf" else samples.values[first, :4] + (50 * METRE, 0, 0, 0)
    )
    engine, estimates = run(name, simulation, samples)
    if name == "mekf":
        assert np.abs(attitude_error(simulation, after(estimates, 10))).max() < 1e-4
    else:
        assert position_error(simulation, after(estimates, 10)).max() < 2.5
    assert status.resets(core_of(engine)) == ("lock_out" in problem_names(engine))
    assert_odom_is_smooth(estimates)


@with_gnss
def test_fixes_that_jump_for_good_are_followed_and_odom_is_not(name):
    simulation = drive(75)
    samples = copied(simulation.samples)
    samples.values[during(samples, Role.GNSS, end=12), 0] += 200 * METRE
    engine, estimates = run(name, simulation, samples)
    assert problem(engine, Role.GNSS, "lock_out")
    assert (
        position_error(simulation, after(estimates, 22 if name == "complementary" else 72)).max()
        < 2
    )
    assert_odom_is_smooth(estimates)


@with_gnss
def test_after_a_minutes_outage_and_bad_fixes_it_is_back_within_ten_seconds(name):
    simulation = vehicle(road(wait=3), 95, outages=[(20, 80)], imu_rate=50)
    samples = copied(simulation.samples)
    samples.values[during(samples, Role.GNSS, 80, 80.5), 0] += 60 * METRE
    _, estimates = run(name, simulation, samples)
    assert position_error(simulation, after(estimates, 90)).max() < 2.5
    assert_odom_is_smooth(estimates)


@with_gnss
@pytest.mark.parametrize("origin", [(0.0002, 179.9997, 0.0), (-78.0, 11.9995, 3000.0)])
def test_the_equator_the_date_line_and_high_latitudes(name, origin):
    simulation = drive(origin=origin)
    assert_accurate(name, simulation, run(name, simulation)[1])


@with_gnss
def test_a_hundred_kilometres_from_the_datum(name):
    simulation = drive(origin=(65.0, 20.0, 100.0))
    _, estimates = run(name, simulation, datum=[65.3, 18.0])
    assert np.linalg.norm(estimates.position[-1]) > 99e3
    near = position_error(simulation, after(run(name, simulation)[1], 10))
    assert rms(position_error(simulation, after(estimates, 10))) < rms(near) + 0.05


@with_gnss
def test_set_pose_moves_map_and_not_odom(name):
    simulation = without_gnss(posed((0, 0, 0)), 4, mag_rate=0)
    engine, before = run(name, simulation, simulation.samples[:150], **{"imu.lever_arm": (1, 0, 0)})
    engine.set_pose(3.0, -2.0, 1.0, (0.04, 0.04, 0.01))
    moved = engine.feed(simulation.samples[150:])
    assert np.allclose(moved.position[-1], (3, -2, 0))
    assert rotations.to_euler(moved.orientation[-1])[2] == pytest.approx(1.0, abs=0.01)
    assert moved.pose_stddev[0, 0] < 1
    assert_odom_is_smooth(join([before, moved]))


@every_filter
def test_a_crowd_on_another_clock_before_the_imu_starts(name):
    simulation = clean(name)
    crowd = Samples.mag(simulation.stamps[:200] + 10**6 * SECOND, (0, 2e-5, -4e-5))
    _, estimates = run(name, simulation, concatenate(crowd, simulation.samples[:200]))
    assert len(estimates) == np.sum(simulation.samples.roles[:200] == Role.IMU)


@every_filter
def test_a_reset_and_then_a_clock_that_starts_again(name):
    engine, _ = run(name, clean(name), clean(name).samples[:400])
    engine.reset()
    assert len(engine.feed(clean(name).samples[:100])) > 50
    assert problem(engine, Role.IMU, "clock_jump")


@with_gnss
def test_fixes_alone_after_a_long_outage_are_not_taken_for_speed(name):
    simulation = vehicle(road(wait=3), 75, outages=[(20, 60)], velocity_rate=0, fix_stddev=0.02)
    _, estimates = run(name, simulation)
    assert np.linalg.norm(estimates.velocity, axis=1).max() < 25
    assert_odom_is_smooth(estimates)


@with_gnss
def test_bad_fixes_either_side_of_a_tunnel_are_no_lock_out(name):
    simulation = drive(outages=((15, 21),))
    samples = copied(simulation.samples)
    samples.values[during(samples, Role.GNSS, 14.3, 21.3), 0] += 300 * METRE
    engine, estimates = run(name, simulation, samples)
    assert "lock_out" not in problem_names(engine)
    assert position_error(simulation, after(estimates, 10)).max() < 10


def test_two_sensors_on_one_topic_are_named_and_do_not_keep_restarting_it():
    engine, samples = Engine(), drive().samples
    engine.add_transform("base_link", "other", (0, 0, 0), (0, 0, 1, 0))
    for i in range(20):
        engine.name_frame("mag", "other" if i % 2 else "base_link")
        engine.feed(samples[20 * i : 20 * i + 20])
    assert "both base_link and other" in problem(engine, Role.MAG, "mixed_frames").message
    assert problem(engine, Role.MAG, "remounted").count == 2
