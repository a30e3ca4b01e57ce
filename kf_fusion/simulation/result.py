"""What a simulation gives, and the sensor errors that every scenario shares."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from kf_fusion import rotations
from kf_fusion.fusion.samples import Samples
from kf_fusion.jit.kernels import Array, Integers

START = 1_767_225_600 * 10**9  # the first stamp: the start of 2026


@dataclass(frozen=True)
class Simulation:
    """Sensor samples, and the truth at each IMU stamp, laid out as in `Estimates`."""

    samples: Samples
    parameters: dict[str, Any]  # those that describe the simulated sensors
    stamps: Integers
    position: Array  # east, north and up from `origin`
    orientation: Array
    velocity: Array
    gyroscope_bias: Array
    accelerometer_bias: Array  # with what errors of scale and alignment add at the start
    origin: tuple[float, float, float] | None  # latitude, longitude and altitude


def stamps_of(times: Array) -> Integers:
    return START + np.round(times * 1e9).astype(np.int64)


def body_rates(orientation: Array, dt: float) -> Array:
    """Return the constant rate that leads from each attitude to the next."""
    steps = rotations.multiply(rotations.inverse(orientation[:-1]), orientation[1:])
    return rotations.to_rotation_vector(steps) / dt


def corrupt(
    rng: np.random.Generator, true: Array, dt: float, density: float, walk: float, first_bias: Any
) -> tuple[Array, Array]:
    """Return the readings of a sensor that averages over each interval, and its bias."""
    steps = rng.normal(size=true.shape) * walk * dt**0.5
    bias = first_bias + np.cumsum(steps, axis=0)
    stddev = np.sqrt(density**2 / dt + walk**2 * dt / 12)
    return true + bias - steps / 2 + rng.normal(size=true.shape) * stddev, bias


def axis_errors(seed: int, scale_error: float, misalignment: float) -> Array:
    """Draw E for a gyroscope and for an accelerometer, (2, 3, 3). Each reads (I + E) times truth.

    The arguments are the standard deviations of the terms on the diagonal, and off it.
    """
    stddev = np.where(np.eye(3), scale_error, misalignment)
    return np.random.default_rng([seed, 11]).normal(size=(2, 3, 3)) * stddev


def gauss_markov(seed: int, times: Array, correlation_time: float) -> Array:
    """Return three stationary first-order processes of unit variance, (n, 3)."""
    values = np.random.default_rng([seed, 12]).normal(size=(len(times), 3))
    for i, kept in enumerate(np.exp(-np.diff(times) / correlation_time)):
        values[i + 1] = kept * values[i] + np.sqrt(1 - kept**2) * values[i + 1]
    return values
