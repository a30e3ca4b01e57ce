"""A clean run is spoilt in each way that drivers and robots spoil them, for every filter."""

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
    attitude_error,
    clean,
    copied,
    counts,
    delayed,
    drive,
    during,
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

from kf_fusion import Engine, Samples, geodesy, rotations
from kf_fusion.fusion import status
from kf_fusion.fusion.engine import core_of
from kf_fusion.fusion.estimates import join
from kf_fusion.fusion.samples import concatenate
from kf_fusion.simulation.drive import road
from kf_fusion.sources.gnss import STATUS
from kf_fusion.sources.registry import Role

every_filter = pytest.mark.parametrize("name", ALL)
with_gnss = pytest.mark.parametrize("name", TERRESTRIAL)
GYROSCOPE, ACCELEROMETER = slice(0, 3), slice(3, 6)
METRE = 1 / 111_200  # degrees of latitude


def fresh(name):
    return clean(name), copied(clean(name).samples)


def assert_odom_is_smooth(estimates):
    assert np.linalg.norm(np.diff(estimates.local_position, axis=0), axis=1).max() < 0.4  # 20 m/s
    turns = rotations.multiply(
        rotations.inverse(estimates.local_orientation[:-1]), estimates.local_orientation[1:]
    )
    assert np.linalg.norm(rotations.to_rotation_vector(turns[60:]), axis=1).max() < 0.02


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


@every_filter
@pytest.mark.parametrize(
    ("shift", "event"),
    [
        (None, "zero_stamp"),
        (-0.02, "duplicate"),
        (-0.05, "out_of_order"),
        (-1e6, "out_of_order"),
        (0.5, "bad_stamp"),
        (1e8, "bad_stamp"),
    ],
)
def test_one_bad_stamp_costs_one_sample(name, shift, event):
    simulation, samples = fresh(name)
    samples, bad = samples[: len(samples) // 5], np.flatnonzero(samples.roles == Role.IMU)[101]
    samples.stamps[bad] = 0 if shift is None else samples.stamps[bad] + round(shift * SECOND)
    engine, estimates = run(name, simulation, samples)
    assert problem(engine, Role.IMU, event).count == 1
    assert np.array_equal(estimates.stamps, np.delete(simulation.stamps, 101)[: len(estimates)])
    assert len(estimates) == np.sum(samples.roles == Role.IMU) - 1


@every_filter
@pytest.mark.parametrize(
    ("offset", "event"), [(3.0, "ahead"), (-3.0, "too_late"), (0.6, "clock_offset")]
)
def test_a_sensor_on_another_clock(name, offset, event):
    (simulation, samples), role = fresh(name), aiding_role(name)
    samples.stamps[samples.roles == role] += round(offset * SECOND)
    message = problem(run(name, simulation, samples)[0], role, event).message
    cure = float(message.split(f"{role.label}.time_offset: ")[1].split()[0])
    assert cure == pytest.approx(-offset, abs=0.05)
    assert_accurate(
        name,
        simulation,
        run(name, simulation, samples, **{f"{role.label}.time_offset": -offset})[1],
    )


@every_filter
@pytest.mark.parametrize("delay", [0.05, 0.3, 0.9])
def test_late_samples_give_the_state_that_punctual_ones_give(name, delay):
    simulation, samples = fresh(name)
    slow = np.isin(samples.roles, (Role.GNSS, Role.GNSS_VELOCITY, Role.ATTITUDE))
    keep = ~slow | ((seconds(samples) > 1) & (seconds(samples) < 10))
    samples, slow = samples[keep & (seconds(samples) < 12)], slow[keep & (seconds(samples) < 12)]
    (on_time, punctual), (engine, late) = (
        run(name, simulation, s) for s in (samples, delayed(samples, slow, delay))
    )
    for quantity in ("position", "orientation", "velocity", "pose_covariance"):
        assert np.array_equal(
            getattr(after(late, 11), quantity), getattr(after(punctual, 11), quantity)
        )
    assert counts(engine, aiding_role(name)).fused == counts(on_time, aiding_role(name)).fused
    assert counts(engine, aiding_role(name)).delay == pytest.approx(delay, abs=0.03)


@every_filter
def test_a_looping_bag_restarts_cleanly(name):
    simulation, samples = fresh(name)
    engine, _ = run(name, simulation)
    again = engine.feed(samples)
    assert "-25.0 s" in problem(engine, Role.IMU, "clock_jump").message
    assert len(again) > len(simulation.stamps) - 15
    assert_accurate(name, simulation, again)


@every_filter
def test_a_clock_that_steps_forward_restarts_cleanly(name):
    simulation, samples = fresh(name)
    past = samples[:200]
    engine, estimates = run(
        name,
        simulation,
        concatenate(Samples(past.stamps - 3600 * SECOND, past.roles, past.values), samples),
    )
    assert problem(engine, Role.IMU, "clock_jump").count == 1
    assert (np.diff(estimates.stamps) > 0).all()
    assert_accurate(name, simulation, estimates)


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
