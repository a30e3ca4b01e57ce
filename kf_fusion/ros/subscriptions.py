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
from kf_fusion.fusion.realtime import BATCH
from kf_fusion.inertial.sample import WIDTH
from kf_fusion.inertial.settings import Pace
from kf_fusion.io import wire
from kf_fusion.ros.optional import message_class
from kf_fusion.sources.registry import Role

# Best effort matches every driver. The queue rides out a second's stall at 1 kHz.
SENSOR_QOS = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)
_CHECK_EVERY = 4  # calls, between two counts of the publishers of a topic that keeps delivering
_UNREADABLE: Any = (0, None, (math.nan,) * WIDTH)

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
    if all(each.role != Role.IMU for each in topics) and not can_start:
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
        self.offset = round(core.parameters[f"{inputs[0].label}.time_offset"] * 1e9)
        self.subscription: Any = None
        self.type, self._heard, self._unchecked = "", False, 0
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
        was_heard, self._heard = self._heard, False
        self._unchecked = (self._unchecked + 1) % _CHECK_EVERY if was_heard else 0
        is_settled = (
            self.published and self.subscription and not (self._latched or self.wants_latched)
        )
        if self._unchecked and is_settled:
            return
        # A list of publishers is costly. While as many as before keep delivering, it still holds.
        count = self._node.count_publishers(self.name)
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
            self._take, self._class = self.subscription.handle.take_message, message_class(kind)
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

    def read(self, data: bytes) -> list[Sample]:
        """Decode a message, as a sample for each input."""
        samples: list[Sample] = []
        if data != self._fetched:
            self._heard = self._has_spoken = True
            for each, decode in self._readers:
                try:
                    stamp, frame, values = decode(data)
                except struct.error:
                    stamp, frame, values = _UNREADABLE
                samples.append((each, stamp, frame, values))
        return samples

    def has_sample(self) -> bool:
        """Tell whether a sample waits, after taking up to a batch of them from the middleware."""
        waiting = self.waiting
        if self.subscription is not None:
            take, kind = self._take, self._class
            while len(waiting) < BATCH and (taken := take(kind, True)) is not None:
                waiting += self.read(taken[0])
        return bool(waiting)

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


def take_merged(topics: list[InputTopic]) -> list[Sample]:
    """Take a batch of waiting samples in the order of their stamps, but each topic's in its own.

    Taken topic by topic, a backlog would look to the engine like a dropout of the IMU.
    """
    # The IMU's are taken last, so that a stall just now leaves no other topic ahead of it.
    heads = [(t.waiting[0][1] + t.offset, t.inputs[0], t) for t in topics[::-1] if t.has_sample()]
    samples: list[Sample] = []
    while heads and len(samples) < BATCH:
        heads.sort()
        _, rank, topic = heads.pop(0)
        waiting, until = topic.waiting, heads[0][0] - topic.offset if heads else math.inf
        samples.append(waiting.popleft())
        while waiting and waiting[0][1] < until and len(samples) < BATCH:
            samples.append(waiting.popleft())
        if waiting:
            heads.append((waiting[0][1] + topic.offset, rank, topic))
    return samples
