import numpy as np
import pytest
from helpers import (
    after,
    as_attitudes,
    attitude_error,
    clean,
    copied,
    during,
    problem,
    problem_names,
    rms,
    run,
    seconds,
)

from kf_fusion import fuse, rotations, simulate_spacecraft
from kf_fusion.sources.registry import Role

SIGMA_V, SIGMA_U, SIGMA_N = np.sqrt(10) * 1e-7, np.sqrt(10) * 1e-10, 17e-6


def farrenkopf(dt=1.0):
    """The steady angle's standard deviation just after an update."""
    Su, Sv = SIGMA_U * dt**1.5 / SIGMA_N, SIGMA_V * dt**0.5 / SIGMA_N
    gamma = np.sqrt(4 + Sv**2 + Su**2 / 12)
    zeta = (gamma + Su / 2 + np.sqrt(gamma * Su + Sv**2 + Su**2 / 3)) / 2
    return SIGMA_N * np.sqrt(1 - zeta**-2)


def test_the_steady_state_is_farrenkopfs_in_sigma_and_in_error():
    errors = []
    for seed in range(4):
        simulation = simulate_spacecraft(
            lambda t: (0, 0, 0), duration=15_000, gyroscope_rate=1, seed=seed
        )
        steady = after(run("mekf", simulation)[1], 4000)
        assert np.allclose(steady.pose_stddev[:, 3:], farrenkopf(), rtol=0.01, atol=0)
        errors.append(attitude_error(simulation, steady))
    assert rms(errors) == pytest.approx(farrenkopf(), rel=0.05)


def test_it_follows_any_rate_profile_with_sensors_at_unrelated_rates():
    simulation = simulate_spacecraft(
        lambda t: (0.02 * np.sin(t / 5), 0.03, 0.0005 * t),
        duration=100,
        gyroscope_rate=50,
        tracker_rate=0.7,
    )
    end = after(run("mekf", simulation)[1], 20)
    assert (np.abs(attitude_error(simulation, end)) < 4 * end.pose_stddev[:, 3:]).all()
    assert end.pose_stddev[:, 3:].max() < SIGMA_N


def test_it_ignores_the_accelerometer_and_the_quaternions_sign():
    simulation, samples = clean("mekf"), copied(clean("mekf").samples)
    samples.values[samples.roles == Role.IMU, 3:6] = np.nan
    samples.values[np.flatnonzero(samples.roles == Role.ATTITUDE)[1:], :4] *= -1
    assert np.allclose(
        run("mekf", simulation, samples)[1].orientation,
        run("mekf", simulation)[1].orientation,
        atol=1e-14,
    )


def test_the_noisy_boresight_is_the_trackers_own_axis():
    angles, stddev = (0.0, np.pi / 2, 0.0), [1e-5, 1e-5, 2e-4]  # it looks along the body's x
    simulation = simulate_spacecraft(lambda t: (0, 0, 0), duration=60, tracker_stddev=stddev)
    tracker = as_attitudes(simulation, mounting=rotations.from_euler(angles), stddev=stddev)
    samples = simulation.samples.merge(
        simulation.samples[simulation.samples.roles == Role.IMU], tracker
    )
    engine, estimates = run("mekf", simulation, samples, attitude={"mounting_rpy": angles})
    R = rotations.to_matrix(estimates.orientation[-1])
    body = np.sqrt(np.diag(R.T @ estimates.pose_covariance[-1, 3:, 3:] @ R))
    assert body[0] > 10 * body[1:].max()
    assert (np.abs(R.T @ attitude_error(simulation, estimates)[-1]) < 4 * body).all()
    assert "outlier" not in problem_names(engine)


def test_a_long_run_of_false_identifications_is_rejected():
    simulation, samples = clean("mekf"), copied(clean("mekf").samples)
    false = during(samples, Role.ATTITUDE, 8, 18)
    samples.values[false, :4] = rotations.from_rotation_vector(
        np.random.default_rng(0).normal(size=(50, 3))
    )
    engine, estimates = run("mekf", simulation, samples)
    assert problem(engine, Role.ATTITUDE, "outlier").count == 50
    assert np.abs(attitude_error(simulation, estimates)).max() < 1e-4


def test_it_reacquires_after_a_blinding_in_which_the_bias_changed():
    simulation = simulate_spacecraft(duration=120)
    samples = copied(simulation.samples)
    samples.values[during(samples, Role.IMU, 40), 0] += 1e-4
    engine, estimates = run("mekf", simulation, samples[~during(samples, Role.ATTITUDE, 30, 80)])
    assert problem(engine, Role.ATTITUDE, "lock_out").count == 1
    assert np.abs(attitude_error(simulation, after(estimates, 90))).max() < 1e-4


def test_it_starts_from_the_first_quaternion():
    samples = clean("mekf").samples
    samples = samples[~during(samples, Role.ATTITUDE, end=2)]
    estimates = fuse(samples, "mekf")
    assert seconds(estimates)[0] == 2.02  # the first IMU sample after it
    assert np.allclose(
        estimates.orientation[0], samples.values[samples.roles == Role.ATTITUDE][0, :4], atol=1e-4
    )
