"""Tell wheel odometry from that of a camera, an INS or a receiver, by name and by content."""

from __future__ import annotations

import contextlib
import struct
from collections.abc import Collection
from typing import Any

import numpy as np

from kf_fusion import rotations
from kf_fusion.inertial.sample import WIDTH
from kf_fusion.io import wire
from kf_fusion.io.bag import Bag
from kf_fusion.io.message_types import FIX, ODOMETRY
from kf_fusion.io.topic_names import Origin, origin
from kf_fusion.jit.kernels import Array

_SNIFFED = 200  # messages that show which fields a driver fills
_SNIFFED_BESIDE_GNSS = 30_000  # five minutes at 100 Hz, in which a vehicle has driven and turned
_MOVING = 0.2  # m/s; the direction of a lower velocity is mostly noise
_LEAST_MOVING = 10  # messages
_ASTRAY = 0.25  # rad; wheels that slip err in direction by less
_FIELDS = ("vector", "position", "orientation")
_TWIST, _POSITION, _ORIENTATION, _OFF_THE_PLANE = slice(3), slice(3, 6), slice(6, 10), slice(5, 8)


def _sniff(bag: Bag, topics: Collection[str], most: int) -> dict[str, Array]:
    """Return the first messages of each topic, from one pass through the bag."""
    decode = wire.decoder(ODOMETRY, _FIELDS, bag.ros1)
    rows: dict[str, list[Any]] = {topic: [] for topic in topics}
    lacking = sum(min(most, bag.topics[topic].messages) for topic in topics)
    for topic, _, _, data in bag.messages(topics):
        if len(rows[topic]) < most:
            with contextlib.suppress(struct.error):
                rows[topic].append(decode(data)[2])
                lacking -= 1
        if not lacking:
            break
    return {topic: np.nan_to_num(np.reshape(each, (-1, WIDTH))) for topic, each in rows.items()}


def _angle(a: Array, b: Array) -> float:
    """Return the typical angle, in the plane, between two series of vectors."""
    angles = np.arctan2(a[:, 1], a[:, 0]) - np.arctan2(b[:, 1], b[:, 0])
    return float(np.arccos(np.mean(np.cos(angles))))


def _has_world_twist(table: Array) -> bool:
    """Tell whether the twist is in the world's axes, as that of many an INS is."""
    moving = table[np.hypot(table[:, 0], table[:, 1]) > _MOVING]
    if len(moving) < _LEAST_MOVING:
        return False
    # Positions are compared over several messages, so that their noise counts for little.
    span = _LEAST_MOVING // 2
    travel = moving[span:, _POSITION] - moving[:-span, _POSITION]
    twist, orientation = moving[span:, _TWIST], moving[span:, _ORIENTATION]
    if travel.any():
        in_body = _angle(rotations.rotate(orientation, twist), travel)
        in_world = _angle(twist, travel)
        if min(in_body, in_world) < _ASTRAY:
            return in_world < in_body / 2
    # The position does not tell, as when it is a latitude. But few wheels go sideways.
    return _angle(np.abs(twist), np.array([[1.0, 0.0]])) > _ASTRAY


def _fits(table: Array, beside_gnss: bool) -> bool:
    if not table[:, _TWIST].any():
        return not (len(table) and np.ptp(table[:, _OFF_THE_PLANE], axis=0).any())
    return not (beside_gnss and _has_world_twist(table))


def among(bag: Bag, topics: Collection[str]) -> set[str]:
    """Return those of some Odometry topics that could be from wheels."""
    named = {topic for topic in topics if origin(topic) in (None, Origin.WHEELS)}
    beside_gnss = any(info.type == FIX and info.messages for info in bag.topics.values())
    tables = _sniff(bag, named, _SNIFFED_BESIDE_GNSS if beside_gnss else _SNIFFED)
    with np.errstate(all="ignore"):  # a damaged message may hold any number
        return {topic for topic, table in tables.items() if _fits(table, beside_gnss)}
