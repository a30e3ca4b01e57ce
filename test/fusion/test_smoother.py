import numpy as np
import pytest
from helpers import (
    after,
    attitude_error,
    delayed,
    drive,
    during,
    heading_error,
    position_error,
    rms,
    vehicle,
)

from kf_fusion import InputError, fuse, simulate_spacecraft
from kf_fusion.fusion import smoother
from kf_fusion.fusion.samples import concatenate
from kf_fusion.simulation.drive import road
from kf_fusion.sources.registry import Role


def test_it_closes_an_outage_from_both_ends_and_knows_how_well():
    simulation = vehicle(road(wait=3), 70, mag_rate=0, outages=[(30, 55)])
    forward, smoothed = (fuse(simulation.samples, smooth=on) for on in (False, True))
    assert np.array_equal(smoothed.stamps, forward.stamps)
    errors = [position_error(simulation, after(e, 30, 55)) for e in (forward, smoothed)]
    assert errors[1].max() < 0.3 * errors[0].max()
    assert (errors[1] < 3.5 * after(smoothed, 30, 55).pose_stddev[:, 0]).all()
    assert (after(smoothed, 35, 55).pose_stddev < after(forward, 35, 55).pose_stddev).all()
    assert np.linalg.norm(np.diff(after(smoothed, 20).position, axis=0), axis=1).max() < 0.3
    assert heading_error(simulation, smoothed).max() < 3  # even at rest, before it was known


def test_smoothing_the_mekf_shrinks_error_and_sigma_alike():
    simulation = simulate_spacecraft(duration=600, gyroscope_rate=2, noise_density=5e-6)
    forward, smoothed = (
        fuse(simulation.samples, "mekf", simulation.parameters, smooth=on) for on in (False, True)
    )
    assert rms(attitude_error(simulation, smoothed)) < 0.8 * rms(
        attitude_error(simulation, forward)
    )
    assert rms(attitude_error(simulation, smoothed) / smoothed.pose_stddev[:, 3:]) == pytest.approx(
        1, abs=0.1
    )


def test_neither_checkpoints_nor_late_fixes_change_the_result(monkeypatch):
    samples = drive().samples[:1000]
    whole = fuse(samples, smooth=True)
    monkeypatch.setattr(smoother, "_RUN", 37)
    pieces = fuse(delayed(samples, during(samples, Role.GNSS, 1), 0.3), smooth=True)
    assert np.allclose(pieces.position, whole.position, atol=1e-6)
    assert np.allclose(pieces.pose_stddev, whole.pose_stddev, rtol=1e-5)


def test_each_pass_of_a_looping_bag_is_smoothed_apart():
    samples = drive().samples[:800]
    once, twice = fuse(samples, smooth=True), fuse(concatenate(samples, samples), smooth=True)
    assert np.allclose(twice.position[: len(once)], once.position, atol=1e-6)


@pytest.mark.parametrize("name", ["complementary", "ekf", "ukf"])
def test_the_others_refuse(name):
    with pytest.raises(InputError, match="eskf or mekf"):
        fuse(drive().samples, name, smooth=True)


def test_a_late_fix_from_before_the_first_imu_sample():
    samples = drive().samples[:600]
    samples = delayed(samples, samples.roles == Role.GNSS, 0.3)
    samples = samples[~during(samples, Role.IMU, end=0.1)]
    assert len(fuse(samples, smooth=True)) == np.sum(samples.roles == Role.IMU)
