"""What became of each input's samples, and when. It is read from the engine's counts."""

from __future__ import annotations

import bisect
import collections
import itertools
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from kf_fusion.analysis.evidence import GAP_PERIODS, belong_to
from kf_fusion.fusion import estimates, messages
from kf_fusion.fusion.engine import Engine, core_of
from kf_fusion.fusion.estimates import Estimates
from kf_fusion.fusion.inputs import IMU_HEADING, Input
from kf_fusion.fusion.samples import Samples
from kf_fusion.inertial.health import Event
from kf_fusion.jit.kernels import Array, Integers
from kf_fusion.sources.registry import Role

STEP = 0.1  # s between two readings of the counts
FATES = (Event.FUSED, *messages.DROPS)  # each sample comes to one of these

_SHORTEST_OUTAGE = 1.0  # s
_SAME_CLOCK = 2.0  # s; a sample stamped further from the filter's time is recorded at that time


def patience(times: Array) -> float:
    """Return the longest interval between rising times that is no gap."""
    period = float(np.median(np.diff(times))) if len(times) > 1 else 0.0
    return max(GAP_PERIODS * period, _SHORTEST_OUTAGE)


def _ends(stamps: Integers, inputs: Iterable[Integers]) -> Integers:
    """Return where to cut a run, so that no part spans more than a step of any input's stamps."""
    steps, ends = stamps // round(STEP * 1e9), np.array([len(stamps)])
    for own in sorted(inputs, key=len, reverse=True):
        is_joined = np.diff(np.searchsorted(ends, own, side="right")) == 0
        ends = np.union1d(ends, own[1:][is_joined & (np.diff(steps[own]) != 0)])
    return ends


def settle(changes: Iterable[tuple[float, Mapping[int, int]]]) -> dict[int, Array]:
    """Return rows of time and count for each event, from the counts' changes at each time.

    A count falls when the filter thinks again. That takes back the event's latest entries, and
    the fates whose counts rise meanwhile take their place.
    """
    history: dict[int, list[tuple[float, int]]] = collections.defaultdict(list)
    for time, change in changes:
        vacant = []
        for event, count in change.items():
            while count < 0 and history[event]:
                when, held = history[event].pop()
                if held + count > 0:
                    history[event].append((when, held + count))
                if event in FATES:
                    vacant.append((when, min(held, -count)))
                count += held
        vacant.sort(reverse=True)
        for event, count in change.items():
            while count > 0:
                when, room = vacant.pop() if vacant and event in FATES else (time, count)
                if room > count:
                    vacant.append((when, room - count))
                bisect.insort(history[event], (when, min(room, count)))
                count -= room
    return {event: np.array(entries) for event, entries in history.items() if entries}


class UsageRecorder:
    """Feeds an engine a step at a time, and records the changes in its counts."""

    def __init__(self, engine: Engine, inputs: Iterable[Input]) -> None:
        self.engine, self._core = engine, core_of(engine)
        self._counts = self._core.counts()
        self._changes = {each: [np.zeros((0, 4))] for each in inputs}  # step, time, event, change
        self._steps = 0

    def feed(self, samples: Samples, after_step: Callable[[], None]) -> Estimates:
        core, imu = self._core, self._core.inputs[Role.IMU]
        carriers = {each: imu if each.label == IMU_HEADING else each for each in self._changes}
        own = {each: np.flatnonzero(belong_to(samples, by)) for each, by in carriers.items()}
        ends = _ends(samples.stamps, own.values())
        runs, counts, clock = [], [self._counts], [core.sequencer.admission.clock.newest]
        for start, end in itertools.pairwise([0, *ends.tolist()]):
            runs.append(self.engine.feed(samples[start:end]))
            after_step()
            counts.append(core.counts())
            clock.append(core.sequencer.admission.clock.newest)
        for each, by in carriers.items():
            times = samples.stamps[own[each]] * 1e-9 + core.parameters[f"{by.label}.time_offset"]
            when = _when(times, np.searchsorted(own[each], ends), np.array(clock) * 1e-9)
            change = np.diff([table[each] for table in counts], axis=0)
            step, event = change.nonzero()
            rows = [self._steps + step, when[step], event, change[step, event]]
            self._changes[each].append(np.column_stack(rows))
        self._counts, self._steps = counts[-1], self._steps + len(ends)
        return estimates.join(runs)

    def events(self, each: Input) -> dict[Event, Array]:
        """Return rows of time and count, in order of time, for each event that an input has had."""
        rows = (row for block in self._changes[each] for row in block.tolist())
        changes = (
            (time, {int(event): int(change) for *_, event, change in group})
            for (_, time), group in itertools.groupby(rows, key=lambda row: row[:2])
        )
        return {Event(event): rows for event, rows in sorted(settle(changes).items())}


def _when(times: Array, fed: Integers, clock: Array) -> Array:
    """Return each step's time: that of the input's latest sample that the filter has reached.

    `fed` counts the samples so far after each step; `clock` starts before the first step.
    """
    is_stopped, clock = np.diff(clock) == 0, clock[1:]
    if not len(times):
        return clock
    reached = np.minimum(np.searchsorted(np.sort(times), clock + 1e-6), fed)
    latest = times[np.where(is_stopped | (reached == 0), fed, reached) - 1]
    is_sound = (np.abs(latest - clock) < _SAME_CLOCK) | (is_stopped & (latest > clock))
    return np.where(is_sound & (fed > 0), latest, clock)


def times_of(events: Mapping[Event, Array], kinds: Iterable[Event]) -> Array:
    return np.unique(np.concatenate([[], *(events[e][:, 0] for e in kinds if e in events)]))


def gaps(times: Array, longest: float, start: float, end: float) -> Array:
    """Return rows of the start and end of each interval longer than `longest` with no time."""
    edges = np.r_[start, times[(times > start) & (times < end)], end]
    return np.column_stack([edges[:-1], edges[1:]])[np.diff(edges) > longest]


def spans(times: Array, among: Array) -> Array:
    """Return rows of start and end, for each run of some times among all of an input's.

    Each time stands for the interval since the one before it, or for one period after a gap.
    """
    longest, index = patience(among), np.searchsorted(among, times)
    period = float(np.median(np.diff(among))) if len(among) > 1 else STEP
    before = among[np.maximum(index - 1, 0)]
    starts = np.where((index > 0) & (times - before <= longest), before, times - period)
    is_first = np.r_[True, starts[1:] > times[:-1]]
    return np.column_stack([starts[is_first], times[np.r_[is_first[1:], True]]])
