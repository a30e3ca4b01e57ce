"""When a node whose output rate is capped should next look at its subscriptions.

Waking costs more than filtering. So while samples come evenly, the node sleeps until the one that
is next to be published should have arrived, and then takes all that wait. The plan rests on the
stamps and the steady clock alone, so it follows a simulator or a bag at any speed.
"""

from __future__ import annotations

import collections
import math

_WINDOW = 0.5  # s over which the pace of the stamps is measured
_SHORTEST_PERIOD = 0.0008  # s between samples; a timer cannot keep to less
_FEWEST = 2.5  # samples for each wake, below which polling saves nothing
_LONGEST_SLEEP = 0.125  # s, so that a change of pace is soon noticed
_MOST_SAMPLES = 40  # in one sleep, so that a small error in the pace stays below one period
# In periods: each wake comes a little earlier, until one is too early and has to be repeated.
_CREEP, _RETRY = 1 / 64, 1 / 2
_MOST_RETRIES = 4  # in a row; then the samples have stopped
_EVEN_GAPS = 8  # in a row, and all alike, before the arrival of the next sample can be foretold
_SAME_PACE = 0.1  # the share by which two measurements of one pace may differ
# Samples found beyond the plan are summed, fading at each wake. A large sum means a new pace.
_FADING, _MOST_SURPLUS = 0.8, 3.0


class PollSchedule:
    """Times are seconds on the steady clock, and stamps and intervals are nanoseconds."""

    def __init__(self, interval: int) -> None:
        self._interval = interval
        self._pace = 0.0  # ns of stamps for each second, or zero if it is not known
        self._window: tuple[float, int] | None = None  # its first time and stamp
        self._last = (0.0, 0)  # the same of the newest sample
        self._gaps: collections.deque[float] = collections.deque(maxlen=_EVEN_GAPS)
        self._wake = self._awaited = 0.0  # as last planned; zero while not polling
        self._retries, self._surplus = 0, 0.0

    def _measure_pace(self, now: float, newest: int) -> None:
        """Take a sample that has come on time, and not one that was held up."""
        start, first = self._window = self._window or (now, newest)
        if now - start >= _WINDOW:
            pace, self._window = (newest - first) / (now - start), (now, newest)
            # A poll knows the time of a stamp only to within a period, so several are averaged.
            is_same = abs(pace - self._pace) < _SAME_PACE * pace
            self._pace += (pace - self._pace) * (0.25 if is_same else 1.0)

    def _may_start(self, now: float, newest: int, period: float) -> bool:
        """Take the arrival of a sample, and tell whether they are coming at the known pace."""
        gap, advance = now - self._last[0], newest - self._last[1]
        if advance == 0:
            return False
        self._last = now, newest
        if gap > _LONGEST_SLEEP or advance < 0:  # a pause, or a new clock
            self._window = None
        self._gaps.append(gap if 0 < advance < 1.5 * period else 0.0)
        mean = sum(self._gaps) / _EVEN_GAPS
        if not 0.5 * mean < min(self._gaps) <= max(self._gaps) < 1.5 * mean:
            return False
        self._measure_pace(now, newest)
        return abs(mean * self._pace - period) < _SAME_PACE * period

    def _may_go_on(self, now: float, newest: int, period: float) -> bool:
        """Compare what a poll has found with the plan, and correct the plan."""
        step, found = period / self._pace, round((newest - self._awaited) / period)
        if found < 0:
            self._retries += 1
            return self._retries <= _MOST_RETRIES
        self._last = now, newest
        overslept = min(int((now - self._wake) / step), found)
        self._wake += overslept * step
        if self._retries:
            self._wake += _RETRY * step
        elif found > overslept:  # the wake came a period late, so aim at the middle of one again
            self._wake -= _RETRY * step
        if not (self._retries or overslept):
            self._measure_pace(now, newest)
        self._retries, self._surplus = 0, _FADING * self._surplus + found - overslept
        if self._surplus >= _MOST_SURPLUS:
            self._pace, self._window = 0.0, None
        return self._pace > 0

    def next_wake(self, now: float, newest: int, due: int, period: float) -> float | None:
        """Return when to look again, or None if the node should wake for every sample.

        `newest` is the stamp of the last estimate, `due` the earliest stamp that will be
        published, and `period` the usual step from one stamp to the next.
        """
        is_regular = self._may_go_on if self._wake else self._may_start
        suits = 0 < _FEWEST * period <= self._interval and is_regular(now, newest, period)
        step = period / self._pace if suits else 0.0
        if not _SHORTEST_PERIOD <= step <= _LONGEST_SLEEP / _FEWEST:
            if self._wake:
                self._gaps.append(0.0)
                self._wake, self._retries, self._surplus = 0.0, 0, 0.0
            return None
        if self._retries:
            return now + _RETRY * step
        needed = max(math.ceil((due - newest) / period - 0.01), 1)
        samples = min(needed, _MOST_SAMPLES, int(_LONGEST_SLEEP / step))
        self._awaited = newest + samples * period
        self._wake = (self._wake or now + _RETRY * step / 2) + (samples - _CREEP) * step
        return self._wake
