"""The short drive on which new machine code must agree with the interpreter before it is used."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from kf_fusion import parameters
from kf_fusion.fusion.samples import Samples
from kf_fusion.geometry.earth import STANDARD_GRAVITY
from kf_fusion.interface import KALMAN_FILTERS
from kf_fusion.jit.kernels import Array
from kf_fusion.sources.registry import Role

_RATE, _DURATION = 50, 3  # Hz of the IMU, and s
_SPEED, _TURN_RATE = 2.0, 0.2  # m/s and rad/s
_FIX_DELAY = 100_000_000  # ns, so that the filter has to go back
_FAULT_AT, _FAULT = 2.5, 30.0  # s and m; the fixes jump, so that hypotheses compete
_METRES_PER_DEGREE = 111e3, 78e3  # northward and eastward, at 45°


def drive() -> Samples:
    """Return nearly 300 noisy samples of a robot on a circle, in their order of arrival."""
    random = np.random.default_rng(0)
    t = np.arange(_RATE * _DURATION) / _RATE
    stamps, yaw, zero = 1_700_000_000 * 10**9 + (t * 1e9).astype(np.int64), _TURN_RATE * t, 0 * t

    def noisy(stddev: float, *columns: Any) -> Array:
        return np.column_stack([zero + each + random.normal(0, stddev, len(t)) for each in columns])

    radius, cos, sin = _SPEED / _TURN_RATE, np.cos(yaw), np.sin(yaw)
    position = noisy(0.3, radius * (1 - cos) + _FAULT * (t > _FAULT_AT), radius * sin, 0)
    force = noisy(0.02, 0, _SPEED * _TURN_RATE, STANDARD_GRAVITY)
    samples = Samples.merge(
        Samples.imu(stamps, noisy(0.002, 0, 0, _TURN_RATE), force),
        Samples.wheel(stamps, noisy(0.02, _SPEED, 0, _TURN_RATE))[::3],
        Samples.mag(stamps, noisy(0.1, 22 * sin, 22 * cos, -42))[::4],
        Samples.gnss(stamps, position / (*_METRES_PER_DEGREE, 1) + (45, 10, 100), 0.25)[::10],
        Samples.gnss_velocity(stamps, noisy(0.05, _SPEED * cos, _SPEED * sin, 0), 0.01)[::10],
        Samples.attitude(stamps, noisy(1e-5, 0, 0, np.sin(yaw / 2), np.cos(yaw / 2)))[::10],
    )
    arrivals = samples.stamps + _FIX_DELAY * (samples.roles == Role.GNSS)
    return samples[np.argsort(arrivals, kind="stable")]


def run(make_core: Callable[..., Any], name: str, kernel: Callable[..., Any]) -> list[Array]:
    """Return all that some form of the inner loop puts out, for each filter that shares it."""
    samples, results = drive(), []
    for each in KALMAN_FILTERS if name in KALMAN_FILTERS else [name]:
        core = make_core(each, parameters.resolve({"mag.declination": 0.0}), print)
        core._run = kernel
        results += core.run(samples.stamps, samples.roles, samples.values)
    return results
