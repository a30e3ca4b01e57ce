"""What was wrong with a run, with each cause given once."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from kf_fusion.analysis.evidence import Evidence
from kf_fusion.fusion import status
from kf_fusion.fusion.core import Core
from kf_fusion.fusion.messages import Problem, Severity
from kf_fusion.interface import KALMAN_FILTERS
from kf_fusion.jit.kernels import Array
from kf_fusion.sources.registry import Role

Cure = Mapping[str, Any]  # parameters, by dotted name

# What the filter reports when its inputs disagree, for whatever cause.
SYMPTOMS = frozenset(
    {"outlier", "lock_out", "realigned", "relevelled", "distrusted", "overruled", "slip"}
    | {"disagrees", "optimistic", "numerical", "late_stamps"}
)
# Reasons to drop a sample that do not mean that a measurement was lost to a fault.
_HARMLESS = ("before_start", "unused", "no_fix", "disturbed", "distrusted", "duplicate")
_ESSENTIAL = (Role.IMU, Role.GNSS, Role.ATTITUDE)
_FEWEST = 20  # samples, before a share is believed
_DROPOUT = 5.0  # s
_RAGGED_END = 1.0  # s by which other inputs may outlast the IMU when a recorder stops
_DRIVING, _TURNING = 0.5, 0.05  # m/s and rad/s
_OFTEN = 0.1  # of the time
_SLIP = 0.15  # rad between the course and the heading, with the errors of both
_LEVEL = 0.97  # the cosine of 14°, a steep road; aircraft bank by more
_NO_IMU = (
    "the recording has no IMU samples, so the estimate rests on the other inputs; if the robot has "
    "no IMU, set imu.topic: ''"
)
_TESLA = (1e-5, 1.5e-4)


@dataclasses.dataclass(frozen=True)
class Suspect:
    """A possible cause of trouble, and the parameters that might cure it, the likeliest first."""

    role: str
    name: str
    severity: Severity
    cause: str
    cures: Sequence[Cure]
    advice: str = ""  # for when no cure helps; with none, the suspect is then dropped
    explains: Collection[str] = ()  # the filter's own findings that are this one
    is_guess: bool = False  # nothing but a trial speaks for it

    def finding(self, remedy: str) -> Problem:
        return Problem(self.role, self.name, 1, self.severity, f"{self.cause}; {remedy}")


def in_words(cure: Cure) -> str:
    settings = (f"set {name}: {json.dumps(value)}" for name, value in cure.items())
    return " and ".join(settings).replace('"', "")


def rejected_shares(core: Core) -> dict[str, float]:
    """Return the share of each input's samples that was lost to faults."""
    return {
        core.inputs[number].label: sum(n for why, n in s.rejected.items() if why not in _HARMLESS)
        / max(s.received, _FEWEST)
        for number, s in status.inputs(core).items()
    }


def has_estimate(core: Core) -> bool:
    return bool(status.inputs(core)[Role.IMU].fused or core.sequencer.odom.stamp)


def _graded(core: Core, problem: Problem) -> Problem:
    if problem.name == "imu_silent" and not status.has_imu(core):
        text = _NO_IMU if problem.severity else problem.message
        return dataclasses.replace(problem, count=1, message=text)
    role = next((role for role in _ESSENTIAL if role.label == problem.role), None)
    if role is None or problem.severity != Severity.WARNING:
        return problem
    counts = status.inputs(core)[role]
    is_lost = 2 * counts.rejected.get(problem.name, 0) > counts.received
    if is_lost and (role != Role.IMU or counts.fused <= 1):
        return dataclasses.replace(problem, severity=Severity.ERROR)
    return problem


def _rolls(motion: Array) -> bool:
    """Tell whether the base has stayed level, and gone where it pointed through real turns."""
    speed = np.linalg.norm(motion[:, :3], axis=1)
    moving = motion[speed > _DRIVING]
    if len(moving) < _FEWEST or np.mean(np.abs(moving[:, 3]) > _TURNING) < _OFTEN:
        return False
    slip = np.linalg.norm(moving[:, 1:3], axis=1) / speed[speed > _DRIVING]
    return bool(np.percentile(slip, 75) < _SLIP and np.percentile(moving[:, 4], 5) > _LEVEL)


def _notes(run: Evidence) -> Iterator[Problem]:
    roles = {each.role for each in run.streams}
    may_help = run.parameters["platform"] != "wheeled" and run.core.name in KALMAN_FILTERS
    if may_help and Role.GNSS in roles and Role.WHEEL not in roles and _rolls(run.motion):
        text = (
            "the robot stays level and goes where it points; if it is on wheels that do not "
            "slide, set platform: wheeled, and it will drift less between fixes"
        )
        yield Problem("imu", "platform", 1, Severity.NOTE, text)
    for each, stream in run.streams.items():
        if each != run.imu and stream.gaps and stream.longest_gap > _DROPOUT:
            text = f"absent for up to {stream.longest_gap:.0f} s at a time; the filter coasts"
            yield Problem(each.label, "dropout", 1, Severity.NOTE, text)
        if each.role == Role.MAG and len(field := run.readings(each, "vector")[1]):
            typical = np.median(np.linalg.norm(field, axis=1))
            if not _TESLA[0] < typical < _TESLA[1]:
                text = f"the field reads {typical:.3g}, so is not in tesla, which does no harm"
                yield Problem(each.label, "not_tesla", 1, Severity.NOTE, text)


def _silence_is_told(core: Core, problems: Sequence[Problem]) -> bool:
    """Tell whether the IMU's silence was only a gap that is reported, or the end of a recording."""
    clock, counts = (
        core.sequencer.admission.clock,
        {p.name: p.count for p in problems if p.role == "imu"},
    )
    tail = (clock.newest - clock.newest_imu) * 1e-9
    ticks = tail / clock.period + 2 if tail and clock.period else 0
    return bool(tail < _RAGGED_END and ("gap" in counts or counts.get("imu_silent", 0) <= ticks))


def of_run(run: Evidence, uncured: Sequence[tuple[Suspect, str]] = ()) -> list[Problem]:
    """Return the findings, the worst first: some suspects with their remedies, and what is left.

    An error is one that stops fusion.
    """
    core = run.core
    problems = [_graded(core, problem) for problem in run.engine.problems()]
    hidden = {"before_start", "unused"}.union(*(suspect.explains for suspect, _ in uncured))
    found = [suspect.finding(remedy) for suspect, remedy in uncured]
    causes = [p for p in found if p.severity > Severity.NOTE]
    causes += [p for p in problems if p.severity == Severity.ERROR and p.name not in SYMPTOMS]
    if causes:
        hidden |= SYMPTOMS | {"doubted"}
    if any(p.role == "imu" for p in causes) or _silence_is_told(core, problems):
        hidden.add("imu_silent")
    found += status.one_per_event(core, [p for p in problems if p.name not in hidden])
    if not has_estimate(core) and all(p.severity < Severity.ERROR for p in found):
        text = "too few usable samples for the filter to start"
        found.append(Problem("imu", "no_estimate", 1, Severity.ERROR, text))
    return sorted([*found, *_notes(run)], key=lambda problem: -problem.severity)
