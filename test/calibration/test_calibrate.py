import numpy as np
import pytest
from helpers import command, write_bag

from kf_fusion import Samples, load_parameters, rotations
from kf_fusion.simulation.result import corrupt, stamps_of

pytest.importorskip("matplotlib")
NOISE = {"gyroscope": (1.7e-4, 2e-5), "accelerometer": (2e-3, 4e-4)}
SOFT = np.array([[1.2, 0.1, -0.05], [0.1, 0.85, 0.03], [-0.05, 0.03, 1.0]])
HARD = np.array([30e-6, -80e-6, 12e-6])


def at_rest(duration, seed=0, rate=10):
    rng, n = np.random.default_rng(seed), duration * rate
    readings = [
        corrupt(rng, np.tile(true, (n, 1)), 1 / rate, *NOISE[name], 0.01)[0]
        for name, true in zip(NOISE, [(0, 0, 0), (0, 0, 9.8)], strict=True)
    ]
    return Samples.imu(stamps_of(np.arange(n) / rate), *readings)


def turning(angles):
    q = rotations.from_euler(angles)
    field = rotations.rotate(rotations.inverse(q), (0, 20e-6, -44e-6)) @ np.linalg.inv(SOFT) + HARD
    noise = np.random.default_rng(1).normal(size=field.shape) * 3e-7
    return Samples.mag(stamps_of(np.arange(len(q)) / 20), field + noise)


def calibrate(sensor, samples, folder):
    return command(
        "calibrate", sensor, write_bag(folder / "bag", samples), "--output", folder / "p.yaml"
    )


@pytest.mark.parametrize("seed", range(2))
def test_two_hours_at_rest_give_the_four_figures(seed, tmp_path):
    assert calibrate("imu", at_rest(7200, seed), tmp_path) == 0
    found = load_parameters(tmp_path / "p.yaml")
    for name, (density, walk) in NOISE.items():
        assert found[f"imu.{name}_noise_density"] == pytest.approx(density, rel=0.05)
        assert found[f"imu.{name}_random_walk"] == pytest.approx(walk, rel=0.3)
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_the_allan_deviation_is_that_of_allantools():
    allantools = pytest.importorskip("allantools")
    from kf_fusion.analysis import allan

    readings = at_rest(600).values[:, 3:6]
    noise = allan.analyse("accelerometer", readings, 10.0)
    for axis, ours in zip(readings.T, noise.deviations, strict=True):
        taus, theirs, *_ = allantools.oadev(axis, rate=10.0, data_type="freq", taus=noise.taus)
        assert np.allclose(taus, noise.taus)
        assert np.allclose(ours, theirs, rtol=1e-6, atol=0)


def test_hard_and_soft_iron(tmp_path):
    assert (
        calibrate("mag", turning(np.outer(np.arange(2000) / 20, (0.9, 0.37, 0.23))), tmp_path) == 0
    )
    found = load_parameters(tmp_path / "p.yaml")
    assert np.allclose(found["mag.hard_iron"], HARD, atol=1e-7)
    assert np.allclose(
        found["mag.soft_iron"], SOFT.ravel() / np.linalg.det(SOFT) ** (1 / 3), atol=0.005
    )


def bumped():
    samples = at_rest(600)
    samples.values[3000:, 3] += 0.3
    return samples


@pytest.mark.parametrize(
    ("sensor", "make", "message"),
    [
        ("imu", lambda: at_rest(60), "too short"),
        ("imu", bumped, "moved, by its accelerometer, about 300 s"),
        ("mag", lambda: turning(np.outer(np.arange(1000) / 20, (0, 0, 0.5))), "too few directions"),
        ("mag", lambda: turning(np.zeros((1000, 3))), "too few directions"),
        ("mag", lambda: turning(np.zeros((10, 3))), "too short"),
    ],
)
def test_an_unfit_recording_is_refused_with_the_reason(sensor, make, message, tmp_path, capsys):
    assert calibrate(sensor, make(), tmp_path) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "p.yaml").exists()
