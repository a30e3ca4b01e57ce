"""Calibrate a whole robot on most of a recording, and test the result on the rest."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from kf_fusion.calibration import refinement, strapdown, tracks
from kf_fusion.calibration.estimate import ARM, ROTATION, Estimate
from kf_fusion.calibration.innovations import Channel, Predictor, Series
from kf_fusion.calibration.survey import Survey, mountings_with
from kf_fusion.calibration.tracks import Recording
from kf_fusion.fusion.engine import Engine
from kf_fusion.fusion.samples import Samples
from kf_fusion.jit import kernels
from kf_fusion.jit.kernels import Array

HELD_OUT = 0.2  # the share at the end of each period that is not fitted
WORSE = 1.15  # times the innovations as they were; less may be chance
_BETTER = 0.9
_PERIOD = 90.0  # s, at most
_SURVEYED = 600.0  # s of each input's liveliest motion
# Samples that the filter may be given over the whole fit: half a minute's work, or a few minutes'.
_BUDGET = 5e6 if kernels.AVAILABLE else 5e5
_TESTED = 0.04  # of the budget, in each of the two runs that show the gain
_FEWEST = 5  # innovations
_WILDEST = 95  # the percentile at which innovations are capped, so that an outage does not decide


class Calibration(NamedTuple):
    estimates: list[Estimate]
    # For each input, the size of its innovations where nothing was fitted, after over before.
    # It is zero for one that could not be fused before.
    gains: dict[str, float]
    refuted: dict[str, float]  # the same, for inputs whose estimates were therefore dropped
    dropped: list[str]  # their parameters, and the IMU's if those were found from them


def parameters_of(estimates: Collection[Estimate]) -> dict[str, Any]:
    """Return the parameters that the motion has shown, wholly or in part."""
    return {
        e.name: (np.round(e.parameter(e.settled), e.kind.decimals) + 0.0).tolist()
        for e in estimates
        if e.shown.any()
    }


def _fitted(times: Array) -> Callable[[Array], Array]:
    """Return the test of whether times are fitted. The rest is spread over the whole recording."""
    start, end = np.percentile(times, (0.1, 99.9))
    period = max(end - start, 1.0) / max(math.ceil((end - start) / _PERIOD), 1)
    return lambda at: (at - start).clip(0) / period % 1 < 1 - HELD_OUT


def _liveliest(run: Recording, times: Array, count: int) -> Array:
    """Return which samples are in the stretch of so many with the most changes of turn."""
    order, imu = np.sort(times), tracks.inertial(run)
    if len(order) <= count:
        return np.ones(len(order), bool)
    starts, ends = order[:-count], order[count:]
    best = 0
    if imu is not None:
        seconds = np.unique(np.floor(imu.times))
        turns = tracks.sampled(imu.times, strapdown.totals(imu)[:, :3], seconds)
        total = np.cumsum(np.linalg.norm(np.diff(turns, 2, axis=0, prepend=turns[[0, 0]]), axis=1))
        best = int(np.argmax(np.interp(ends, seconds, total) - np.interp(starts, seconds, total)))
    return (times >= starts[best]) & (times < ends[best])


def _sizes(run: Mapping[Channel, Series], fitted: Callable[[Array], Array]) -> dict[Channel, float]:
    held = {key: np.abs(series.values[~fitted(series.times)]) for key, series in run.items()}
    return {
        key: float(np.mean(values.clip(0, np.percentile(values, _WILDEST)) ** 2))
        for key, values in held.items()
        if len(values) >= _FEWEST
    }


def _gains(
    run: Recording, before: Mapping[Channel, float], after: Mapping[Channel, float]
) -> dict[str, float]:
    """Sum each update's components, which share a unit, then take an input's geometric mean."""
    totals: dict[tuple[int, int], Array] = {}
    for key in before.keys() & after.keys():
        totals[key[:2]] = totals.get(key[:2], np.zeros(2)) + np.array([before[key], after[key]])
    logs: dict[str, list[float]] = {}
    for (number, _), (old, new) in sorted(totals.items()):
        if old and new:
            logs.setdefault(run.core.inputs[number].label, []).append(math.log(new / old) / 2)
    fresh = {number for number, _, _ in after} - {number for number, _, _ in before}
    gains = {label: math.exp(np.mean(values)) for label, values in logs.items()}
    return gains | {run.core.inputs[number].label: 0.0 for number in sorted(fresh)}


def _against(run: Recording, given: Mapping[str, Any], e: Estimate) -> Estimate:
    """Weigh an estimate against what the user gave, and not against the cure that it began from."""
    if run.parameters[e.name] == given[e.name]:
        return e
    if e.kind == ROTATION:
        return dataclasses.replace(e, is_confirmable=False)
    was = mountings_with(run, given).of(e.each).translation if e.kind == ARM else given[e.name]
    return dataclasses.replace(e, assumed=np.array(was, float, ndmin=1) / e.unit)


def _only_if_sure(e: Estimate) -> Estimate:
    """Forget a rough value. It stands only on being far off, and then it should have helped."""
    return dataclasses.replace(e, stddev=np.where(e.stddev < e.kind.sure, e.stddev, np.inf))


def calibrate(
    run: Recording,
    samples: Samples,
    engine: Callable[[Mapping[str, Any]], Engine],
    given: Mapping[str, Any],
    left_out: Collection[str] = (),
) -> Calibration:
    """Start from a run whose units are right. The gain is over the `given` parameters."""
    samples = samples[samples.stamps > 0]
    times = Predictor(run, samples, engine).times(run.parameters)
    fitted = _fitted(times)
    survey = Survey(run, _SURVEYED, fitted)
    first = [e for e in survey.estimates() if e.each.label not in left_out]
    excerpt = _liveliest(run, times, int(_BUDGET / refinement.runs_needed(first)))
    found = refinement.refine(first, Predictor(run, samples[excerpt], engine), fitted)
    found = [e for e in found if e.kind != ARM] + survey.placed([e for e in found if e.kind == ARM])
    found = [_against(run, given, e) for e in found]
    found.sort(key=lambda e: (e.each, e.kind.name))
    predict = Predictor(run, samples[_liveliest(run, times, int(_TESTED * _BUDGET))], engine)
    before = {e.name: given[e.name] for e in found}
    sizes = _sizes(predict(before), fitted)
    gains = _gains(run, sizes, _sizes(predict(parameters_of(found)), fitted))
    refuted = {label: gain for label, gain in gains.items() if gain > WORSE}
    dropped = {
        *refuted,
        *["imu"] * (survey.reference is not None and survey.reference.label in refuted),
    }
    kept = [e for e in found if e.each.label not in dropped]
    if min(gains.values(), default=0.0) > _BETTER:
        kept = [e if run.parameters[e.name] != given[e.name] else _only_if_sure(e) for e in kept]
    if parameters_of(kept) != parameters_of(found):
        undone = {e.name: before[e.name] for e in found if e.each.label in dropped}
        gains = _gains(run, sizes, _sizes(predict(undone | parameters_of(kept)), fitted))
    return Calibration(kept, gains, refuted, [e.name for e in found if e.each.label in dropped])
