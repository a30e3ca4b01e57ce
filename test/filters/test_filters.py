import subprocess
import sys

import numpy as np
import pytest
from helpers import (
    ALL,
    TERRESTRIAL,
    after,
    aiding_role,
    as_attitudes,
    assert_accurate,
    attitude_error,
    child_environment,
    clean,
    counts,
    delayed,
    drive,
    heading_error,
    posed,
    position_error,
    rms,
    run,
    tilt_error,
    vehicle,
    without_gnss,
)

from benchmarks import consistency
from kf_fusion import Engine, Samples, fuse, rotations
from kf_fusion.fusion.estimates import join
from kf_fusion.simulation.drive import road
from kf_fusion.sources.registry import Role

ATTITUDES = [(0, 0, 0.5), (np.pi, 0, -2), (0.2, np.pi / 2, 0), (-1.6, -0.7, 3.1)]


@pytest.mark.parametrize("name", ALL)
def test_a_clean_run_is_accurate_and_has_a_row_for_each_sample(name):
    engine, estimates = run(name, clean(name))
    assert_accurate(name, clean(name), estimates)
    assert np.array_equal(estimates.stamps, clean(name).stamps)
    assert not [p for p in engine.problems() if p.severity and p.name != "no_magnetic_model"]


@pytest.mark.parametrize("name", TERRESTRIAL)
def test_the_estimate_beats_the_raw_fixes(name):
    assert rms(position_error(drive(), after(run(name, drive())[1], 10))) < 0.4 * 1.5 * np.sqrt(2)


@pytest.mark.parametrize("name", TERRESTRIAL)
@pytest.mark.parametrize("angles", ATTITUDES)
def test_it_starts_from_any_attitude(name, angles):
    simulation = vehicle(posed(angles), 5)
    end = after(run(name, simulation)[1], 4)
    assert tilt_error(simulation, end).max() < 1.0
    assert heading_error(simulation, end).max() < 2.5


@pytest.mark.parametrize("name", TERRESTRIAL)
def test_with_the_imu_alone_nothing_runs_away_and_the_variances_own_up(name):
    def tumble(t):
        return np.column_stack([0.9 * t, 1.4 * np.sin(t / 2), -0.6 * t])

    simulation = without_gnss(posed(tumble), 30, mag_rate=0)
    _, estimates = run(name, simulation)
    assert tilt_error(simulation, after(estimates, 10)).max() < 2.5
    assert not estimates.position.any()
    assert np.isnan(estimates.geodetic).all()
    assert (estimates.pose_stddev[:, [0, 1, 2, 5]] > (100, 100, 100, 1.5)).all()


@pytest.mark.parametrize("other", ["ekf", "ukf"])
def test_the_three_kalman_filters_agree_closely_but_are_not_one(other):
    ours, theirs = (after(run(name, drive())[1], 5) for name in ("eskf", other))
    assert 0 < np.abs(ours.position - theirs.position).max() < 0.01
    assert np.abs(ours.orientation - theirs.orientation).max() < 1e-3
    assert np.allclose(ours.pose_stddev, theirs.pose_stddev, rtol=0.02)


def test_the_ukf_does_not_run_backwards_while_yaw_is_unknown():
    simulation = without_gnss(road(wait=-10, speed=2), 60, mag_rate=0, wheel_rate=10)
    engine = Engine("ukf", {"platform": "wheeled"})
    engine.feed(simulation.samples[:50])
    engine.set_pose(0, 0, 0, variance=(1, 1, 9.0))
    end = after(engine.feed(simulation.samples[50:]), 5)
    forward = rotations.rotate(rotations.inverse(end.orientation), end.velocity)[:, 0]
    assert end.pose_stddev[:, 5].min() > 0.5
    assert np.abs(forward - np.linalg.norm(simulation.velocity[-len(end) :], axis=1)).max() < 0.15


@pytest.mark.parametrize("name", ALL)
def test_the_result_does_not_depend_on_how_samples_are_divided(name):
    samples = delayed(
        clean(name).samples[:700], clean(name).samples.roles[:700] == aiding_role(name), 0.2
    )
    engine, whole = Engine(name), fuse(samples, name)
    pieces = join([engine.feed(samples[i : i + 1]) for i in range(len(samples))])
    for quantity in ("stamps", "position", "orientation", "local_position", "pose_covariance"):
        assert np.array_equal(getattr(pieces, quantity), getattr(whole, quantity))


@pytest.mark.parametrize("name", ALL)
def test_compiled_and_interpreted_kernels_agree(name, tmp_path):
    samples = clean(name).samples[:800]
    np.savez(tmp_path / "in.npz", **vars(samples))
    script = (
        "import numpy as np, kf_fusion as k;"
        f"e = k.fuse(k.Samples(**np.load('in.npz')), '{name}');"
        "np.save('out.npy', np.hstack([e.position, e.orientation, e.pose_stddev]))"
    )
    environment = child_environment(NUMBA_DISABLE_JIT="1")
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    e = fuse(samples, name)
    assert np.allclose(
        np.load(tmp_path / "out.npy"),
        np.hstack([e.position, e.orientation, e.pose_stddev]),
        atol=1e-7,
    )


@pytest.mark.parametrize("name", TERRESTRIAL)
def test_a_measured_attitude_aids_every_filter(name):
    simulation = vehicle(road(wait=-10), 15, mag_rate=0, velocity_rate=0)
    samples = Samples.merge(simulation.samples, as_attitudes(simulation))
    engine, estimates = run(name, simulation, samples, **{"attitude.stddev": 1e-3})
    limit = 0.01 if name == "complementary" else 0.002
    assert np.abs(attitude_error(simulation, after(estimates, 10))).max() < limit
    assert counts(engine, Role.ATTITUDE).fused == 76


@pytest.mark.parametrize("name", consistency.KALMAN_FILTERS)
def test_nees_and_nis_are_inside_their_bounds(name):
    nees, nis = consistency.measure(name, runs=16)
    assert nees.inside, nees
    assert nis.inside, nis


@pytest.mark.parametrize("name", ["ekf", "eskf", "ukf"])
@pytest.mark.parametrize("source", consistency.SOURCES, ids=lambda role: role.label)
def test_nees_is_inside_its_bounds_with_each_source(source, name):
    nees, _ = consistency.measure(name, runs=8, source=source)
    assert nees.inside, nees


@pytest.mark.parametrize("name", consistency.KALMAN_FILTERS)
@pytest.mark.parametrize("factor", [0.25, 4.0])
def test_that_test_fails_when_q_is_wrong_by_four(name, factor):
    nees, _ = consistency.measure(name, runs=16, q_factor=factor)
    assert nees.mean > nees.high if factor < 1 else nees.mean < nees.low
