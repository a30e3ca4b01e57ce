"""How samples reach the engine: one by one from the executor, or in batches by polling."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

from rclpy.clock import Clock, ClockType

from kf_fusion.fusion.realtime import BATCH
from kf_fusion.ros.subscriptions import InputTopic, Sample, take_merged

_CHECK_EVERY = 32  # messages from the executor, between two looks for a backlog
_LEAP = 30_000_000  # ns beyond the newest stamp; a sample so far ahead may have overtaken others
_DISCOVERY, _SOON = 1.0, 0.1  # s in which a new node learns the graph, and between looks meanwhile
_BREATH = 0.002  # s between the batches of a backlog, in which the executor does its other work


class Intake:
    """`consume` takes samples and the time, and returns when to poll, or None for no polling.

    A backlog is always worked off by polling. An executor that queues its events would otherwise
    keep services and timers waiting behind every sample. The default one takes the topics in
    turn, so that after a stall the slow ones would run ahead of the IMU.
    """

    def __init__(
        self,
        node: Any,
        topics: list[InputTopic],
        consume: Callable[[list[Sample], float], float | None],
    ) -> None:
        self._node, self.topics, self._consume = node, topics, consume
        self.polling, self._unchecked, self._newest = False, 0, 0
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        node.alarm.callback = self._poll
        self._graph_timer = node.create_timer(_SOON, self.follow_graph, clock=steady)
        self._discovered = time.monotonic() + _DISCOVERY
        self.follow_graph()

    def follow_graph(self) -> None:
        """Look at the topics' types. Call it now and then; it looks again soon when it must."""
        # The IMU comes last, so that a player that waits for it finds the others there too.
        subscribed = [topic for topic in self.topics if topic.subscription is not None]
        for topic in reversed(self.topics):
            topic.follow_graph(self._receive)
        if time.monotonic() < self._discovered or any(t.subscription is None for t in subscribed):
            self._graph_timer.reset()
        else:
            self._graph_timer.cancel()
        self._set_polling(self.polling)

    def _set_polling(self, polling: bool) -> None:
        self.polling = polling
        self._node.hide_subscriptions([t.subscription for t in self.topics] if polling else [])
        if not polling:
            self._node.alarm.cancel()

    def _receive(self, topic: InputTopic, data: bytes) -> None:
        if not (samples := topic.read(data)):
            return
        stamp = samples[0][1] + topic.offset
        self._unchecked += 1
        if self.polling:  # the executor had this one in hand already
            topic.waiting += samples
        elif self._unchecked >= _CHECK_EVERY or stamp > self._newest + _LEAP:
            topic.waiting += samples
            self._newest = stamp
            self._poll()
        else:
            if stamp > self._newest:
                self._newest = stamp
            if (wake := self._consume(samples, time.monotonic())) is not None:
                self._sleep_until(wake)

    def _poll(self) -> None:
        self._unchecked, now = 0, time.monotonic()
        samples = take_merged(self.topics)
        wake = self._consume(samples, now)
        if len(samples) == BATCH:
            self._sleep_until(time.monotonic() + _BREATH, queued=True)
        elif wake is not None:
            self._sleep_until(wake)
        elif self.polling:
            self._set_polling(False)

    def _sleep_until(self, wake: float, queued: bool = False) -> None:
        self._node.alarm.set(wake, queued)
        if not self.polling:
            self._set_polling(True)

    def destroy(self) -> None:
        self._set_polling(False)
        self._node.alarm.callback = self._node.alarm.cancel
        self._node.destroy_timer(self._graph_timer)
        for topic in self.topics:
            topic.destroy()
