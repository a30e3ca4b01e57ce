"""Each mechanism, on a motion made to need it or to fool it."""

import numpy as np
import pytest
from helpers import (
    TERRESTRIAL,
    after,
    attitude_error,
    copied,
    drive,
    during,
    heading_error,
    posed,
    position_error,
    problem,
    rms,
    run,
    tilt_error,
    vehicle,
    without_gnss,
)

from kf_fusion import rotations
from kf_fusion.filters import protocol
from kf_fusion.filters.bank.copies import leader
from kf_fusion.fusion.engine import core_of
from kf_fusion.fusion.estimates import described
from kf_fusion.jit.dispatch import viewer
from kf_fusion.simulation.drive import road
from kf_fusion.sources.registry import Role
from kf_fusion.sources.wheel import Wheel

BOTH = ("complementary", "eskf")
RAW_BIAS = (0.05, -0.04, 0.06)  # rad/s; 5°/s in all


def yawing(rate, start=-1.0):
    return posed(lambda t: np.outer(np.maximum(t - start, 0), (0, 0, rate)))


@pytest.mark.parametrize("name", BOTH)
def test_rest_reveals_a_raw_gyroscopes_bias(name):
    simulation = without_gnss(posed((0.3, 0, 0)), 8, mag_rate=0, gyroscope_bias=RAW_BIAS)
    assert np.allclose(run(name, simulation)[1].gyroscope_bias[-1], RAW_BIAS, atol=5e-4)


def test_rest_holds_a_parked_robot_still_under_noisy_fixes():
    estimates = after(
        run("eskf", vehicle(posed((0, 0, 0)), 40, velocity_rate=0, gnss_rate=1))[1], 15
    )
    assert np.ptp(estimates.local_position, axis=0).max() < 0.05


@pytest.mark.parametrize("name", BOTH)
@pytest.mark.parametrize(("speed", "velocity_rate"), [(10.0, 0), (0.5, 5), (0.5, 0)])
def test_steady_cruising_is_not_rest(name, speed, velocity_rate):
    cruise = posed((0, 0, 0), lambda t: np.tile((speed, 0, 0), (len(t), 1)))
    simulation = vehicle(cruise, 40, velocity_rate=velocity_rate, fix_stddev=0.5)
    end = after(run(name, simulation)[1], 20)
    assert not described(end, protocol.AT_REST).any()
    assert end.velocity[:, 0].mean() == pytest.approx(speed, abs=0.1)


@pytest.mark.parametrize("name", BOTH)
@pytest.mark.parametrize(("start", "mag_rate"), [(5.0, 0), (-1.0, 25)])
def test_a_slow_turn_is_not_bias(name, start, mag_rate):
    simulation = without_gnss(yawing(np.radians(1.5), start), 45, mag_rate=mag_rate)
    yaw = rotations.to_euler(after(run(name, simulation)[1], 25).orientation)[:, 2]
    assert np.degrees(yaw[-1] - yaw[0]) == pytest.approx(30, abs=1.5)


@pytest.mark.parametrize("name", BOTH)
def test_tilt_holds_under_hard_translation(name):
    shaking = posed(
        (0, 0, 0), lambda t: np.outer(np.sin(4 * t) * np.tanh(np.maximum(t - 3, 0)), (2, 1, 0.5))
    )
    simulation = without_gnss(shaking, 25)  # 9 m/s² sideways
    assert tilt_error(simulation, after(run(name, simulation)[1], 3)).max() < 2.0


def test_the_hand_over_to_and_from_gnss_is_smooth():
    simulation = vehicle(road(wait=3, speed=1.5), 260, imu_rate=25, outages=[(0, 20), (40, 240)])
    _, estimates = run("eskf", simulation)
    assert tilt_error(simulation, after(estimates, 2)).max() < 2.5
    assert np.linalg.norm(np.diff(estimates.local_position, 2, axis=0), axis=1).max() < 0.1
    assert not described(after(estimates, 230, 240), protocol.TRANSLATING).any()
    lost = after(estimates, 40, 240)
    assert (position_error(simulation, lost) < 4 * lost.pose_stddev[:, 0]).all()
    assert position_error(simulation, after(estimates, 250)).max() < 2


@pytest.mark.parametrize("name", TERRESTRIAL)
def test_a_compass_update_leaves_tilt_as_it_is(name):
    simulation = without_gnss(posed((0.4, -0.7, 1.0)), 20)
    samples = copied(simulation.samples)
    samples.values[during(samples, Role.MAG, 5), :3] += (3e-6, 2e-6, 0)  # too little to be rejected
    pulled, free = run(name, simulation, samples)[1], run(name, simulation)[1]
    assert np.abs(heading_error(simulation, pulled) - heading_error(simulation, free)).max() > 0.5
    assert np.abs(tilt_error(simulation, pulled) - tilt_error(simulation, free)).max() < 0.005


@pytest.mark.parametrize("name", BOTH)
def test_a_magnet_on_a_tumbling_body_is_rejected(name):
    simulation = without_gnss(posed(lambda t: 0.5 * np.sin(np.outer(t, (0.9, 0.6, 0.4)))), 40)
    samples = copied(simulation.samples)
    samples.values[during(samples, Role.MAG, 25, 35), :3] += (30e-6, 0, 20e-6)
    parameters = {"datum": simulation.origin[:2]}
    engine, disturbed = run(name, simulation, samples, **parameters)
    assert tilt_error(simulation, after(disturbed, 20)).max() < 1.0
    assert heading_error(simulation, after(disturbed, 20)).max() < 3
    assert problem(engine, Role.MAG, "disturbed").count > 200


@pytest.mark.parametrize("name", BOTH)
def test_iron_parameters_undo_the_iron(name):
    simulation, samples = drive(), copied(drive().samples)
    soft, hard = (
        np.array([[1.2, 0.1, 0], [0.1, 0.9, 0.05], [0, 0.05, 1]]),
        np.array([3e-5, -2e-5, 1e-5]),
    )
    field = samples.roles == Role.MAG
    samples.values[field, :3] = samples.values[field, :3] @ np.linalg.inv(soft).T + hard
    _, estimates = run(
        name, simulation, samples, mag={"hard_iron": hard, "soft_iron": soft.ravel()}
    )
    assert np.allclose(estimates.orientation, run(name, simulation)[1].orientation, atol=1e-8)


@pytest.mark.parametrize("name", BOTH)
def test_declination_comes_from_the_model_or_the_parameter(name):
    pytest.importorskip("pygeomag")
    simulation = vehicle(
        posed((0, 0, 1)), 6, origin=(47.6, -122.3, 0.0), outages=[(0, 3)]
    )  # 15° east
    errors = np.degrees(attitude_error(simulation, run(name, simulation)[1])[:, 2])
    assert errors[140] == pytest.approx(15, abs=2)
    assert errors[-1] == pytest.approx(0, abs=2)
    assert (
        heading_error(simulation, run(name, simulation, mag={"declination": 0.26})[1])[140:].max()
        < 2
    )


@pytest.mark.parametrize("name", TERRESTRIAL)
@pytest.mark.parametrize("yaw", [-2.0, 0.3, 1.7, 3.1])
def test_heading_comes_from_motion_though_the_body_points_anywhere(name, yaw):
    simulation = vehicle(
        posed((0, 0, yaw), lambda t: road(wait=-10)(t)[0]), 60, mag_rate=0, imu_rate=25
    )
    end = after(run(name, simulation)[1], 45)
    assert heading_error(simulation, end).max() < (12 if name == "complementary" else 4)


@pytest.mark.parametrize("name", BOTH)
def test_a_compass_that_points_backwards_is_overruled(name):
    simulation = drive(40)
    samples = copied(simulation.samples)
    samples.values[samples.roles == Role.MAG, :2] *= -1
    engine, estimates = run(name, simulation, samples)
    assert "mag.mounting_rpy" in problem(engine, Role.MAG, "distrusted").message
    assert heading_error(simulation, after(estimates, 35)).max() < 8


@pytest.mark.parametrize("name", BOTH)
@pytest.mark.parametrize("speed", [3.0, -3.0])
def test_a_wheeled_platform_finds_its_heading_forwards_or_in_reverse(name, speed):
    simulation = vehicle(road(wait=3, speed=speed, first_yaw=2.5), 30, mag_rate=0)
    assert (
        heading_error(simulation, after(run(name, simulation, platform="wheeled")[1], 15)).max() < 5
    )


def test_the_mounting_error_and_wheel_scale_are_learnt_and_carry_an_outage():
    simulation = vehicle(
        road(wait=3),
        90,
        mag_rate=0,
        wheel_rate=10,
        wheel_scale=1.04,
        outages=[(60, 90)],
        imu_rate=25,
    )
    samples, error = copied(simulation.samples), np.radians([0, 3, -4])
    for block in (slice(0, 3), slice(3, 6)):
        imu = samples.roles == Role.IMU
        samples.values[imu, block] = rotations.rotate(
            rotations.inverse(rotations.from_euler(error)), samples.values[imu, block]
        )
    engine, estimates = run("eskf", simulation, samples, platform="wheeled")
    f = leader(core_of(engine).filter)
    x, chassis = f.aiding.nav.x, f.aiding.chassis.first
    assert np.allclose(x[chassis : chassis + 2], error[1:], atol=np.radians(0.4))
    assert x[viewer(Wheel)(f.states, Role.WHEEL).first] == pytest.approx(0.04, abs=0.006)
    assert position_error(simulation, estimates)[-1] < 3  # after 300 m


@pytest.mark.parametrize("speed", [1.0, -1.0])
def test_wheels_and_an_imu_make_indoor_odometry(speed):
    simulation = without_gnss(road(wait=3, speed=speed, first_yaw=0), 60, mag_rate=0, wheel_rate=25)
    _, estimates = run("eskf", simulation, platform="wheeled")
    for position in (estimates.position, estimates.local_position):
        assert np.linalg.norm(position[-1] - simulation.position[-1]) < 0.02 * 52  # of the way


def test_noise_adapts_to_vibration_unless_switched_off():
    simulation = drive(40, fix_stddev=0.1, velocity_rate=0)
    samples = copied(simulation.samples)
    imu = samples.roles == Role.IMU
    samples.values[imu, :6] += np.random.default_rng(0).normal(size=(imu.sum(), 6)) * np.repeat(
        (0.03, 1.5), 3
    )
    adapted, fixed = (
        after(run("eskf", simulation, samples, adaptive_noise=on)[1], 10) for on in (True, False)
    )
    assert rms(position_error(simulation, adapted)) < 0.8 * rms(position_error(simulation, fixed))
    assert np.mean(position_error(simulation, adapted) < 2.45 * adapted.pose_stddev[:, 0]) > 0.85


def test_a_tactical_grade_imu_coasts_on_the_earths_rate_and_gravity():
    densities = {
        "gyroscope_noise_density": 3e-6,
        "gyroscope_random_walk": 1e-8,
        "accelerometer_noise_density": 1e-4,
        "accelerometer_random_walk": 1e-6,
    }
    simulation = vehicle(
        road(wait=10),
        160,
        mag_rate=0,
        fix_stddev=0.02,
        velocity_rate=0,
        outages=[(100, 161)],
        imu_rate=200,
        **densities,
    )
    # Left out, the Earth's rate alone would make 18 m of this minute.
    assert position_error(simulation, run("eskf", simulation)[1])[-1] < 1.5
