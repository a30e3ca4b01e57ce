"""An estimate's errors against a reference, which may have a frame of its own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kf_fusion import geodesy, rotations
from kf_fusion.analysis.truth import Truth, continuous, interpolate
from kf_fusion.filters import protocol
from kf_fusion.fusion.core import Core
from kf_fusion.fusion.estimates import Estimates, described
from kf_fusion.jit.kernels import Array, Integers

ERROR_NAMES = ("horizontal (m)", "vertical (m)", "tilt (°)", "heading (°)")

_LONGEST_GAP = 1.01e9  # ns; an estimate is not interpolated across more
_SHORTEST_TRACK = 1.0  # m RMS from its centre; a smaller one does not show a frame's heading
_SAME_PLACE, _SAME_HEADING = 0.05, np.radians(2.0)  # m and rad between two starting poses
_DRIFT = np.radians(10.0)  # a track that is turned by less may have drifted there
_CLEARLY = 3.0  # times smaller that the error must become, to show that frames differ
_SLIGHTLY = 1.1  # the same, where map's origin is only a noisy first fix
_POSITION, _ECEF, _ORIENTATION, _STDDEV = slice(0, 3), slice(3, 6), slice(6, 10), slice(10, 16)
_KNOWN = slice(16, 19)  # position, height and heading


class Figure(NamedTuple):
    """Root mean squares. The last two leave out the times at which the filter claims nothing."""

    error: float
    claimed_error: float
    stddev: float

    def __str__(self) -> str:
        is_from_start = self.error > _CLEARLY * self.claimed_error
        return f"{self.error:.3g}" + f" ({self.claimed_error:.3g} once measured)" * is_from_start


class Errors(NamedTuple):
    """Rows at the reference's stamps. Sizes and σ have the columns of `ERROR_NAMES`."""

    stamps: Integers
    sizes: Array
    stddevs: Array  # as the filter claims; NaN for what nothing measures
    track: Array  # the reference in map
    remark: str  # how the reference was aligned, or why it is of no use

    def figures(self) -> dict[str, Figure]:
        """Return the figures for each error that the reference allows."""
        columns = zip(ERROR_NAMES, self.sizes.T, self.stddevs.T, strict=True)
        return {
            name: Figure(_rms(size), _rms(size + 0 * stddev), _rms(stddev + 0 * size))
            for name, size, stddev in columns
            if np.isfinite(size).any()
        }


def _rms(values: Array) -> float:
    finite = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(finite**2))) if finite.size else np.nan


def _about_vertical(yaw: float) -> Array:
    return rotations.from_euler((0.0, 0.0, yaw))


def _sizes(offset: Array, turn: Array) -> Array:
    tilt, heading = np.degrees(np.hypot(*turn.T[:2])), np.degrees(np.abs(turn[:, 2]))
    return np.column_stack([np.hypot(*offset.T[:2]), np.abs(offset[:, 2]), tilt, heading])


def _frame(
    ours: Array, theirs: Array, turns: Array, anchored: bool, slack: float
) -> tuple[Array, Array]:
    """Return the rotation and the shift that take the reference's frame to map.

    A track that something anchors in map is fitted as a whole. One that is dead reckoned is laid
    on the reference at its start, since a fit would hide its drift, and is not turned by less
    than `slack`.
    """
    pivot = slice(None) if anchored else slice(1)
    a, b = ours - ours[pivot].mean(axis=0), theirs - theirs[pivot].mean(axis=0)
    turns = continuous(turns[np.isfinite(turns).all(axis=1)])
    seen = turns[pivot].mean(axis=0) if len(turns) else _about_vertical(0.0)
    seen /= np.linalg.norm(seen)
    yaw = float(rotations.to_euler(seen)[2])
    if np.linalg.norm(theirs.std(axis=0)) > _SHORTEST_TRACK and (anchored or not len(turns)):
        yaw = float(np.angle(np.vdot(b[:, :2] @ (1, 1j), a[:, :2] @ (1, 1j))))
    if not anchored and abs(yaw) < (slack if len(turns) else max(slack, _DRIFT)):
        yaw = 0.0
    rotation = _about_vertical(yaw)
    if _CLEARLY * _rms(a - rotations.rotate(seen, b)) < _rms(a - rotations.rotate(rotation, b)):
        rotation = seen  # its z axis is not up
    return rotation, (ours - rotations.rotate(rotation, theirs))[pivot].mean(axis=0)


class Comparison:
    """Keeps the estimate at the reference's stamps, as runs of it come."""

    def __init__(self, truth: Truth) -> None:
        self.truth = truth
        self._indices, self._rows = [np.zeros(0, np.int64)], [np.zeros((0, _KNOWN.stop))]
        self._stamps, self._last = np.zeros(0, np.int64), self._rows[0]
        self._first = 0

    def add(self, e: Estimates) -> None:
        if not len(e):
            return
        known = described(e, slice(protocol.POSITION_KNOWN, protocol.HEADING_KNOWN + 1))
        ecef = geodesy.geodetic_to_ecef(e.geodetic)
        new = np.hstack([e.position, ecef, e.orientation, e.pose_stddev, known])
        stamps, rows = np.r_[self._stamps, e.stamps], np.vstack([self._last, new])
        rows[:, _ORIENTATION] = continuous(rows[:, _ORIENTATION])
        self._stamps, self._last, self._first = stamps[-1:], rows[-1:], self._first or stamps[0]
        wanted = self.truth.stamps
        i = np.flatnonzero((wanted > stamps[0]) & (wanted <= stamps[-1]))
        after = np.searchsorted(stamps, wanted[i]).clip(1, len(stamps) - 1)
        i = i[stamps[after] - stamps[after - 1] < _LONGEST_GAP]
        self._indices.append(i)
        self._rows.append(interpolate(wanted[i], stamps, rows))

    def _apart(self) -> str:
        if not len(self._stamps):
            return "there is no estimate to compare with the reference"
        theirs, ours = self.truth.stamps[[0, -1]] / 1e9, np.r_[self._first, self._stamps] / 1e9
        return (
            f"the reference and the bag share no time: its stamps run from {theirs[0]:.1f} to "
            f"{theirs[-1]:.1f} s, and the bag's from {ours[0]:.1f} to {ours[-1]:.1f} s"
        )

    def errors(self, core: Core) -> Errors:
        i, rows, truth = np.concatenate(self._indices), np.vstack(self._rows), self.truth
        if not len(i):
            return Errors(i, np.zeros((0, 4)), np.zeros((0, 4)), np.zeros((0, 3)), self._apart())
        known, place = rows[:, _KNOWN] == 1, truth.geodetic[i]
        placed = np.isfinite(place[:, :2]).all(axis=1)
        if core.datum is not None and placed.any() and np.isfinite(rows[:, _ECEF]).any():
            enu = geodesy.ecef_to_enu(rows[:, _ECEF], _with_altitude(place, core.datum.altitude))
            rotation, remark = _about_vertical(-core.datum.yaw), ""
            track = rows[:, _POSITION] - rotations.rotate(rotation, enu)
            track[np.isnan(place[:, 2]), 2] = np.nan
        else:
            theirs = truth.position[i]
            if placed.any() and np.isnan(theirs).all():
                flat = _with_altitude(place, 0.0)
                theirs = geodesy.geodetic_to_enu(flat, flat[placed][0])
                theirs[np.isnan(place[:, 2]), 2] = np.nan
            track, rotation, remark = _aligned(rows, theirs, truth.orientation[i], core)
        orientation = rotations.multiply(rotation, truth.orientation[i])
        turn = rotations.multiply(rows[:, _ORIENTATION], rotations.inverse(orientation))
        sizes = _sizes(rows[:, _POSITION] - track, rotations.to_rotation_vector(turn))
        stddevs = _sizes(*np.hsplit(rows[:, _STDDEV], 2))
        stddevs[:, [0, 1, 3]] = np.where(known, stddevs[:, [0, 1, 3]], np.nan)
        if core.parameters["two_d_mode"]:  # height and tilt are published as zero
            sizes[:, 1:3] = np.nan
        return Errors(truth.stamps[i], sizes, stddevs, track, remark)


def _with_altitude(place: Array, otherwise: float) -> Array:
    return np.column_stack([place[:, :2], np.nan_to_num(place[:, 2], nan=otherwise)])


def _aligned(rows: Array, theirs: Array, q: Array, core: Core) -> tuple[Array, Array, str]:
    """Return the reference's positions in map, the rotation that took them there, and words."""
    known, none = rows[:, _KNOWN] == 1, _about_vertical(0.0)
    anchored, turns = (
        known[:, 0].any(),
        rotations.multiply(rows[:, _ORIENTATION], rotations.inverse(q)),
    )
    usable = np.isfinite(theirs[:, :2]).all(axis=1) & (known[:, 0] | ~anchored)
    if not usable.any():  # only its heading can differ, and only if nothing measures ours
        first = turns[np.isfinite(turns).all(axis=1)][:1]
        yaw = float(rotations.to_euler(first)[:, 2].sum())
        if known[:, 2].any() or abs(yaw) < _SAME_HEADING:
            return theirs, none, ""
        words = f"the reference was aligned with the first heading, by {np.degrees(yaw):.1f}°"
        return theirs, _about_vertical(yaw), words
    level = np.where(np.isnan(theirs), (np.nan, np.nan, 0.0), theirs)
    ours = rows[:, _POSITION]
    slack = _SAME_HEADING
    if known[:, 2].any():  # until then, our heading is arbitrary
        turns[~known[:, 2]] = np.nan
        slack = max(slack, _CLEARLY * rows[known[:, 2], _STDDEV][0, 5])
    rotation, shift = _frame(ours[usable], level[usable], turns[usable], anchored, slack)
    moved = rotations.rotate(rotation, level) + shift
    before, after = (_rms(np.hypot(*(ours - each)[usable].T[:2])) for each in (level, moved))
    angle = float(np.linalg.norm(rotations.to_rotation_vector(rotation)))
    if not anchored:
        differs = bool(angle > 0 or np.linalg.norm(shift) > _SAME_PLACE)
    else:
        from_fix = core.datum is not None and not core.parameters["datum"]
        least = (
            _SLIGHTLY * after
            if from_fix
            else _CLEARLY * max(after, _rms(rows[usable, _STDDEV][:, :2]))
        )
        higher = abs(shift[2]) > _CLEARLY * _rms(rows[usable, _STDDEV][:, 2]) + _SAME_PLACE
        differs = before > max(least, _SAME_PLACE) or (from_fix and higher)
    if not differs:
        return np.where(usable[:, None], theirs, np.nan), none, ""
    moved[np.isnan(theirs)] = np.nan
    moved[~usable] = np.nan
    words = (
        f"the reference has a frame of its own, so it was aligned with the "
        f"{'whole track' if anchored else 'first pose'}: turned by {np.degrees(angle):.1f}° and "
        f"moved by {np.linalg.norm(shift):.2f} m (unaligned, it is {before:.2f} m RMS away)"
    )
    return moved, rotation, words
