"""The one verdict that `check`, the summary of `replay` and the report give on a run."""

from __future__ import annotations

import enum
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kf_fusion.analysis.comparison import ERROR_NAMES, Errors
from kf_fusion.analysis.findings import Suspect, rejected_shares
from kf_fusion.fusion import status
from kf_fusion.fusion.core import Core
from kf_fusion.fusion.messages import Problem, Severity
from kf_fusion.sources.registry import Role

_POSITION_ROLES = (Role.GNSS, Role.POSE, Role.ODOMETRY)
_POSITION_TOPIC = re.compile(
    rf"(\S+) (?:could have the role |\()(?:{'|'.join(role.label for role in _POSITION_ROLES)})\b"
)
_TOO_MANY = 0.2  # the share of an input's samples that cannot be rejected by bad luck
_RECURRING = 2  # resets to a source; one may follow an outage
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

    @property
    def headline(self) -> str:
        return _HEADLINES[self.grade]

    def lines(self) -> list[str]:
        return [f"verdict: {self.headline}", *(f"  {reason}" for reason in self.reasons)]


def _against_reference(errors: Errors, core: Core) -> Iterator[tuple[Grade, str]]:
    reckons = status.observable(core)["velocity"]  # else position is only held where it is
    if not (figures := errors.figures()):
        yield Grade.FAIR, "the reference could not be used"
    for name, (whole, claimed, stddev) in figures.items():
        error = claimed if np.isfinite(stddev) else whole
        kind, unit = name.split()[0], " m" if name.endswith("(m)") else "°"
        words = f"the {kind} error against the reference is {error:.3g}{unit} RMS"
        if error > max(_OVERCONFIDENT * stddev, _SLIGHT[name]) and np.isfinite(stddev):
            yield Grade.POOR, f"{words}, where the filter claims {stddev:.2g}{unit}"
        elif np.isnan(stddev) and (kind == "heading" or (kind == "horizontal" and reckons)):
            track = errors.track[np.isfinite(errors.track[:, 0]), :2]
            extent = float(np.linalg.norm(np.ptp(track, axis=0))) if len(track) else 0.0
            if error > (_HEADING_DRIFT if kind == "heading" else _DRIFT * extent + _SLIGHT[name]):
                yield Grade.POOR, f"{words}, and no input holds it in check"


def _reasons(
    core: Core, findings: Sequence[Problem], suspects: Sequence[Suspect]
) -> Iterator[tuple[Grade, str]]:
    causes = {(suspect.role, suspect.name) for suspect in suspects}
    for p in findings:
        words = f"see {p.role}: {p.name}"
        recurs = p.name in ("lock_out", "realigned", "relevelled") and p.count >= _RECURRING
        if p.severity == Severity.ERROR:
            yield Grade.BROKEN, words
        elif p.severity == Severity.WARNING:
            spoils = recurs or p.name == "numerical" or (p.role, p.name) in causes
            yield Grade.POOR if spoils else Grade.FAIR, words
        elif p.name == "not_level":  # a mounting rests on an assumption
            yield Grade.FAIR, words
    for label, share in rejected_shares(core).items():
        if share > _TOO_MANY:
            yield Grade.POOR, f"{share:.0%} of the {label} samples were rejected"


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
    core: Core,
    findings: Sequence[Problem],
    suspects: Sequence[Suspect],
    errors: Errors | None,
    bag_notes: Sequence[str],
    unused: Sequence[str] = (),
) -> Verdict:
    """Weigh the findings, the share of rejected samples and the errors against a reference.

    `unused` has a line for each of the bag's sensor topics that the run left out.
    """
    graded = [
        *_reasons(core, findings, suspects),
        *(_against_reference(errors, core) if errors else ()),
        *((Grade.FAIR, words) for words in _left_out(core, unused)),
        *((Grade.FAIR, note) for note in bag_notes),
    ]
    worst = max((grade for grade, _ in graded), default=Grade.GOOD)
    return Verdict(worst, [words for grade, words in graded if grade >= min(worst, Grade.POOR)])
