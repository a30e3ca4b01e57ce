"""Roll, pitch, yaw and gyroscope bias from a six-axis IMU, with Euler angles as the state.

Nothing measures yaw, so its bound grows. The model fails near a pitch of 90°, which is why the
package's own filters use quaternions.
"""

from functools import partial

import numpy as np
from common import plot_errors

from kf_fusion import ExtendedKalmanFilter, rotations

rng, dt, density, walk, tilt_noise = np.random.default_rng(0), 0.02, 1e-3, 1e-4, 0.02
time = np.arange(1500) * dt
ANGLES, BIAS = slice(0, 3), slice(3, 6)


def move(x: np.ndarray, gyroscope: np.ndarray) -> np.ndarray:
    return x + np.r_[rotations.euler_rates(x[ANGLES], gyroscope - x[BIAS]) * dt, 0, 0, 0]


def jacobian(x: np.ndarray, gyroscope: np.ndarray) -> np.ndarray:
    _, pitching, yawing = rotations.euler_rates(x[ANGLES], gyroscope - x[BIAS])
    cos, tan = np.cos(x[1]), np.tan(x[1])
    F = np.eye(6)
    F[ANGLES, 0] += dt * np.array([pitching * tan, -yawing * cos, pitching / cos])
    F[ANGLES, 1] += dt * np.array([yawing / cos, 0, yawing * tan])
    F[ANGLES, BIAS] = -dt * rotations.euler_rates(x[ANGLES], np.eye(3)).T
    return F


true, errors, stddevs = np.array([0.1, -0.1, 0, 0.01, -0.02, 0.01]), [], []
ekf = ExtendedKalmanFilter(np.zeros(6), np.diag([0.2, 0.2, 1e-3, 0.02, 0.02, 0.02]) ** 2)
for t in time:
    reading = 0.4 * np.cos(np.array([1.0, 0.7, 0.3]) * t) + true[BIAS]
    true = move(true, reading)
    gyroscope = rng.normal(reading, density / dt**0.5)
    up = rotations.rotate(rotations.inverse(rotations.from_euler(true[ANGLES])), (0, 0, 1))
    F = jacobian(ekf.x, gyroscope)
    Q = np.diag([0, 0, 0, 1, 1, 1]) * walk**2 * dt
    Q[ANGLES, ANGLES] = F[ANGLES, BIAS] @ F[ANGLES, BIAS].T * density**2 / dt
    ekf.predict(partial(move, gyroscope=gyroscope), partial(jacobian, gyroscope=gyroscope), Q)
    tilt = rotations.tilt(rng.normal(up, tilt_noise))
    R = np.diag([1 / np.cos(ekf.x[1]), 1]) ** 2 * tilt_noise**2
    ekf.update(tilt, lambda x: x[:2], lambda x: np.eye(2, 6), R)
    errors.append((ekf.x - true)[ANGLES])
    stddevs.append(ekf.P.diagonal()[ANGLES] ** 0.5)

plot_errors(time, ("roll (rad)", "pitch (rad)", "yaw (rad)"), errors, stddevs)
