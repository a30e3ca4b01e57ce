"""CPU for each IMU sample on arrays, at 200 Hz, beside other packages: the best of five."""

from __future__ import annotations

from typing import Any

import numpy as np

from benchmarks.common import best_time, drive
from kf_fusion import Samples, Simulation, fuse, geodesy, simulate_spacecraft
from kf_fusion.fusion.samples import of_role
from kf_fusion.geometry.quaternion import exp, matrix
from kf_fusion.geometry.vector import skew
from kf_fusion.sources.registry import Role

DT = 1 / 200


def textbook_eskf(imu: Any) -> None:
    """The 18-state prediction with dense matrices, once for each sample, and no updates."""
    p, v, R, g = np.zeros(3), np.zeros(3), np.eye(3), np.array([0, 0, -9.8])
    bias, P, Q, eye = np.zeros(6), np.eye(18), np.eye(18) * 1e-8, np.eye(3)
    for reading in imu:
        w, a = reading[:3] - bias[:3], reading[3:6] - bias[3:]
        turn = np.array(matrix(exp(tuple(w * DT))))
        F = np.eye(18)
        F[0:3, 3:6] = F[3:6, 15:18] = eye * DT
        F[3:6, 6:9], F[3:6, 9:12] = -R @ np.array(skew(a)) * DT, -R * DT
        F[6:9, 6:9], F[6:9, 12:15] = turn.T, -eye * DT
        acceleration = R @ a + g
        p, v, R = p + v * DT + acceleration * DT**2 / 2, v + acceleration * DT, R @ turn
        P = F @ P @ F.T + Q


def python_ins(s: Simulation) -> float:
    import pandas as pd
    from pyins import filters, inertial_sensor, measurements, strapdown, util

    imu, fixes = of_role(s.samples, Role.IMU), of_role(s.samples, Role.GNSS)
    times, fix_times = ((x.stamps - s.stamps[0]) * 1e-9 for x in (imu, fixes))
    forward_right_down = imu.values[:, :6] * (1, -1, -1, 1, -1, -1)
    table = pd.DataFrame(forward_right_down, times, util.GYRO_COLS + util.ACCEL_COLS)
    place = geodesy.enu_to_geodetic(s.position[0], s.origin)
    start = pd.Series([*place, 0, 0, 0, 0, 0, 55.6], util.TRAJECTORY_COLS, name=0.0)
    position = measurements.Position(
        pd.DataFrame(fixes.values[:, :3], fix_times, util.LLA_COLS), 1.5
    )

    def run() -> None:
        gyroscope = inertial_sensor.EstimationModel(bias_sd=0.01, noise=2e-4, bias_walk=2e-5)
        accelerometer = inertial_sensor.EstimationModel(bias_sd=0.1, noise=2e-3, bias_walk=5e-4)
        increments = strapdown.compute_increments_from_imu(table, "rate")
        filters.run_feedback_filter(
            start, 2, 1, 1, 5, increments, gyroscope, accelerometer, [position]
        )

    return best_time(run, 2) / len(imu)


def _ours(name: str, samples: Samples) -> float:
    return best_time(lambda: fuse(samples, name)) / len(of_role(samples, Role.IMU))


def _show(name: str, seconds: float, reference: float) -> None:
    print(f"  {name:34}{seconds * 1e6:8.2f} µs{seconds / reference:8.3f}")


def main() -> None:
    import ahrs
    import vqf

    samples = drive(300).samples
    imu = of_role(samples, Role.IMU).values[:5000]
    reference = best_time(lambda: textbook_eskf(imu)) / len(imu)
    _show("textbook NumPy ESKF step", reference, reference)
    for name in ("eskf", "ekf", "ukf", "complementary"):
        _show(f"{name}, 5 Hz GNSS", _ours(name, samples), reference)
    _show(
        "mekf, 1 Hz tracker",
        _ours("mekf", simulate_spacecraft(duration=300, gyroscope_rate=200).samples),
        reference,
    )
    _show("python-ins, 5 Hz fixes", python_ins(drive(60)), reference)

    samples = drive(300, mag_rate=200).samples
    samples = samples[samples.roles <= Role.MAG]
    imu, mag = of_role(samples, Role.IMU).values, of_role(samples, Role.MAG).values
    arrays = [np.ascontiguousarray(a) for a in (imu[:, :3], imu[:, 3:6], mag[:, :3])]
    reference = best_time(lambda: vqf.VQF(DT).updateBatch(*arrays)) / len(imu)
    _show("vqf batch, nine axes", reference, reference)
    for name in ("complementary", "eskf"):
        _show(f"{name}, nine axes", _ours(name, samples), reference)
    short = [a[:2000] for a in arrays]
    _show(
        "ahrs Madgwick",
        best_time(lambda: ahrs.filters.Madgwick(*short, frequency=200), 2) / 2000,
        reference,
    )
