"""A train's position from a noisy speedometer and 5 m fixes, beside a moving average."""

import numpy as np
from common import plot_errors

from kf_fusion import KalmanFilter, MovingAverage

rng, dt, speed_noise, fix_noise = np.random.default_rng(0), 1.0, 0.5, 5.0
time = np.arange(300) * dt
speed = 3 + np.sin(time / 30)
position = np.cumsum(speed) * dt

kf, average, errors, stddevs = KalmanFilter([0.0], [[100.0]]), MovingAverage(5), [], []
for true, v in zip(position, speed, strict=True):
    fix = rng.normal(true, fix_noise)
    kf.predict(F=1, Q=(speed_noise * dt) ** 2, control=rng.normal(v, speed_noise) * dt)
    kf.update(fix, H=1, R=fix_noise**2)
    errors.append((kf.x[0] - true, average.update(fix) - true))
    stddevs.append((kf.P[0, 0] ** 0.5, np.nan))

plot_errors(time, ("position (m)", "moving average (m)"), errors, stddevs)
