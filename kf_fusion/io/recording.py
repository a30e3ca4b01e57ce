"""A bag's messages as the engine's input."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import struct
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from kf_fusion import interface
from kf_fusion.fusion.engine import Engine, core_of
from kf_fusion.fusion.inputs import Input
from kf_fusion.fusion.samples import Samples, concatenate
from kf_fusion.inertial.sample import WIDTH
from kf_fusion.io import wire
from kf_fusion.io.bag import Bag
from kf_fusion.io.discovery import transform_topics
from kf_fusion.kernels import Integers
from kf_fusion.sources.registry import Role

_RUN = 4096  # samples read at a time
_TF_TIME = 10 * 10**9  # ns at the start of a bag in which mountings are looked for on /tf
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
