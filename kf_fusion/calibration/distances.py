"""The ratio of the distances that two inputs report, which needs neither's heading."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kf_fusion import rotations
from kf_fusion.calibration.tracks import Track, sampled
from kf_fusion.jit.kernels import Array

_SPANS = (2.0, 5.0, 12.0)  # s over which distances are compared; noisy fixes need the longer ones
_FEWEST = 5  # spans
_SHORTEST = 0.2  # m
_GAP = 2.5  # s
_ARM = 1.0  # m; σ of the distance between the two sensors
_ITERATIONS = 8
_OUTLIER = 2.5  # σ; wheels slip and localisers jump
_MEDIAN_TO_STDDEV = 1.48


class Ratio(NamedTuple):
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


def _steps(each: Path, edges: Array) -> Array:
    """Return the changes of the place and of the two axes between edges, or NaN across a gap."""
    steps = np.diff(sampled(each.times, np.hstack([each.places, each.axes]), edges), axis=0)
    gaps = np.interp(edges, each.times, np.r_[0, np.cumsum(np.diff(each.times) > _GAP)], -1, -1)
    steps[(np.diff(gaps) != 0) | (gaps[1:] < 0)] = np.nan
    return steps.reshape(-1, 3, 3)


def _fit(steps: Array, theirs: Array) -> Ratio | None:
    """Fit a scale, and where their sensor is from ours, to the lengths of their steps."""
    ours = np.linalg.norm(steps[:, 0], axis=1)
    both = np.isfinite(ours + theirs)
    if both.sum() < _FEWEST:
        return None
    far = [c > max(np.percentile(c[both], 80) / 3, 1e-9) for c in (ours, theirs)]
    both &= far[0] & far[1] & (theirs > _SHORTEST)
    if both.sum() < _FEWEST:
        return None
    steps, theirs, rough = steps[both], theirs[both], np.median(theirs[both] / ours[both])
    steps[:, 0] *= rough
    x, prior = np.array([1.0, 0, 0]), np.diag([0, _ARM**-2, _ARM**-2])
    for _ in range(_ITERATIONS):
        chords = x @ steps
        A = np.einsum("nki,ni->nk", steps, chords) / np.linalg.norm(chords, axis=1)[:, None]
        r = theirs - A @ x
        noise = _MEDIAN_TO_STDDEV * np.median(np.abs(r)) * len(r) / (len(r) - 3) + 1e-4
        weighted = A.T / (1 + (r / noise / _OUTLIER) ** 2) / noise**2
        P = np.linalg.inv(weighted @ A + prior)
        x = P @ weighted @ theirs
    lengthening = (noise / np.median(theirs)) ** 2  # noise across a chord only ever lengthens it
    return Ratio(float(rough * x[0]), float(rough * np.hypot(np.sqrt(P[0, 0]), lengthening)))


def ratio(ours: Path, theirs: Path) -> Ratio | None:
    """Return the factor from our distances to theirs; None if the robot went nowhere."""
    sparser = min(ours.times, theirs.times, key=len)
    found = []
    for span in _SPANS:
        edges = sparser[np.unique((sparser - sparser[0]) // span, return_index=True)[1]]
        found.append(_fit(_steps(ours, edges), np.linalg.norm(_steps(theirs, edges)[:, 0], axis=1)))
    return min(filter(None, found), key=lambda r: r.stddev / abs(r.value), default=None)
