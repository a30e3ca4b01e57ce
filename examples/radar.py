"""An aeroplane's distance, speed and altitude from slant range alone: an EKF beside a UKF."""

import numpy as np
from common import plot_errors

from kf_fusion import ExtendedKalmanFilter, UnscentedKalmanFilter

rng, dt, range_noise = np.random.default_rng(0), 0.1, 5.0
time = np.arange(400) * dt
F, Q = np.array([[1, dt, 0], [0, 1, 0], [0, 0, 1]]), np.diag([0, 1e-3, 1e-3])


def slant_range(x: np.ndarray) -> float:
    return np.hypot(x[0], x[2])


def jacobian(x: np.ndarray) -> np.ndarray:
    return np.array([x[0], 0, x[2]]) / slant_range(x)


true, guess, P = np.array([-2000.0, 100, 1000]), [-1970, 95, 1040], np.diag([50, 10, 50]) ** 2
ekf, ukf, errors, stddevs = ExtendedKalmanFilter(guess, P), UnscentedKalmanFilter(guess, P), [], []
for _ in time:
    true = F @ true
    z = rng.normal(slant_range(true), range_noise)
    ekf.predict(lambda x: F @ x, lambda x: F, Q)
    ekf.update(z, slant_range, jacobian, range_noise**2)
    ukf.predict(lambda x: F @ x, Q)
    ukf.update(z, slant_range, range_noise**2)
    errors.append(np.r_[ekf.x - true, ukf.x - true][[0, 3, 2, 5]])
    stddevs.append(np.r_[ekf.P.diagonal(), ukf.P.diagonal()][[0, 3, 2, 5]] ** 0.5)

names = [f"{kind} {what} (m)" for what in ("distance", "altitude") for kind in ("EKF", "UKF")]
plot_errors(time, names, errors, stddevs)
