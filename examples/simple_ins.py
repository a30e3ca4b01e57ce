"""An INS in error-state form with position, velocity and attitude only, aided by 1 m fixes."""

import numpy as np
from common import plot_errors

from kf_fusion import KalmanFilter, rotations

rng, dt, gravity = np.random.default_rng(0), 0.02, np.array([0, 0, -9.81])
gyroscope_density, accelerometer_density = 1e-3, 1e-2
time = np.arange(2500) * dt
POSITION, VELOCITY, ATTITUDE = slice(0, 3), slice(3, 6), slice(6, 9)
Q = np.diag(np.repeat([0, accelerometer_density**2, gyroscope_density**2], 3)) * dt


def strapdown(state: tuple, rate: np.ndarray, force: np.ndarray) -> tuple:
    p, v, q = state
    a = rotations.rotate(q, force) + gravity
    turn = rotations.from_rotation_vector(rate * dt)
    return p + v * dt + a * dt**2 / 2, v + a * dt, rotations.multiply(q, turn)


true = (np.zeros(3), np.array([5.0, 0, 0]), rotations.from_euler((0.02, -0.02, 0.1)))
nominal, errors, stddevs = (np.zeros(3), np.zeros(3), np.array([0, 0, 0, 1.0])), [], []
kf = KalmanFilter(np.zeros(9), np.diag([1, 1, 1, 5, 5, 5, 0.03, 0.03, 0.1]) ** 2)  # the error
for k, t in enumerate(time):
    rate = np.array([0, 0, 0.4 * np.sin(t / 3)])
    force = np.cross(rate, (5, 0, 0)) - rotations.rotate(rotations.inverse(true[2]), gravity)
    true = strapdown(true, rate, force)
    rate = rng.normal(rate, gyroscope_density / dt**0.5)
    force = rng.normal(force, accelerometer_density / dt**0.5)

    F = np.eye(9)  # for an attitude error about the world's axes
    F[POSITION, VELOCITY] = np.eye(3) * dt
    F[VELOCITY, ATTITUDE] = np.cross(rotations.rotate(nominal[2], force), np.eye(3)) * dt
    p, v, q = nominal = strapdown(nominal, rate, force)
    kf.predict(F, Q)
    if k % 10 == 0:
        kf.update(rng.normal(true[0]) - p, np.eye(3, 9), np.eye(3))
        turn = rotations.from_rotation_vector(kf.x[ATTITUDE])
        nominal = (p + kf.x[POSITION], v + kf.x[VELOCITY], rotations.multiply(turn, q))  # inject
        G = np.eye(9)
        G[ATTITUDE, ATTITUDE] -= np.cross(kf.x[ATTITUDE], np.eye(3)) / 2
        kf.x, kf.P = np.zeros(9), G @ kf.P @ G.T  # reset

    turn = rotations.to_rotation_vector(rotations.multiply(nominal[2], rotations.inverse(true[2])))
    errors.append((nominal[0][0] - true[0][0], nominal[1][0] - true[1][0], turn[2]))
    stddevs.append(kf.P.diagonal()[[0, 3, 8]] ** 0.5)

plot_errors(time, ("x (m)", "vx (m/s)", "yaw (rad)"), errors, stddevs)
