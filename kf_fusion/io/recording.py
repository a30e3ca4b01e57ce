"""A bag's sensors: which topic plays which role, and its messages as the engine's input."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import re
import struct
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from kf_fusion import interface
from kf_fusion.errors import InputError
from kf_fusion.fusion.engine import Engine, core_of
from kf_fusion.fusion.inputs import Input, all_inputs, find_input, own_input
from kf_fusion.fusion.samples import Samples, concatenate
from kf_fusion.inertial.sample import WIDTH
from kf_fusion.inertial.settings import Pace
from kf_fusion.interface import KALMAN_FILTERS
from kf_fusion.io import wire
from kf_fusion.io.bag import Bag
from kf_fusion.kernels import Integers
from kf_fusion.sources.registry import SENSORS, Role

_RUN = 4096  # samples read at a time
_SNIFFED = 200  # messages that show what a topic is
_TF_TIME = 10 * 10**9  # ns at the start of a bag in which mountings are looked for on /tf
_OTHER_ODOMETRY = re.compile(
    r"gps|gnss|navsat|visual|camera|stereo|lidar|laser|slam|truth|(?<![a-z])(ins|vio|vo|lio|icp|zed\w*|t265)(?![a-z])"
)
_BODY_VELOCITY = re.compile(r"dvl|doppler|flow|radar|wheel|cmd_|^/?twist$")
_UNREADABLE = (float("nan"),) * WIDTH


class Run(NamedTuple):
    samples: Samples
    arrivals: Integers  # when the recorder got each

    def stamped(self, use_receive_time: bool) -> Samples:
        return (
            dataclasses.replace(self.samples, stamps=self.arrivals)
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
    stamp: int | None = None  # if it came on /tf, where it may change


def _is(topic: str, name: str) -> bool:
    return f"/{topic}".endswith(f"/{name.lstrip('/')}")


def _named(topics: Collection[str], name: str) -> list[str]:
    exact = [topic for topic in topics if topic.lstrip("/") == name.lstrip("/")]
    return exact or [topic for topic in topics if _is(topic, name)]


def _could_be_wheels(bag: Bag, topic: str) -> bool:
    """Tell wheel odometry from that of a camera, an INS or a receiver, by name and by content."""
    if _OTHER_ODOMETRY.search(topic.lower()):
        return False
    decode = wire.decoder(bag.topics[topic].type, ("vector", "position.z", "orientation"), bag.ros1)
    rows = []
    for message in itertools.islice(bag.messages([topic]), _SNIFFED):
        with contextlib.suppress(struct.error):
            rows.append(decode(message[3])[2])
    table = np.nan_to_num(np.reshape(rows, (-1, WIDTH)))
    leaves_the_plane = len(table) > 0 and np.ptp(table[:, 3:6], axis=0).any()
    return bool(table[:, :3].any() or not leaves_the_plane)


def _find(bag: Bag, role: Input, taken: Collection[str]) -> str | None:
    name, kinds = role.source.topic, role.source.types
    typed = [
        t
        for t, info in bag.topics.items()
        if info.type in kinds and info.messages and t not in taken
    ]
    # Only the usual type is guessed at. A bag may hold an estimator's outputs, which are no
    # sensors, though imu/data often is one.
    usual = [topic for topic in typed if bag.topics[topic].type == kinds[0]]
    sensors = [t for t in usual if not any(_is(t, output.name) for output in interface.OUTPUTS)]
    candidates = _named(typed, name)
    if not candidates and role.role == Role.WHEEL:
        candidates = [topic for topic in sensors if _could_be_wheels(bag, topic)]
    elif not candidates and role.role == Role.GNSS_VELOCITY:  # a Doppler log has the same type
        candidates = [topic for topic in sensors if not _BODY_VELOCITY.search(topic.lower())]
    elif not candidates:
        candidates = sensors or (usual if role.role == Role.IMU else [])
    if len(candidates) > 1:
        raise InputError(
            f"several topics could be {role.label}: {', '.join(sorted(candidates))}; "
            f"choose with --topic {role.label}=TOPIC, or leave TOPIC empty for none"
        )
    return candidates[0] if candidates else None


def _checked(bag: Bag, role: Input, topic: str) -> str:
    found, wanted = bag.topics[topic].type, role.source.types
    if found not in wanted:
        raise InputError(f"{topic} is a {found}, and {role.label} needs a {' or '.join(wanted)}")
    return topic


def _chosen(
    bag: Bag, role: Input, choices: Mapping[str, str], parameters: Mapping[str, Any]
) -> str | None:
    """Return the topic that the user has named, "" for none, or None if it is for us to find."""
    name = choices.get(role.label, parameters.get(f"{role.label}.topic", ""))
    is_usual = role.label == role.role.label and bool(role.source.topic)
    if not name or (is_usual and role.label not in choices and name == role.source.topic):
        return None if name else ""
    if matches := _named(bag.topics, name):
        if len(matches) > 1:
            raise InputError(
                f"several topics could be {role.label}: {', '.join(sorted(matches))}; "
                f"choose with --topic {role.label}=TOPIC"
            )
        return _checked(bag, role, matches[0])
    if role.label in choices:
        raise InputError(f"the bag has no topic {name}; it has {', '.join(sorted(bag.topics))}")
    note = f"{role.label}.topic is {name}, which the bag does not have"
    bag.notes += [] if note in bag.notes else [note]
    return None if is_usual else ""


def find_topics(
    bag: Bag,
    choices: Mapping[str, str],
    parameters: Mapping[str, Any],
    roles: Collection[Role] = SENSORS,
) -> dict[Input, str]:
    """Return each input's topic: as chosen or configured, else by usual name, else by type."""
    inputs = all_inputs(parameters)
    for label in choices:
        find_input(inputs, label)
    chosen = {
        each: _chosen(bag, each, choices, parameters) for each in inputs if each.role in roles
    }
    taken = {topic for topic in chosen.values() if topic}
    topics = {
        each: _find(bag, each, taken) if topic is None else topic for each, topic in chosen.items()
    }
    return {each: topic for each, topic in topics.items() if topic}


def require(bag: Bag, topics: Mapping[Input, str], role: Role) -> None:
    if own_input(role) not in topics:
        present = ", ".join(sorted(bag.topics)) or "no messages"
        damage = "".join(f"; {note}" for note in bag.notes)
        kind = role.source.types[0]
        raise InputError(
            f"{bag.path} has no {kind} topic for {role.label}; it has {present}{damage}"
        )


def require_clock(bag: Bag, topics: Mapping[Input, str], filter_name: str = "eskf") -> None:
    """Raise `InputError` unless there are the inputs without which a filter cannot start."""
    if filter_name not in KALMAN_FILTERS or all(each.source.pace != Pace.STARTS for each in topics):
        require(bag, topics, Role.IMU)
    if filter_name == "mekf" and all(each.role != Role.ATTITUDE for each in topics):
        require(bag, topics, Role.ATTITUDE)


def transform_topics(bag: Bag, which: interface.Topic) -> list[str]:
    return [
        t
        for t, info in bag.topics.items()
        if _is(t, which.name) and info.type.endswith("/TFMessage")
    ]


def _run(
    rows: list[tuple[int, int, int, tuple[float, ...]]], extras: tuple[tuple[str, Role], ...]
) -> Run:
    stamps, arrivals, roles, values = zip(*rows, strict=True)
    flat = np.fromiter(itertools.chain.from_iterable(values), float, WIDTH * len(rows))
    samples = Samples(
        np.array(stamps, np.int64), np.array(roles, np.int64), flat.reshape(-1, WIDTH), extras
    )
    rows.clear()
    return Run(samples, np.array(arrivals, np.uint64).astype(np.int64))


def _repeated_links(bag: Bag) -> list[Link]:
    """Return the transforms on /tf that stay the same throughout the start of a bag."""
    first: dict[str, Link] = {}
    last: dict[str, Link | None] = {}  # None once it has moved
    end = None
    for _, _, arrival, data in bag.messages(transform_topics(bag, interface.TF)):
        if arrival > (end := end or arrival + _TF_TIME):
            break
        with contextlib.suppress(struct.error):
            for stamp, parent, child, pose in wire.decode_transforms(data, bag.ros1):
                link = Link(parent, child, pose, stamp)
                steady = first.setdefault(child, link).pose == pose and last.get(child, link)
                last[child] = link if steady else None
    return [each for child, link in last.items() if link for each in (first[child], link)]


def read(bag: Bag, topics: Mapping[Input, str]) -> Iterator[Run | Frame | Link]:
    """Yield the samples in runs, with each new frame id and fixed transform in its place."""
    named = [each for each in topics if each >= len(Role)]
    extras = tuple((each.label, each.role) for each in named)
    readers: dict[str, list[tuple[Input, int, Callable[[Any], wire.Decoded]]]] = {}
    for each, topic in topics.items():
        number = len(Role) + named.index(each) if each in named else int(each)
        decode = wire.decoder(bag.topics[topic].type, each.source.fields, bag.ros1)
        readers.setdefault(topic, []).append((each, number, decode))
    frames: dict[Input, bytes] = {}
    rows: list[tuple[int, int, int, tuple[float, ...]]] = []
    yield from _repeated_links(bag)
    for topic, _, arrival, data in bag.messages(
        {*readers, *transform_topics(bag, interface.TF_STATIC)}
    ):
        if topic not in readers:
            if rows:
                yield _run(rows, extras)
            with contextlib.suppress(struct.error):
                yield from (Link(*link[1:]) for link in wire.decode_transforms(data, bag.ros1))
        for each, number, decode in readers.get(topic, ()):
            try:
                stamp, frame, values = decode(data)
            except struct.error:
                stamp, frame, values = 0, frames.get(each, b""), _UNREADABLE
            if rows and (frames.get(each) != frame or len(rows) >= _RUN):
                yield _run(rows, extras)
            if frames.get(each) != frame:
                frames[each] = frame
                yield Frame(each, wire.name(frame))
            rows.append((stamp, arrival, number, values))
    if rows:
        yield _run(rows, extras)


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
        elif isinstance(item, Link) and item.stamp is not None:
            core_of(engine).watch_transform(item.stamp, item.parent, item.child, item.pose)
        elif isinstance(item, Link):
            engine.add_transform(item.parent, item.child, item.pose[:3], item.pose[3:])
        else:
            yield item.stamped(use_receive_time)
            progress(len(item.samples))


def read_all(bag: Bag, topics: Mapping[Input, str], use_receive_time: bool = False) -> Samples:
    runs = (item for item in read(bag, topics) if isinstance(item, Run))
    return concatenate(*(run.stamped(use_receive_time) for run in runs))
