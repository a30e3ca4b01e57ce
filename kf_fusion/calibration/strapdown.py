"""The IMU, integrated over short windows, with the effect of its biases to first order."""

from __future__ import annotations

import math

import numpy as np

from kf_fusion import rotations
from kf_fusion.calibration.tracks import Inertial, sampled
from kf_fusion.jit.kernels import Array

_SHORTEST, _MOST_STEPS = 0.02, 400  # s in a step, and steps in a window


def levelling(up: Array) -> Array:
    """Return the matrices of the least rotations that take (..., 3) vectors to the z axis."""
    x, y, z = np.moveaxis(up, -1, 0)
    angle, bearing = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    axis = np.stack([np.sin(bearing), -np.cos(bearing), 0 * x], axis=-1)
    return rotations.to_matrix(rotations.from_rotation_vector(axis * angle[..., None]))


def skew(v: Array) -> Array:
    matrix = np.zeros((*v.shape, 3))
    matrix[..., (2, 0, 1), (1, 2, 0)], matrix[..., (1, 2, 0), (2, 0, 1)] = v, -v
    return matrix


def mean_acceleration(times: Array, positions: Array) -> Array:
    """Return (w, 3), from the parabola through each window's (w, n) times and (w, n, 3) places."""
    t = times - times[:, :1]
    return (np.linalg.pinv(np.stack([t**0, t, t**2 / 2], axis=-1)) @ positions)[:, 2]


def totals(imu: Inertial) -> Array:
    """Return the integrals of the rate and the force, (n, 6), at the IMU's own times."""
    intervals = np.diff(imu.times, prepend=imu.times[0]).clip(0, 1)
    return np.cumsum(np.hstack([imu.rate, imu.force]) * intervals[:, None], axis=0)


def _running(steps: Array) -> Array:
    return np.concatenate([0 * steps[:, :1], np.cumsum(steps, axis=1)], axis=1)


def _middles(values: Array) -> Array:
    return (values[:, 1:] + values[:, :-1]) / 2


def attitudes(turns: Array) -> Array:
    """Chain (w, n, 3) rotation vectors, in a number of passes that grows as log n."""
    q = rotations.from_rotation_vector(np.concatenate([0 * turns[:, :1], turns], axis=1))
    for power in range(math.ceil(math.log2(q.shape[1]))):
        q[:, 2**power :] = rotations.multiply(q[:, : -(2**power)], q[:, 2**power :])
    return rotations.to_matrix(q)


class Strapdown:
    """Attitude and position at (w, n) times, or within `margin` seconds of them.

    Each of the w windows has a frame of its own, in which the mean force points up. Gravity is
    left in the position, and so is the unknown velocity at the start.
    """

    def __init__(self, imu: Inertial, times: Array, margin: float, gyroscope_bias: Array) -> None:
        self._since = times - times[:, :1] + margin
        dt = self._dt = max(_SHORTEST, float(np.ptp(self._since)) / _MOST_STEPS)
        steps = np.arange(math.ceil((self._since.max() + margin) / dt) + 2) * dt
        grid = times[:, :1] - margin + steps
        changes = np.diff(sampled(imu.times, totals(imu), grid), axis=1)
        for beyond, end in ((grid[:, :-1] < imu.times[0], 0), (grid[:, 1:] > imu.times[-1], -1)):
            changes[beyond] = np.r_[imu.rate[end], imu.force[end]] * dt
        attitude = attitudes(changes[..., :3] - gyroscope_bias * dt)
        pushes = (_middles(attitude) @ changes[..., 3:, None])[..., 0]
        rows = np.arange(len(times))[:, None]
        nearest = np.round(self._since / dt).astype(int)
        travelled = _running(_middles(_running(pushes)) * dt)[rows, nearest]
        level = levelling(mean_acceleration(nearest * dt, travelled))[:, None]
        attitude, pushes = level @ attitude, level @ pushes[..., None]
        swept = _running(_middles(attitude) * dt)  # the turn that a unit of bias adds
        swept -= swept[rows, nearest[:, nearest.shape[1] // 2, None]]
        by_bias = skew(pushes[..., 0]) @ _middles(swept), -_middles(attitude) * dt
        velocity = _running(np.concatenate([pushes, *by_bias], axis=-1))
        position = _running(_middles(velocity) * dt)
        self._table = np.concatenate([attitude, swept, position], axis=-1)
        self._bends = np.diff(velocity, axis=1) * dt / 2  # of the position, within each step

    def at(self, offsets: Array, biases: Array) -> tuple[Array, Array]:
        """Return (b, w, n, 3, 3) attitudes and (b, w, n, 3) positions.

        They are for b time offsets, each with six biases, of which the gyroscope's come first.
        """
        distinct, which = np.unique(offsets, return_inverse=True)
        place = ((self._since + distinct[:, None, None]) / self._dt).clip(
            0, self._table.shape[1] - 2
        )
        rows, before = np.arange(len(self._since))[:, None], place.astype(int)
        first, second = self._table[rows, before], self._table[rows, before + 1]
        share = (place - before)[..., None, None]
        table = first + (second - first) * share
        table[..., 6:] -= self._bends[rows, before] * (share * (1 - share))
        # The columns that pick out the attitude, the turn by the biases, and the position.
        weights = np.zeros((len(offsets), 13, 5))
        weights[:, :3, :3], weights[:, 3:6, 3] = np.eye(3), biases[:, :3]
        weights[:, 6, 4], weights[:, 7:, 4] = 1.0, biases
        found = np.stack(
            [table[i].reshape(-1, 13) @ w for i, w in zip(which, weights, strict=True)]
        )
        found = found.reshape(len(offsets), *self._since.shape, 3, 5)
        return found[..., :3] - skew(found[..., 3]) @ found[..., :3], found[..., 4]
