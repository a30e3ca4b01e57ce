"""A spacecraft with a gyroscope and a star tracker, turning at any rate that the user gives."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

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


def _track(rng: np.random.Generator, times: Array, attitudes: Array, stddev: Array) -> Samples:
    noise = rotations.from_rotation_vector(rng.normal(size=(len(times), 3)) * stddev)
    signs = rng.choice([-1, 1], (len(times), 1))
    return Samples.attitude(stamps_of(times), rotations.multiply(attitudes, noise) * signs)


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
    scale_errors: ArrayLike = ((0.0, 0.0, 0.0),) * 3,
    second_tracker: Sequence[float] | None = None,
) -> Simulation:
    """Simulate `rate(t)`, in rad/s about the body's axes. A tracker sends either sign.

    The gyroscope reads (I + `scale_errors`) ω: that 3×3 matrix has the scale errors on its
    diagonal, and the axes' misalignments off it. `second_tracker` adds the input `second`, a
    tracker like the first that is off its mounting by this rotation vector, in rad.
    """
    rng, dt = np.random.default_rng(seed), 1 / gyroscope_rate
    ticks = np.arange(-1, round(duration * gyroscope_rate) + 1) * dt
    sights = np.arange(math.floor(ticks[-1] * tracker_rate + 1e-9) + 1) / tracker_rate
    times = np.unique(np.round(np.r_[ticks, sights, np.arange(0, duration, _TRUTH_STEP)], 9))
    truth = _integrate(
        lambda t: rate(max(t, 0.0)), times, rotations.from_rotation_vector(rng.normal(size=3))
    )
    q, seen = (truth[np.searchsorted(times, t - 1e-9)] for t in (ticks, sights))

    first_bias = rng.normal(size=3) * math.radians(1.0) / 3600
    rates = body_rates(q, dt) @ (np.eye(3) + np.reshape(scale_errors, (3, 3))).T
    gyroscope, bias = corrupt(rng, rates, dt, noise_density, random_walk, first_bias)
    stamps, stddev = stamps_of(ticks[1:]), np.broadcast_to(tracker_stddev, 3)
    runs = [Samples.imu(stamps, gyroscope), _track(rng, sights, seen, stddev)]
    parameters: dict[str, Any] = {
        "imu.gyroscope_noise_density": noise_density,
        "imu.gyroscope_random_walk": random_walk,
        "attitude.stddev": stddev.tolist(),
    }
    if second_tracker is not None:
        askew = rotations.multiply(seen, rotations.from_rotation_vector(second_tracker))
        runs.append(_track(rng, sights, askew, stddev).named("second"))
        parameters |= {
            "extra_inputs": ["second"],
            "second.role": "attitude",
            "second.topic": "second_tracker/attitude",
            "second.stddev": stddev.tolist(),
        }
    samples = Samples.merge(*runs)
    zero = np.zeros((len(stamps), 3))
    return Simulation(samples, parameters, stamps, zero, q[1:], zero, bias, zero, None)
