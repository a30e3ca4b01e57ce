"""When a node whose output rate is capped should next look at its subscriptions.

Waking costs more than filtering. So while samples come evenly, the node sleeps until the one that
is next to be published should have arrived, and then takes all that wait. The plan rests on the
stamps and the steady clock alone, so it follows a simulator or a bag at any speed.
"""

from __future__ import annotations

import math

_WINDOW = 0.5  # s over which the pace of the stamps is measured
_SHORTEST_PERIOD = 0.0008  # s between samples; a timer cannot keep to less
_FEWEST = 2.5  # samples for each wake, below which polling saves nothing
_LONGEST_SLEEP = 0.125  # s, so that a change of pace is soon noticed
_MOST_SAMPLES = 40  # in one sleep, so that a small error in the pace stays below one period
# In periods: each wake comes a little earlier, until one is too early and has to be repeated.
_CREEP, _RETRY = 1 / 32, 1 / 2
_MOST_RETRIES = 4  # in a row; then the samples have stopped
_EVEN_SHARE = 0.75  # of the samples must come singly, or the arrival of the next cannot be told
# Samples found beyond the plan are summed, fading at each wake. A large sum means a new pace.
_FADING, _MOST_SURPLUS = 0.8, 3.0


class PollSchedule:
    """Times are seconds on the steady clock, and stamps and intervals are nanoseconds."""

    def __init__(self, interval: int) -> None:
        self._interval = interval
        self._stop(0.0, 0)

    def _stop(self, now: float, newest: int) -> None:
        """Give up polling until the pace has been measured afresh."""
        self._start = self._last = (now, newest)  # of the window, and its last new sample
        self._gaps: list[float] = []  # between arrivals in the window, while not polling
        self._pace = 0.0  # ns of stamps for each second; zero if it is unknown or uneven
        self._wake = self._awaited = 0.0  # as last planned; zero while not polling
        self._retries, self._surplus = 0, 0.0

    def _measure(self, now: float, newest: int, period: float) -> None:
        if not self._wake and newest != self._last[1]:
            self._gaps.append(now - self._last[0])
            self._last = now, newest
        elapsed, advance = now - self._start[0], newest - self._start[1]
        if elapsed < _WINDOW or advance == 0:
            return
        if self._wake:  # a poll knows the time of a stamp only to within a period
            self._pace += (advance / elapsed - self._pace) / 4
        else:
            samples = max(advance / max(period, 1.0), 1.0)
            single = sum(0.5 < gap * samples / elapsed < 1.5 for gap in self._gaps)
            self._pace = advance / elapsed if single > _EVEN_SHARE * samples else 0.0
        self._start, self._gaps = (now, newest), []

    def _review(self, now: float, newest: int, period: float, step: float) -> bool:
        """Compare what a poll has found with the plan, and tell whether to go on polling."""
        found = round((newest - self._awaited) / period)
        overslept = min(int((now - self._wake) / step), max(found, 0))
        self._retries = self._retries + 1 if found < 0 else 0
        self._surplus = _FADING * self._surplus + max(found - overslept, 0)
        self._wake += overslept * step
        if found > overslept:  # the wake came a period late, so aim at the middle of one again
            self._wake -= _RETRY * step
        return self._retries <= _MOST_RETRIES and self._surplus < _MOST_SURPLUS

    def next_wake(self, now: float, newest: int, due: int, period: float) -> float | None:
        """Return when to look again, or None if the node should wake for every sample.

        `newest` is the stamp of the last estimate, `due` the earliest stamp that will be
        published, and `period` the usual step from one stamp to the next.
        """
        self._measure(now, newest, period)
        step = period / self._pace if self._pace > 0 else 0.0
        suits = _SHORTEST_PERIOD <= step <= _LONGEST_SLEEP / _FEWEST
        suits = suits and self._interval >= _FEWEST * period
        if self._wake and not (suits and self._review(now, newest, period, step)):
            self._stop(now, newest)
            return None
        if not suits:
            return None
        if self._retries:
            self._wake = now + _RETRY * step
            return self._wake
        needed = max(math.ceil((due - newest) / period - 0.01), 1)
        samples = min(needed, _MOST_SAMPLES, int(_LONGEST_SLEEP / step))
        self._awaited = newest + samples * period
        self._wake = (self._wake or now + _RETRY * step / 2) + (samples - _CREEP) * step
        return self._wake
