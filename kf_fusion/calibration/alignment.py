"""A sensor's rotation, lever arm and time offset from the IMU, with no first guess.

The 24 square mountings and a grid of offsets give a start, and Newton's method the rest. It has to
be Newton's: the IMU's noise turns and shifts along with the unknowns, and Gauss-Newton would take
that for information, and so claim to have calibrated a robot that stood still.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from kf_fusion import rotations
from kf_fusion.calibration import comparison
from kf_fusion.calibration.comparison import (
    ARM,
    GAIN,
    GYROSCOPE_BIAS,
    OFFSET,
    TURN,
    UNKNOWNS,
    Comparison,
)
from kf_fusion.calibration.estimate import ROTATION, SIGNIFICANT
from kf_fusion.calibration.tracks import Inertial, Track
from kf_fusion.jit.kernels import Array, Integers

_REACH, _GRID = 3.0, 0.125  # s; the offsets that are searched
_MARGIN = 0.6  # s by which the offset may still change after that
_ALIASES = 32  # offsets within that, which are tried against the one that was found
# For each unknown: its σ beforehand, and the step over which its effect is measured.
_PRIOR = np.repeat([1.0, 1.0, 2.0, 0.03, 0.2, 1.0], [3, 3, 1, 3, 3, 1])
_STEPS = np.repeat([0.05, 0.03, 0.03, 1e-4, 1e-3, 1e-3], [3, 3, 1, 3, 3, 1])
_SPAN = 3.0  # σ; the longest step for an angle or an arm
_STRIDES = (1.0, 0.4, 0.1)  # of a step, which are tried
_LEAPS = np.repeat([0.5, 1.0, _MARGIN / 2], [3, 3, 1])  # the longest step, in rad, m and s
_ITERATIONS = 8
_LEARNING = (0, 1, 3)  # the iterations at which the noise is fitted again
_SETTLED = 0.3  # nats that an iteration gains
_NONLINEAR_DRIFT = 0.05  # rad that a bias may turn in a window before the IMU is integrated again
_NONLINEAR_TURN = 0.3  # rad
_HALFWAY = 0.9  # rad; a little over half of a right angle
_BEYOND_DOUBT = 10.0  # σ, where the σ is too large to be exact itself
_CLEAR = 20.0  # nats by which one start has to beat another
_AIMLESS = 0.3  # rad; with such a σ about two axes, a mounting has been fitted to noise
_FEWEST_WINDOWS = 2
# s in a window. Positions alone need longer, since each window has its own heading to find; and
# the longest, over which the gyroscope's scale begins to matter, only if they are noisy.
_SHORT, _LONG, _LONGEST = 6.0, 15.0, 40.0
_VAGUE = 0.03  # s; the σ of an offset that is worth the longest windows

_QUARTERS = np.arange(4) * math.pi / 2
# A level sensor may face four ways, either way up. On its side, it has sixteen more.
_LEVEL = [(roll, 0, yaw) for roll in (0, math.pi) for yaw in _QUARTERS]
_ON_EDGE = [(_QUARTERS[1], 0), (_QUARTERS[3], 0), (0, _QUARTERS[1]), (0, _QUARTERS[3])]
SQUARES = rotations.from_euler([*_LEVEL, *((*e, yaw) for e in _ON_EDGE for yaw in _QUARTERS)])
LEVEL = SQUARES[: len(_LEVEL)]
# Doppler logs and corner lidars are mounted between those, which is as far from all as can be.
_STARTS = np.vstack([SQUARES, rotations.from_euler(np.add(_LEVEL, (0, 0, math.pi / 4)))])


class Alignment(NamedTuple):
    """Vectors are in base axes, and the σ of what was not compared is infinite."""

    start: Array  # the mounting that was given, or a square turn of it
    turn: Array  # the rotation vector from there to the mounting that was found
    turn_stddev: Array
    arm: Array  # m from the IMU
    arm_stddev: Array
    offset: float  # s to add to the track's times
    offset_stddev: float
    rivals: Array  # square turns of the start, (k, 4), that this motion cannot tell from it
    gyroscope_bias: Array


def _is_clearly_worse(misfits: Array, other: Array) -> Array:
    """Tell which of (b, w) misfits exceed one candidate's, by a margin and in most windows."""
    loss = misfits - other
    total = loss.sum(axis=-1)
    return (total > _CLEAR) & (total > np.abs(loss).sum(axis=-1) / 2)


def _plainest(misfits: Array, distances: Array) -> int:
    """Return the best candidate, unless one much nearer to what was given is about as good."""
    best = int(misfits.sum(axis=1).argmin())
    return int(np.where(_is_clearly_worse(misfits, misfits[best]), np.inf, distances).argmin())


def _varied(unknowns: Array, where: slice | int, values: Array) -> Array:
    candidates = np.tile(unknowns, (len(values), 1))
    candidates[:, where] = values
    return candidates


def _search(c: Comparison, given: Array, has_axes: bool) -> bool:
    """Move a comparison to the best square mounting and offset; tell whether it has moved."""
    turns, unknowns = rotations.to_rotation_vector(_STARTS), given.copy()
    offsets = np.arange(-_REACH, _REACH + _GRID / 2, _GRID)
    for _ in range(2):
        if has_axes:
            misfits = c.misfits(_varied(unknowns, TURN, turns))
            sizes = np.linalg.norm(turns, axis=1).round(3) + 1e-9 * misfits.sum(axis=1)
            unknowns[TURN] = turns[_plainest(misfits, sizes)]
        before = unknowns[OFFSET]
        misfits = c.misfits(_varied(unknowns, OFFSET, offsets))
        unknowns[OFFSET] = offsets[_plainest(misfits, np.abs(offsets))]
        if not has_axes or abs(unknowns[OFFSET] - before) < 2 * _GRID:
            break
    c.turn(unknowns[TURN])
    if unknowns[OFFSET]:
        c.integrate(_MARGIN, unknowns[OFFSET])
    return bool(unknowns[TURN].any() or abs(unknowns[OFFSET]) > _MARGIN / 2)


def _weighted(c: Comparison, candidates: Array, weights: list[Array]) -> Array:
    parts = [part * weight for part, weight in zip(c.whitened(candidates), weights, strict=True)]
    return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=-1)


def _derivatives(
    c: Comparison, unknowns: Array, weights: list[Array], curved: list[int]
) -> tuple[Array, Array, Array]:
    """Return each window's gradient of half the sum of squares, the whole's Hessian, and JᵀJ."""
    r = _weighted(c, unknowns + np.vstack([np.zeros(UNKNOWNS), np.diag(_STEPS)[:OFFSET]]), weights)
    sizes = _STEPS.copy()  # shorter where the walls are steep, or they would hide a flat valley
    sizes[:OFFSET] /= np.maximum(np.sqrt(np.sum((r[1:] - r[0]) ** 2, axis=(1, 2))) / _SPAN, 1)
    steps, pairs = np.diag(sizes), list(itertools.combinations(curved, 2))
    both = np.array([steps[i] + steps[j] for i, j in pairs]).reshape(-1, UNKNOWNS)
    moves = np.vstack([np.zeros(UNKNOWNS), steps, -steps[curved], both, -both])
    r = _weighted(c, unknowns + moves, weights)
    (here,), ahead, behind, _ = np.split(r, np.cumsum([1, UNKNOWNS, len(curved)]))
    J = ahead - here
    J[curved] = (ahead[curved] - behind) / 2
    JtJ = J.reshape(UNKNOWNS, -1) @ J.reshape(UNKNOWNS, -1).T
    H, areas = JtJ.copy(), np.outer(sizes, sizes)
    rise = (np.sum(r**2, axis=(1, 2)) - np.sum(here**2)) / 2
    _, up, down, up_both, down_both = np.split(
        rise, np.cumsum([1, UNKNOWNS, len(curved), len(pairs)])
    )
    H[curved, curved] = up[curved] + down
    for (i, j), bend in zip(pairs, up_both + down_both, strict=True):
        H[i, j] = H[j, i] = (bend - H[i, i] - H[j, j]) / 2
    return np.einsum("kwm,wm->wk", J, here) / sizes, H / areas, JtJ / areas


def _inverse(H: Array, prior: Array) -> Array:
    """Invert a Hessian with its prior. Where it bends downward it has no information."""
    values, vectors = np.linalg.eigh(H * np.outer(prior, prior))
    return (vectors / (values.clip(0) + 1)) @ vectors.T * np.outer(prior, prior)


def _minimise(c: Comparison, start: Array, prior: Array, curved: list[int]) -> tuple[Array, Array]:
    """Return the unknowns, and their σ by the noise model or the windows' scatter, if larger."""
    start, unknowns = start.copy(), start.copy()
    for iteration in range(_ITERATIONS):
        weights = c.weights(unknowns, iteration in _LEARNING)
        gradients, H, JtJ = _derivatives(c, unknowns, weights, curved)
        P, slope = _inverse(H, prior), gradients.sum(axis=0) + (unknowns - start) / prior**2
        # Far from the minimum the Hessian may bend the wrong way, and Gauss-Newton does better.
        steps = -np.array([P, _inverse(JtJ, prior)]) @ slope
        steps /= np.abs(steps[:, : OFFSET + 1] / _LEAPS).max(axis=1, keepdims=True).clip(1)
        candidates = unknowns + np.vstack([*(stride * steps for stride in _STRIDES), 0 * slope])
        costs = np.sum(_weighted(c, candidates, weights) ** 2, axis=(1, 2))
        costs += np.sum(((candidates - start) / prior) ** 2, axis=1)
        unknowns = candidates[costs.argmin()]
        if np.linalg.norm(unknowns[TURN]) > _NONLINEAR_TURN:
            c.turn(unknowns[TURN])
            unknowns[TURN] = 0.0
            continue
        bias, offset = unknowns[GYROSCOPE_BIAS].copy(), unknowns[OFFSET]
        if np.abs(bias).max() * c.duration > _NONLINEAR_DRIFT or abs(offset) > _MARGIN / 2:
            c.integrate(_MARGIN, offset, bias)
            for values in (start, unknowns):
                values[GYROSCOPE_BIAS] -= bias
                values[OFFSET] -= offset
        elif costs[-1] - costs.min() < 2 * _SETTLED:
            break
    pulls = (gradients - gradients.mean(axis=0)) @ P
    scatter = np.sum(pulls**2, axis=0) * len(pulls) / (len(pulls) - 1)
    return unknowns, np.sqrt(np.maximum(np.diag(P), scatter))


def _aliases(c: Comparison, unknowns: Array) -> float:
    """Return how far off another offset fits as well, as under a gait or a steady vibration."""
    shifts = np.r_[0, np.linspace(-_MARGIN, _MARGIN, _ALIASES)]
    misfits = c.misfits(_varied(unknowns, OFFSET, unknowns[OFFSET] + shifts)).sum(axis=1)
    return float(np.abs(shifts[misfits < misfits[0] + SIGNIFICANT**2 / 2]).max())


def _mounting(c: Comparison, unknowns: Array) -> Array:
    return rotations.multiply(rotations.from_rotation_vector(unknowns[TURN]), c.mounting)


def _between(start: Array, end: Array) -> Array:
    return rotations.to_rotation_vector(rotations.multiply(end, rotations.inverse(start)))


def _from_square(
    c: Comparison, unknowns: Array, stddev: Array, given: Array
) -> tuple[Array, Array]:
    """Split the mounting that was found into a square turn of the given one, and what is left.

    It is the least square turn that will do, about the axes on which the motion shows anything.
    """
    squares = rotations.multiply(SQUARES, given)
    turns = _between(squares, _mounting(c, unknowns))
    seen = (stddev[TURN] < ROTATION.rough) | (np.abs(turns) > _BEYOND_DOUBT * stddev[TURN])
    left = np.linalg.norm(turns * seen, axis=1)
    sizes = np.linalg.norm(rotations.to_rotation_vector(SQUARES), axis=1)
    sizes += 1e-3 * np.linalg.norm(turns, axis=1)
    best = int(np.where(left <= max(left.min(), _HALFWAY), sizes, np.inf).argmin())
    return (squares[best] if best else given), turns[best]


def _fit(
    imu: Inertial, track: Track, index: Integers, mounting: Array, arm: Array, bias: Array
) -> Alignment:
    given, prior = np.zeros(UNKNOWNS), _PRIOR.copy()
    given[ARM], prior[GAIN] = arm, track.gain_stddev
    curved = [*range(UNKNOWNS)[TURN if track.has_axes else ARM], OFFSET]
    c = Comparison(imu, track, index, mounting)
    c.integrate(_REACH, bias=bias)
    moved = _search(c, given, track.has_axes)
    unknowns, stddev = _minimise(c, given, prior, curved)
    if moved:
        # The search knew nothing of the biases and the arm, so what was given gets a fair trial.
        plain = Comparison(imu, track, index, mounting)
        plain.integrate(_MARGIN, bias=bias)
        found = _minimise(plain, given, prior, curved)
        wins = _is_clearly_worse(plain.misfits(found[0][None]), c.misfits(unknowns[None]))[0]
        fled = np.linalg.norm(_between(mounting, _mounting(plain, found[0]))) > _HALFWAY
        if not (wins or fled) or (track.has_axes and np.median(stddev[TURN]) > _AIMLESS):
            c, (unknowns, stddev) = plain, found
    stddev[OFFSET] = max(stddev[OFFSET], _aliases(c, unknowns) / SIGNIFICANT)
    if track.has_axes and np.median(stddev[TURN]) > _AIMLESS:
        stddev[ARM] = stddev[OFFSET] = np.inf
    stddev[TURN] = stddev[TURN] if track.has_axes else np.inf
    stddev[ARM] = stddev[ARM] if c.has_place else np.inf
    start, turn = _from_square(c, unknowns, stddev, mounting)
    rivals = np.zeros((0, 4))
    if track.has_axes:
        c.turn(unknowns[TURN])
        misfits = c.misfits(_varied(unknowns, TURN, rotations.to_rotation_vector(LEVEL)))
        alike = ~_is_clearly_worse(misfits, misfits[0])
        rivals = rotations.multiply(LEVEL[1:][alike[1:]], start)
    return Alignment(
        start,
        turn,
        stddev[TURN],
        unknowns[ARM],
        stddev[ARM],
        c.offset + float(unknowns[OFFSET]),
        float(stddev[OFFSET]),
        rivals,
        c.bias + unknowns[GYROSCOPE_BIAS],
    )


def align(
    imu: Inertial, track: Track, mounting: Array, arm: Array, usable: Array, time: float
) -> Alignment | None:
    """Compare a track's usable samples with an IMU in base axes, for about so many seconds."""
    if track.orientation is None and track.direction is None and not imu.force.any():
        return None

    def fit(duration: float, bias: Array) -> Alignment | None:
        most = max(round(time / duration), _FEWEST_WINDOWS + 1)
        index = comparison.windows(imu, track.times, usable, duration, most)
        return (
            _fit(imu, track, index, mounting, arm, bias) if len(index) >= _FEWEST_WINDOWS else None
        )

    if track.has_axes or not (found := fit(_LONG, np.zeros(3))):
        return fit(_SHORT, np.zeros(3))
    longer = fit(_LONGEST, found.gyroscope_bias) if found.offset_stddev > _VAGUE else None
    return longer if longer and longer.offset_stddev < found.offset_stddev else found
