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
from kf_fusion.errors import InputError
from kf_fusion.fusion.inputs import Input, all_inputs, own_input
from kf_fusion.fusion.mounting import Mountings, Transform
from kf_fusion.io import discovery, recording, wire
from kf_fusion.io.bag import Bag
from kf_fusion.ros.optional import message_class
from kf_fusion.ros.transforms import LATCHED_QOS
from kf_fusion.sources.registry import Role

_DEPTH = 1000
_SETTLING = 0.5  # s for discovery to finish at the other end, and for the last messages to leave
_LONGEST_PAUSE = 10.0  # s; a longer one in the recording is cut to this
_CLOCK_PERIOD = 5_000_000  # ns
_RETYPING = 3.0  # s that a node may take to subscribe again with a topic's real type
_OPENING = 10 * 10**9  # ns at the start of a bag in which the sensors name their frames

Links = dict[str, tuple[str, tuple[float, ...]]]  # each child frame's parent, and its pose there


@contextlib.contextmanager
def player_node(arguments: list[str]) -> Iterator[Any]:
    rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
    try:
        yield rclpy.create_node("kf_fusion_play")
    finally:
        rclpy.try_shutdown()


def _mountings_on_tf(bag: Bag, topics: Mapping[Input, str], parameters: Mapping[str, Any]) -> Links:
    """Return the unchanging transforms on /tf that lie between the base frame and a sensor.

    The rest of /tf is left out, since it holds the estimates of whatever ran at the time.
    """
    mountings, end = Mountings(parameters, all_inputs(parameters)), None
    tree, frames = mountings.tree, set()
    for item in recording.read(bag, topics):
        if isinstance(item, recording.Frame):
            frames.add(item.name)
        elif isinstance(item, recording.Run):
            if item.arrivals[-1] > (end := end or int(item.arrivals[0]) + _OPENING):
                break
        elif item.stamp is None:
            pose: Any = item.pose
            tree.add(item.parent, item.child, Transform(pose[:3], pose[3:]))
        else:
            mountings.watch_transform(item.stamp, item.parent, item.child, item.pose)
    mounted = [frame for frame in frames if tree.find(mountings.base, frame)]
    needed: Links = {}
    for child, (parent, link) in list(tree.repeated.items()):
        del tree.repeated[child]
        if not all(tree.find(mountings.base, frame) for frame in mounted):
            tree.repeated[child] = parent, link
            needed[child] = parent, (*link.translation, *link.rotation)
    return needed


class Player:
    def __init__(
        self, node: Any, bag: Bag, topics: Mapping[Input, str], parameters: Mapping[str, Any]
    ) -> None:
        self._node, self._bag = node, bag
        self._imu_topic = topics.get(own_input(Role.IMU), "")
        self._links: Links = {}
        self._static: Any = None
        if kind := message_class(interface.TF_STATIC.type):
            if discovery.transform_topics(bag, interface.TF):
                self._links = _mountings_on_tf(bag, topics, parameters)
            if self._links or discovery.transform_topics(bag, interface.TF_STATIC):
                self._static = node.create_publisher(kind, interface.TF_STATIC.name, LATCHED_QOS)
            if self._links:
                self._static.publish(self._all_links())
        self.publishers: dict[str, list[Any]] = {}  # for each recorded topic
        sources: dict[str, str] = {}
        for each, topic in topics.items():
            name = parameters[f"{each.label}.topic"] or topic
            try:
                resolved = node.resolve_topic_name(name)
            except Exception:  # its class depends on the fault, and on rclpy's version
                raise InputError(
                    f"{name} is no topic name in ROS 2; set {each.label}.topic"
                ) from None
            if resolved not in sources:
                publisher = node.create_publisher(
                    message_class(bag.topics[topic].type), name, _DEPTH
                )
                self.publishers.setdefault(topic, []).append(publisher)
            if sources.setdefault(resolved, topic) != topic:
                raise InputError(f"{sources[resolved]} and {topic} would both be played on {name}")

    def wait(self, seconds: float) -> bool:
        """Wait for a subscriber to the IMU, or to any sensor if there is none; tell if one came."""
        publishers = [each for group in self.publishers.values() for each in group]
        awaited = self.publishers.get(self._imu_topic, publishers)

        def until(condition: Callable[[], bool], patience: float) -> bool:
            deadline = time.monotonic() + patience
            while not (holds := condition()) and time.monotonic() < deadline:
                time.sleep(0.05)
            return holds

        def is_matched(publisher: Any) -> bool:
            """Tell whether all that subscribe to a topic do so with the type that it has here."""
            subscribers = self._node.count_subscribers(publisher.topic_name)
            return publisher.get_subscription_count() >= subscribers

        if not until(lambda: any(p.get_subscription_count() for p in awaited), seconds):
            return False
        time.sleep(_SETTLING)
        if not all(map(is_matched, publishers)):
            until(lambda: all(map(is_matched, publishers)), _RETYPING)
            time.sleep(_SETTLING)
        return True

    def _all_links(self) -> bytes:
        """Return every static transform so far, since a late subscriber gets only so many."""
        encode = wire.Transforms(*((parent, child) for child, (parent, _) in self._links.items()))
        return encode(0, *(pose for _, pose in self._links.values()))

    def _messages(self) -> Iterator[tuple[int, list[Any], bytes]]:
        ros1 = self._bag.ros1
        static = discovery.transform_topics(self._bag, interface.TF_STATIC) if self._static else []
        for topic, kind, arrival, data in self._bag.messages({*self.publishers, *static}):
            with contextlib.suppress(struct.error):
                if topic in self.publishers:
                    data = wire.from_ros1(kind, data) if ros1 else bytes(data)
                    wire.decoder(kind, ())(data)  # a damaged message is not passed on
                    yield arrival, self.publishers[topic], data
                else:
                    for _, parent, child, pose in wire.decode_transforms(data, ros1):
                        self._links[child] = parent, pose
                    yield arrival, [self._static], self._all_links()

    def play(self, rate: float, clock: bool, progress: Callable[[int], object] = int) -> None:
        ticker = self._node.create_publisher(Clock, "/clock", 10) if clock else None
        due, previous, ticked = time.monotonic(), None, 0
        for arrival, publishers, data in self._messages():
            due += min(max(arrival - (previous or arrival), 0) * 1e-9, _LONGEST_PAUSE) / rate
            previous = arrival
            time.sleep(max(due - time.monotonic(), 0))
            if ticker is not None and abs(arrival - ticked) >= _CLOCK_PERIOD:
                tick, ticked = Clock(), arrival
                tick.clock.sec, tick.clock.nanosec = divmod(arrival, 10**9)
                ticker.publish(tick)
            for publisher in publishers:
                publisher.publish(data)
            progress(1)
        time.sleep(_SETTLING)
