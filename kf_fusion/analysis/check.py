"""Find what is wrong with a recording, and try each cure on it.

Causes are taken one at a time. Once a cure has helped it stays in place, so that the symptoms of
its cause are gone from the later runs and are not reported as faults of their own.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from kf_fusion.analysis import clock_faults, findings, imu_faults, mounting_faults, scale_faults
from kf_fusion.analysis.comparison import Comparison
from kf_fusion.analysis.evidence import Evidence
from kf_fusion.analysis.findings import SYMPTOMS, Cure, Suspect, in_words
from kf_fusion.errors import ParameterError
from kf_fusion.fusion.engine import Engine
from kf_fusion.fusion.inputs import Input
from kf_fusion.fusion.messages import Problem, Severity
from kf_fusion.io import recording
from kf_fusion.io.recording import Frame, Link, Run

Detector = Callable[[Evidence], Iterator[Suspect]]

_SWITCHES = {
    "unknown_status": (
        "accept_unknown_status",
        True,
        "the driver leaves the fix's status at unknown (-2), so fixes are dropped",
    )
}
_MOST_SUSPECTS = 16
_MOST_GUESSES = 24  # runs of the filter
# The measure of trouble counts an input that is all rejected as 5, and its mean test ratio as 1.
_WEIGHTS = {Severity.NOTE: 0.0, Severity.WARNING: 0.5, Severity.ERROR: 10.0}
_REJECTED = 5.0
_NOISE = 0.1  # by which trouble may differ between two runs that are as good
_CLEARLY = 0.5  # of the trouble, which is all that a guess may leave
_MOST = 0.5  # of an input's samples
_RIVAL = 0.8  # the same, for a less likely cure beside a likelier one


def _switches(run: Evidence) -> Iterator[Suspect]:
    """Suspect what the filter has reported, and one parameter of that input cures."""
    for problem in findings.of_run(run):
        if problem.name in _SWITCHES:
            name, value, cause = _SWITCHES[problem.name]
            cures, advice = [{f"{problem.role}.{name}": value}], "mend the driver"
            yield Suspect(
                problem.role, problem.name, problem.severity, cause, cures, advice, [problem.name]
            )


# A cause comes before those that it could be mistaken for.
_DETECTORS: tuple[Detector, ...] = (
    clock_faults.unusable_stamps,
    _switches,
    imu_faults.accelerometer,
    clock_faults.other_clocks,
    imu_faults.gyroscope,
    imu_faults.signs,
    scale_faults.two_publishers,
    mounting_faults.imu,
    mounting_faults.conventions,
    mounting_faults.turned,
    scale_faults.pressure,
    scale_faults.wheel_twist,
    scale_faults.distances,
    mounting_faults.lever_arms,
    clock_faults.late_stamps,
    scale_faults.pressure_guesses,
    mounting_faults.quarter_turns,
)


def _suspects(run: Evidence) -> Iterator[tuple[Detector, Suspect]]:
    return ((detector, suspect) for detector in _DETECTORS for suspect in detector(run))


def _trouble(run: Evidence) -> float:
    faults = [
        p for p in run.engine.problems() if p.severity == Severity.ERROR or p.name in SYMPTOMS
    ]
    rejected = _REJECTED * sum(findings.rejected_shares(run.core).values())
    silence = 0.0 if findings.has_estimate(run.core) else _WEIGHTS[Severity.ERROR]
    return sum(_WEIGHTS[p.severity] for p in faults) + rejected + silence + run.misfit


def _helps(detector: Detector, suspect: Suspect, before: Evidence, after: Evidence) -> bool:
    if any((s.role, s.name) == (suspect.role, suspect.name) for s in detector(after)):
        return False
    lost = [findings.rejected_shares(run.core)[suspect.role] for run in (before, after)]
    if lost[1] > lost[0] + _MOST:  # a fault is not cured by losing the samples that had it
        return False
    if suspect.is_guess:
        return _trouble(after) < _CLEARLY * _trouble(before)
    if _trouble(after) < _trouble(before) + _NOISE:
        return True
    # Samples that were dropped may bring a second fault with them, once they are let in.
    second = (s.severity > Severity.NOTE and not s.is_guess for _, s in _suspects(after))
    return suspect.severity == Severity.ERROR and any(second)


def _findings(run: Evidence, uncured: Sequence[tuple[Suspect, str]] = ()) -> list[Problem]:
    found = (clock_faults.in_hindsight(run, p) for p in findings.of_run(run, uncured))
    return sorted(found, key=lambda problem: -problem.severity)


def untried(run: Evidence) -> tuple[list[Problem], list[Suspect]]:
    """Return a run's findings and its likeliest suspect, with no further run to try a cure."""
    evident = (s for _, s in _suspects(run) if not s.is_guess and s.severity > Severity.NOTE)
    if (suspect := next(evident, None)) is None:
        return _findings(run), []
    remedy = suspect.advice
    if suspect.cures:
        remedy = f"`kf_fusion check` will try whether it helps to {in_words(suspect.cures[0])}"
    return _findings(run, [(suspect, remedy)]), [suspect]


class Check:
    """`first` is the run with the parameters as given, and `last` the one with every cure."""

    def __init__(
        self,
        items: Sequence[Run | Frame | Link],
        topics: Mapping[Input, str],
        engine: Callable[[Mapping[str, Any]], Engine],
        parameters: Mapping[str, Any],
        comparison: Comparison | None = None,
        least: Severity = Severity.NOTE,
    ) -> None:
        """Suspects that are less severe than `least` are passed over."""
        self._least = least
        self._items, self._topics, self._engine = items, topics, engine
        self.first = self.last = self._run(parameters, comparison)
        self.cures: dict[str, Any] = {}
        self._guesses = 0
        self._tried: set[tuple[Detector, str, str]] = set()
        self._set_by: dict[str, int] = {}  # for each cured parameter, the rank of its detector
        cured: dict[tuple[str, str], tuple[Suspect, Cure]] = {}
        uncured: list[tuple[Suspect, str]] = []
        for detector, suspect in itertools.islice(iter(self._next, None), _MOST_SUSPECTS):
            if cure := self._cure(detector, suspect):
                earliest, earlier = cured.get(key := (suspect.role, suspect.name), (suspect, {}))
                cured[key] = earliest, {**earlier, **cure}
                self.cures |= cure
                self._set_by |= dict.fromkeys(cure, _DETECTORS.index(detector))
            elif suspect.advice:
                uncured.append((suspect, suspect.advice))
                if suspect.severity == Severity.ERROR:
                    break  # all else that is wrong may follow from it
        self.uncured = [suspect for suspect, _ in uncured]
        self.suspects = [suspect for suspect, _ in (*cured.values(), *uncured)]
        found = [s.finding(f"{in_words(cure)} (tried and helped)") for s, cure in cured.values()]
        told = {
            (name.partition(".")[0], e)
            for s, cure in cured.values()
            for name in cure
            for e in s.explains
        }
        found += [p for p in _findings(self.last, uncured) if (p.role, p.name) not in told]
        self.findings = sorted(found, key=lambda problem: -problem.severity)

    def _next(self) -> tuple[Detector, Suspect] | None:
        """Return a new suspect. It may refine what an earlier detector has set, but no more."""
        for detector, suspect in _suspects(self.last):
            key, rank = (detector, suspect.role, suspect.name), _DETECTORS.index(detector)
            undoes = any(self._set_by.get(n, -1) >= rank for cure in suspect.cures for n in cure)
            if key not in self._tried and not undoes and suspect.severity >= self._least:
                self._tried.add(key)
                return detector, suspect
        return None

    def _run(self, parameters: Mapping[str, Any], comparison: Comparison | None = None) -> Evidence:
        run = Evidence(self._engine(parameters), self._topics)
        items = run.keep(self._items)
        for samples in recording.samples_for(run.engine, items, parameters["use_receive_time"]):
            run.add(estimates := run.engine.feed(samples))
            if comparison is not None:
                comparison.add(estimates)
        return run

    def _cure(self, detector: Detector, suspect: Suspect) -> Cure | None:
        """Run with each of a suspect's cures, and keep the one that helps most."""
        best: tuple[Cure, Evidence] | None = None
        for cure in suspect.cures:
            self._guesses += suspect.is_guess
            if suspect.is_guess and self._guesses > _MOST_GUESSES:
                break
            try:
                run = self._run({**self.last.parameters, **cure})
            except ParameterError:  # a figure from wild data may be out of range
                continue
            is_best = best is None or _trouble(run) < (
                1.0 if suspect.is_guess else _RIVAL
            ) * _trouble(best[1])
            changes = {n: value for n, value in cure.items() if value != self.last.parameters[n]}
            if changes and is_best and _helps(detector, suspect, self.last, run):
                best = changes, run
        if best is None:
            return None
        cure, self.last = best
        return cure
