"""A bag's messages as the engine's input."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import functools
import itertools
import struct
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from kf_fusion import interface
from kf_fusion.fusion.core import Core
from kf_fusion.fusion.engine import Engine, core_of
from kf_fusion.fusion.inputs import Input
from kf_fusion.fusion.samples import Samples, concatenate
from kf_fusion.inertial.sample import WIDTH
from kf_fusion.io import wire
from kf_fusion.io.bag import Bag
from kf_fusion.io.discovery import transform_topics
from kf_fusion.jit.kernels import Array, Integers
from kf_fusion.sources import ranges
from kf_fusion.sources.registry import Role

_RUN = 4096  # samples read at a time
_TF_TIME = 10 * 10**9  # ns at the start of a bag in which mountings are looked for on /tf
_UNREADABLE = (float("nan"),) * WIDTH


class Run(NamedTuple):
    samples: Samples
    arrivals: Integers  # when the recorder got each
    # The messages of /tf, where there are poses or ranges, each with the number of samples before
    # it. They are seldom needed, and so are decoded only as they are read.
    transforms: tuple[tuple[int, Callable[[], Iterator[Link]]], ...] = ()
    beacons: Array | None = None  # where there are ranges: the input and the frame of each, or None

    def stamped(self, use_receive_time: bool) -> Samples:
        return (
            dataclasses.replace(self.samples, stamps=self.arrivals)
            if use_receive_time
            else self.samples
        )


class Frame(NamedTuple):
    role: Input
    name: str
    world: str = ""  # the frame that its poses are given in


class Link(NamedTuple):
    parent: str
    child: str
    pose: tuple[float, ...]
    stamp: int | None = None  # if it came on /tf, where it may change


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


def _decode(
    kind: str, each: Input, messages: list[bytes], ros1: bool
) -> tuple[Integers, Array, dict[int, bytes]]:
    """Return the stamps and values of a topic's messages, and where each new frame id begins."""
    fields, world = each.source.fields, each.role == Role.POSE
    if alike := wire.decode_alike(kind, fields, messages, ros1, world):
        return alike[0], alike[2], {0: alike[1]}
    decode, frames, last = wire.decoder(kind, fields, ros1, world), {}, None
    stamps, rows = [0] * len(messages), [_UNREADABLE] * len(messages)
    for index, data in enumerate(messages):
        try:
            stamps[index], frame, rows[index] = decode(data)
        except struct.error:
            continue
        if frame != last:
            frames[index] = last = frame
    return np.array(stamps, np.int64), np.array(rows), frames


def _links(data: bytes, ros1: bool) -> Iterator[Link]:
    with contextlib.suppress(struct.error):
        yield from (Link(*link[1:]) for link in wire.decode_transforms(data, ros1))


def _interleave(
    places: Integers,
    run: Run,
    events: list[tuple[int, Frame | Link]],
    transforms: list[tuple[int, Callable[[], Iterator[Link]]]],
) -> Iterator[Run | Frame | Link]:
    """Put samples and events in the order of their places among the messages, events first."""
    order, start = np.argsort(places, kind="stable"), 0
    places, waiting = places[order], collections.deque(transforms)
    for place, event in [*sorted(events, key=lambda pair: pair[0]), (_RUN, None)]:
        if (end := int(np.searchsorted(places, place))) > start:
            among = []
            while waiting and (waiting[0][0] < place or end == len(places)):
                own_place, links = waiting.popleft()
                among.append((int(np.searchsorted(places, own_place)) - start, links))
            part = order[start:end]
            beacons = None if run.beacons is None else run.beacons[part]
            yield Run(run.samples[part], run.arrivals[part], tuple(among), beacons)
            start = end
        if event is not None:
            yield event


def read(bag: Bag, topics: Mapping[Input, str]) -> Iterator[Run | Frame | Link]:
    """Yield the samples in runs, with each new frame id and fixed transform in its place."""
    named = [each for each in topics if each >= len(Role)]
    extras = tuple((each.label, each.role) for each in named)
    static = transform_topics(bag, interface.TF_STATIC)
    roles = {each.role for each in topics}
    moving = transform_topics(bag, interface.TF) if roles & {Role.POSE, Role.RANGE} else []
    frames: dict[Input, bytes] = {}
    yield from _repeated_links(bag)
    messages = bag.messages({*topics.values(), *static, *moving})
    while batch := list(itertools.islice(messages, _RUN)):
        places = collections.defaultdict(list)
        for place, message in enumerate(batch):
            places[message[0]].append(place)
        events: list[tuple[int, Frame | Link]] = [
            (place, link)
            for topic in static
            for place in places[topic]
            for link in _links(batch[place][3], bag.ros1)
        ]
        parts, own_places, beacons = [], [], [np.full(0, None)]
        for each, topic in topics.items():
            if not (own := places[topic]):
                continue
            data = [batch[place][3] for place in own]
            stamps, values, begun = _decode(bag.topics[topic].type, each, data, bag.ros1)
            beacons.append(np.full(len(own), None))
            for index, frame in begun.items():
                if each.role == Role.RANGE:  # too many to cut the run at
                    beacons[-1][index:].fill((each, wire.name(frame)))
                elif frame != frames.get(each):
                    frames[each] = frame
                    events.append((own[index], Frame(each, *wire.frame_names(frame))))
            number = len(Role) + named.index(each) if each in named else int(each)
            parts.append(Samples(stamps, np.full(len(own), number, np.int64), values, extras))
            own_places += own
        rows = np.array(own_places, np.intp)
        arrivals = np.array([message[2] for message in batch], np.int64)[rows]
        transforms: list[tuple[int, Callable[[], Iterator[Link]]]] = [
            (place, functools.partial(_links, batch[place][3], bag.ros1))
            for place in sorted(place for topic in moving for place in places[topic])
        ]
        run = Run(
            concatenate(*parts),
            arrivals,
            (),
            np.concatenate(beacons) if Role.RANGE in roles else None,
        )
        yield from _interleave(rows, run, events, transforms)


def _placed(core: Core, run: Run, samples: Samples, part: slice) -> Samples:
    """Return some of a run's samples, once its ranges have been given their beacons' places."""
    if run.beacons is not None:
        for row, beacon in zip(samples.values[part], run.beacons[part], strict=True):
            if beacon is not None:
                row[ranges.PLACE] = core.worlds.place_of(*beacon)
    return samples[part]


def _between_moves(core: Core, run: Run, samples: Samples) -> Iterator[Samples]:
    """Yield a run's samples, cut wherever /tf moves the frame of some poses, or a beacon."""
    start = 0
    for place, links in run.transforms if core.worlds.needs_tf else ():
        moves = [core.worlds.watch_transform(*link[:3]) for link in links()]
        if any(moves):
            if place > start:
                yield _placed(core, run, samples, slice(start, place))
            start = place
            core.apply_worlds()
    if start < len(samples):
        yield _placed(core, run, samples, slice(start, None))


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
            core_of(engine).name_world(item.role, item.world)
        elif isinstance(item, Link) and item.stamp is not None:
            core_of(engine).watch_transform(item.stamp, item.parent, item.child, item.pose)
        elif isinstance(item, Link):
            engine.add_transform(item.parent, item.child, item.pose[:3], item.pose[3:])
        else:
            yield from _between_moves(core_of(engine), item, item.stamped(use_receive_time))
            progress(len(item.samples))


def read_all(bag: Bag, topics: Mapping[Input, str], use_receive_time: bool = False) -> Samples:
    runs = (item for item in read(bag, topics) if isinstance(item, Run))
    return concatenate(*(run.stamped(use_receive_time) for run in runs))
