"""First estimates of every input's mounting, time offset and scale, with no run of a filter.

Each input is compared with the IMU. That leaves open where the base frame is. Wheels say so, or
else the direction of travel of a wheeled platform, or a sensor whose transform is known while the
IMU's is not. Failing all three, the IMU is where it was said to be.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from kf_fusion import rotations
from kf_fusion.calibration import compass, distances, strapdown, tracks
from kf_fusion.calibration.alignment import LEVEL, SQUARES, Alignment, align
from kf_fusion.calibration.distances import Fitted
from kf_fusion.calibration.estimate import ARM, OFFSET, ROTATION, SCALE, Estimate, estimate
from kf_fusion.calibration.tracks import Recording, Track
from kf_fusion.fusion.inputs import IMU_HEADING, Input
from kf_fusion.fusion.mounting import Mountings
from kf_fusion.geometry.earth import STANDARD_GRAVITY
from kf_fusion.jit.kernels import Array
from kf_fusion.sources.registry import Role

LEANING = 0.8  # rad; no robot on wheels leans so far for long
_UNKNOWN = np.full(3, np.inf)
_ODOMETRY_SCALE = 0.005  # σ; relative sensors have a scale of their own
_SWING_TIME = 0.3  # s over which a rate is averaged
_LEAST_SWING = 0.005  # rad/s RMS; it moves a metre's arm by less than any sensor resolves
_ABOVE_NOISE = 4.0  # times the variance that a gyroscope's white noise gives
_SIDESLIP = 0.01  # rad; σ of the angle between where wheels point and where they go
_BRIEF = 1.5  # s between orientations, over which a push has one direction
_PLACELESS = (Role.MAG, Role.HEADING, Role.ATTITUDE)  # the same wherever they are on the robot
_IN_A_MAP = (Role.GNSS, Role.POSE)


def mountings_with(run: Recording, parameters: Mapping[str, Any]) -> Mountings:
    """Return the mountings that a run would have had with some parameters changed."""
    changed = Mountings({**run.parameters, **parameters}, run.core.inputs)
    changed.tree, changed.frames = run.core.mountings.tree, run.core.mountings.frames
    return changed


def lean(mounting: Array, force: Array) -> float:
    """Return how far from upright a typical force shows the base to be; zero with no gravity."""
    x, y, z = rotations.rotate(mounting, force)
    return math.atan2(math.hypot(x, y), z) if math.hypot(x, y, z) > STANDARD_GRAVITY / 2 else 0.0


def _everywhere(times: Array) -> Array:
    return np.ones(len(times), bool)


class Survey:
    """Looks at so many seconds of each input, among the times that are `usable`."""

    def __init__(
        self, run: Recording, time: float, usable: Callable[[Array], Array] = _everywhere
    ) -> None:
        self._run, self._time, self._usable = run, time, usable
        self.tracks, self._imu = tracks.of_inputs(run), tracks.inertial(run)
        self._given = run.core.mountings
        self.force = np.median(self._imu.force, axis=0) if self._imu else np.zeros(3)
        self._imu_rivals = np.zeros((0, 4))
        self.reference = self._choose_reference()
        self.imu = self._mount_imu()
        self._mountings = mountings_with(run, {self.imu.name: self.imu.parameter(self.imu.settled)})
        self._upright = self._imu.turned(self.imu.rotation(self.imu.settled)) if self._imu else None
        self._disturbed: set[Input] = set()
        self._alignments: dict[Input, Alignment | None] = {}

    def _choose_reference(self) -> Input | None:
        """Return the input that keeps its mounting, so that the IMU's is found from it."""
        given, imu = self._given, self._run.imu
        wheels = [each for each in self.tracks if each.role == Role.WHEEL]
        leans = lean(np.array(given.of(imu).rotation), self.force) > LEANING
        known = [
            each
            for each, track in self.tracks.items()
            if track.has_axes and track.has_place and not given.is_guessed(each)
            if leans
            or (given.is_guessed(imu) and given.frames.get(each) not in ("", given.frames.get(imu)))
        ]
        return next(iter(wheels + known), None)

    def _align(self, track: Track, imu: Array, mounting: Any, arm: Any) -> Alignment | None:
        if self._imu is None:
            return None
        turned, usable = self._imu.turned(imu), self._usable(track.times)
        try:
            with np.errstate(all="raise", under="ignore"):
                return align(turned, track, np.array(mounting), np.array(arm), usable, self._time)
        except (ArithmeticError, np.linalg.LinAlgError):  # readings that no robot could give
            return None

    def _arm(self, each: Input) -> Array:
        return np.subtract(
            self._given.of(each).translation, self._given.of(self._run.imu).translation
        )

    def _guide(self) -> tuple[Track, Any, Any] | None:
        """Return the track, mounting and arm of what shows the base frame's axes."""
        if (each := self.reference) is not None:
            return self.tracks[each], self._given.of(each).rotation, self._arm(each)
        placed = [track for track in self.tracks.values() if track.position is not None]
        if placed and self._run.parameters["platform"] == "wheeled":
            return tracks.rolling(placed[0]), SQUARES[0], np.zeros(3)
        return None

    def _mount_imu(self) -> Estimate:
        imu = self._run.imu
        start = given = np.array(self._given.of(imu).rotation)
        unknown = estimate(imu, ROTATION, np.zeros(3), np.zeros(3), _UNKNOWN, given)
        if (guide := self._guide()) is None:
            return unknown
        if lean(given, self.force) > LEANING:
            turned = rotations.multiply(SQUARES, given)
            start = min(turned, key=lambda q: round(lean(q, self.force), 3))
        if (found := self._align(guide[0], start, *guide[1:])) is None:
            self._imu_rivals = rotations.multiply(LEVEL[1:4], start)
            return dataclasses.replace(unknown, start=start)
        # The guide seems turned by what the IMU's mounting lacks.
        back = rotations.multiply(
            guide[1], rotations.inverse(np.vstack([found.start, found.rivals]))
        )
        square, *rivals = rotations.multiply(back, start)
        if lean(square, self.force) > LEANING:  # it is the guide that is the wrong way up
            self.reference = None
            return unknown
        self._imu_rivals = np.array([q for q in rivals if lean(q, self.force) < LEANING])
        turn, stddev = (rotations.rotate(back[0], v) for v in (-found.turn, found.turn_stddev))
        return estimate(imu, ROTATION, np.zeros(3), turn, np.abs(stddev), square)

    def _alignment(self, each: Input) -> Alignment | None:
        if each in self.tracks and each not in self._alignments:
            imu, mounting = self.imu.rotation(self.imu.settled), self._mountings.of(each).rotation
            found = self._align(track := self.tracks[each], imu, mounting, self._arm(each))
            is_field = track.direction is not None
            if (
                found
                and is_field
                and self._upright
                and compass.is_disturbed(self._upright, track, found)
            ):
                self._disturbed.add(each)
                found = None
            self._alignments[each] = found
        return self._alignments.get(each)

    def _rotation_by_imu(self, each: Input) -> Estimate:
        zero, given = np.zeros(3), np.array(self._mountings.of(each).rotation)
        if each == self.reference or not (found := self._alignment(each)):
            turn = estimate(each, ROTATION, zero, zero, _UNKNOWN, given)
        else:
            turn = estimate(each, ROTATION, zero, found.turn, found.turn_stddev, found.start)
        return dataclasses.replace(turn, visible=turn.least < ROTATION.sure)

    def _veer(self, each: Input) -> Fitted | None:
        """Return the yaw that the wheels show a mounting to lack. A heading goes with the fixes."""
        track, paths = self.tracks.get(each), self._paths
        wheels = next((paths[e] for e in paths if e.role == Role.WHEEL), None)
        if wheels is None or track is None or each.role == Role.WHEEL:
            return None
        own = paths.get(each)
        fixes = next((paths[e] for e in paths if e.role == Role.GNSS), None)
        if each.role == Role.HEADING and fixes and (up := self.up(each)) is not None and up[2] > 0:
            turn = self._rotation_by_imu(each)
            own = distances.with_heading(fixes, track, turn.rotation(turn.settled))
        return distances.veer(wheels, own) if own and own.axes.any() else None

    def rotation(self, each: Input) -> Estimate:
        """Return a mounting. A slow robot's wheels show its yaw better than its IMU does."""
        if each == self._run.imu:
            return self.imu
        turn, veer = self._rotation_by_imu(each), self._veer(each)
        if veer is None or (stddev := math.hypot(veer.stddev, _SIDESLIP)) > turn.stddev[2]:
            return turn
        quarters, rest = divmod(turn.settled[2] + veer.value + math.pi / 4, math.pi / 2)
        square = LEVEL[int(quarters) % 4]
        value, doubt = (
            rotations.rotate(square, v) for v in (turn.value, np.minimum(turn.stddev, math.pi))
        )
        value[2], doubt[2] = rest - math.pi / 4, stddev
        start = rotations.multiply(square, turn.rotation(np.zeros(3)))
        return dataclasses.replace(turn, value=value, stddev=np.abs(doubt), start=start)

    def rivals(self, each: Input) -> Array:
        """Return the quarter turns of a mounting, (k, 4), that the motion cannot tell from it."""
        if each == self._run.imu:
            return self._imu_rivals
        if each.source.mounting != ROTATION.name or each.role == Role.WHEEL:
            return np.zeros((0, 4))
        if self.rotation(each).shown.all() or each in self._disturbed:
            return np.zeros((0, 4))
        found = self._alignment(each)
        return (
            found.rivals
            if found
            else rotations.multiply(LEVEL[1:], self._mountings.of(each).rotation)
        )

    @functools.cached_property
    def _swung(self) -> Array:
        """Which of the base's axes the motion has really swung. Noise would mimic a swing."""
        if not (upright := self._upright):
            return np.array([True, True, False])
        count = round(_SWING_TIME / np.median(np.diff(upright.times)))
        count = min(max(count, 1), len(upright.times))
        rates = (
            upright.rate[: len(upright.rate) // count * count].reshape(-1, count, 3).mean(axis=1)
        )
        noise = np.mean(np.diff(upright.rate, 2, axis=0) ** 2, axis=0) / 6 / count
        real = rates.var(axis=0) > np.maximum(_ABOVE_NOISE * noise, _LEAST_SWING**2)
        return real.sum() - real > 0

    def arm(self, each: Input) -> Estimate:
        """Return where a sensor is, if the IMU is where it was said to be."""
        given, found = self._given.of(each).translation, self._alignment(each)
        value, stddev = np.array(given), _UNKNOWN
        if found:
            value = value + np.where(self._swung, found.arm - self._arm(each), 0.0)
            stddev = np.where(self._swung, found.arm_stddev, np.inf)
        return dataclasses.replace(estimate(each, ARM, given, value, stddev), visible=self._swung)

    def offset(self, each: Input) -> Estimate:
        given, found = self._run.parameters[f"{each.label}.time_offset"], self._alignment(each)
        if not found:
            return estimate(each, OFFSET, given, given, np.inf)
        return estimate(each, OFFSET, given, given + found.offset, found.offset_stddev)

    def _yaw(self) -> tuple[Array, Array] | None:
        """Return times, and the base's yaw from any start."""
        if upright := self._upright:
            return upright.times, strapdown.totals(upright)[:, 2]
        turning = (t for t in self.tracks.values() if t.orientation is not None)
        return next(((t.times, tracks.yaw_of(np.asarray(t.orientation))) for t in turning), None)

    @functools.cached_property
    def _paths(self) -> dict[Input, distances.Path]:
        if (yaw := self._yaw()) is None:
            return {}
        paths = {}
        for each, track in self.tracks.items():
            if track.has_place and each.role != Role.GNSS_VELOCITY:
                turn, offset = self._rotation_by_imu(each), self.offset(each)
                times, places, axes = distances.path(track, turn.rotation(turn.settled), *yaw)
                keep = self._usable(times)
                if keep.sum() >= tracks.FEWEST:
                    times = times + (offset.settled - offset.assumed)
                    paths[each] = distances.Path(times[keep], places[keep], axes[keep])
        return paths

    @functools.cached_property
    def ratios(self) -> dict[tuple[Input, Input], Fitted]:
        """For a relative sensor and another, the factor from the first's distances to theirs."""
        return self._ratios(None)

    def _ratios(self, known: Mountings | None) -> dict[tuple[Input, Input], Fitted]:
        paths = self._paths
        order = sorted(paths, key=lambda each: (each.role in _IN_A_MAP, each.role != Role.WHEEL))
        found = {}
        for ours, theirs in itertools.combinations(order, 2):
            a, b = paths[ours], paths[theirs]
            if ours.role == Role.TWIST and not b.places[:, 2].any():
                a = a._replace(places=a.places * (1, 1, 0))
            arm = None
            if known is not None:
                arm = np.subtract(known.of(theirs).translation, known.of(ours).translation)
            if ours.role not in _IN_A_MAP and (ratio := distances.ratio(a, b, arm)):
                doubt = 0.0 if theirs.role in _IN_A_MAP else _ODOMETRY_SCALE
                found[ours, theirs] = Fitted(ratio.value, math.hypot(ratio.stddev, doubt))
        return found

    def scale(self, each: Input, known: Mountings | None = None) -> Estimate:
        """Return the wheels' scale. With `known` lever arms, a shorter drive shows it."""
        ratios = self.ratios if known is None else self._ratios(known)
        given = self._run.parameters[f"{each.label}.scale"]
        own = [ratio for (ours, _), ratio in ratios.items() if ours == each]
        value, stddev = min(own, key=lambda ratio: ratio.stddev, default=(1.0, np.inf))
        found = estimate(each, SCALE, 1.0, value, stddev / value)
        # Against the accelerometer alone, the two scales cannot be told apart.
        return dataclasses.replace(found, unit=given, visible=np.array([bool(own)]))

    def up(self, each: Input) -> Array | None:
        """Return the vertical in the world of a sensor that reports its orientation."""
        track = self.tracks.get(each)
        if self._upright is None or track is None or track.orientation is None:
            return None
        upright, turn = self._upright, self._rotation_by_imu(each)
        pushes = np.diff(
            tracks.sampled(upright.times, strapdown.totals(upright), track.times), axis=0
        )
        base = rotations.multiply(track.orientation, rotations.inverse(turn.rotation(turn.settled)))
        brief = np.diff(track.times) < _BRIEF
        return rotations.rotate(base[1:][brief], pushes[brief, 3:]).sum(axis=0)

    def placed(self, arms: Sequence[Estimate]) -> list[Estimate]:
        """Move lever arms together, the IMU's too, so that the reference's stays as it was."""
        if (anchor := next((arm for arm in arms if arm.each == self.reference), None)) is None:
            return list(arms)
        place = self._given.of(self._run.imu).translation
        shift, doubt = anchor.assumed - anchor.settled, np.where(anchor.shown, anchor.stddev, 0.0)
        own = estimate(self._run.imu, ARM, place, place + anchor.assumed - anchor.value, 0.0)
        return [
            dataclasses.replace(own, stddev=anchor.stddev, is_withheld=anchor.is_withheld),
            *(
                dataclasses.replace(arm, value=arm.value + shift, shared=doubt)
                for arm in arms
                if arm is not anchor
            ),
        ]

    def estimates(self) -> Iterator[Estimate]:
        """Yield all that the inputs have to calibrate, whether or not the motion shows it."""
        run = self._run
        rolls = run.parameters["platform"] == "wheeled" or any(
            e.role == Role.WHEEL for e in run.topics
        )
        if self._imu is not None and (rolls or self.reference):
            yield self.imu
        for each in run.topics:
            if each == run.imu or each.label == IMU_HEADING:
                continue
            track = self.tracks.get(each)
            fixed = each.role == Role.WHEEL and self.reference is None  # they are the base frame
            turns = each.source.mounting == ROTATION.name and (track is None or track.has_axes)
            if turns and not fixed and each != self.reference:
                yield self.rotation(each)
            if each.source.mounting and not fixed and each.role not in _PLACELESS:
                yield self.arm(each)
            yield self.offset(each)
            if each.role == Role.WHEEL:
                yield self.scale(each)
