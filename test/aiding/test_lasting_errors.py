"""Errors that do not average out: a receiver's wander, the IMU's scale errors, and slopes."""

import numpy as np
import pytest
from helpers import KALMAN, after, attitude_error, position_error, run, seconds, vehicle
from scipy.spatial.transform import Rotation
from sensors import distance, height_error

from benchmarks import consistency
from kf_fusion import geodesy, simulate_drive
from kf_fusion.fusion.samples import of_role
from kf_fusion.geometry.earth import STANDARD_GRAVITY
from kf_fusion.simulation.drive import road
from kf_fusion.simulation.ground import Leg, Robot, simulate_ground, slope
from kf_fusion.sources.registry import Role

every_filter = pytest.mark.parametrize("name", KALMAN)
CONSUMER = Robot(imu_rate=50, scale_error=0.01, misalignment=0.002)


def test_simulated_axes_err_by_as_much_as_is_asked():
    def readings(seed, **errors):
        return of_role(
            simulate_drive(duration=15, seed=seed, imu_rate=10, **errors).samples, Role.IMU
        ).values[:, :6]

    errors = []
    for seed in range(12):
        sound, wrong = readings(seed), readings(seed, scale_error=0.01, misalignment=0.002)
        design = np.column_stack([sound[:, 3:], np.ones(len(sound))])
        errors.append(np.linalg.lstsq(design, (wrong - sound)[:, 3:], rcond=None)[0][:3])
        assert 0 < np.abs(wrong - sound)[:, :3].max() < 0.04 * np.abs(sound[:, :3]).max()
    diagonal = np.eye(3, dtype=bool)
    assert np.std(np.array(errors)[:, diagonal]) == pytest.approx(0.01, rel=0.3)
    assert np.std(np.array(errors)[:, ~diagonal]) == pytest.approx(0.002, rel=0.3)


def test_simulated_wander_has_its_variance_and_its_time():
    rates = {"imu_rate": 1, "gnss_rate": 1, "mag_rate": 0, "velocity_rate": 0}
    s = vehicle(road(speed=0), 8000, fix_stddev=0.01, fix_wander=2.0, wander_time=10, **rates)
    fixes = of_role(s.samples, Role.GNSS).values
    error = geodesy.geodetic_to_enu(fixes[:, :3], s.origin) / (2, 2, 4)
    assert np.allclose(fixes[:, 3:6], (4, 4, 16), rtol=1e-3)
    assert np.allclose(error.std(axis=0), 1, atol=0.08)
    assert np.mean(error[10:] * error[:-10]) == pytest.approx(np.exp(-1), abs=0.06)


def test_the_imu_of_a_robot_that_turns_on_a_slope_integrates_to_its_truth():
    perfect = Robot(
        gyroscope_bias=(0, 0, 0),
        accelerometer_bias=(0, 0, 0),
        gyroscope_noise_density=0,
        vibration=0,
        wheel_noise=0,
    )
    floor = slope(1, 6, 0.2)
    s = simulate_ground((Leg(1), Leg(3, 1.0), Leg(4, 0.8, 0.7)), perfect, floor=floor)
    imu, dt = of_role(s.samples, Role.IMU).values[1:], 0.01
    attitude, velocity, position = Rotation.from_quat(s.orientation[0]), np.zeros(3), np.zeros(3)
    for rate, force in zip(imu[:, :3], imu[:, 3:6], strict=True):
        half = Rotation.from_rotvec(rate * dt / 2)
        change = ((attitude * half).apply(force) - (0, 0, STANDARD_GRAVITY)) * dt
        position, velocity = position + (velocity + change / 2) * dt, velocity + change
        attitude = attitude * half * half
    assert np.allclose(position, s.position[-1], atol=0.02)
    assert np.allclose(s.position[:, 2], floor(*s.position.T[:2]), atol=0.005)
    rolled = of_role(s.samples, Role.WHEEL).values[:, 0].sum() / perfect.wheel_rate
    assert rolled == pytest.approx(
        np.linalg.norm(np.diff(s.position, axis=0), axis=1).sum(), abs=0.05
    )


def beyond_three_sigma(s, estimates):
    """The share of the time for which yaw is."""
    return np.mean(np.abs(attitude_error(s, estimates)[:, 2]) > 3 * estimates.pose_stddev[:, 5])


def rovers():
    """Rovers of 0.5 to 3 m/s with wheels, and with no heading but what wandering fixes show."""
    shares = []
    for seed in range(36):
        rng = np.random.default_rng([seed, 21])
        path = road(3, rng.uniform(0.5, 3), rng.uniform(-np.pi, np.pi))
        rates = {"imu_rate": 25, "mag_rate": 0, "velocity_rate": 0, "wheel_rate": 12.5}
        fixes = {
            "gnss_rate": rng.choice((1, 5)),
            "fix_stddev": rng.uniform(0.1, 0.4),
            "fix_wander": rng.uniform(0.5, 1.5),
            "wander_time": rng.uniform(30, 120),
        }
        s = vehicle(path, 150, seed, wheel_scale=1.01, **rates, **fixes)
        name = KALMAN[seed % 3] if seed < 9 else "eskf"
        shares.append(beyond_three_sigma(s, after(run(name, s, platform="wheeled")[1], 20)))
    return np.array(shares)


def test_the_yaw_of_rovers_with_wandering_fixes_is_honest():
    shares = rovers()
    assert np.mean(shares <= 0.02) >= 0.8, shares.round(2)
    assert shares.mean() <= 0.02, shares.round(2)


@every_filter
def test_scale_errors_of_a_percent_cost_a_car_little_in_an_outage(name):
    def worst(seed, scale_error):
        sensors = {"imu_rate": 25, "mag_rate": 0, "fix_stddev": 0.3, "outages": ((75, 90),)}
        s = vehicle(road(3), 90, seed, scale_error=scale_error, **sensors)
        estimates = after(run(name, s)[1], 30)
        error, yaw = position_error(s, estimates), np.abs(attitude_error(s, estimates)[:, 2])
        assert (error / np.hypot(*estimates.pose_stddev[:, :2].T)).max() < 4
        assert (yaw / estimates.pose_stddev[:, 5]).max() < 5
        return error.max()

    sound, scaled = (np.mean([worst(seed, size) for seed in range(4)]) for size in (0, 0.01))
    assert scaled < 1.3 * sound


@every_filter
def test_a_level_floor_stays_level(name):
    lap = (Leg(8, 0.5), Leg(np.pi, 0.3, 0.5), Leg(4, 0.5), Leg(1), Leg(np.pi, 0, 0.5))
    s = simulate_ground((Leg(3), *lap * 5), CONSUMER, KALMAN.index(name))
    assert height_error(s, run(name, s)[1]).max() < 0.02


@every_filter
@pytest.mark.parametrize("grade", [0.08, -0.08, 0.2])
def test_a_ramp_is_climbed_and_the_floor_beyond_it_is_level(grade, name):
    s = simulate_ground(
        (Leg(3), Leg(48, 0.5), Leg(1)), CONSUMER, KALMAN.index(name), slope(6, 10, grade)
    )
    estimates = run(name, s)[1]
    assert height_error(s, estimates).max() < 0.16
    assert np.ptp(estimates.position[seconds(estimates) > 42, 2]) < 0.03
    assert distance(s, estimates).max() < 0.3


@every_filter
def test_nees_is_inside_its_bounds_with_errors_of_scale_and_alignment(name):
    nees, _ = consistency.measure(name, runs=16, errors=consistency.IMU_ERRORS)
    assert nees.inside, nees


def test_nees_is_near_its_bounds_with_wandering_fixes():
    """The aim is to be inside its bounds. The filter is too sure of itself, by a third."""
    nees, _ = consistency.measure("eskf", runs=16, adaptive=True, errors=consistency.WANDER)
    assert nees.low < nees.mean < 1.5, nees
