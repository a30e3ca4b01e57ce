"""The MEKF's states for the gyroscope's scale errors and for further trackers' alignments."""

import numpy as np
import pytest
from helpers import after, attitude_error, copied, problem_names, rms, run
from scipy.stats import chi2

from kf_fusion import Samples, fuse, rotations, simulate_spacecraft
from kf_fusion.filters import mekf
from kf_fusion.filters import mekf_model as model
from kf_fusion.fusion.engine import core_of
from kf_fusion.geometry.vector import scale
from kf_fusion.sources.registry import Role

FIRST, SECOND = Role.ATTITUDE, len(Role)
ALIGNMENT = slice(model.SCALE.stop, model.SCALE.stop + 3)
ASKEW = (2e-3, -1e-3, 3e-3)
FIBRE_OPTIC = {"noise_density": 3.2e-7, "random_walk": 3.2e-10, "tracker_stddev": 17e-6}
MEMS = {"noise_density": 2e-4, "random_walk": 2e-5, "tracker_stddev": 1e-4}


def slews(t):
    return 0.05 * np.sin(t / 5), 0.04 * np.sin(t / 7), 0.06 * np.sin(t / 11)


def random_state(rng, size):
    x = rng.normal(size=size + 1) / 5
    x[model.QUATERNION] = rotations.from_rotation_vector(rng.normal(size=3))
    return x


def plus(x, error):
    x = x.copy()
    model.inject(x, error)
    return x


def angle_between(start, end):
    return rotations.to_rotation_vector(rotations.multiply(rotations.inverse(start), end))


def differences(function, x, h=1e-6):
    steps = h * np.eye(len(x) - 1)
    return np.transpose(
        [np.subtract(function(plus(x, e)), function(plus(x, -e))) for e in steps]
    ) / (2 * h)


def when(samples, role, start=0.0, end=np.inf):
    t = (samples.stamps - samples.stamps[0]) * 1e-9
    return (samples.roles == role) & (t >= start) & (t < end)


def turned(samples, which, rotation):
    samples = copied(samples)
    turn = rotations.from_rotation_vector(rotation)
    samples.values[which, :4] = rotations.multiply(samples.values[which, :4], turn)
    return samples


def sigmas(simulation, estimates):
    return np.abs(attitude_error(simulation, estimates) / estimates.pose_stddev[:, 3:])


def counts(engine, name):
    return {p.role: p.count for p in engine.problems() if p.name == name}


@pytest.fixture(scope="module")
def pair():
    return simulate_spacecraft(slews, duration=90, gyroscope_rate=5, second_tracker=ASKEW)


@pytest.mark.parametrize("seed", range(3))
def test_the_transition_agrees_with_finite_differences(seed):
    rng = np.random.default_rng(seed)
    x, reading, T = random_state(rng, ALIGNMENT.stop), tuple(rng.normal(size=3)), 0.7

    def step(x):
        x = x.copy()
        model.turn(x, scale(model.body_rate(x, reading), T))
        return x[model.QUATERNION]

    F, _ = model.discretise(model.body_rate(x, reading), T, 0.0, 0.0)
    expected = differences(lambda other: angle_between(step(x), step(other)), x)
    assert np.allclose(model.angle_rows(F, reading, len(x) - 1), expected, atol=1e-8)


@pytest.mark.parametrize("first", [0, ALIGNMENT.start, ALIGNMENT.stop])
def test_a_trackers_jacobian_agrees_with_finite_differences(first):
    rng = np.random.default_rng(first)
    x = random_state(rng, ALIGNMENT.stop + 3)
    mounting = tuple(rotations.from_rotation_vector(rng.normal(size=3)))
    measured = model.expected_attitude(x, first)
    expected = -differences(lambda x: model.tracker_residual(x, first, measured, mounting), x)
    assert np.allclose(model.tracker_jacobian(x, first, mounting, len(x) - 1), expected, atol=1e-8)


@pytest.mark.parametrize("grade", [FIBRE_OPTIC, MEMS], ids=["fibre_optic", "mems"])
def test_nees_is_inside_its_bounds_with_scale_errors_and_a_misaligned_tracker(grade):
    runs = 16
    blocks = {"attitude": model.ANGLE, "scale": model.SCALE, "alignment": ALIGNMENT}
    nees = dict.fromkeys(blocks, 0.0)
    prior = mekf.scale_prior(grade["noise_density"])
    for seed in range(runs):
        rng = np.random.default_rng([seed, 1])
        S, a = rng.normal(size=(3, 3)) * prior, rng.normal(size=3) * 0.01
        s = simulate_spacecraft(
            slews,
            duration=90,
            gyroscope_rate=5,
            seed=seed,
            scale_errors=S,
            second_tracker=a,
            **grade,
        )
        blind = when(s.samples, FIRST, 60) | when(s.samples, SECOND, 80)
        f = core_of(run("mekf", s, s.samples[~blind])[0]).filter
        P, M = mekf.covariance(f), np.eye(3) - np.linalg.inv(np.eye(3) + S)
        error = np.r_[np.zeros(model.SIZE), M.ravel(), a] - f.x[: len(P)]
        error[model.ANGLE] = angle_between(f.x[model.QUATERNION], s.orientation[-1])
        for name, block in blocks.items():
            nees[name] += error[block] @ np.linalg.solve(P[block, block], error[block])
        assert np.sqrt(np.diag(P)[model.SCALE]).max() < prior / 3
    for name, block in blocks.items():
        low, high = chi2.ppf([0.005, 0.995], runs * (block.stop - block.start))
        assert low < nees[name] < high, name


@pytest.mark.parametrize("rate", [0.0, 0.02])
def test_noise_at_a_steady_rate_is_not_taken_for_a_scale_error(rate):
    s = simulate_spacecraft(lambda t: (0, 0, rate), duration=1000, gyroscope_rate=2, **MEMS)
    f = core_of(run("mekf", s)[0]).filter
    assert np.abs(f.x[model.SCALE]).max() < 1e-3
    assert np.sqrt(np.diag(mekf.covariance(f))[model.SCALE]).min() > 0.009


def test_a_gyroscope_far_worse_than_its_noise_suggests_is_learnt_after_a_lock_out():
    S = np.random.default_rng(0).normal(size=(3, 3)) * 5e-3
    s = simulate_spacecraft(slews, duration=120, gyroscope_rate=5, scale_errors=S)
    engine, estimates = run("mekf", s)
    assert counts(engine, "lock_out")["attitude"] <= 2
    assert sigmas(s, after(estimates, 60)).max() < 4


def test_the_second_tracker_carries_on_while_the_first_is_blind(pair):
    engine, estimates = run("mekf", pair, pair.samples[~when(pair.samples, FIRST, 30)])
    assert not problem_names(engine) & {"outlier", "lock_out"}
    assert np.abs(attitude_error(pair, after(estimates, 30))).max() < 5e-5


@pytest.mark.parametrize("askew", [0.0, 0.2])
def test_the_first_tracker_defines_the_body_even_if_it_speaks_last(pair, askew):
    samples = turned(pair.samples, when(pair.samples, SECOND), (askew, 0, 0))
    _, estimates = run("mekf", pair, samples[~when(samples, FIRST, end=20)])
    assert np.abs(attitude_error(pair, after(estimates, 45 if askew else 22))).max() < 1e-4


def test_a_second_tracker_that_shifts_is_aligned_again(pair):
    samples = turned(pair.samples, when(pair.samples, SECOND, 30), (0, 0.1, 0))
    engine, estimates = run("mekf", pair, samples[~when(samples, FIRST, 60)])
    assert counts(engine, "lock_out") == {"second": 1}
    assert sigmas(pair, estimates).max() < 4


def test_a_first_tracker_that_goes_wrong_is_outvoted_by_gyroscope_and_second(pair):
    samples = turned(pair.samples, when(pair.samples, FIRST, 30, 60), (0, 0.1, 0))
    engine, estimates = run("mekf", pair, samples)
    assert counts(engine, "outlier") == {"attitude": 30}
    assert sigmas(pair, estimates).max() < 4


def test_it_reacquires_from_the_second_tracker_with_its_alignment(pair):
    samples = copied(pair.samples)
    samples.values[when(samples, Role.IMU, 40, 41), 0] += 0.01
    engine, estimates = run("mekf", pair, samples[~when(samples, FIRST, 30)])
    assert counts(engine, "lock_out") == {"second": 1}
    assert np.abs(attitude_error(pair, after(estimates, 60))).max() < 1e-4


def test_three_trackers_that_start_in_reverse_order_are_all_fused(pair):
    third = Samples.attitude(
        pair.stamps[::5],
        rotations.multiply(pair.orientation[::5], rotations.from_rotation_vector((0, 5e-3, 0))),
    )
    late = when(pair.samples, FIRST, end=20) | when(pair.samples, SECOND, end=10)
    samples = Samples.merge(pair.samples[~late], third.named("third"))
    added = {"role": "attitude", "topic": "third", "stddev": 17e-6}
    engine, estimates = run("mekf", pair, samples, extra_inputs=["second", "third"], third=added)
    assert not problem_names(engine) & {"outlier", "lock_out"}
    assert sigmas(pair, after(estimates, 21)).max() < 4


def test_smoothing_a_blind_slew_with_scale_errors_is_better_and_honest():
    forward, smoothed, ratios = [], [], []
    for seed in range(8):
        S = np.random.default_rng([seed, 1]).normal(size=(3, 3)) * 2e-4
        s = simulate_spacecraft(
            slews, duration=90, gyroscope_rate=5, seed=seed, scale_errors=S, second_tracker=ASKEW
        )
        samples = s.samples[~(when(s.samples, FIRST, 10, 40) | when(s.samples, SECOND, 10, 30))]
        for errors, on in ((forward, False), (smoothed, True)):
            estimates = fuse(samples, "mekf", s.parameters, smooth=on)
            errors.append(attitude_error(s, estimates))
        ratios.append(sigmas(s, estimates))
    assert rms(smoothed) < 0.2 * rms(forward)
    assert rms(ratios) == pytest.approx(1, abs=0.25)
