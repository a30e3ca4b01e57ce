"""The inputs' subscriptions: their topics, their types, and their messages as samples."""

from __future__ import annotations

import collections
import functools
import math
import struct
from collections.abc import Callable, Iterable
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.subscription import SubscriptionEventCallbacks  # its home differs by distribution

from kf_fusion.errors import ParameterError
from kf_fusion.fusion.core import Core
from kf_fusion.fusion.inputs import Input, roles_of
from kf_fusion.inertial.sample import WIDTH
from kf_fusion.inertial.settings import Pace
from kf_fusion.io import wire
from kf_fusion.ros.optional import message_class
from kf_fusion.sources.registry import Role

# Best effort matches every driver. The queue rides out a second's stall at 1 kHz.
SENSOR_QOS = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)
_UNREADABLE = (0, None, (math.nan,) * WIDTH)

Sample = tuple[Input, int, bytes | None, tuple[float, ...]]  # with its stamp and frame id


def input_topics(node: Any, core: Core) -> dict[Input, str]:
    """Return the full name, after remapping, of each input's topic. Those that are off lack one."""
    topics = {}
    for each in core.inputs:
        if name := core.parameters.get(parameter := f"{each.label}.topic"):
            try:
                topics[each] = node.resolve_topic_name(name)
            except Exception:  # its class depends on the fault, and on rclpy's version
                raise ParameterError(parameter, f"is not a valid topic name: {name!r}") from None
    can_start = core.settings.bridges_imu and any(e.source.pace == Pace.STARTS for e in topics)
    if core.inputs[Role.IMU] not in topics and not can_start:
        raise ParameterError("imu.topic", "is empty, and no other input can start this filter")
    return topics


def _latched_qos(publishers: Iterable[Any]) -> Any:
    """Return a profile that gets the last message of a publisher which keeps it, if one does."""
    latched = DurabilityPolicy.TRANSIENT_LOCAL
    for offered in (publisher.qos_profile for publisher in publishers):
        if offered.durability == latched:
            return QoSProfile(depth=1, reliability=offered.reliability, durability=latched)
    return None


class InputTopic:
    """One topic's subscription. Several inputs may share it, but DDS allows it only one type."""

    def __init__(self, node: Any, core: Core, inputs: list[Input]) -> None:
        self._node, self.inputs = node, inputs
        self._given: str = core.parameters[f"{inputs[0].label}.topic"]
        self.name: str = node.resolve_topic_name(self._given)
        self._offset = core.parameters[f"{inputs[0].label}.time_offset"] * 1e9
        self.subscription: Any = None
        self.type, self._heard = "", False
        self.published: list[str] = []  # the type of each publisher, when last looked at
        self.waiting: collections.deque[Sample] = collections.deque()
        self.wants_latched = self._has_spoken = False
        self._latched_qos: Any = None  # that matches a publisher which keeps its last message
        self._latched: Any = None  # a second subscription, for that message alone
        self._fetched: bytes | None = None  # that message, which the first one may get as well
        self._readers: list[tuple[Input, Callable[[Any], wire.Decoded]]] = []

    def follow_graph(self, callback: Callable[[InputTopic, bytes], None]) -> None:
        """Subscribe with the type that is published, or with the usual one while none is.

        A change of type takes two calls, between which the executor lets go of the former one.
        """
        # A list of publishers is costly. While as many as before keep delivering, it still holds.
        count, was_heard, self._heard = self._node.count_publishers(self.name), self._heard, False
        if count != len(self.published) or (count and not was_heard):
            infos = self._node.get_publishers_info_by_topic(self.name)
            self.published = [info.topic_type for info in infos]
            self._latched_qos = _latched_qos(infos)
        accepted = [kind for each in self.inputs for kind in each.source.types]
        offered = [kind for kind in accepted if kind in self.published]
        if self.subscription is not None:
            if offered and self.type not in offered:
                self.destroy()
            self._follow_latched(callback)
            return
        self.type = kind = max(offered or accepted, key=accepted.count)
        self._readers = [
            (each, wire.decoder(kind, each.source.fields, world=each.role == Role.POSE))
            for each in self.inputs
            if kind in each.source.types
        ]
        # Fast DDS takes unread samples for an event, so an executor that waited for this
        # subscription's events would never sleep while we poll. `/diagnostics` tells of them.
        no_events = SubscriptionEventCallbacks(use_default_callbacks=False)
        try:
            self.subscription = self._node.create_subscription(
                message_class(kind), self._given, functools.partial(callback, self), SENSOR_QOS,
                raw=True, event_callbacks=no_events,
            )  # fmt: skip
        except RuntimeError:  # this process still uses the topic with another type
            self._node.get_logger().warning(
                f"cannot subscribe to {self.name} as {kind} yet", throttle_duration_sec=60.0
            )

    def _follow_latched(self, callback: Callable[[InputTopic, bytes], None]) -> None:
        """Fetch what was published before we listened, which the usual subscription cannot."""

        def receive(data: bytes) -> None:
            if not self._has_spoken:
                callback(self, data)
                self._fetched = data

        if not (self.wants_latched and self._latched_qos and self.subscription):
            if self._latched is not None:
                self._node.destroy_subscription(self._latched)
                self._latched = None
        elif self._latched is None:
            self._fetched, self._has_spoken = None, False
            self._latched = self._node.create_subscription(
                self.subscription.msg_type, self._given, receive, self._latched_qos, raw=True
            )

    def put(self, data: bytes) -> None:
        """Decode a message, which then waits as a sample for each input."""
        if data == self._fetched:
            return
        self._heard = self._has_spoken = True
        for each, decode in self._readers:
            try:
                self.waiting.append((each, *decode(data)))
            except struct.error:
                self.waiting.append((each, *_UNREADABLE))

    def has_sample(self) -> bool:
        """Tell whether a sample waits, after taking a message from the middleware if none did."""
        subscription = self.subscription
        if subscription is not None and not self.waiting:
            taken = subscription.handle.take_message(subscription.msg_type, True)
            if taken is not None:
                self.put(taken[0])
        return bool(self.waiting)

    def next_stamp(self) -> float:
        return self.waiting[0][1] + self._offset

    def destroy(self) -> None:
        for subscription in filter(None, (self.subscription, self._latched)):
            self._node.destroy_subscription(subscription)
        self.subscription = self._latched = None


def group_by_topic(node: Any, core: Core, topics: dict[Input, str]) -> list[InputTopic]:
    """Return the topics of those inputs that the filter has a use for, the IMU's first."""
    groups: dict[str, list[Input]] = {}
    for each, name in topics.items():
        if each.role in roles_of(core.name):
            groups.setdefault(name, []).append(each)
    return [InputTopic(node, core, inputs) for inputs in groups.values()]


def take_merged(topics: Iterable[InputTopic], most: int) -> list[Sample]:
    """Take waiting samples in the order of their stamps, but each topic's in its own order.

    Taken topic by topic, a backlog would look to the engine like a dropout of the IMU.
    """
    ready = [topic for topic in topics if topic.has_sample()]
    samples: list[Sample] = []
    while ready and len(samples) < most:
        topic = min(ready, key=InputTopic.next_stamp) if len(ready) > 1 else ready[0]
        samples.append(topic.waiting.popleft())
        if not topic.has_sample():
            ready.remove(topic)
    return samples
