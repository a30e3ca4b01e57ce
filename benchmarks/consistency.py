"""Monte Carlo tests of the covariance: NEES and NIS against their two-sided 95% bounds."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.stats import chi2

from kf_fusion import Engine, Simulation, geodesy, rotations, simulate_spacecraft
from kf_fusion.estimators.update import GATE
from kf_fusion.filters import mekf
from kf_fusion.fusion import output
from kf_fusion.fusion.engine import core_of
from kf_fusion.fusion.estimates import parts
from kf_fusion.inertial import navigation, state
from kf_fusion.simulation.drive import road
from kf_fusion.simulation.vehicle import Sensors, simulate_vehicle
from kf_fusion.sources.registry import Role

KALMAN_FILTERS = ("mekf", "eskf", "ekf", "ukf")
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


def _simulate(name: str, seed: int) -> Simulation:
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
    return simulate_vehicle(road(first_yaw=rng.uniform(-np.pi, np.pi)), _DURATION, sensors, seed)


def _final_error(name: str, core: Any, s: Simulation) -> tuple[Any, Any]:
    if name == "mekf":
        x = core.filter.x
        turn = rotations.multiply(rotations.inverse(x[mekf.QUATERNION]), s.orientation[-1])
        return np.r_[
            rotations.to_rotation_vector(turn), s.gyroscope_bias[-1] - x[mekf.STATE_BIAS]
        ], core.filter.P
    truth, error = core.filter.aiding.nav.x.copy(), np.zeros(state.CORE)
    truth[state.POSITION] = core.datum.to_map(*geodesy.enu_to_geodetic(s.position[-1], s.origin))
    truth[state.VELOCITY] = s.velocity[-1]
    truth[state.ACCELEROMETER_BIAS], truth[state.GYROSCOPE_BIAS] = (
        s.accelerometer_bias[-1],
        s.gyroscope_bias[-1],
    )
    state.set_attitude(truth, tuple(s.orientation[-1]))
    state.minus(truth, core.filter.aiding.nav.x, error)
    n = state.GYROSCOPE_BIAS.stop
    return error[:n], navigation.covariance(core.filter.aiding.nav)[:n, :n]


def measure(
    name: str, runs: int, q_factor: float = 1.0, adaptive: bool = False
) -> tuple[Statistic, Statistic]:
    """Return NEES and NIS, with the filter told that Q is `q_factor` times what it is."""
    role, freedom = (Role.ATTITUDE, 3) if name == "mekf" else (Role.GNSS, 2)
    nees, nis = [], []
    for seed in range(runs):
        s = _simulate(name, seed)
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
    print(f"eskf with adaptive noise: NEES {measure('eskf', runs=200, adaptive=True)[0]}")
