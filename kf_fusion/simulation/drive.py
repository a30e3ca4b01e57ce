"""A car that waits, pulls away, winds over gentle hills, and loses GNSS for a while."""

from __future__ import annotations

import numpy as np

from kf_fusion import rotations
from kf_fusion.jit.kernels import Array
from kf_fusion.simulation.result import Simulation
from kf_fusion.simulation.vehicle import Path, Sensors, simulate_vehicle

_OUTAGE = (0.6, 0.7)  # as fractions of the drive


def road(wait: float = 5.0, speed: float = 10.0, first_yaw: float = 0.6) -> Path:
    """Return a path along which the body points. A negative wait starts it in motion."""

    def path(times: Array) -> tuple[Array, Array]:
        t = np.maximum(times - wait, 0.0)
        moving = t - 3 * np.tanh(t / 3)  # a clock that starts smoothly
        pace = speed * np.tanh(t / 5) ** 2 * (1 + 0.3 * np.sin(t / 4))
        yaw = first_yaw + 0.05 * moving + 0.9 * np.sin(moving / 6)
        angles = np.column_stack([0.02 * np.sin(moving / 2), 0.03 * np.sin(moving / 5), yaw])
        q = rotations.from_euler(angles)
        return rotations.rotate(q, (1.0, 0.0, 0.0)) * pace[:, None], q

    return path


def simulate_drive(
    *,
    duration: float = 120.0,
    seed: int = 0,
    imu_rate: float = 100.0,
    scale_error: float = 0.0,
    misalignment: float = 0.0,
    fix_wander: float = 0.0,
) -> Simulation:
    """Simulate a biased IMU, a magnetometer, and 5 Hz GNSS that is out for a tenth of the time.

    The last three arguments are standard deviations: of the scale error of each of the IMU's axes,
    of the angles by which they are out of line, in rad, and of the fixes' slow error, in m.
    """
    outage = (_OUTAGE[0] * duration, _OUTAGE[1] * duration)
    sensors = Sensors(
        imu_rate=imu_rate,
        outages=[outage],
        scale_error=scale_error,
        misalignment=misalignment,
        fix_wander=fix_wander,
    )
    return simulate_vehicle(road(), duration, sensors, seed)
