"""Serialised messages in, through the engine, and serialised messages out."""

from __future__ import annotations

import functools
import math
import struct
import time
from collections.abc import Callable, Sequence
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from kf_fusion import interface
from kf_fusion.fusion.engine import Engine, core_of
from kf_fusion.fusion.inputs import roles_of, usual_topic
from kf_fusion.fusion.mounting import Transform
from kf_fusion.fusion.realtime import RealTimeFeed
from kf_fusion.inertial.sample import WIDTH
from kf_fusion.io import wire
from kf_fusion.io.output_messages import OutputMessages
from kf_fusion.ros.external_odometry import ExternalOdometry
from kf_fusion.ros.optional import message_class
from kf_fusion.sources.registry import Role

# Best effort matches every driver. The queue rides out a second's stall at 1 kHz.
SENSOR_QOS = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)
LATCHED_QOS = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_OUTPUT_DEPTH = 100
_CENSUS_PERIOD = 0.05  # s; how soon a new subscriber is noticed, about what discovery takes
_UNREADABLE = (math.nan,) * WIDTH


class Pipeline:
    def __init__(self, node: Any, engine: Engine) -> None:
        self._engine, self._core, self._clock = engine, core_of(engine), node.get_clock()
        parameters = self._core.parameters
        self.active = False
        self._frames: dict[Role, bytes] = {}
        self._stream = RealTimeFeed(self._core)
        self._use_receive_time = parameters["use_receive_time"]
        self._messages = OutputMessages(parameters)
        self._interval = (
            round(1e9 / parameters["publish_rate"]) if parameters["publish_rate"] else 0
        )
        self._due = 0
        self._has_estimate = False

        def subscribe(topic: interface.Topic, callback: Any, qos: Any) -> Any:
            return node.create_subscription(
                message_class(topic.type), topic.name, callback, qos, raw=True
            )

        has_tf = message_class(interface.TF.type) is not None
        listened = [role for role in roles_of(self._core.name) if role.source.topic]
        # An output on an input's topic would be fused as a measurement, so it is left out.
        roles = {node.resolve_topic_name(usual_topic(role).name): role for role in listened}
        self.withheld = {
            topic: roles[name]
            for topic in interface.OUTPUTS
            if (name := node.resolve_topic_name(topic.name)) in roles
        }
        self.publishers = {
            topic: node.create_lifecycle_publisher(
                message_class(topic.type), topic.name, _OUTPUT_DEPTH
            )
            for topic in interface.OUTPUTS
            if topic not in self.withheld
            if topic is not interface.TF or (has_tf and parameters["tf"] != "none")
        }
        self._wanted: list[tuple[Callable[[], bytes | None], Callable[[bytes], None]]] = []
        self._census_due = 0.0
        self.subscriptions = (
            [subscribe(interface.TF_STATIC, self._receive_static, LATCHED_QOS)] if has_tf else []
        )
        self.external = None
        if has_tf and parameters["tf"] == "map_to_odom":
            self.external = ExternalOdometry(parameters, self._core.mountings.tree)
            self.subscriptions.append(subscribe(interface.TF, self.external.receive, SENSOR_QOS))
        # The IMU comes last, so that a player that waits for it finds the others there too.
        self.inputs = {
            role: subscribe(usual_topic(role), functools.partial(self._receive, role), SENSOR_QOS)
            for role in reversed(listened)
        }
        self.subscriptions += self.inputs.values()

    @property
    def position(self) -> Sequence[float]:
        """Where the newest estimate puts the base frame in map; the origin until there is one."""
        return self._messages.position if self._has_estimate else (0.0, 0.0, 0.0)

    def _receive_static(self, data: bytes) -> None:
        try:
            for _, parent, child, pose in wire.decode_transforms(data):
                self._engine.add_transform(parent, child, pose[:3], pose[3:])
        except struct.error:
            pass

    def _receive(self, role: Role, data: bytes) -> None:
        if not self.active:
            return
        try:
            stamp, frame, values = wire.decoder(role.source.types[0], role.source.fields)(data)
        except struct.error:
            stamp, frame, values = 0, self._frames.get(role, b""), _UNREADABLE
        if frame != self._frames.get(role):
            self._frames[role] = frame
            self._engine.name_frame(role.label, wire.name(frame))
        if self._use_receive_time:
            stamp = self._clock.now().nanoseconds
        for estimate in self._stream.push(stamp, role, values):
            self._messages.load(*estimate, self._core.datum)
            self._has_estimate = True
            self._publish(estimate[0])

    def _publish(self, stamp: int) -> None:
        messages = self._messages
        if self.external:
            pose = Transform(messages.position, messages.orientation)
            messages.map_from_odom = self.external.update(stamp, pose)
        if self._interval:
            early = self._due - stamp
            if 0 < early <= self._interval:
                return
            self._due = (self._due if -self._interval < early <= 0 else stamp) + self._interval
        if (now := time.monotonic()) >= self._census_due:
            self._census_due = now + _CENSUS_PERIOD
            self._take_census()
        for make, publish in self._wanted:
            if data := make():
                publish(data)

    def _take_census(self) -> None:
        """Find the outputs that have a subscriber, which costs too much to ask at every sample.

        `active` gates them already, so they skip the lifecycle publisher's wrappers.
        """
        self._wanted = [
            (self._messages.makers[topic], publisher.handle.publish_raw)
            for topic, publisher in self.publishers.items()
            if publisher.get_subscription_count()
        ]
