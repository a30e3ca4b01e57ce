"""Hold-out validation: does a value help on the part of a recording that was not fitted?"""

from __future__ import annotations

import functools
import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kf_fusion.calibration import strapdown, tracks
from kf_fusion.calibration.estimate import ARM, CONFIRMED, OFFSET, ROTATION, SCALE, Kind
from kf_fusion.calibration.innovations import Predictor
from kf_fusion.calibration.survey import Survey, mountings_with
from kf_fusion.calibration.tracks import Recording
from kf_fusion.fusion.inputs import Input
from kf_fusion.jit.kernels import Array

HELD_OUT = 0.2  # the share of each period that is not fitted
WORSE = 1.15  # times an input's innovations as they were; less may be chance
_BETTER = 0.95  # the same, at most, by a clear margin; less is not worth the risk of a change
_CLEARLY = 3.0  # σ
_PERIOD = 90.0  # s, at most
_DULL = 0.5  # of the mean activity; a part with less, such as a final stop, can test nothing
_BLOCK = 2.0  # s, between which innovations are taken to be independent
_FEWEST = 3  # blocks
_WILDEST = 95  # the percentile at which innovations are capped, so that an outage does not decide

Values = Mapping[str, Any]  # parameters, by dotted name


def activity(run: Recording, times: Array) -> Array:
    """Return the sum of the changes of turn rate up to each time, or the time with no gyroscope."""
    if (imu := tracks.inertial(run)) is None:
        return times
    seconds = np.unique(np.floor(imu.times))
    turns = tracks.sampled(imu.times, strapdown.totals(imu)[:, :3], seconds)
    changes = np.linalg.norm(np.diff(turns, 2, axis=0, prepend=turns[[0, 0]]), axis=1)
    return np.interp(times, seconds, np.cumsum(changes))


class Split:
    """Holds out the same fifth of every period: the last one in which the robot is active."""

    def __init__(self, run: Recording, times: Array) -> None:
        self._start, end = np.percentile(times, (0.1, 99.9))
        self._parts, duration = round(1 / HELD_OUT), max(end - self._start, 1.0)
        self._length = duration / math.ceil(duration / _PERIOD) / self._parts
        order = np.sort(times)
        steps = np.diff(activity(run, order), prepend=activity(run, order[:1]))
        totals = np.bincount(self._part(order), steps, self._parts)
        self._held = np.flatnonzero(totals >= _DULL * totals.mean())[-1]

    def _part(self, times: Array) -> Array:
        return ((times - self._start).clip(0) // self._length % self._parts).astype(int)

    def held_out(self, times: Array) -> Array:
        return np.equal(self._part(times), self._held)

    def fitted(self, times: Array) -> Array:
        return ~self.held_out(times)


class _Gain(NamedTuple):
    """The logarithm of the RMS innovations after a change, over those before it."""

    value: float
    replicates: Array  # the same with each block left out in turn, for the jackknife

    def bound(self, sigmas: float) -> float:
        """Return the value plus so many of its standard errors."""
        stddev = np.std(self.replicates) * math.sqrt(np.size(self.replicates) - 1)
        return self.value + sigmas * float(stddev)

    @property
    def is_harm(self) -> bool:
        return self.bound(-CONFIRMED) > math.log(WORSE)


class Validation:
    """Compares sets of parameters on what a split holds out."""

    def __init__(self, run: Recording, predict: Predictor, split: Split, time: float) -> None:
        self._run, self._predict, self._split, self._time = run, predict, split, time
        times = predict.times(run.parameters)
        self._blocks = np.unique(times[split.held_out(times)] // _BLOCK)
        self._runs: dict[str, dict[tuple[int, int], Array]] = {}

    def _squares(self, values: Values) -> dict[tuple[int, int], Array]:
        """Return, for each input's each update, the sum of squares and the count in each block."""
        changes = {n: v for n, v in values.items() if v != self._run.parameters[n]}
        if (key := json.dumps(changes, sort_keys=True)) not in self._runs:
            sums: dict[tuple[int, int], Array] = {}
            for channel, series in self._predict(changes).items():
                blocks = series.times // _BLOCK
                held = self._split.held_out(series.times) & np.isin(blocks, self._blocks)
                if len(np.unique(blocks[held])) < _FEWEST:
                    continue
                sizes = np.abs(series.values[held])
                squares = sizes.clip(0, np.percentile(sizes, _WILDEST)) ** 2
                index = np.searchsorted(self._blocks, blocks[held])
                own = np.array([np.bincount(index, w, len(self._blocks)) for w in (squares, None)])
                sums[channel[:2]] = sums.get(channel[:2], 0) + own  # the components share a unit
            self._runs[key] = sums
        return self._runs[key]

    def _gains(self, before: Values, after: Values) -> dict[str, _Gain]:
        """Take the mean over each input's updates. It is infinite if only one run has the input."""

        def sizes(sums: Array) -> Array:
            squares, counts = sums.sum(axis=1, keepdims=True) - np.c_[np.zeros(2), sums]
            return np.log(squares.clip(0) / counts + 1e-18) / 2

        old, new = self._squares(before), self._squares(after)
        gains = {}
        for number in sorted({number for number, _ in (*old, *new)}):
            shared = [key for key in old if key in new and key[0] == number]
            logs = [sizes(new[key]) - sizes(old[key]) for key in shared]
            label = self._run.core.inputs[number].label
            if logs:
                mean = np.mean(logs, axis=0)
                gains[label] = _Gain(float(mean[0]), mean[1:])
            else:
                is_fused = any(key[0] == number for key in new)
                gains[label] = _Gain(-math.inf if is_fused else math.inf, 0 * self._blocks)
        return gains

    def ratios(self, before: Values, after: Values) -> dict[str, float]:
        """Return each input's RMS innovations, after over before; zero if it was not fused."""
        return {label: math.exp(gain.value) for label, gain in self._gains(before, after).items()}

    @functools.cached_property
    def _survey(self) -> Survey:
        return Survey(self._run, self._time, self._split.held_out)

    def _value(self, each: Input, kind: Kind, values: Values) -> Array:
        """Return a parameter as the survey sees it, with the IMU in the place that the run had."""
        if kind not in (ROTATION, ARM):
            return np.array([values[f"{each.label}.{kind.name}"]])
        mountings, imu = mountings_with(self._run, values), self._run.imu
        if kind == ROTATION:
            return np.array(mountings.of(each).rotation)
        arm = np.subtract(mountings.of(each).translation, mountings.of(imu).translation)
        return arm + self._run.core.mountings.of(imu).translation

    def _is_repeated(self, each: Input, kind: Kind, old: Array, new: Array, after: Values) -> bool:
        """Tell whether the held-out part, surveyed alone, rules out the old value for the new."""
        survey = self._survey
        if kind == SCALE:
            again = survey.scale(each, mountings_with(self._run, after))
        else:
            again = {ROTATION: survey.rotation, ARM: survey.arm, OFFSET: survey.offset}[kind](each)
        was, now = again.distance(old), again.distance(new)
        return was**2 - now**2 > _CLEARLY**2 and now < was / 2

    def helps(self, each: Input, kind: Kind, before: Values, after: Values) -> bool:
        """Tell whether a change of one parameter is clearly for the better.

        The product of all the inputs' ratios has to fall, so that what one input gains at another's
        cost does not count. But the filter learns some errors, and absorbs much of any steady one
        in its state, where innovations do not show it. So for such an error, or a gross one, it is
        enough that they fall at all, or that the held-out part gives the new value too.
        """
        gains = self._gains(before, after)
        own = gains.get(each.label)
        if own is not None and (math.isinf(own.value) or own.is_harm):
            return own.value < 0
        finite = [gain for gain in gains.values() if math.isfinite(gain.value)]
        total = _Gain(sum(g.value for g in finite), np.sum([g.replicates for g in finite], axis=0))
        if total.bound(_CLEARLY) < math.log(_BETTER):
            return True
        old, new = (self._value(each, kind, values) for values in (before, after))
        is_learnt = kind == SCALE or (kind == ROTATION and each == self._run.imu)
        is_gross = _size(kind, old, new) > kind.rough
        if total.is_harm or not (is_learnt or is_gross):
            return False
        falls = is_gross and total.bound(_CLEARLY) < 0
        return falls or self._is_repeated(each, kind, old, new, after)


def _size(kind: Kind, old: Array, new: Array) -> float:
    """Return the size of a change. A lever arm's height does not count: only tilt exposes it."""
    if kind == ROTATION:
        return 2 * math.acos(min(abs(float(old @ new)), 1.0))
    return float(np.linalg.norm((new - old)[:2]))
