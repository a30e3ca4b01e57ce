"""A simulated day of driving and parking at 100 Hz, with late fixes and outages, in one ESKF."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from kf_fusion import Engine, Samples, geodesy, rotations
from kf_fusion.filters.bank.copies import leader
from kf_fusion.fusion import status
from kf_fusion.fusion.engine import core_of
from kf_fusion.inertial.navigation import covariance
from kf_fusion.simulation.vehicle import Sensors, simulate_vehicle
from kf_fusion.sources.registry import Role

_LAP = 600  # s; each lap ends at rest where it began, with noise of its own


def _circuit(times: Any) -> tuple[Any, Any]:
    u = np.clip((times - 60) / 480, 0, 1)
    yaw = 8 * np.pi * (u - np.sin(2 * np.pi * u) / (2 * np.pi))
    q = rotations.from_euler(np.outer(yaw, (0, 0, 1)))
    return rotations.rotate(q, (1, 0, 0)) * 10 * np.sin(np.pi * u)[:, None] ** 2, q


def _megabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 2**20


def main() -> None:
    engine, biases, squares = Engine("eskf"), {}, []
    for lap in range(24 * 3600 // _LAP):
        s = simulate_vehicle(_circuit, _LAP, Sensors(outages=[(300, 320)], **biases), seed=lap)
        biases = {
            "gyroscope_bias": s.gyroscope_bias[-1],
            "accelerometer_bias": s.accelerometer_bias[-1],
        }
        samples = s.samples[s.samples.stamps < s.stamps[-1]]
        samples = samples[
            np.argsort(samples.stamps + (samples.roles >= Role.GNSS) * 10**8, kind="stable")
        ]
        estimates = engine.feed(
            Samples(samples.stamps + lap * _LAP * 10**9, samples.roles, samples.values)
        )
        error = (
            geodesy.geodetic_to_enu(estimates[-20000:].geodetic, s.origin) - s.position[-20001:-1]
        )
        squares.append(np.mean(np.sum(error[:, :2] ** 2, axis=1)))
        if (hours := (lap + 1) * _LAP / 3600) in (1, 6, 12, 24):
            P = covariance(leader(core_of(engine).filter).aiding.nav)
            least = np.linalg.eigvalsh(P / np.sqrt(np.outer(P.diagonal(), P.diagonal())))[0]
            print(
                f"  {hours:2.0f} h: {_megabytes():.0f} MB, "
                f"error {np.sqrt(np.mean(squares[-6:])):.2f} m, "
                f"least eigenvalue of the correlations {least:.1e}, symmetric {(P == P.T).all()}, "
                f"resets {status.resets(core_of(engine))}"
            )
