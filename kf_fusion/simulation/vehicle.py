"""The sensors of a vehicle that follows any path on the rotating Earth."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kf_fusion import geodesy, rotations
from kf_fusion.fusion.samples import Samples
from kf_fusion.geometry import earth
from kf_fusion.jit.kernels import Array
from kf_fusion.simulation.result import (
    START,
    Simulation,
    axis_errors,
    body_rates,
    corrupt,
    gauss_markov,
    stamps_of,
)

# From times, (n,), to velocity and orientation in the tangent frame at the origin.
Path = Callable[[Array], tuple[Array, Array]]

_EARTH_RATE = 7.292115e-5  # rad/s
_FIELD = (20e-6, -44e-6)  # T, horizontal and upward, as in central Europe


@dataclass(frozen=True)
class Sensors:
    """A consumer IMU and a plain receiver. A rate of zero leaves a sensor out."""

    imu_rate: float = 100.0
    gnss_rate: float = 5.0
    velocity_rate: float = 5.0
    mag_rate: float = 25.0
    wheel_rate: float = 0.0
    gyroscope_noise_density: float = 2e-4
    gyroscope_random_walk: float = 2e-5
    accelerometer_noise_density: float = 2e-3
    accelerometer_random_walk: float = 5e-4
    gyroscope_bias: Any = (0.004, -0.006, 0.008)
    accelerometer_bias: Any = (0.05, -0.08, 0.06)
    fix_stddev: float = 1.5
    velocity_stddev: float = 0.1
    wheel_scale: float = 1.0
    lever_arm: tuple[float, float, float] = (0.0, 0.0, 0.0)
    outages: Sequence[tuple[float, float]] = ()  # s
    origin: tuple[float, float, float] = (47.4, 8.5, 450.0)
    scale_error: float = 0.0  # the σ from which each of the IMU's axes draws its own
    misalignment: float = 0.0  # rad; the same, towards each other axis
    fix_wander: float = 0.0  # m; the σ of a slow error, which the reported variance includes
    wander_time: float = 60.0  # s


def _enu_from_map(geodetic: Array, origin: Sequence[float]) -> Array:
    def ecef_from_enu(place: Array) -> Array:
        latitude, longitude, _ = np.radians(np.moveaxis(place, -1, 0))
        return rotations.from_euler(
            np.stack([np.pi / 2 - latitude, 0 * latitude, longitude + np.pi / 2], -1)
        )

    return rotations.multiply(
        rotations.inverse(ecef_from_enu(geodetic)), ecef_from_enu(np.array(origin))
    )


def simulate_vehicle(path: Path, duration: float, s: Sensors, seed: int) -> Simulation:
    rng, dt = np.random.default_rng(seed), 1 / s.imu_rate
    times = np.arange(-1, round(duration * s.imu_rate) + 1) * dt
    (velocity, q), (middle_velocity, middle_q) = path(times), path(times[1:] - dt / 2)
    position = np.cumsum((velocity[:-1] + 4 * middle_velocity + velocity[1:]) * dt / 6, axis=0)
    position -= position[0]
    geodetic = geodesy.enu_to_geodetic(position, s.origin)
    enu_from_map = _enu_from_map(geodetic, s.origin)
    map_from_enu, body_from_map = rotations.inverse(enu_from_map), rotations.inverse(middle_q)

    latitude = np.radians(s.origin[0])
    spin = _EARTH_RATE * np.array([0.0, np.cos(latitude), np.sin(latitude)])
    weight = earth.normal_gravity(s.origin[0], geodetic[:, 2])  # type: ignore[arg-type]
    up = rotations.rotate(map_from_enu, (0.0, 0.0, 1.0)) * np.reshape(weight, (-1, 1))
    force = np.diff(velocity, axis=0) / dt + 2 * np.cross(spin, middle_velocity) + up
    rate = body_rates(q, dt)
    turning, force = (
        rate + rotations.rotate(body_from_map, spin),
        rotations.rotate(body_from_map, force),
    )
    rate_error, force_error = axis_errors(seed, s.scale_error, s.misalignment)
    gyroscope, gyroscope_bias = corrupt(
        rng, turning + turning @ rate_error.T, dt,
        s.gyroscope_noise_density, s.gyroscope_random_walk, s.gyroscope_bias,
    )  # fmt: skip
    accelerometer, accelerometer_bias = corrupt(
        rng, force + force @ force_error.T, dt,
        s.accelerometer_noise_density, s.accelerometer_random_walk, s.accelerometer_bias,
    )  # fmt: skip
    times, velocity, q = times[1:], velocity[1:], q[1:]
    stamps = stamps_of(times)

    def picks(rate: float, outages: Sequence[tuple[float, float]] = ()) -> Any:
        index = np.arange(0, len(times), max(round(s.imu_rate / rate), 1)) if rate else np.arange(0)
        for start, end in outages:
            index = index[(times[index] < start) | (times[index] >= end)]
        return index

    def noise(index: Any, stddev: Any) -> Array:
        return rng.normal(size=(len(index), 3)) * stddev

    i, stddev = picks(s.gnss_rate, s.outages), s.fix_stddev * np.array([1, 1, 2])
    antenna = position[i] + rotations.rotate(q[i], s.lever_arm) + noise(i, stddev)
    wander = s.fix_wander * np.array([1, 1, 2])
    antenna += wander * gauss_markov(seed, times[i], s.wander_time)
    fixes = Samples.gnss(
        stamps[i],
        geodesy.enu_to_geodetic(antenna, s.origin) if len(i) else 0.0,
        stddev**2 + wander**2,
    )
    i, stddev = picks(s.velocity_rate, s.outages), s.velocity_stddev * np.array([1, 1, 2])
    antenna = velocity[i] + rotations.rotate(q[i], np.cross(rate[i], s.lever_arm))
    speeds = Samples.gnss_velocity(
        stamps[i], rotations.rotate(enu_from_map[i], antenna) + noise(i, stddev), stddev**2
    )
    i = picks(s.mag_rate)
    declination = earth.magnetic_declination(*s.origin[:2], START) or 0.0
    field = (_FIELD[0] * np.sin(declination), _FIELD[0] * np.cos(declination), _FIELD[1])
    body_from_enu = rotations.multiply(rotations.inverse(q[i]), map_from_enu[i])
    fields = Samples.mag(stamps[i], rotations.rotate(body_from_enu, field) + noise(i, 3e-7))
    i = picks(s.wheel_rate)
    forward = rotations.rotate(rotations.inverse(q[i]), velocity[i])[:, 0] * s.wheel_scale
    twist = np.column_stack([forward, 0 * forward, rate[i, 2]])
    wheels = Samples.wheel(
        stamps[i], twist + noise(i, (0.02, 0, 0.02)) * (np.abs(forward) > 1e-6)[:, None], 0.02**2
    )

    samples = Samples.merge(
        Samples.imu(stamps, gyroscope, accelerometer), fixes, speeds, fields, wheels
    )
    names = ("noise_density", "random_walk")
    parameters: dict[str, Any] = {
        f"imu.{sensor}_{name}": getattr(s, f"{sensor}_{name}")
        for sensor in ("gyroscope", "accelerometer")
        for name in names
    }
    parameters["gnss.lever_arm"] = list(s.lever_arm)
    return Simulation(
        samples,
        parameters,
        stamps,
        position,
        q,
        velocity,
        gyroscope_bias,
        accelerometer_bias + force_error @ force[0],
        s.origin,
    )
