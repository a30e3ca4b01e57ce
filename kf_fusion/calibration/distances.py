"""Two inputs' steps compared with each other, in length and in direction, with no accelerometer."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kf_fusion import rotations
from kf_fusion.calibration.tracks import Track, sampled
from kf_fusion.jit.kernels import Array

_SPANS = (2.0, 5.0, 12.0)  # s over which distances are compared; noisy fixes need the longer ones
_SHORT_SPANS = (0.5, 1.0)  # s; these will do as well if the lever arms are known
_FEWEST = 5  # spans
_SHORTEST = 0.2  # m
_GAP = 2.5  # s
_ARM = 1.0  # m; σ of the distance between the two sensors
_KNOWN_ARM = 0.02  # m; the same, once it has been calibrated
_ITERATIONS = 8
_AIMLESS = 0.5  # rad; courses that scatter more are noise
_OUTLIER = 2.5  # σ; wheels slip and localisers jump
_MEDIAN_TO_STDDEV = 1.48


class Fitted(NamedTuple):
    value: float
    stddev: float


class Path(NamedTuple):
    times: Array
    places: Array  # in a frame of any heading
    axes: Array  # (n, 6): the base's x and y axes in that frame, or zero if they are unknown


def path(track: Track, mounting: Array, times: Array, yaw: Array) -> Path:
    """Return a track's positions, by dead reckoning with the base's yaw if it has none."""
    base = np.zeros((len(track.times), 3, 3))
    if track.travel is not None:
        headings = np.outer(np.interp(track.times, times, yaw), (0, 0, 1))
        base = rotations.to_matrix(rotations.from_rotation_vector(headings))
        steps = rotations.rotate(mounting, np.diff(track.travel, axis=0))
        steps = np.einsum("nij,nj->ni", base[1:] + base[:-1], steps) / 2
        places = np.vstack([np.zeros(3), np.cumsum(steps, axis=0)])
    else:
        assert track.position is not None
        places = track.position
        if track.orientation is not None:
            base = rotations.to_matrix(
                rotations.multiply(track.orientation, rotations.inverse(mounting))
            )
    return Path(track.times, places, np.hstack([base[..., 0], base[..., 1]]))


def with_heading(fixes: Path, heading: Track, mounting: Array) -> Path | None:
    """Return the fixes that came while there was a heading, with the axes that it gives."""
    places = np.zeros((len(heading.times), 3))
    axes = path(
        dataclasses.replace(heading, position=places), mounting, fixes.times, fixes.times
    ).axes
    after = np.searchsorted(heading.times, fixes.times).clip(1, len(axes) - 1)
    keep = np.abs(heading.times[[after - 1, after]] - fixes.times).max(axis=0) < _GAP / 2
    times = fixes.times[keep]
    return (
        Path(times, fixes.places[keep], sampled(heading.times, axes, times))
        if keep.sum() > _FEWEST
        else None
    )


def _steps(each: Path, edges: Array) -> Array:
    """Return the changes of the place and of the two axes between edges, or NaN across a gap."""
    steps = np.diff(sampled(each.times, np.hstack([each.places, each.axes]), edges), axis=0)
    gaps = np.interp(edges, each.times, np.r_[0, np.cumsum(np.diff(each.times) > _GAP)], -1, -1)
    steps[(np.diff(gaps) != 0) | (gaps[1:] < 0)] = np.nan
    return steps.reshape(-1, 3, 3)


def _travelled(ours: Array, theirs: Array) -> Array:
    """Tell in which spans two inputs' lengths show real travel; in none, if they are too few."""
    both = np.isfinite(ours + theirs)
    if both.sum() >= _FEWEST:
        far = [c > max(np.percentile(c[both], 80) / 3, 1e-9) for c in (ours, theirs)]
        both &= far[0] & far[1] & (theirs > _SHORTEST)
    return both & (both.sum() >= _FEWEST)


def _step(A: Array, values: Array, x: Array, prior: Array) -> tuple[Array, Array, float]:
    """Take a step of a robust regression. Return the unknowns, their covariance, and the noise."""
    r = values - A @ x
    noise = _MEDIAN_TO_STDDEV * np.median(np.abs(r)) * len(r) / (len(r) - len(x)) + 1e-4
    weighted = A.T / (1 + (r / noise / _OUTLIER) ** 2) / noise**2
    P = np.linalg.inv(weighted @ A + prior)
    return P @ weighted @ values, P, noise


def _ratio(arm_stddev: float, our: Path, their: Path, edges: Array) -> Fitted | None:
    """Fit a scale, and where their sensor is from ours, to the lengths of their steps."""
    steps = _steps(our, edges)
    ours, theirs = (np.linalg.norm(s[:, 0], axis=1) for s in (steps, _steps(their, edges)))
    if not (both := _travelled(ours, theirs)).any():
        return None
    steps, theirs, rough = steps[both], theirs[both], np.median(theirs[both] / ours[both])
    steps[:, 0] *= rough
    x, prior = np.array([1.0, 0, 0]), np.diag([0, arm_stddev**-2, arm_stddev**-2])
    for _ in range(_ITERATIONS):
        chords = x @ steps
        A = np.einsum("nki,ni->nk", steps, chords) / np.linalg.norm(chords, axis=1)[:, None]
        x, P, noise = _step(A, theirs, x, prior)
    lengthening = (noise / np.median(theirs)) ** 2  # noise across a chord only ever lengthens it
    return Fitted(float(rough * x[0]), float(rough * np.hypot(np.sqrt(P[0, 0]), lengthening)))


def _in_base(each: Path, edges: Array) -> Array:
    """Return each span's step, and the change of the x axis, as complex numbers in base axes."""
    axes = sampled(each.times, each.axes, edges).reshape(-1, 2, 3)
    return np.einsum("nki,nai->nka", _steps(each, edges)[:, :2], axes[1:] + axes[:-1]) @ (0.5, 0.5j)


def _veer(our: Path, their: Path, edges: Array) -> Fitted | None:
    (ours, swing), theirs = _in_base(our, edges).T, _in_base(their, edges)[:, 0]
    if not (both := _travelled(np.abs(ours), np.abs(theirs))).any():
        return None
    turns = ours[both] / theirs[both]
    rough = np.angle(np.sum(turns / np.abs(turns)))
    # A sensor ahead of the axle swings outward in a turn.
    A = np.column_stack([np.ones(len(turns)), (swing[both] / ours[both]).imag])
    x, angles = np.zeros(2), np.angle(turns * np.exp(-1j * rough))
    for _ in range(_ITERATIONS):
        x, P, noise = _step(A, angles, x, np.diag([0, _ARM**-2]))
    return Fitted(float(rough + x[0]), float(np.sqrt(P[0, 0]))) if noise < _AIMLESS else None


def _surest(
    fit: Callable[[Path, Path, Array], Fitted | None],
    ours: Path,
    theirs: Path,
    spans: tuple[float, ...] = _SPANS,
) -> Fitted | None:
    times = min(ours.times, theirs.times, key=len)
    edges = (times[np.unique((times - times[0]) // span, return_index=True)[1]] for span in spans)
    found = filter(None, (fit(ours, theirs, each) for each in edges))
    return min(found, key=lambda each: each.stddev, default=None)


def ratio(ours: Path, theirs: Path, arm: Array | None = None) -> Fitted | None:
    """Return the factor from our distances to theirs; None if the robot went nowhere.

    `arm` is from our sensor to theirs in base axes, and is fitted too unless it is given.
    """
    if arm is None:
        return _surest(functools.partial(_ratio, _ARM), ours, theirs)
    ours = ours._replace(places=ours.places + arm[:2] @ ours.axes.reshape(-1, 2, 3))
    return _surest(functools.partial(_ratio, _KNOWN_ARM), ours, theirs, (*_SHORT_SPANS, *_SPANS))


def veer(ours: Path, theirs: Path) -> Fitted | None:
    """Return the yaw that their mounting lacks, for them to travel the way that we do."""
    return _surest(_veer, ours, theirs)
