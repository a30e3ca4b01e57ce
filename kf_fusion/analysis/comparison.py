"""An estimate's errors against a reference, which may have a frame of its own."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kf_fusion import geodesy, rotations
from kf_fusion.analysis.truth import Truth, continuous, interpolate
from kf_fusion.filters import protocol
from kf_fusion.fusion.core import Core
from kf_fusion.fusion.estimates import Estimates, described
from kf_fusion.fusion.mounting import Transform
from kf_fusion.geometry.earth import Datum
from kf_fusion.jit.kernels import Array, Integers

ERROR_NAMES = ("horizontal (m)", "vertical (m)", "tilt (°)", "heading (°)")
DRIFT_TIME = 10  # s
LONGEST_GAP = 1.01e9  # ns; an estimate is not interpolated across more
_SETTLING = 5 * 10**9  # ns; an error that lasts longer is more than a spike at the start
_SHORTEST_TRACK = 1.0  # m RMS from its centre; a smaller one does not show a frame's heading
_SAME_PLACE, _SAME_HEADING = 0.05, np.radians(2.0)  # m and rad between two starting poses
_DRIFT = np.radians(10.0)  # a track that is turned by less may have drifted there
_CLEARLY = 3.0  # times smaller that the error must become, to show that frames differ
_SLIGHTLY = 1.1  # the same, where map's origin is only a noisy first fix
_POSITION, _ECEF, _ORIENTATION, _STDDEV = slice(0, 3), slice(3, 6), slice(6, 10), slice(10, 16)
_KNOWN = slice(16, 19)  # position, height and heading


class Figure(NamedTuple):
    """An error as one number. The last two leave out the times when the filter claims nothing."""

    error: float
    claimed_error: float
    stddev: float  # RMS

    def __str__(self) -> str:
        is_from_start = self.error > _CLEARLY * self.claimed_error
        return f"{self.error:.3g}" + f" ({self.claimed_error:.3g} once measured)" * is_from_start


class Errors(NamedTuple):
    """Rows at the reference's stamps. Sizes, σ and drifts have the columns of `ERROR_NAMES`."""

    stamps: Integers
    sizes: Array
    stddevs: Array  # as the filter claims; NaN for what nothing measures
    track: Array  # the reference in map
    remark: str  # how the reference was aligned, or why it is of no use
    drifts: Array  # how much each error changes in the next `DRIFT_TIME`
    orientation: Array  # the reference's, in map

    def figures(self) -> dict[str, Figure]:
        """Return the root mean square of each error that the reference allows."""
        return self._figures(self.sizes, rms)

    def scores(self) -> dict[str, dict[str, Figure]]:
        """Return the figures by every measure."""
        return {
            "RMS error": self.figures(),
            "median error": self._figures(self.sizes, functools.partial(percentile, 50)),
            "95th percentile": self._figures(self.sizes, functools.partial(percentile, 95)),
            "largest error": self._figures(self._settled(), largest),
            f"drift over {DRIFT_TIME} s": self._figures(self.drifts, rms),
        }

    def _settled(self) -> Array:
        """Return the sizes without the start: until each is measured, and has first come down."""
        sizes = self.sizes.copy()
        for size, stddev in zip(sizes.T, self.stddevs.T, strict=True):
            if np.isfinite(size).any():
                measured = np.isfinite(size + stddev).argmax()
                is_late = self.stamps[measured:] > self.stamps[measured] + _SETTLING
                is_down = size[measured:] <= percentile(50, size[measured:])
                size[: measured + (is_late | is_down).argmax()] = np.nan
        return sizes

    def _figures(self, sizes: Array, measure: Callable[[Array], float]) -> dict[str, Figure]:
        return {
            name: Figure(measure(size), measure(size + 0 * stddev), rms(stddev + 0 * size))
            for name, size, stddev in zip(ERROR_NAMES, sizes.T, self.stddevs.T, strict=True)
            if np.isfinite(size).any()
        }


class _World(NamedTuple):
    """What is known of an estimate's frame."""

    datum: Datum | None
    is_arbitrary: bool  # its origin is only a noisy first fix, or is not known at all
    is_flat: bool  # height and tilt are given as zero


def rms(values: Array) -> float:
    finite = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(finite**2))) if finite.size else np.nan


def largest(values: Array) -> float:
    return float(np.fmax.reduce(values, initial=np.nan))


def percentile(share: float, values: Array) -> float:
    finite = values[np.isfinite(values)]
    return float(np.percentile(finite, share)) if finite.size else np.nan


def _about_vertical(yaw: float) -> Array:
    return rotations.from_euler((0.0, 0.0, yaw))


def sizes_of(offset: Array, turn: Array) -> Array:
    """Return the columns of `ERROR_NAMES`, from errors or σ along and about the axes of map."""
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
    if len(turns) > 2 and abs(turns[0] @ turns[1]) < np.cos(_DRIFT) < abs(turns[1] @ turns[2]):
        turns = turns[1:]  # odometry often begins with a pose that has not been filled in
    seen = turns[pivot].mean(axis=0) if len(turns) else _about_vertical(0.0)
    seen /= np.linalg.norm(seen)
    yaw = float(rotations.to_euler(seen)[2])
    if np.linalg.norm(theirs.std(axis=0)) > _SHORTEST_TRACK and (anchored or not len(turns)):
        yaw = float(np.angle(np.vdot(b[:, :2] @ (1, 1j), a[:, :2] @ (1, 1j))))
    if not anchored and abs(yaw) < (slack if len(turns) else max(slack, _DRIFT)):
        yaw = 0.0
    rotation = _about_vertical(yaw)
    if _CLEARLY * rms(a - rotations.rotate(seen, b)) < rms(a - rotations.rotate(rotation, b)):
        rotation = seen  # its z axis is not up
    return rotation, (ours - rotations.rotate(rotation, theirs))[pivot].mean(axis=0)


def _at(wanted: Integers, stamps: Integers, rows: Array) -> tuple[Integers, Array]:
    """Return the indices of those wanted stamps that the rows cover, and the rows there."""
    i = np.arange(*np.searchsorted(wanted, stamps[[0, -1]], side="right"))
    after = np.searchsorted(stamps, wanted[i]).clip(1, len(stamps) - 1)
    i = i[(stamps[after] - stamps[after - 1] < LONGEST_GAP) | (stamps[after] == wanted[i])]
    return i, interpolate(wanted[i], stamps, rows)


def _apart(truth: Truth, span: Integers, whose: str) -> Errors:
    words = "there is no estimate to compare with the reference"
    if len(span):
        theirs, ours = truth.stamps[[0, -1]] / 1e9, span / 1e9
        words = (
            f"the reference and {whose} share no time: its stamps run from {theirs[0]:.1f} to "
            f"{theirs[-1]:.1f} s, and {whose}'s from {ours[0]:.1f} to {ours[-1]:.1f} s"
        )
    none = np.zeros((0, 4))
    return Errors(span[:0], none, none, none[:, :3], words, none, none)


def mounting_of(truth: Truth, core: Core) -> Transform:
    """Return where on the robot a trajectory was taken, if the bag's transforms say."""
    return core.mountings.tree.find(core.mountings.base, truth.frame) or Transform()


class Comparison:
    """Keeps the estimate at the reference's stamps, as runs of it come."""

    def __init__(self, truth: Truth) -> None:
        self.truth = truth
        self._indices, self._rows = [np.zeros(0, np.int64)], [np.zeros((0, _KNOWN.stop))]
        self._stamps, self._last = np.zeros(0, np.int64), self._rows[0]
        self._first = self._stamps
        self._is_placed = bool(np.isfinite(truth.geodetic).any())

    def add(self, e: Estimates) -> None:
        if not len(e):
            return
        known = described(e, slice(protocol.POSITION_KNOWN, protocol.HEADING_KNOWN + 1))
        ecef = geodesy.geodetic_to_ecef(e.geodetic) if self._is_placed else np.nan * e.position
        new = np.hstack([e.position, ecef, e.orientation, e.pose_stddev, known])
        stamps, rows = np.r_[self._stamps, e.stamps], np.vstack([self._last, new])
        rows[:, _ORIENTATION] = continuous(rows[:, _ORIENTATION])
        self._stamps, self._last = stamps[-1:], rows[-1:]
        self._first = np.r_[self._first, stamps[:1]][:1]
        for part in np.split(np.arange(len(stamps)), np.flatnonzero(np.diff(stamps) < 0) + 1):
            i, found = _at(self.truth.stamps, stamps[part], rows[part])  # a clock may step back
            self._indices.append(i)
            self._rows.append(found)

    def errors(self, core: Core, mounting: Transform | None = None) -> Errors:
        """`mounting` is the pose, in the base frame, of the frame that the reference follows."""
        i, rows = np.concatenate(self._indices), np.vstack(self._rows)
        if not len(i):
            return _apart(self.truth, np.r_[self._first, self._stamps], "the bag")
        order = np.argsort(i, kind="stable")
        mounting = mounting or mounting_of(self.truth, core)
        return _errors(self.truth, i[order], rows[order], _world(core), mounting)


def _world(core: Core) -> _World:
    from_fix = core.datum is not None and not core.parameters["datum"]
    return _World(core.datum, from_fix, core.parameters["two_d_mode"])


def recorded_errors(
    recorded: Truth, truth: Truth, core: Core, anchored: bool, mounting: Transform | None = None
) -> Errors:
    """Score a recorded estimate by the same rules as the filter's, which is `anchored` or not."""
    position, q, ecef = recorded.position, recorded.orientation, np.nan * recorded.position
    is_flat = not np.nan_to_num(position[:, 2]).any()
    world = _World(
        None, _world(core).is_arbitrary or bool(np.isfinite(truth.geodetic).any()), is_flat
    )
    if (placed := np.isfinite(recorded.geodetic[:, 0])).any():
        has_height = np.nan_to_num(recorded.geodetic[:, 2]).any()
        datum = core.datum or Datum(*np.nan_to_num(recorded.geodetic[placed][0]).tolist())
        place = _with_altitude(recorded.geodetic, datum.altitude)
        ecef, enu = geodesy.geodetic_to_ecef(place), geodesy.geodetic_to_enu(place, datum[:3])
        position, anchored = rotations.rotate(_about_vertical(-datum.yaw), enu), True
        world = _World(datum, not core.parameters["datum"], not has_height)
    position, q = _moved(position, q, mounting_of(recorded, core).inverse())
    claims = np.tile([0.0] * 6 + [anchored] * 3, (len(q), 1))
    rows = np.hstack([position, ecef, continuous(q), claims])
    i, rows = _at(truth.stamps, recorded.stamps, rows)
    if not len(i):
        return _apart(truth, recorded.stamps, "the topic")
    errors = _errors(truth, i, rows, world, mounting or mounting_of(truth, core))
    return errors._replace(stddevs=np.nan * errors.stddevs)


def _moved(position: Array, q: Array, mounting: Transform) -> tuple[Array, Array]:
    """Return the poses of a frame that is fixed to the body. With no orientation, none moves."""
    arm = np.nan_to_num(rotations.rotate(q, mounting.translation))
    return position + arm, rotations.multiply(q, mounting.rotation)


def _drifts(stamps: Integers, ours: Array, track: Array, turn: Array, anchored: bool) -> Array:
    """Return the error of the motion in the `DRIFT_TIME` that follows each row.

    Dead reckoning is first turned by its heading's error, so that earlier drift does not count.
    """
    ends = stamps + DRIFT_TIME * 10**9
    i, later = _at(ends, stamps, np.hstack([ours, track, continuous(turn)]))
    moved, truly = later[:, :3] - ours[i], later[:, 3:6] - track[i]
    if not anchored:
        heading = np.nan_to_num(rotations.to_rotation_vector(turn[i])) * (0, 0, 1)
        turned = rotations.rotate(rotations.from_rotation_vector(-heading), moved)
        moved = np.where(np.isnan(turned), moved, turned)
    turned = rotations.multiply(rotations.inverse(turn[i]), later[:, 6:])
    drifts = np.full((len(stamps), len(ERROR_NAMES)), np.nan)
    drifts[i] = sizes_of(moved - truly, rotations.to_rotation_vector(turned))
    return drifts


def _errors(truth: Truth, i: Integers, rows: Array, world: _World, mounting: Transform) -> Errors:
    known, place, base = rows[:, _KNOWN] == 1, truth.geodetic[i], rows[:, _POSITION].copy()
    rows[:, _POSITION], rows[:, _ORIENTATION] = _moved(base, rows[:, _ORIENTATION], mounting)
    placed = np.isfinite(place[:, :2]).all(axis=1)
    if world.datum is not None and placed.any() and np.isfinite(rows[:, _ECEF]).any():
        enu = geodesy.ecef_to_enu(rows[:, _ECEF], _with_altitude(place, world.datum.altitude))
        rotation, remark = _about_vertical(-world.datum.yaw), ""
        track = base - rotations.rotate(rotation, enu)
        track[np.isnan(place[:, 2]), 2] = np.nan
    else:
        theirs = truth.position[i]
        if placed.any() and np.isnan(theirs).all():
            flat = _with_altitude(place, 0.0)
            theirs = geodesy.geodetic_to_enu(flat, flat[placed][0])
            theirs[np.isnan(place[:, 2]), 2] = np.nan
        track, rotation, remark = _aligned(rows, theirs, truth.orientation[i], world.is_arbitrary)
    orientation = rotations.multiply(rotation, truth.orientation[i])
    turn = rotations.multiply(rows[:, _ORIENTATION], rotations.inverse(orientation))
    sizes = sizes_of(rows[:, _POSITION] - track, rotations.to_rotation_vector(turn))
    drifts = _drifts(truth.stamps[i], rows[:, _POSITION], track, turn, bool(known[:, 0].any()))
    stddevs = sizes_of(*np.hsplit(rows[:, _STDDEV], 2))
    stddevs[:, [0, 1, 3]] = np.where(known, stddevs[:, [0, 1, 3]], np.nan)
    if world.is_flat:
        sizes[:, 1:3] = drifts[:, 1:3] = np.nan
    orientation = rotations.multiply(orientation, mounting.inverse().rotation)
    track = track + base - rows[:, _POSITION]
    return Errors(truth.stamps[i], sizes, stddevs, track, remark, drifts, orientation)


def _with_altitude(place: Array, otherwise: float) -> Array:
    return np.column_stack([place[:, :2], np.nan_to_num(place[:, 2], nan=otherwise)])


def _aligned(rows: Array, theirs: Array, q: Array, is_arbitrary: bool) -> tuple[Array, Array, str]:
    """Return the reference's positions in map, the rotation that took them there, and words."""
    known, none = rows[:, _KNOWN] == 1, _about_vertical(0.0)
    anchored, turns = (
        known[:, 0].any(),
        rotations.multiply(rows[:, _ORIENTATION], rotations.inverse(q)),
    )
    usable = np.isfinite(theirs[:, :2] + rows[:, :2]).all(axis=1) & (known[:, 0] | ~anchored)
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
    before, after = (rms(np.hypot(*(ours - each)[usable].T[:2])) for each in (level, moved))
    angle = float(np.linalg.norm(rotations.to_rotation_vector(rotation)))
    if not anchored:
        differs = bool(angle > 0 or np.linalg.norm(shift) > _SAME_PLACE)
    else:
        least = (
            _SLIGHTLY * after
            if is_arbitrary
            else _CLEARLY * max(after, rms(rows[usable, _STDDEV][:, :2]))
        )
        higher = abs(shift[2]) > _CLEARLY * rms(rows[usable, _STDDEV][:, 2]) + _SAME_PLACE
        differs = before > max(least, _SAME_PLACE) or (is_arbitrary and higher)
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
