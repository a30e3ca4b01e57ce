"""A bag's sensors: which topic plays which role, and its messages as the engine's input."""

from __future__ import annotations

import itertools
import struct
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from kf_fusion import interface
from kf_fusion.errors import InputError
from kf_fusion.fusion.engine import Engine
from kf_fusion.fusion.inputs import Input, all_inputs, find_input, own_input
from kf_fusion.fusion.samples import Samples, concatenate
from kf_fusion.inertial.sample import WIDTH
from kf_fusion.io import wire
from kf_fusion.io.bag import Bag
from kf_fusion.kernels import Integers
from kf_fusion.sources.registry import SENSORS, Role

_RUN = 4096  # samples read at a time
_UNREADABLE = (0, b"", (float("nan"),) * WIDTH)


class Run(NamedTuple):
    samples: Samples
    arrivals: Integers  # when the recorder got each

    def stamped(self, use_receive_time: bool) -> Samples:
        return (
            Samples(self.arrivals, self.samples.roles, self.samples.values)
            if use_receive_time
            else self.samples
        )


class Frame(NamedTuple):
    role: Input
    name: str


class Link(NamedTuple):
    parent: str
    child: str
    pose: tuple[float, ...]


def _is(topic: str, name: str) -> bool:
    return f"/{topic}".endswith(f"/{name.lstrip('/')}")


def _find(bag: Bag, role: Input) -> str | None:
    name, kinds = role.source.topic, role.source.types
    typed = [topic for topic, info in bag.topics.items() if info.type in kinds and info.messages]
    # A bag may hold an estimator's outputs, which are no sensors; but imu/data often is one.
    sensors = [t for t in typed if not any(_is(t, output.name) for output in interface.OUTPUTS)]
    candidates = (
        [topic for topic in typed if topic.lstrip("/") == name]
        or [topic for topic in typed if _is(topic, name)]
        or sensors
        or (typed if role.role == Role.IMU else [])
    )
    if len(candidates) > 1:
        raise InputError(
            f"several topics could be {role.label}: {', '.join(sorted(candidates))}; "
            f"choose with --topic {role.label}=TOPIC, or leave TOPIC empty for none"
        )
    return candidates[0] if candidates else None


def _chosen(bag: Bag, role: Input, topic: str) -> str:
    matches = [known for known in bag.topics if known.lstrip("/") == topic.lstrip("/")]
    if not matches:
        raise InputError(f"the bag has no topic {topic}; it has {', '.join(sorted(bag.topics))}")
    found, wanted = bag.topics[matches[0]].type, role.source.types
    if found not in wanted:
        raise InputError(f"{topic} is a {found}, and {role.label} needs a {' or '.join(wanted)}")
    return matches[0]


def find_topics(
    bag: Bag,
    choices: Mapping[str, str],
    parameters: Mapping[str, Any],
    roles: Collection[Role] = SENSORS,
) -> dict[Input, str]:
    """Return each role's topic: as chosen, else by its usual name, else by its type."""
    topics, inputs = {}, all_inputs(parameters)
    for label in choices:
        find_input(inputs, label)
    for role in (each for each in inputs if each.role in roles):
        if role.label not in choices:
            topic = _find(bag, role)
        else:
            topic = _chosen(bag, role, choices[role.label]) if choices[role.label] else None
        if topic:
            topics[role] = topic
    return topics


def require(bag: Bag, topics: Mapping[Input, str], role: Role) -> None:
    if own_input(role) not in topics:
        present = ", ".join(sorted(bag.topics)) or "no messages"
        damage = "".join(f"; {note}" for note in bag.notes)
        kind = role.source.types[0]
        raise InputError(
            f"{bag.path} has no {kind} topic for {role.label}; it has {present}{damage}"
        )


def static_topics(bag: Bag) -> list[str]:
    return [
        t
        for t, info in bag.topics.items()
        if _is(t, interface.TF_STATIC.name) and info.type.endswith("/TFMessage")
    ]


def _run(rows: list[tuple[int, int, int, tuple[float, ...]]]) -> Run:
    stamps, arrivals, roles, values = zip(*rows, strict=True)
    flat = np.fromiter(itertools.chain.from_iterable(values), float, WIDTH * len(rows))
    samples = Samples(
        np.array(stamps, np.int64), np.array(roles, np.int64), flat.reshape(-1, WIDTH)
    )
    rows.clear()
    return Run(samples, np.array(arrivals, np.uint64).astype(np.int64))


def read(bag: Bag, topics: Mapping[Input, str]) -> Iterator[Run | Frame | Link]:
    """Yield the samples in runs, with each new frame id and static transform in its place."""
    roles = {topic: role for role, topic in topics.items()}
    frames: dict[Input, bytes] = {}
    decoders = {
        topic: wire.decoder(bag.topics[topic].type, role.source.fields, bag.ros1)
        for topic, role in roles.items()
    }
    rows: list[tuple[int, int, int, tuple[float, ...]]] = []
    for topic, _, arrival, data in bag.messages({*roles, *static_topics(bag)}):
        role = roles.get(topic)
        news: list[Frame | Link] = []
        try:
            if role is None:
                news += (Link(*link[1:]) for link in wire.decode_transforms(data, bag.ros1))
            else:
                stamp, frame, values = decoders[topic](data)
                if frames.get(role) != frame:
                    frames[role] = frame
                    news.append(Frame(role, wire.name(frame)))
        except struct.error:
            stamp, _, values = _UNREADABLE
        if rows and (news or len(rows) == _RUN):
            yield _run(rows)
        yield from news
        if role is not None:
            rows.append((stamp, arrival, role, values))
    if rows:
        yield _run(rows)


def samples_for(
    engine: Engine,
    items: Iterator[Run | Frame | Link],
    use_receive_time: bool,
    progress: Callable[[int], object] = int,
) -> Iterator[Samples]:
    """Tell an engine of the frames and transforms, and yield the samples to be fed between them."""
    for item in items:
        if isinstance(item, Frame):
            engine.name_frame(item.role.label, item.name)
        elif isinstance(item, Link):
            engine.add_transform(item.parent, item.child, item.pose[:3], item.pose[3:])
        else:
            yield item.stamped(use_receive_time)
            progress(len(item.samples))


def read_all(bag: Bag, topics: Mapping[Input, str], use_receive_time: bool = False) -> Samples:
    runs = (item for item in read(bag, topics) if isinstance(item, Run))
    return concatenate(*(run.stamped(use_receive_time) for run in runs))
