"""A bag's sensors, published on the topics that the nodes listen to."""

from __future__ import annotations

import contextlib
import struct
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import rclpy
from rclpy.signals import SignalHandlerOptions
from rosgraph_msgs.msg import Clock

from kf_fusion import interface
from kf_fusion.fusion.inputs import Input, own_input, usual_topic
from kf_fusion.io import discovery, wire
from kf_fusion.io.bag import Bag
from kf_fusion.ros.optional import message_class
from kf_fusion.ros.pipeline import LATCHED_QOS
from kf_fusion.sources.registry import Role

_DEPTH = 1000
_SETTLING = 0.5  # s for discovery to finish at the other end, and for the last messages to leave
_LONGEST_PAUSE = 10.0  # s; a longer one in the recording is cut to this
_CLOCK_PERIOD = 5_000_000  # ns


@contextlib.contextmanager
def player_node(arguments: list[str]) -> Iterator[Any]:
    rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
    try:
        yield rclpy.create_node("kf_fusion_play")
    finally:
        rclpy.try_shutdown()


class Player:
    def __init__(self, node: Any, bag: Bag, topics: Mapping[Input, str]) -> None:
        self._node, self._bag = node, bag
        self._roles = {topic: role for role, topic in topics.items()}
        self._links: dict[str, tuple[str, tuple[float, ...]]] = {}
        self._static: Any = None
        if (kind := message_class(interface.TF_STATIC.type)) and discovery.transform_topics(
            bag, interface.TF_STATIC
        ):
            self._static = node.create_publisher(kind, interface.TF_STATIC.name, LATCHED_QOS)
        self.publishers = {
            role: node.create_publisher(
                message_class(bag.topics[topic].type), usual_topic(role.role).name, _DEPTH
            )
            for role, topic in topics.items()
        }

    def wait(self, seconds: float) -> bool:
        """Wait for a subscriber to the IMU, and tell whether one came."""
        deadline = time.monotonic() + seconds
        while not self.publishers[own_input(Role.IMU)].get_subscription_count():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.05)
        time.sleep(_SETTLING)
        return True

    def _all_links(self, data: bytes) -> bytes:
        """Return every static transform so far, since a late subscriber gets only so many."""
        for _, parent, child, pose in wire.decode_transforms(data, self._bag.ros1):
            self._links[child] = parent, pose
        encode = wire.Transforms(*((parent, child) for child, (parent, _) in self._links.items()))
        return encode(0, *(pose for _, pose in self._links.values()))

    def _messages(self) -> Iterator[tuple[int, Any, bytes]]:
        static = discovery.transform_topics(self._bag, interface.TF_STATIC) if self._static else []
        for topic, kind, arrival, data in self._bag.messages({*self._roles, *static}):
            try:
                if (role := self._roles.get(topic)) is None:
                    yield arrival, self._static, self._all_links(data)
                    continue
                stamp, frame, values = wire.decoder(kind, role.source.fields, self._bag.ros1)(data)
            except struct.error:
                continue
            data = (
                wire.encode(role.source, stamp, wire.name(frame), values, kind)
                if self._bag.ros1
                else bytes(data)
            )
            yield arrival, self.publishers[role], data

    def play(self, rate: float, clock: bool, progress: Callable[[int], object] = int) -> None:
        ticker = self._node.create_publisher(Clock, "/clock", 10) if clock else None
        due, previous, ticked = time.monotonic(), None, 0
        for arrival, publisher, data in self._messages():
            due += min(max(arrival - (previous or arrival), 0) * 1e-9, _LONGEST_PAUSE) / rate
            previous = arrival
            time.sleep(max(due - time.monotonic(), 0))
            if ticker is not None and abs(arrival - ticked) >= _CLOCK_PERIOD:
                tick, ticked = Clock(), arrival
                tick.clock.sec, tick.clock.nanosec = divmod(arrival, 10**9)
                ticker.publish(tick)
            publisher.publish(data)
            progress(1)
        time.sleep(_SETTLING)
