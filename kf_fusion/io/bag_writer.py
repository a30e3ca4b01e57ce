"""ROS 2 bags of samples or estimates."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from rosbags import interfaces
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from kf_fusion import interface
from kf_fusion.errors import InputError
from kf_fusion.fusion.estimates import Estimates, datum_of, parts, tangent_of
from kf_fusion.fusion.inputs import usual_topic
from kf_fusion.fusion.samples import Samples
from kf_fusion.interface import Topic
from kf_fusion.io import bag_metadata, wire
from kf_fusion.io.output_messages import OutputMessages
from kf_fusion.sources.registry import Role

Write = Callable[[Topic, int, bytes], None]

_FOREVER = interfaces.QosTime(0, 0)
_LATCHED = interfaces.Qos(
    interfaces.QosHistory.KEEP_LAST, 1, interfaces.QosReliability.RELIABLE,
    interfaces.QosDurability.TRANSIENT_LOCAL, _FOREVER, _FOREVER,
    interfaces.QosLiveliness.AUTOMATIC, _FOREVER, False,
)  # fmt: skip


@contextlib.contextmanager
def open_bag(path: Path, mcap: bool = False, replaceable: bool = False) -> Iterator[Write]:
    """Yield a function that records a message. The default, sqlite3, is what Humble reads.

    A `replaceable` bag is marked as ours, so that a later run may take its place.
    """
    if not mcap and re.search(r"[?#]|%[0-9a-fA-F]{2}", str(path)):  # rosbags opens it as a URI
        raise InputError(f"the bag {path.name} cannot be written to a path with ?, # or % in it")
    types = get_typestore(Stores.ROS2_JAZZY)
    storage = StoragePlugin.MCAP if mcap else StoragePlugin.SQLITE3
    with Writer(path, version=8, storage_plugin=storage) as writer:
        if replaceable:
            writer.set_custom_data(*bag_metadata.MARK)
        connections: dict[Topic, Any] = {}

        def write(topic: Topic, time: int, data: bytes) -> None:
            if topic not in connections:
                qos = [_LATCHED] if topic == interface.TF_STATIC else []
                connections[topic] = writer.add_connection(
                    "/" + topic.name.lstrip("/"),
                    topic.type,
                    typestore=types,
                    offered_qos_profiles=qos,
                )
            writer.write(connections[topic], time, data)

        yield write


def write_samples(write: Write, samples: Samples, frames: Mapping[Role, str] = {}) -> None:
    """Record samples at their stamps, on the usual topics, in base_link unless told otherwise."""
    for stamp, code, values in zip(
        samples.stamps.tolist(), samples.roles.tolist(), samples.values.tolist(), strict=True
    ):
        role = Role(code)
        data = wire.encode(role.source, stamp, frames.get(role, "base_link"), values)
        write(usual_topic(role), stamp, data)


def write_estimates(write: Write, messages: OutputMessages, estimates: Estimates) -> None:
    """Record what a node would publish."""
    keys, rows, descriptions = parts(estimates)
    described = descriptions.tolist()
    for (stamp, index), row in zip(keys.tolist(), rows.tolist(), strict=True):
        messages.load(
            stamp, row, described[index], datum_of(tangent_of(estimates), described[index])
        )
        for topic, make in messages.makers.items():
            if data := make():
                write(topic, stamp, data)
