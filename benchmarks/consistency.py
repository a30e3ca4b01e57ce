"""Monte Carlo tests of the covariance: NEES and NIS against their two-sided 95% bounds."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import chi2

from kf_fusion import Engine, Samples, Simulation, geodesy, rotations, simulate_spacecraft
from kf_fusion.estimators.update import GATE
from kf_fusion.filters import mekf
from kf_fusion.filters.bank.copies import leader
from kf_fusion.fusion import output
from kf_fusion.fusion.engine import core_of
from kf_fusion.fusion.estimates import parts
from kf_fusion.inertial import navigation, state
from kf_fusion.simulation.drive import road
from kf_fusion.simulation.vehicle import Sensors, simulate_vehicle
from kf_fusion.sources import odometry
from kf_fusion.sources.registry import Role

KALMAN_FILTERS = ("mekf", "eskf", "ekf", "ukf")
SOURCES = (Role.ODOMETRY, Role.POSE, Role.TWIST, Role.HEADING, Role.PRESSURE)
IMU_ERRORS = {"scale_error": 0.01, "misalignment": 0.002}
WANDER = {"fix_wander": 0.3, "wheel_rate": 12.5}  # wheels, for nothing else can show it
_EVERY = 5  # IMU samples to each of a source's
_DURATION = 60.0  # s; innovations count from half-way, and the error at the end


class Statistic(NamedTuple):
    """A mean of χ² values per degree of freedom, which is 1 for an honest covariance."""

    mean: float
    low: float
    high: float

    @property
    def inside(self) -> bool:
        return self.low <= self.mean <= self.high

    def __str__(self) -> str:
        return f"{self.mean:.3f} in [{self.low:.3f}, {self.high:.3f}]"


def _statistic(values: list[float], freedom: int) -> Statistic:
    total = len(values) * freedom
    return Statistic(sum(values) / total, *(chi2.ppf([0.025, 0.975], total) / total))


def _simulate(name: str, seed: int, errors: Mapping[str, float]) -> Simulation:
    if name == "mekf":
        return simulate_spacecraft(
            duration=_DURATION, seed=seed, gyroscope_rate=5, noise_density=2e-5, random_walk=4e-6
        )
    rng = np.random.default_rng([seed, 1])
    sensors = Sensors(
        imu_rate=25,
        mag_rate=0,
        velocity_rate=0,
        fix_stddev=0.1,
        gyroscope_noise_density=1e-3,
        gyroscope_random_walk=3e-4,
        accelerometer_noise_density=2e-2,
        accelerometer_random_walk=5e-3,
        gyroscope_bias=rng.normal(size=3) * navigation.GYROSCOPE_BIAS_STDDEV,
        accelerometer_bias=rng.normal(size=3) * navigation.ACCELEROMETER_BIAS_STDDEV,
    )
    sensors = dataclasses.replace(sensors, **errors)
    return simulate_vehicle(road(first_yaw=rng.uniform(-np.pi, np.pi)), _DURATION, sensors, seed)


def _odometry(s: Simulation, rng: np.random.Generator) -> Samples:
    """Return poses that drift with distance and jitter, at the default `odometry.stddev`."""
    stamps, position, q = s.stamps[::_EVERY], s.position[::_EVERY], s.orientation[::_EVERY]
    steps = np.diff(position, axis=0, prepend=position[:1])
    travel = np.linalg.norm(steps, axis=1, keepdims=True) + 0.1 * (stamps[1] - stamps[0]) * 1e-9
    drift, jitter, turn_drift, turn_jitter = rng.normal(size=(4, *steps.shape)) * 0.01
    turns = rotations.from_rotation_vector(turn_drift * odometry.TURN_DRIFT * travel**0.5)
    world_from_map = [turns[0]]
    for turn in turns[1:]:
        world_from_map.append(rotations.multiply(world_from_map[-1], turn))
    steps = steps * (1 + 0.02 * rng.normal()) + drift * travel**0.5
    steps = rotations.rotate(np.roll(world_from_map, 1, axis=0), steps)
    shake = rotations.from_rotation_vector(turn_jitter * odometry.TURN_DRIFT * odometry.TURN_JITTER)
    return Samples.odometry(
        stamps,
        np.cumsum(steps, axis=0) + jitter * odometry.JITTER,
        rotations.multiply(world_from_map, rotations.multiply(shake, q)),
    )


def _sense(role: Role, s: Simulation, rng: np.random.Generator) -> Samples:
    """Return a source's samples, with noise of just the kind and size that its model assumes."""
    stamps, position, q = s.stamps[::_EVERY], s.position[::_EVERY], s.orientation[::_EVERY]
    noise, more = rng.normal(size=(2, *position.shape))
    if role == Role.ODOMETRY:
        return _odometry(s, rng)
    if role == Role.POSE:
        q = rotations.multiply(rotations.from_rotation_vector(0.01 * more), q)
        return Samples.pose(stamps, position + 0.05 * noise, q, np.repeat((0.05, 0.01), 3) ** 2)
    if role == Role.TWIST:
        velocity = rotations.rotate(rotations.inverse(q), s.velocity[::_EVERY])
        return Samples.twist(stamps, velocity + 0.03 * noise, 0.03**2)
    if role == Role.HEADING:
        east, north, _ = rotations.rotate(q, (1.0, 0.0, 0.0)).T
        return Samples.heading(stamps, np.arctan2(north, east) + 0.01 * noise[:, 0], 0.01**2)
    weight = 1012 * 9.80665  # Pa/m, of water
    tide = np.cumsum(more[:, 0]) * 0.003 * ((stamps[1] - stamps[0]) * 1e-9) ** 0.5
    depth = 50 - position[:, 2] + tide + 0.02 * noise[:, 0]
    return Samples.pressure(stamps, weight * depth, (0.02 * weight) ** 2)


def _with_source(role: Role, s: Simulation, seed: int) -> Simulation:
    """Add a source to GNSS, without which most leave the position unobservable."""
    samples = Samples.merge(s.samples, _sense(role, s, np.random.default_rng([seed, 3])))
    assert s.origin is not None
    latitude, longitude, altitude = s.origin
    added = {"pressure.medium": "water", "datum": [latitude, longitude, 0.0, altitude]}
    return dataclasses.replace(s, samples=samples, parameters={**s.parameters, **added})


def _final_error(name: str, core: Any, s: Simulation) -> tuple[Any, Any]:
    if name == "mekf":
        x = core.filter.x
        turn = rotations.multiply(rotations.inverse(x[mekf.QUATERNION]), s.orientation[-1])
        return np.r_[
            rotations.to_rotation_vector(turn), s.gyroscope_bias[-1] - x[mekf.STATE_BIAS]
        ], mekf.covariance(core.filter)[: mekf.SIZE, : mekf.SIZE]
    truth, error = leader(core.filter).aiding.nav.x.copy(), np.zeros(state.CORE)
    truth[state.POSITION] = core.datum.to_map(*geodesy.enu_to_geodetic(s.position[-1], s.origin))
    truth[state.VELOCITY] = s.velocity[-1]
    truth[state.ACCELEROMETER_BIAS], truth[state.GYROSCOPE_BIAS] = (
        s.accelerometer_bias[-1],
        s.gyroscope_bias[-1],
    )
    state.set_attitude(truth, tuple(s.orientation[-1]))
    state.minus(truth, leader(core.filter).aiding.nav.x, error)
    n = state.GYROSCOPE_BIAS.stop
    aiding = leader(core.filter).aiding
    P = navigation.covariance(aiding.nav)[:n, :n].copy()
    P[state.POSITION, state.POSITION] += np.diag(aiding.slow_variance)  # as it is published
    return error[:n], P


def measure(
    name: str,
    runs: int,
    q_factor: float = 1.0,
    adaptive: bool = False,
    source: Role | None = None,
    errors: Mapping[str, float] | None = None,
) -> tuple[Statistic, Statistic]:
    """Return NEES and NIS, with the filter told that Q is `q_factor` times what it is.

    NIS is that of GNSS or the star tracker, also where a `source` is added. `errors` are further
    fields of the vehicle's `Sensors`.
    """
    role, freedom = (Role.ATTITUDE, 3) if name == "mekf" else (Role.GNSS, 2)
    nees, nis = [], []
    for seed in range(runs):
        s = _simulate(name, seed, errors or {})
        s = s if source is None else _with_source(source, s, seed)
        noise = {n: v * q_factor**0.5 for n, v in s.parameters.items() if n.startswith("imu.")}
        engine = Engine(name, {**s.parameters, **noise, "adaptive_noise": adaptive})
        descriptions = parts(engine.feed(s.samples))[2]
        times, first = np.unique(descriptions[:, output.TESTED_AT.start + role], return_index=True)
        nis += list(
            GATE
            * descriptions[first[times > times[0] + _DURATION / 2], output.TEST_RATIO.start + role]
        )
        error, P = _final_error(name, core_of(engine), s)
        nees.append(error @ np.linalg.solve(P, error))
    return _statistic(nees, len(error)), _statistic(nis, freedom)


def main() -> None:
    for name in KALMAN_FILTERS:
        nees, nis = measure(name, runs=200)
        print(f"{name:5} 200 runs: NEES {nees}, NIS {nis}")
    for source in SOURCES:
        nees, nis = measure("eskf", runs=200, source=source)
        print(f"eskf with {source.label}: NEES {nees}, NIS {nis}")
    print(f"eskf with adaptive noise: NEES {measure('eskf', runs=200, adaptive=True)[0]}")
    for label, errors in (("scale errors", IMU_ERRORS), ("wandering fixes", WANDER)):
        nees, _ = measure("eskf", runs=200, adaptive=True, errors=errors)
        print(f"eskf with adaptive noise and {label}: NEES {nees}")
