"""A filter's estimate beside a reference, recorded estimates, and the inputs' own positions."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kf_fusion.analysis import comparison
from kf_fusion.analysis.comparison import LONGEST_GAP, Comparison, Errors
from kf_fusion.analysis.truth import Truth
from kf_fusion.errors import InputError
from kf_fusion.filters import protocol
from kf_fusion.fusion.core import Core
from kf_fusion.fusion.estimates import Estimates, described
from kf_fusion.fusion.inputs import Input, roles_of
from kf_fusion.io import discovery, trajectories
from kf_fusion.io.bag import Bag
from kf_fusion.jit.kernels import Array, Integers
from kf_fusion.sources.registry import Role

FIXES = (Role.GNSS, Role.POSE)  # the roles that give a position in map
JUMP = 0.1  # m; a step that a controller would steer after

_STEP = 10**8  # ns; motion is judged at 10 Hz, so that an estimate's own rate does not matter
_OUTLIER = 3.0  # times the median distance, which Gaussian noise passes once in 500 fixes
_FITS = 3
_LESS_TIME = 0.9  # the share of our scored stamps below which a rival's cover is remarked on


class Score(NamedTuple):
    """How one estimate has done."""

    name: str
    errors: Errors | None  # against the reference
    motion: dict[str, float]  # what can be measured with none
    remarks: Sequence[str] = ()
    in_map: Errors | None = None  # of a recorded estimate: ours against it


class Scores(NamedTuple):
    ours: Score
    odom: Score  # the same filter's estimate in odom, which is not meant to stay true
    recorded: list[Score]
    sources: dict[Input, Errors]  # ours against each input that gives positions


def read_truth(bag: Bag, path: Path, use_receive_time: bool) -> Truth:
    """Read a reference from a file or, where there is no such file, from the bag's topic."""
    if path.exists():
        return Truth(path)
    lacking = f"{path} is neither a file nor a topic of the bag"
    return read_topics(bag, [trajectories.require(bag, str(path), lacking)], use_receive_time)[0]


def read_topics(bag: Bag, names: Sequence[str], use_receive_time: bool) -> list[Truth]:
    topics = [trajectories.require(bag, name, f"the bag has no topic {name}") for name in names]
    found = trajectories.read(bag, dict.fromkeys(topics), use_receive_time)
    return [Truth(*each) for each in found.items()]


def _could_be_a_sensor(recorded: Truth) -> bool:
    """Tell fixes and wheel odometry, which never leaves its plane, from a filter's output."""
    return not np.nan_to_num(np.diff(recorded.position[:, 2])).any()


def find_inputs(
    bag: Bag,
    choices: Mapping[str, str],
    parameters: Mapping[str, Any],
    filter_name: str,
    truth: Truth | None,
    recorded: Sequence[Truth] = (),
) -> dict[Input, str]:
    """Find the inputs' topics, without taking one that is only there to be compared with.

    A reference is an input only by name. A compared topic may also be the only one of its kind.
    """
    names = [*choices.values(), *(v for n, v in parameters.items() if n.endswith(".topic") and v)]
    named = tuple(f"/{name.lstrip('/')}" for name in names)

    def without(hidden: Collection[Truth]) -> dict[Input, str]:
        view, lost = copy.copy(bag), {t.name for t in hidden if not f"/{t.name}".endswith(named)}
        view.topics = {topic: info for topic, info in bag.topics.items() if topic not in lost}
        return discovery.find_topics(view, choices, parameters, roles_of(filter_name))

    withheld = [truth] if truth else []
    topics = without([*withheld, *recorded])
    if any(map(_could_be_a_sensor, recorded)):
        with contextlib.suppress(InputError):  # several could be, so none is
            wider = without([*withheld, *(t for t in recorded if not _could_be_a_sensor(t))])
            topics = wider | topics
    return topics


def not_about(unused: Sequence[str], *compared: Truth | None) -> list[str]:
    """Return the lines on unused topics, but for those on topics that are there to compare with."""
    names = tuple(f"{each.name} " for each in compared if each)
    return [line for line in unused if not line.startswith(names)]


def read_sources(
    bag: Bag, topics: Mapping[Input, str], parameters: Mapping[str, Any]
) -> dict[Input, Truth]:
    """Return the positions that the inputs give, on the filter's clock."""
    placing = {
        each: topic
        for each, topic in topics.items()
        if "position" in each.source.fields and bag.topics[topic].type in trajectories.TYPES
    }
    found = trajectories.read(bag, set(placing.values()), parameters["use_receive_time"])
    sources = {}
    for each, topic in placing.items():
        with contextlib.suppress(InputError):  # it has none
            sources[each] = source = Truth(topic, found[topic])
            source.stamps = source.stamps + round(parameters[f"{each.label}.time_offset"] * 1e9)
            if not np.nan_to_num(source.position[:, :2]).any():  # it gives a depth, at most
                source.position[:, :2] = np.nan
    return sources


def _each_step(stamps: Integers, step: int = _STEP) -> Array:
    """Return a mask of the first stamp in each step."""
    return np.diff(stamps // step, prepend=-1) != 0


def _velocities(stamps: Integers, position: Array, step: int) -> tuple[Array, Array]:
    """Return the intervals and the mean velocities between poses about a step apart."""
    kept = _each_step(stamps, step)
    kept[kept] = np.diff(stamps[kept], prepend=-step) > step // 2  # else it is mostly jitter
    steps = np.diff(stamps[kept])
    dt = np.where((steps > 0) & (steps < 2 * LONGEST_GAP), steps * 1e-9, np.nan)[:, None]
    return dt, np.diff(position[kept], axis=0) / dt


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def motion(stamps: Integers, position: Array, slowest: int = _STEP) -> dict[str, float]:
    """Measure the jumps and the smoothness of a track, seen from above.

    A jump is the part of a step that the steps on either side of it do not lead one to expect.
    Smoothness depends on the step, so all that are compared take the `slowest` one's, in ns.
    """
    known = np.isfinite(position[:, :2]).all(axis=1)
    stamps, position = stamps[known], position[known, :2]
    dt, velocity = _velocities(stamps, position, _STEP)
    expected = np.median([velocity[:-2], velocity[1:-1], velocity[2:]], axis=0)
    jumps = np.hypot(*((velocity[1:-1] - expected) * dt[1:-1]).T)
    if not np.isfinite(jumps).any():
        return {}
    dt, velocity = _velocities(stamps, position, slowest)
    acceleration = np.hypot(*(2 * np.diff(velocity, axis=0) / (dt[1:] + dt[:-1])).T)
    return {
        "largest jump (m)": _rounded(comparison.largest(jumps)),
        f"jumps over {JUMP} m": int(np.sum(jumps > JUMP)),
        "RMS acceleration (m/s²)": _rounded(comparison.rms(acceleration)),
    }


def _distances(against: Mapping[Input, Errors]) -> dict[str, float]:
    """Use the median, since the mean square would reward an estimate for following outliers."""
    return {
        f"median distance from {each.label} (m)": _rounded(np.nanmedian(errors.sizes[:, 0]))
        for each, errors in against.items()
        if each.role in FIXES and np.isfinite(errors.sizes[:, 0]).any()
    }


def _from_fixes(recorded: Truth, fixes: Truth, core: Core, each: Input) -> Errors:
    """Compare a recorded estimate with fixes, whose outliers must not spoil the fit of frames."""
    for _ in range(_FITS):
        errors = comparison.recorded_errors(recorded, fixes, core, True, core.mountings.of(each))
        distances = errors.sizes[:, 0]
        if not errors.remark or not np.isfinite(distances).any():
            break
        fixes = fixes.without(errors.stamps[distances > _OUTLIER * np.nanmedian(distances)])
    return errors


def _scored(errors: Errors) -> int:
    return int(np.isfinite(errors.sizes).any(axis=1).sum())


class Scorer:
    """Takes a filter's estimates as they come, and then scores it and the recorded ones alike."""

    def __init__(
        self, truth: Truth | None, recorded: Sequence[Truth], sources: Mapping[Input, Truth]
    ) -> None:
        self._reference = Comparison(truth) if truth else None
        self._recorded = [Comparison(each) for each in recorded]
        self._sources = {each: Comparison(source) for each, source in sources.items()}
        periods = [np.median(np.diff(each.stamps)) for each in recorded if len(each.stamps) > 1]
        self._slowest = _STEP * round(min(max([_STEP, *periods]), LONGEST_GAP) / _STEP)
        self._stamps, self._steps = [np.zeros(0, np.int64)], [np.zeros((0, 7))]

    def add(self, e: Estimates) -> None:
        for each in filter(None, [self._reference, *self._recorded, *self._sources.values()]):
            each.add(e)
        e = e[_each_step(e.stamps)]
        known = described(e, protocol.POSITION_KNOWN)
        self._stamps.append(e.stamps)
        self._steps.append(np.column_stack([e.position, e.local_position, known]))

    def finish(self, core: Core, topics: Mapping[Input, str]) -> Scores:
        stamps = np.concatenate(self._stamps)
        position, local, known = np.hsplit(np.vstack(self._steps), [3, 6])
        if anchored := bool(known.any()):  # to learn where it is, is no jump
            position = np.where(np.maximum.accumulate(known), position, np.nan)
        errors = self._reference.errors(core) if self._reference else None
        sources = {i: each.errors(core, core.mountings.of(i)) for i, each in self._sources.items()}
        remarks = (
            _also_input("the reference", self._reference.truth, topics) if self._reference else []
        )
        if self._reference and self._reference.truth.is_a_receiver and core.datum is None:
            topic = self._reference.truth.name
            remarks.append(f"no fixes were fused; --topic gnss={topic} would fuse the reference's")
        measured = (
            motion(stamps, position, self._slowest) | _distances(sources) if position.any() else {}
        )
        ours = Score(core.name, errors, measured, remarks)
        odom = Score(
            f"{core.name} in odom",
            None,
            motion(stamps, local, self._slowest) if local.any() else {},
        )
        recorded = [self._rival(each, ours, core, anchored, topics) for each in self._recorded]
        return Scores(ours, odom, recorded, sources)

    def _rival(
        self,
        ours_at: Comparison,
        ours: Score,
        core: Core,
        anchored: bool,
        topics: Mapping[Input, str],
    ) -> Score:
        rival, errors = ours_at.truth, None
        in_map, remarks = ours_at.errors(core), _also_input("it", rival, topics)
        if not len(in_map.stamps):
            remarks.append(in_map.remark.replace("the reference", "the topic"))
        lost = np.isnan(rival.position[:, 0]) & np.isnan(rival.geodetic[:, 0])
        if lost.any() and not lost.all():
            remarks.append(f"{lost.sum()} of its positions are not numbers, and are left out")
        if self._reference and ours.errors:
            errors = comparison.recorded_errors(rival, self._reference.truth, core, anchored)
            if 0 < (share := _scored(errors) / max(_scored(ours.errors), 1)) < _LESS_TIME:
                remarks.append(f"it is scored at only {share:.0%} as many stamps as {core.name}")
        against = {
            each: _from_fixes(rival, s.truth, core, each)
            for each, s in self._sources.items()
            if each.role in FIXES and s.truth.name != rival.name
        }
        if fitted := [each.label for each, e in against.items() if e.remark and len(e.stamps)]:
            remarks.append(f"its distance from {' and '.join(fitted)} is after a fit of its track")
        placed = np.isfinite(rival.geodetic).any()
        track = (in_map.stamps, in_map.track) if placed else (rival.stamps, rival.position)
        return Score(
            rival.name, errors, motion(*track, self._slowest) | _distances(against), remarks, in_map
        )


def _also_input(subject: str, trajectory: Truth, topics: Mapping[Input, str]) -> list[str]:
    return [
        f"{subject} is also the input {each.label}; --topic {each.label}= leaves it out"
        for each, topic in topics.items()
        if topic == trajectory.name
    ]
