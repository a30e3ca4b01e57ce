"""A node's call to poll: from a timer under any executor, or from the executables' own loop."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.task import Future

_SHORTEST = 0.0002  # s


class Alarm:
    """Once set, it rings again and again at that interval until it is set anew or cancelled."""

    def __init__(self, node: Any) -> None:
        self.callback: Callable[[], None] = self.cancel
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        self._timer = node.create_timer(1.0, lambda: self.callback(), clock=steady)
        self._timer.cancel()
        self._due = self._interval = 0.0  # s on the steady clock; zero unless `spin` is to ring
        self._is_set: Any = None  # the future that `spin` waits for, if `spin` is in use

    def set(self, due: float, queued: bool = False) -> None:
        """If `queued`, the ring waits its turn behind all that the executor has to do."""
        now, was_set = time.monotonic(), self._due
        self._interval = max(due - now, _SHORTEST)
        if queued or self._is_set is None:
            self._due = 0.0
            self._timer.timer_period_ns = self._interval * 1e9
            self._timer.reset()
            return
        self._due = now + self._interval
        if not was_set:
            self._timer.cancel()
            if not self._is_set.done():
                self._is_set.set_result(None)

    def cancel(self) -> None:
        self._due = 0.0
        self._timer.cancel()

    def spin(self, executor: Any, longest: float) -> None:
        """Spin an events executor for about so many seconds, and ring when that is due.

        That spares it a timer, which costs three wakes of a second thread for each ring, and a
        start and a stop for each message.
        """
        end = time.monotonic() + longest
        if not self._due:
            self._is_set = Future()
            executor.spin_until_future_complete(self._is_set, timeout_sec=longest)
        while self._due and (now := time.monotonic()) < end:
            executor.spin_once(timeout_sec=min(max(self._due - now, 0.0), longest))
            if 0 < self._due <= (now := time.monotonic()):
                self._due = now + self._interval
                self.callback()
