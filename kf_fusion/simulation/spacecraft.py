"""A spacecraft with a gyroscope and a star tracker, turning at any rate that the user gives."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from kf_fusion import rotations
from kf_fusion.fusion.samples import Samples
from kf_fusion.geometry import quaternion
from kf_fusion.jit.kernels import Array
from kf_fusion.simulation.result import Simulation, body_rates, corrupt, stamps_of

_TRUTH_STEP = 0.1  # s, at most
_GAUSS = math.sqrt(3) / 6  # the two Gauss points are this far from an interval's middle


def slow_slew(t: float) -> Sequence[float]:
    return 0.002 * math.sin(t / 40), 0.0011, 0.003 * math.cos(t / 60)


def _integrate(rate: Callable[[float], Sequence[float]], times: Array, first: Array) -> Array:
    """Return the attitude at each time, by the fourth-order Magnus method."""
    middle, h = (times[1:] + times[:-1]) / 2, np.diff(times)[:, None]
    a, b = (np.array([rate(t) for t in middle + k * h[:, 0]], float) for k in (-_GAUSS, _GAUSS))
    turns = rotations.from_rotation_vector(h * (a + b) / 2 + _GAUSS / 2 * h * h * np.cross(a, b))
    attitudes = [tuple(first)]
    for turn in turns.tolist():
        attitudes.append(quaternion.multiply(attitudes[-1], turn))
    return np.array(attitudes)


def simulate_spacecraft(
    rate: Callable[[float], Sequence[float]] = slow_slew,
    *,
    duration: float = 600.0,
    seed: int = 0,
    gyroscope_rate: float = 10.0,
    tracker_rate: float = 1.0,
    noise_density: float = math.sqrt(10) * 1e-7,
    random_walk: float = math.sqrt(10) * 1e-10,
    tracker_stddev: float | Sequence[float] = 17e-6,
) -> Simulation:
    """Simulate `rate(t)`, in rad/s about the body's axes. The tracker sends either sign."""
    rng, dt = np.random.default_rng(seed), 1 / gyroscope_rate
    ticks = np.arange(-1, round(duration * gyroscope_rate) + 1) * dt
    sights = np.arange(math.floor(ticks[-1] * tracker_rate + 1e-9) + 1) / tracker_rate
    times = np.unique(np.round(np.r_[ticks, sights, np.arange(0, duration, _TRUTH_STEP)], 9))
    truth = _integrate(
        lambda t: rate(max(t, 0.0)), times, rotations.from_rotation_vector(rng.normal(size=3))
    )
    q, seen = (truth[np.searchsorted(times, t - 1e-9)] for t in (ticks, sights))

    first_bias = rng.normal(size=3) * math.radians(1.0) / 3600
    gyroscope, bias = corrupt(rng, body_rates(q, dt), dt, noise_density, random_walk, first_bias)
    stddev = np.broadcast_to(tracker_stddev, 3)
    seen = rotations.multiply(
        seen, rotations.from_rotation_vector(rng.normal(size=(len(seen), 3)) * stddev)
    )
    stamps = stamps_of(ticks[1:])
    samples = Samples.merge(
        Samples.imu(stamps, gyroscope),
        Samples.attitude(stamps_of(sights), seen * rng.choice([-1, 1], (len(seen), 1))),
    )
    parameters = {
        "imu.gyroscope_noise_density": noise_density,
        "imu.gyroscope_random_walk": random_walk,
        "attitude.stddev": stddev.tolist(),
    }
    zero = np.zeros((len(stamps), 3))
    return Simulation(samples, parameters, stamps, zero, q[1:], zero, bias, zero, None)
