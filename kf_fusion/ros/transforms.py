"""The sensors' mountings and the poses' frames, from `/tf_static` and, if need be, from `/tf`."""

from __future__ import annotations

import contextlib
import struct
from collections.abc import Iterable
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile

from kf_fusion import interface
from kf_fusion.fusion.engine import Engine, core_of
from kf_fusion.fusion.inputs import Input
from kf_fusion.io import wire
from kf_fusion.ros.optional import message_class
from kf_fusion.ros.subscriptions import SENSOR_QOS
from kf_fusion.sources.registry import Role

LATCHED_QOS = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_PATIENCE = 10.0  # s of listening to /tf, in which a mounting must repeat and never change


class MountingListener:
    """`/tf` is busy, so it is heard only for a while after a frame or a publisher has appeared.

    For the frames of poses and beacons it is heard until `/tf_static` proves to be enough.
    """

    def __init__(self, node: Any, engine: Engine, inputs: Iterable[Input]) -> None:
        self._node, self._engine, self._core = node, engine, core_of(engine)
        self._type = message_class(interface.TF.type)
        self._subscriptions: dict[interface.Topic, Any] = {}
        self._sought: set[str] = set()  # the frames that have been listened for
        self._publishers, self._remaining = 0, 0.0
        self._has_worlds = any(each.role in (Role.POSE, Role.RANGE) for each in inputs)
        if self._type is not None:
            self._subscribe(interface.TF_STATIC, self._receive_static, LATCHED_QOS)
        self.review()

    def _subscribe(self, topic: interface.Topic, callback: Any, qos: Any) -> None:
        if topic not in self._subscriptions:
            self._subscriptions[topic] = self._node.create_subscription(
                self._type, topic.name, callback, qos, raw=True
            )

    def _receive_static(self, data: bytes) -> None:
        with contextlib.suppress(struct.error):
            for _, parent, child, pose in wire.decode_transforms(data):
                self._engine.add_transform(parent, child, pose[:3], pose[3:])

    def _receive(self, data: bytes) -> None:
        with contextlib.suppress(struct.error):
            for link in wire.decode_transforms(data):
                self._core.watch_transform(*link)

    def review(self, elapsed: float = 0.0) -> None:
        """Start or stop listening to `/tf`, after so many more seconds in which samples came."""
        mountings = self._core.mountings
        lacking = {frame for each, frame in mountings.frames.items() if mountings.is_guessed(each)}
        self._remaining -= elapsed
        if lacking and self._type is not None:
            publishers = self._node.count_publishers(self._node.resolve_topic_name("/tf"))
            if publishers > self._publishers or not lacking <= self._sought:
                self._remaining = _PATIENCE
                self._subscribe(interface.TF, self._receive, SENSOR_QOS)
            self._publishers, self._sought = publishers, lacking
        elif not mountings.tree.repeated:  # nothing has been taken from /tf that might yet move
            self._remaining = 0.0
        if self._has_worlds and self._core.worlds.needs_tf and self._type is not None:
            self._subscribe(interface.TF, self._receive, SENSOR_QOS)
        elif self._remaining <= 0 and interface.TF in self._subscriptions:
            self._node.destroy_subscription(self._subscriptions.pop(interface.TF))

    def destroy(self) -> None:
        while self._subscriptions:
            self._node.destroy_subscription(self._subscriptions.popitem()[1])
