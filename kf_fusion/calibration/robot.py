"""Calibrate a whole robot on most of a recording, and keep what clearly helps on the rest."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kf_fusion.calibration import refinement
from kf_fusion.calibration.estimate import ARM, ROTATION, Estimate, Kind
from kf_fusion.calibration.innovations import Predictor
from kf_fusion.calibration.survey import Survey, mountings_with
from kf_fusion.calibration.tracks import Recording
from kf_fusion.calibration.validation import Split, Validation, activity
from kf_fusion.fusion.engine import Engine
from kf_fusion.fusion.inputs import Input
from kf_fusion.fusion.samples import Samples
from kf_fusion.jit import kernels
from kf_fusion.jit.kernels import Array

_SURVEYED = 600.0  # s of each input's liveliest motion
# Samples that the filter may be given over the whole fit: half a minute's work, or a few minutes'.
_BUDGET = 5e6 if kernels.AVAILABLE else 5e5
_TESTED = 0.04  # of the budget, in each of the runs that validate a value


class _Part(NamedTuple):
    """A change that may be taken back. The IMU's lever arm goes by the reference's."""

    each: Input
    kind: Kind
    component: int | None = None  # or else the whole parameter


class Calibration(NamedTuple):
    estimates: list[Estimate]
    changes: dict[str, Any]  # the parameters that are to differ from those given
    confirmed: list[str]  # those that the motion shows to be right as given
    # For each input, the size of its held-out innovations with those changes, over that without.
    # It is zero for one that could not be fused before.
    gains: dict[str, float]


def _parameter(e: Estimate) -> Any:
    return (np.round(e.parameter(e.settled), e.kind.decimals) + 0.0).tolist()


def _liveliest(run: Recording, times: Array, count: int) -> Array:
    """Return which samples are in the stretch of so many with the most changes of turn."""
    order = np.sort(times)
    if len(order) <= count:
        return np.ones(len(order), bool)
    total = activity(run, order)
    best = int(np.argmax(total[count:] - total[:-count]))
    return (times >= order[best]) & (times < order[best + count])


def _against(run: Recording, given: Mapping[str, Any], e: Estimate) -> Estimate:
    """Weigh an estimate against what the user gave, and not against the cure that it began from."""
    if run.parameters[e.name] == given[e.name]:
        return e
    if e.kind == ROTATION:
        return dataclasses.replace(e, is_confirmable=False)
    was = mountings_with(run, given).of(e.each).translation if e.kind == ARM else given[e.name]
    return dataclasses.replace(e, assumed=np.array(was, float, ndmin=1) / e.unit)


class _Proposal:
    """What the fit and the cures before it would change, of which any part can be taken back."""

    def __init__(
        self, run: Recording, given: Mapping[str, Any], survey: Survey, fit: Sequence[Estimate]
    ) -> None:
        self._run, self._given, self._survey, self._fit = run, given, survey, fit
        self._cures = {n: value for n, value in run.parameters.items() if value != given[n]}

    def _part(self, e: Estimate, component: int | None = None) -> _Part:
        reference = self._survey.reference
        if e.kind == ARM and e.each == self._run.imu and reference is not None:
            return _Part(reference, ARM, component)
        return _Part(e.each, e.kind, component)

    def _without(self, e: Estimate, undone: Collection[_Part]) -> Estimate:
        forgotten = [self._part(e, i) in undone for i in range(len(e.value))]
        stddev = np.where(forgotten, np.inf, e.stddev)
        return dataclasses.replace(e, stddev=stddev, is_withheld=self._part(e) in undone)

    def estimates(self, undone: Collection[_Part] = ()) -> list[Estimate]:
        found = [self._without(e, undone) for e in self._fit]
        arms = self._survey.placed([e for e in found if e.kind == ARM])
        found = [_against(self._run, self._given, e) for e in found if e.kind != ARM]
        found += [_against(self._run, self._given, e) for e in arms]
        return sorted(found, key=lambda e: (e.each, e.kind.name))

    def _is_turned_square(self, e: Estimate) -> bool:
        given = self._run.core.mountings.of(e.each).rotation
        return e.start is not None and not np.isclose(abs(e.start @ given), 1)

    def _moves(self, e: Estimate) -> bool:
        return (e.settled != e.assumed).any() or self._is_turned_square(e) or e.name in self._cures

    def confirmed(self) -> list[str]:
        return [e.name for e in self.estimates() if e.shown.any() and not self._moves(e)]

    def changes(self, undone: Collection[_Part]) -> dict[str, Any]:
        changes, estimates = dict(self._cures), self.estimates(undone)
        changes |= {e.name: _parameter(e) for e in estimates if e.shown.any() and self._moves(e)}
        dropped = {e.name for e in estimates if e.is_withheld}
        return {n: v for n, v in changes.items() if n not in dropped and v != self._given[n]}

    def values(self, undone: Collection[_Part]) -> dict[str, Any]:
        return {**self._given, **self.changes(undone)}

    def insignificant(self) -> set[_Part]:
        """Return the parameters that may well be right as given, since a σ is a lower bound."""
        return {
            self._part(e)
            for e in self.estimates()
            if not (e.differs.any() or e.name in self._cures or self._is_turned_square(e))
        }

    def parts(self) -> Iterator[_Part]:
        """Yield what has to prove itself. A rough component may not ride along with the others."""
        found = sorted(self.estimates(), key=lambda e: e.distance(_assumed(e)))
        for e in found:
            rough = np.flatnonzero(e.shown & (e.stddev >= e.kind.sure) & (len(e.value) > 1))
            yield from (self._part(e, int(i)) for i in rough)
        yield from map(self._part, found)


def _assumed(e: Estimate) -> Array:
    return e.assumed * e.unit if e.start is None else e.rotation(e.assumed)


def _unproven(proposal: _Proposal, validation: Validation) -> set[_Part]:
    """Take changes back, the least significant first, until each that is left clearly helps."""
    undone, parts = proposal.insignificant(), list(proposal.parts())

    def is_idle(part: _Part) -> bool:
        before, after = proposal.values(undone | {part}), proposal.values(undone)
        return before != after and not validation.helps(part.each, part.kind, before, after)

    while (idle := next(filter(is_idle, parts), None)) is not None:
        undone.add(idle)
        parts = [*parts[parts.index(idle) + 1 :], *parts[: parts.index(idle)]]
    return undone


def calibrate(
    run: Recording,
    samples: Samples,
    engine: Callable[[Mapping[str, Any]], Engine],
    given: Mapping[str, Any],
    left_out: Collection[str] = (),
) -> Calibration:
    """Start from a run with `check`'s cures, and find what to change in the `given` parameters.

    A cure of a parameter that is fitted is validated like any value. The others, such as those of
    units, stand.
    """
    samples = samples[samples.stamps > 0]
    times = Predictor(run, samples, engine).times(run.parameters)
    split = Split(run, times)
    survey = Survey(run, _SURVEYED, split.fitted)
    first = [e for e in survey.estimates() if e.each.label not in left_out]
    excerpt = _liveliest(run, times, int(_BUDGET / refinement.runs_needed(first)))
    fit = refinement.refine(first, Predictor(run, samples[excerpt], engine), split.fitted)
    proposal = _Proposal(run, given, survey, fit)
    predict = Predictor(run, samples[_liveliest(run, times, int(_TESTED * _BUDGET))], engine)
    validation = Validation(run, predict, split, _SURVEYED)
    undone = _unproven(proposal, validation)
    estimates, changes = proposal.estimates(undone), proposal.changes(undone)
    after = proposal.values(undone)
    before = after | {e.name: given[e.name] for e in estimates}
    gains = validation.ratios(before, after) if before != after else {}
    return Calibration(estimates, changes, proposal.confirmed(), gains)
