"""A train's position and velocity from its throttle and 5 m fixes."""

import numpy as np
from common import plot_errors

from kf_fusion import KalmanFilter

rng, dt, push_noise, fix_noise = np.random.default_rng(0), 1.0, 0.1, 5.0
time = np.arange(300) * dt
F, B = np.array([[1, dt], [0, 1]]), np.array([dt**2 / 2, dt])

true, kf, errors, stddevs = np.array([0.0, 10.0]), KalmanFilter([0, 0], 100 * np.eye(2)), [], []
for throttle in 0.3 * np.sin(time / 20):
    true = F @ true + B * rng.normal(throttle, push_noise)
    kf.predict(F, Q=np.outer(B, B) * push_noise**2, control=B * throttle)
    kf.update(rng.normal(true[0], fix_noise), H=[1, 0], R=fix_noise**2)
    errors.append(kf.x - true)
    stddevs.append(kf.P.diagonal() ** 0.5)

names = ("position (m)", "velocity (m/s)")
plot_errors(time, names, errors, stddevs)
