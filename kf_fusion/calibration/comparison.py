"""How far one sensor's track is from the IMU's, for any mounting and time offset.

The two are compared in windows of a few seconds. Each window has its own unknown position, velocity
and attitude, so nothing has to be known at the start, and a jump or a gap spoils only one window.
"""

from __future__ import annotations

import math

import numpy as np

from kf_fusion import rotations
from kf_fusion.calibration import strapdown
from kf_fusion.calibration.strapdown import Strapdown
from kf_fusion.calibration.tracks import FEWEST, Inertial, Track, sampled
from kf_fusion.calibration.whitening import Whitening
from kf_fusion.geometry.earth import STANDARD_GRAVITY
from kf_fusion.jit.kernels import Array, Integers

# The unknowns. Vectors are in base axes.
TURN = slice(0, 3)  # the rotation vector from `Comparison.mounting` to the true one
ARM = slice(3, 6)  # from the IMU to the sensor
OFFSET = 6  # s to add to the sensor's stamps, beyond `Comparison.offset`
BIASES, GYROSCOPE_BIAS = slice(7, 13), slice(7, 10)
GAIN = 13  # the logarithm of the gyroscope's turns over the sensor's
UNKNOWNS = 14

_SPACING = 0.24  # s between the samples that are used
_MOST_SAMPLES = 64  # in a window, which costs as their cube
_LONGEST_INTERVAL = 2.5  # s between the samples of one window
_IMU_GAP = 0.25  # s
_LEAST_ANGLE, _LEAST_DISTANCE = 2e-4, 1e-3  # rad and m; the integration is no better
_RADIUS = 3.0  # m; makes a rate of turn comparable with an acceleration


def windows(imu: Inertial, times: Array, usable: Array, duration: float, most: int) -> Integers:
    """Return (w, n) indices of a track's samples: the windows with the liveliest motion."""
    stride = max(round(max(_SPACING, duration / _MOST_SAMPLES) / np.median(np.diff(times))), 1)
    # A sensor that speaks only on motion is thinned by time, and a regular one keeps its rhythm.
    kept = np.flatnonzero(usable & (times > imu.times[0]) & (times < imu.times[-1]))[::stride]
    kept = kept[np.diff(times[kept], prepend=-np.inf) > _SPACING / 4]
    if len(kept) < FEWEST:
        return np.zeros((0, FEWEST), np.int64)
    intervals = np.diff(times[kept])
    length = max(round(duration / np.median(intervals)) + 1, FEWEST)
    long = np.diff(imu.times) > max(_IMU_GAP, 3 * np.median(np.diff(imu.times)))
    gaps = np.interp(times[kept], imu.times, np.r_[0, np.cumsum(long)])
    limit = min(_LONGEST_INTERVAL, max(4 * np.median(intervals), _LONGEST_INTERVAL / 2))
    breaks = (intervals > limit) | (np.diff(gaps) > 0) | (np.diff(np.cumsum(~usable)[kept]) > 0)
    found = [
        stretch[start : start + length]
        for stretch in np.split(kept, np.flatnonzero(breaks) + 1)
        if len(stretch) >= length
        for start in np.linspace(0, len(stretch) - length, round(len(stretch) / length), dtype=int)
    ]
    index = np.array(found, np.int64).reshape(-1, length)
    thirds = times[index[:, :: length // 6]]
    means = np.diff(sampled(imu.times, strapdown.totals(imu), thirds), axis=1)
    spread = (means / np.diff(thirds)[..., None]).var(axis=1) @ np.repeat((_RADIUS**2, 1), 3)
    return index[np.sort(np.argsort(-spread)[:most])]


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _applied(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def _summed(steps: Array) -> Array:
    return np.concatenate([0 * steps[..., :1, :], np.cumsum(steps, axis=-2)], axis=-2)


def _turns(matrices: Array) -> Array:
    """Return the rotation vectors from each of (..., n, 3, 3) to the next, in the outer frame."""
    step = matrices[..., 1:, :, :] @ _transposed(matrices[..., :-1, :, :])
    sine = (step[..., (2, 0, 1), (1, 2, 0)] - step[..., (1, 2, 0), (2, 0, 1)]) / 2
    size = np.linalg.norm(sine, axis=-1, keepdims=True) + 1e-30
    cosine = (np.einsum("...ii", step)[..., None] - 1) / 2
    return sine * np.arctan2(size, cosine) / size


class Comparison:
    """Its methods take (b, UNKNOWNS) values, so that many candidates are tried at once."""

    def __init__(self, imu: Inertial, track: Track, index: Integers, mounting: Array) -> None:
        self._imu, self._times = imu, track.times[index]
        self.duration = float(np.ptp(self._times, axis=1).max())
        self.mounting, self.offset, self.bias = mounting, 0.0, np.zeros(3)
        self._direction, self._position, self._travel, orientation = (
            None if part is None else part[index]
            for part in (track.direction, track.position, track.travel, track.orientation)
        )
        self._orientation = None if orientation is None else rotations.to_matrix(orientation)
        self.has_place = track.has_place and bool(imu.force.any())
        self._noises = []
        if orientation is not None or self._direction is not None:
            self._noises.append(Whitening(self._times, 1, _LEAST_ANGLE, orientation is not None))
        if self.has_place:
            self._noises.append(Whitening(self._times, 3, _LEAST_DISTANCE, self._travel is None))
        if self._position is not None:
            self._position = self._position - self._position[:, :1]
        if self._position is not None and orientation is None:  # level it as the IMU's frame is
            force = strapdown.mean_acceleration(self._times, self._position)
            level = strapdown.levelling(np.add(force, (0, 0, STANDARD_GRAVITY)))
            self._position = self._position @ _transposed(level)

    def turn(self, vector: Array) -> None:
        """Take a turn of the mounting for known."""
        self.mounting = rotations.multiply(rotations.from_rotation_vector(vector), self.mounting)

    def integrate(self, margin: float, offset: float = 0.0, bias: Array | float = 0.0) -> None:
        """Take an offset and a gyroscope's bias for known, and allow offsets within a margin."""
        self.offset, self.bias = self.offset + offset, self.bias + bias
        self._strapdown = Strapdown(self._imu, self._times + self.offset, margin, self.bias)

    def _residuals(self, unknowns: Array) -> list[Array]:
        attitude, place = self._strapdown.at(unknowns[:, OFFSET], unknowns[:, BIASES])
        turn = rotations.from_rotation_vector(unknowns[:, TURN])
        mounting = rotations.to_matrix(rotations.multiply(turn, self.mounting))
        axes = (attitude.reshape(len(unknowns), -1, 3) @ mounting).reshape(attitude.shape)
        place = place + _applied(attitude, unknowns[:, None, None, ARM])
        found, world_from_window = [], None
        if self._direction is not None:
            found.append(_applied(axes, self._direction))
        if self._orientation is not None:
            world_from_window = self._orientation @ _transposed(axes)
            excess = np.expm1(unknowns[:, GAIN, None, None, None]) * _turns(self._orientation)
            found.append(_summed(_turns(world_from_window) + excess))
        if not self.has_place:
            return found
        if self._travel is not None:
            middles = (axes[:, :, 1:] + axes[:, :, :-1]) / 2
            shrinking = math.sqrt(2) / np.sqrt((middles**2).sum(axis=(-1, -2)) - 1)
            steps = _applied(middles, np.diff(self._travel, axis=1))
            return [*found, _summed(steps * np.cbrt(shrinking)[..., None] ** 2) - place]
        assert self._position is not None
        if world_from_window is not None:
            place = place - place[:, :, :1]
            return [*found, self._position - place @ _transposed(world_from_window.mean(axis=2))]
        level = place[..., 0] + 1j * place[..., 1]
        seen, felt = (self._noises[-1](p)[..., :2] @ (1, 1j) for p in (self._position, place))
        level *= np.exp(1j * np.angle(np.sum(seen * felt.conj(), axis=-1, keepdims=True)))
        return [self._position - np.stack([level.real, level.imag, place[..., 2]], axis=-1)]

    def whitened(self, unknowns: Array) -> list[Array]:
        """Return (b, w, m, 3) residuals for each quantity that the sensor measures."""
        pairs = zip(self._noises, self._residuals(unknowns), strict=True)
        return [noise(residual) for noise, residual in pairs]

    def misfits(self, unknowns: Array) -> Array:
        """Return the negative log-likelihood of each window, (b, w)."""
        pairs = zip(self._noises, self.whitened(unknowns), strict=True)
        return np.sum([noise.misfits(whitened) for noise, whitened in pairs], axis=0)

    def weights(self, unknowns: Array, learn: bool) -> list[Array]:
        """Return the weights of a candidate's residuals, and perhaps fit the noise."""
        weights = []
        for noise, (residual,) in zip(self._noises, self._residuals(unknowns[None]), strict=True):
            if learn:
                noise.learn(residual)
            weights.append(noise.weights(noise(residual)))
        return weights
