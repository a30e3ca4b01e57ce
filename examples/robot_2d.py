"""A planar robot's pose from its speed, its turn rate and 1 m GNSS fixes: an EKF."""

from functools import partial

import numpy as np
from common import plot_errors

from kf_fusion import ExtendedKalmanFilter

rng, dt, input_noise = np.random.default_rng(0), 0.1, np.array([0.1, 0.05])
time = np.arange(1000) * dt


def input_matrix(x: np.ndarray) -> np.ndarray:
    return dt * np.array([[np.cos(x[2]), 0], [np.sin(x[2]), 0], [0, 1]])


def move(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return x + input_matrix(x) @ u


def jacobian(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    step = u[0] * dt
    return np.array([[1, 0, -step * np.sin(x[2])], [0, 1, step * np.cos(x[2])], [0, 0, 1]])


true, errors, stddevs = np.array([0.0, 0.0, 0.3]), [], []
ekf = ExtendedKalmanFilter([0, 0, 0], np.diag([1, 1, 0.1]))
for t in time:
    commanded = np.array([1.0, 0.2 * np.sin(t / 8)])
    true, u, B = move(true, commanded), rng.normal(commanded, input_noise), input_matrix(ekf.x)
    ekf.predict(partial(move, u=u), partial(jacobian, u=u), B * input_noise**2 @ B.T)
    ekf.update(rng.normal(true[:2]), lambda x: x[:2], lambda x: np.eye(2, 3), np.eye(2))
    errors.append(ekf.x - true)
    stddevs.append(ekf.P.diagonal() ** 0.5)

plot_errors(time, ("x (m)", "y (m)", "heading (rad)"), errors, stddevs)
