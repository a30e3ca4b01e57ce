"""Serialised messages in, through the engine, and serialised messages out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from kf_fusion import interface
from kf_fusion.fusion import status
from kf_fusion.fusion.engine import Engine, core_of
from kf_fusion.fusion.inputs import Input
from kf_fusion.fusion.realtime import RealTimeFeed
from kf_fusion.inertial.health import Event
from kf_fusion.io import wire
from kf_fusion.io.output_messages import OutputMessages
from kf_fusion.ros.external_odometry import ExternalOdometry
from kf_fusion.ros.intake import Intake
from kf_fusion.ros.optional import message_class
from kf_fusion.ros.polling import PollSchedule
from kf_fusion.ros.subscriptions import SENSOR_QOS, Sample, group_by_topic, input_topics
from kf_fusion.ros.transforms import MountingListener
from kf_fusion.sources.registry import Role

_OUTPUT_DEPTH = 100
_CENSUS_PERIOD = 0.05  # s; how soon a new subscriber is noticed, about what discovery takes


class Pipeline:
    def __init__(self, node: Any, engine: Engine) -> None:
        self._node, self._engine, self._core = node, engine, core_of(engine)
        parameters = self._core.parameters
        self.topics = input_topics(node, self._core)
        self.active = False
        self._frames: list[bytes | None] = [None] * len(self._core.inputs)
        self._feed, self._clock = RealTimeFeed(self._core), node.get_clock()
        self._use_receive_time = parameters["use_receive_time"]
        self._messages = OutputMessages(parameters)
        self.review_map()
        rate = parameters["publish_rate"]
        self._interval = round(1e9 / rate) if rate else 0
        # A sample that waits for a poll would be given the wrong time of arrival.
        self._schedule = (
            PollSchedule(self._interval) if rate and not self._use_receive_time else None
        )
        self._due = self._newest = 0
        self._description, self._datum = self._core.description, self._core.datum
        self._stamps = self._core.sequencer.admission.clock

        groups = group_by_topic(node, self._core, self.topics)
        self.inputs = {each: topic for topic in groups for each in topic.inputs}
        # An output on an input's topic would be fused as a measurement, so it is left out.
        self.withheld = {
            output: topic
            for output in interface.OUTPUTS
            for topic in groups
            if node.resolve_topic_name(output.name) == topic.name
        }
        tf_type = message_class(interface.TF.type)
        self.publishers = {
            topic: node.create_lifecycle_publisher(
                message_class(topic.type), topic.name, _OUTPUT_DEPTH
            )
            for topic in interface.OUTPUTS
            if topic not in self.withheld
            if topic is not interface.TF or (tf_type and parameters["tf"] != "none")
        }
        self._outputs = [
            (topic, publisher.handle.get_subscription_count, publisher.handle.publish_raw)
            for topic, publisher in self.publishers.items()
        ]
        self._wanted: list[tuple[Callable[[], bytes | None], Callable[[bytes], None]]] = []
        self._census_due = 0.0
        self.listener = MountingListener(node, engine, self.inputs)
        self.external = None
        if tf_type and parameters["tf"] == "map_to_odom":
            self.external = ExternalOdometry(parameters, self._core.mountings.tree)
            self._external_subscription = node.create_subscription(
                tf_type, interface.TF.name, self.external.receive, SENSOR_QOS, raw=True
            )
        self.intake = Intake(node, groups, self._consume)

    def destroy(self) -> None:
        self.active = False
        self.intake.destroy()
        self.listener.destroy()
        if self.external:
            self._node.destroy_subscription(self._external_subscription)
        for publisher in self.publishers.values():
            self._node.destroy_lifecycle_publisher(publisher)

    @property
    def position(self) -> Sequence[float]:
        """Where the last output puts the base frame in map; the origin until there is one."""
        return self._messages.pose.translation if self._newest else (0.0, 0.0, 0.0)

    @property
    def altitude(self) -> float | None:
        """Of the base frame above the ellipsoid, as of the last output, if that is known."""
        place = self._messages.place()
        return None if place is None else place[2]

    @property
    def awaits_position(self) -> bool:
        """Whether map→odom is withheld, or held where it was, for want of a position."""
        in_use = self._core.parameters["tf"] in ("both", "map_to_odom")
        return in_use and bool(self._newest) and not self._messages.locates

    def review_map(self, moved: bool = False) -> None:
        """Follow the datum and what the poses have shown. If map has `moved`, let go of the old."""
        self._messages.has_own_map = status.has_own_map(self._core)
        if moved:
            self._messages.forget_map()

    def follow_graph(self) -> None:
        """Call this now and then."""
        received = self._core.sequencer.admission.health.counts[:, Event.RECEIVED]
        for topic in self.intake.topics:
            unheard = any(each.role == Role.POSE and not received[each] for each in topic.inputs)
            topic.wants_latched = self.active and unheard
        self.intake.follow_graph()

    def _consume(self, samples: list[Sample], now: float) -> float | None:
        """Fuse samples and publish what is due. Returns when to poll for more, if at all."""
        if not self.active:
            return None
        frames, add = self._frames, self._feed.add
        for each, stamp, frame, values in samples:
            if each.role == Role.RANGE and frame is not None:
                place = self._core.worlds.place_of(each, wire.name(frame))
                values = (*place, *values[len(place) :])
            elif frame != frames[each] and frame is not None:
                self._run(now)  # the samples before it belong to the former frame
                self._name_frame(each, frame)
            add(self._clock.now().nanoseconds if self._use_receive_time else stamp, each, values)
        if samples:
            self._run(now)
        if self._schedule is None:
            return None
        return self._schedule.next_wake(now, self._newest, self._due, self._stamps.period * 1e9)

    def _name_frame(self, each: Input, frame: bytes) -> None:
        self._frames[each] = frame
        sensor, world = wire.frame_names(frame)
        self._engine.name_frame(each.label, sensor)
        self._core.name_world(each, world)
        self.listener.review()

    def _run(self, now: float) -> None:
        for index, stamp in enumerate(self._feed.run()):
            self._newest = stamp
            is_due = not self._interval or self._is_due(stamp)
            if is_due or self.external:
                row, description = self._feed.estimate(index)
                if description is not self._description:
                    self._description, self._datum = description, self._core.datum
                self._messages.load(stamp, row, description, self._datum)
            if self.external:
                self._pair(self.external, stamp)
            if is_due:
                if now >= self._census_due:
                    self._take_census(now)
                for make, publish in self._wanted:
                    if data := make():
                        publish(data)

    def _pair(self, external: ExternalOdometry, stamp: int) -> None:
        messages = self._messages
        if not messages.locates:
            external.forget()
        elif found := external.update(stamp, messages.pose):
            messages.map_from_odom = found

    def _is_due(self, stamp: int) -> bool:
        early = self._due - stamp
        if 0 < early <= self._interval:
            return False
        self._due = (self._due if -self._interval < early <= 0 else stamp) + self._interval
        return True

    def _take_census(self, now: float) -> None:
        """Find the outputs that have a subscriber, which costs too much to ask at every sample.

        `active` gates them already, so they skip the lifecycle publisher's wrappers.
        """
        self._census_due = now + _CENSUS_PERIOD
        self._wanted = [
            (self._messages.makers[topic], publish)
            for topic, count_subscribers, publish in self._outputs
            if count_subscribers()
        ]
