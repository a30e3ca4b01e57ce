"""The filter as a function from parameters to innovations, which knows no sensor."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from kf_fusion.calibration.tracks import Recording
from kf_fusion.fusion.engine import Engine, core_of, number_inputs
from kf_fusion.fusion.samples import Samples
from kf_fusion.inertial import innovation_log
from kf_fusion.inertial.innovation_log import INPUT, TIME, VALUE, VARIANCE
from kf_fusion.jit.kernels import Array

_CHUNK = innovation_log.ROWS // 8  # samples; none brings as many as eight updates

Channel = tuple[int, int, int]  # an input, which of its updates at one time, and the component


class Series(NamedTuple):
    times: Array  # s, by the offsets of the run that is repeated, so that a sample keeps its time
    values: Array
    variances: Array


def _last_told(rows: Array) -> Array:
    """Drop the rows that were logged again, when a late sample wound the filter back."""
    times = rows[:, TIME]
    rewinds = np.where(np.diff(times) < 0, times[1:], np.inf)
    return rows[times < np.minimum.accumulate(np.r_[rewinds, np.inf][::-1])[::-1]]


def _channels(rows: Array, imu: int) -> dict[Channel, Series]:
    found = {}
    for number in set(rows[:, INPUT].astype(int).tolist()) - {imu}:
        own = rows[rows[:, INPUT] == number]
        turns = np.arange(len(own)) - np.searchsorted(own[:, TIME], own[:, TIME])
        for turn, axis in np.ndindex(turns.max() + 1, 3):
            values, variances = own[:, VALUE][:, axis], own[:, VARIANCE][:, axis]
            if (keep := (turns == turn) & (variances > 0) & np.isfinite(values + variances)).any():
                found[number, turn, axis] = Series(own[keep, TIME], values[keep], variances[keep])
    return found


class Predictor:
    """Runs a recording's samples again, in the order of their stamps."""

    def __init__(
        self, run: Recording, samples: Samples, engine: Callable[[Mapping[str, Any]], Engine]
    ) -> None:
        self._run, self._engine, self.samples = run, engine, samples

    def _offsets(self, parameters: Mapping[str, Any]) -> Array:
        return np.array(
            [parameters.get(f"{i.label}.time_offset", 0.0) for i in self._run.core.inputs]
        )

    def times(self, parameters: Mapping[str, Any]) -> Array:
        """Return when each sample was true, in seconds."""
        inputs = number_inputs(self._run.core, self.samples.roles, self.samples.extras)
        return self.samples.stamps * 1e-9 + self._offsets(parameters)[inputs]

    def __call__(self, changes: Mapping[str, Any]) -> dict[Channel, Series]:
        parameters = {**self._run.parameters, **changes}
        engine = self._engine(parameters)
        core, given = core_of(engine), self._run.core.mountings
        core.mountings.tree, core.mountings.frames = given.tree, given.frames
        core.apply_mountings()
        log, rows = core.settings.innovations, [np.zeros((0, VARIANCE.stop))]
        log.calibrating = True
        samples = self.samples[np.argsort(self.times(parameters), kind="stable")]
        for first in range(0, len(samples), _CHUNK):
            read = log.written
            engine.feed(samples[first : first + _CHUNK])
            fresh = np.arange(max(read, log.written - innovation_log.ROWS), log.written)
            rows.append(log.rows[fresh % innovation_log.ROWS])
            rows[-1][:, TIME] += core.sequencer.timeline.origin * 1e-9
        told = _last_told(np.vstack(rows))
        shifts = self._offsets(parameters) - self._offsets(self._run.parameters)
        told[:, TIME] -= shifts[told[:, INPUT].astype(int)]
        return _channels(told, self._run.imu)
