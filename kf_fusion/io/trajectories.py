"""A bag's topics of odometry, poses or fixes, as the tables that reference files give."""

from __future__ import annotations

import collections
import contextlib
import struct
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from kf_fusion.errors import InputError
from kf_fusion.io import message_types, wire
from kf_fusion.io.bag import Bag
from kf_fusion.io.tables import GEODETIC, POSE

TYPES = tuple(kind for kind, body in message_types.BODIES.items() if "position.x" in body)

_FIELDS = ("position", "orientation", "position_variance.x", "status")
_VARIANCE, _STATUS = 7, 8
_NO_FIX = -1  # a status; drivers that never set one leave it at -2
_INVALID_VARIANCE = 9999.0  # m², which a localiser reports when it is lost
_BATCH = 4096  # messages that are kept as Python's numbers


class Recorded(NamedTuple):
    table: dict[str, Any]
    frame: str  # whose pose it is, if the messages say


def find(bag: Bag, name: str) -> str | None:
    """Return the topic of this name, with or without its first slash."""
    names = (*bag.topics, *bag.estimates)
    return next((topic for topic in names if topic.lstrip("/") == name.lstrip("/")), None)


def require(bag: Bag, name: str, lacking: str) -> str:
    """Return the topic of this name, or raise `InputError` unless it holds a trajectory."""
    if (topic := find(bag, name)) is None:
        fit = sorted(topic for topic, info in bag.topics.items() if info.type in TYPES)
        fit = [*bag.estimates, *fit]
        choice = f"choose from {', '.join(fit)}" if fit else "it has no odometry, poses or fixes"
        raise InputError(f"{lacking}; {choice}")
    if topic in bag.topics and bag.topics[topic].type not in TYPES:
        kinds = ", ".join(kind.rpartition("/")[2] for kind in TYPES)
        raise InputError(f"{topic} is a {bag.topics[topic].type}, and not one of {kinds}")
    return topic


def _table(kind: str, stamps: Any, rows: Any) -> dict[str, Any]:
    if kind == message_types.FIX:
        kept = (rows[:, _STATUS] != _NO_FIX) & rows[:, :2].any(axis=1)
        kept &= (np.abs(rows[:, :2]) <= (90, 360)).all(axis=1)
        names: tuple[str, ...] = GEODETIC
    else:
        # Motion capture sends nothing but zeros while its markers are hidden.
        kept = rows[:, : len(POSE)].any(axis=1) & (rows[:, _VARIANCE] != _INVALID_VARIANCE)
        names = POSE if np.nan_to_num(rows[:, 3:6]).any() else POSE[:3]  # else it was never set
    kept &= stamps > 0
    return {"stamp": stamps[kept], **dict(zip(names, rows[kept].T, strict=False))}


def read(bag: Bag, topics: Collection[str], use_receive_time: bool) -> dict[str, Recorded]:
    """Read some topics in one pass. Messages that hold no position or no stamp are left out."""
    found = {name: Recorded(bag.estimates[name], "") for name in topics if name in bag.estimates}
    order, topics = topics, [topic for topic in topics if topic not in found]
    decoders = {t: wire.decoder(bag.topics[t].type, _FIELDS, bag.ros1) for t in topics}
    stamps, rows, blocks = (collections.defaultdict[str, list[Any]](list) for _ in range(3))
    frames = dict.fromkeys(topics, b"")
    for topic, _, arrival, data in bag.messages(topics) if topics else ():
        with contextlib.suppress(struct.error):
            stamp, frames[topic], row = decoders[topic](data)
            stamps[topic].append(arrival if use_receive_time else stamp)
            rows[topic].append(row[: _STATUS + 1])
            if len(rows[topic]) == _BATCH:
                blocks[topic].append(np.array(rows.pop(topic)))
    for topic in topics:
        values = np.vstack([*blocks[topic], np.reshape(rows[topic], (-1, _STATUS + 1))])
        table = _table(bag.topics[topic].type, np.array(stamps[topic], np.int64), values)
        found[topic] = Recorded(table, wire.name(frames[topic]))
    return {name: found[name] for name in order}
