"""One angle and its gyroscope's bias, from the gyroscope and an accelerometer's noisy tilt."""

import numpy as np
from common import plot_errors

from kf_fusion import KalmanFilter

rng, dt = np.random.default_rng(0), 0.01
density, walk, tilt_noise = 1e-3, 1e-3, 0.05
time = np.arange(3000) * dt
F, Q = [[1, -dt], [0, 1]], np.diag([density**2, walk**2]) * dt

true, kf, errors, stddevs = np.array([0.0, 0.05]), KalmanFilter([0, 0], 0.01 * np.eye(2)), [], []
for rate in np.cos(time):
    gyroscope = rng.normal(rate + true[1], density / dt**0.5)
    true += (rate * dt, rng.normal(0, walk * dt**0.5))
    kf.predict(F, Q, control=(gyroscope * dt, 0))
    kf.update(rng.normal(true[0], tilt_noise), H=[1, 0], R=tilt_noise**2)
    errors.append(kf.x - true)
    stddevs.append(kf.P.diagonal() ** 0.5)

plot_errors(time, ("angle (rad)", "bias (rad/s)"), errors, stddevs)
