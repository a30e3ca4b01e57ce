"""The one verdict that `check`, the summary of `replay` and the report give on a run."""

from __future__ import annotations

import enum
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kf_fusion.analysis.agreement import Agreement
from kf_fusion.analysis.comparison import ERROR_NAMES, Errors, rms
from kf_fusion.analysis.evidence import Evidence
from kf_fusion.analysis.findings import Suspect, rejected_shares
from kf_fusion.fusion import status
from kf_fusion.fusion.core import Core
from kf_fusion.fusion.inputs import Input
from kf_fusion.fusion.messages import Problem, Severity, amount
from kf_fusion.sources.registry import Role

_POSITION_ROLES = (Role.GNSS, Role.POSE, Role.ODOMETRY, Role.RANGE)
_SPEEDS = (Role.WHEEL, Role.TWIST, Role.GNSS_VELOCITY)
_POSITION_TOPIC = re.compile(
    rf"(\S+) (?:could have the role |\()(?:{'|'.join(role.label for role in _POSITION_ROLES)})\b"
)
_TOO_MANY = 0.2  # the share of an input's samples that cannot be rejected by bad luck
_NEARLY_ALL = 0.9  # a loss that no passing fault explains, so that a parameter is wrong
_RECURRING = 2  # resets to a source; one may follow an outage
# Faults that shift a measurement by a little. In a speed, that does not add up.
_SHIFTS = ("time_offset", "lever_arm")
# A constant error may be the reference's other zero: the most that it can be, and how it comes.
_OFFSETS = {"vertical": (110.0, "geoid and ellipsoid differ"), "tilt": (5.0, "mountings differ")}
_LONG = 30.0  # s far from every input, which is poor however long the way
_OVERCONFIDENT = 3.0  # the RMS error over the RMS σ
# Errors below these may be the reference's own, whatever the filter claims.
_SLIGHT = dict(zip(ERROR_NAMES, (0.1, 0.3, 2.0, 3.0), strict=True))
# Where nothing measures them: the share of the track's extent, and degrees of heading.
_DRIFT, _HEADING_DRIFT = 0.1, 15.0


class Grade(enum.IntEnum):
    GOOD = 0
    FAIR = 1
    POOR = 2
    BROKEN = 3


_HEADLINES = {
    Grade.GOOD: "Nothing looks wrong. This recording can be fused.",
    Grade.FAIR: "This recording can be fused, but there is something to look into.",
    Grade.POOR: "The result is poor with these parameters, so do not trust it or its σ.",
    Grade.BROKEN: "Do not trust this result: an input is wrong.",
}


class Verdict(NamedTuple):
    grade: Grade
    reasons: list[str]  # for that grade, and not for a better one
    agreement: str = ""  # with each input alone

    @property
    def headline(self) -> str:
        return _HEADLINES[self.grade]

    def lines(self) -> list[str]:
        reasons = (f"  {reason}" for reason in self.reasons)
        return [*filter(None, [self.agreement]), f"verdict: {self.headline}", *reasons]


def pointer(finding: Problem) -> str:
    """Return the reason that refers to a finding."""
    return f"see {finding.role}: {finding.name}"


def _against_reference(errors: Errors, core: Core) -> Iterator[tuple[Grade, str]]:
    reckons = status.observable(core)["velocity"]  # else position is only held where it is
    if not (figures := errors.figures()):
        yield Grade.FAIR, "the reference could not be used"
    for name, (whole, claimed, stddev) in figures.items():
        error = claimed if np.isfinite(stddev) else whole
        kind, unit = name.split()[0], " m" if name.endswith("(m)") else "°"
        words = f"the {kind} error against the reference is {error:.3g}{unit} RMS"
        if error > max(_OVERCONFIDENT * stddev, _SLIGHT[name]) and np.isfinite(stddev):
            sizes, (most, cause) = (
                errors.sizes[:, ERROR_NAMES.index(name)],
                _OFFSETS.get(kind, (0, "")),
            )
            if _OVERCONFIDENT * (spread := rms(sizes - np.nanmedian(sizes))) < error < most:
                yield Grade.FAIR, f"{words}, but constant to {spread:.2g}{unit}, as when {cause}"
            else:
                yield Grade.POOR, f"{words}, where the filter claims {stddev:.2g}{unit}"
        elif np.isnan(stddev) and (kind == "heading" or (kind == "horizontal" and reckons)):
            track = errors.track[np.isfinite(errors.track[:, 0]), :2]
            extent = float(np.linalg.norm(np.ptp(track, axis=0))) if len(track) else 0.0
            if error > (_HEADING_DRIFT if kind == "heading" else _DRIFT * extent + _SLIGHT[name]):
                yield Grade.POOR, f"{words}, and no input holds it in check"


def _against_inputs(agreements: Mapping[Input, Agreement]) -> Iterator[tuple[Grade, str]]:
    """To be far from a fused input is poor, if it adds up and no other bears the estimate out."""
    for each, a in agreements.items():
        if not a.far.any():
            continue
        spans, middles = a.ends - a.starts, (a.starts + a.ends) / 2
        alone = a.far & ~np.any([other.covers(middles) for other in agreements.values()], axis=0)
        ours, theirs = (amount(float(np.median(v[a.far])), "m/s") for v in (a.ours, a.theirs))
        words = (
            f"for {spans[a.far].sum():.0f} s, from {max(a.starts[a.far][0], 0):.0f} s after the "
            f"start, the estimate moved at {ours} where {each.label} alone gives {theirs}, though "
            f"its samples were used; {'no other' if alone.any() else 'another'} input bears the "
            "estimate out"
        )
        astray = (np.abs(a.ours - a.theirs) * spans)[alone].sum()
        is_poor = astray > _DRIFT * (a.theirs @ spans) or spans[alone].sum() > _LONG
        yield Grade.POOR if is_poor else Grade.FAIR, words


def _turned_away(run: Evidence) -> Iterator[tuple[Grade, str]]:
    """Where nothing measures the heading, it should stay near that of the odometry."""
    for each, a in run.agreements.items() if not status.observable(run.core)["heading"] else ():
        apart = np.degrees(np.abs(np.cumsum(a.turns)).max())
        if apart > 2 * _HEADING_DRIFT:  # which each of the two is allowed
            words = (
                f"the estimate's heading drifted up to {apart:.0f}° from that of {each.label} alone"
            )
            yield Grade.FAIR, f"{words}; one of the two is wrong, and no input shows which"


def _in_words(agreements: Mapping[Input, Agreement]) -> str:
    medians = ", and by ".join(
        f"{amount(a.usual_difference(), 'm/s')} from that of {each.label} alone"
        for each, a in agreements.items()
    )
    return medians and f"in the median, the estimate's speed differs by {medians}"


def _spoils(run: Evidence, problem: Problem, is_a_cause: bool) -> bool:
    """Tell whether a warning is of the estimate, and not just of an input that it does without."""
    core = run.core
    counts = {core.inputs[number]: s for number, s in status.inputs(core).items()}
    used = [each for each, s in counts.items() if 2 * s.fused > s.received]
    each = next((each for each in core.inputs if each.label == problem.role), run.imu)
    if is_a_cause:
        is_slight = problem.name in _SHIFTS and each.role in (*_SPEEDS, Role.MAG, Role.PRESSURE)
        return each == run.imu or (each in used and not is_slight)
    every = {(p.role, p.name): p.count for p in run.engine.problems()}
    if problem.name == "disagrees":
        placing = (i for i in used if i.role in (Role.GNSS, Role.POSE))
        return all((i.label, "disagrees") in every for i in placing)
    recurs = every.get((each.label, problem.name), 0) >= _RECURRING
    if problem.name == "lock_out":
        return recurs and not _is_borne_out(run)
    return problem.name == "numerical" or (recurs and problem.name in ("realigned", "relevelled"))


def _is_borne_out(run: Evidence) -> bool:
    """Tell whether an input that has lost few samples agrees with the estimate throughout."""
    lost = rejected_shares(run.core)
    return any(not a.far.any() and lost[i.label] <= _TOO_MANY for i, a in run.agreements.items())


def _reasons(
    run: Evidence, findings: Sequence[Problem], suspects: Sequence[Suspect]
) -> Iterator[tuple[Grade, str]]:
    causes = {(suspect.role, suspect.name) for suspect in suspects}
    for p in findings:
        if p.severity == Severity.ERROR:
            yield Grade.BROKEN, pointer(p)
        elif p.severity == Severity.WARNING:
            spoils = _spoils(run, p, (p.role, p.name) in causes)
            yield Grade.POOR if spoils else Grade.FAIR, pointer(p)
        elif p.name == "not_level":  # a mounting rests on an assumption
            yield Grade.FAIR, pointer(p)
    roles = {each.label: each.role for each in run.core.inputs}
    spares = {*_SPEEDS, Role.ODOMETRY}  # any input of motion can make up for these
    if any(each.role == Role.GNSS for each in run.agreements):  # it shows height and heading too
        spares |= {Role.PRESSURE, Role.MAG, Role.HEADING}
    if sum(each.role == Role.IMU for each in run.topics) > 1:
        spares.add(Role.IMU)
    for label, share in rejected_shares(run.core).items():
        if share > _TOO_MANY:
            is_needed = share > _NEARLY_ALL or roles[label] not in spares or not _is_borne_out(run)
            words = f"{share:.0%} of the {label} samples were rejected"
            yield Grade.POOR if is_needed else Grade.FAIR, words


def _left_out(core: Core, unused: Sequence[str]) -> Iterator[str]:
    """Name each source of position that had no say in the result."""
    for line in unused:
        if found := _POSITION_TOPIC.match(line):
            yield f"{found[1]} could give a position, and is not used"
    for number, counts in status.inputs(core).items():
        each = core.inputs[number]
        if each.role in _POSITION_ROLES and counts.received and not counts.fused:
            yield f"none of the {each.label} samples was used"


def judge(
    run: Evidence,
    findings: Sequence[Problem],
    suspects: Sequence[Suspect],
    errors: Errors | None,
    bag_notes: Sequence[str],
    unused: Sequence[str] = (),
) -> Verdict:
    """Judge the estimate by each input alone, by a reference, and by the findings.

    `unused` has a line for each of the bag's sensor topics that the run left out.
    """
    graded = [
        *_against_inputs(run.agreements),
        *_turned_away(run),
        *_reasons(run, findings, suspects),
        *(_against_reference(errors, run.core) if errors else ()),
        *((Grade.FAIR, words) for words in _left_out(run.core, unused)),
        *((Grade.FAIR, note) for note in bag_notes),
    ]
    worst = max((grade for grade, _ in graded), default=Grade.GOOD)
    reasons = [words for grade, words in graded if grade >= min(worst, Grade.POOR)]
    return Verdict(worst, reasons, _in_words(run.agreements))
