"""Samples in stamp order, with a short history, so that a late one can be fused where it belongs.

The log is a ring, indexed by numbers that only grow. Entries before `cursor` have been given to
the filter. Snapshots of the filter are taken along the way; a sample that belongs before the
cursor sends the filter back to the last snapshot before it.
"""

from __future__ import annotations

import numpy as np

from kf_fusion.geometry.vector import take
from kf_fusion.inertial.sample import GYROSCOPE, IMU, WIDTH
from kf_fusion.jit.kernels import Array, Integers, Record, array, kernel, record
from kf_fusion.kalman.matrix import copy_start

CAPACITY = 8192  # with half for history and half for waiting: a second at 4 kHz
SNAPSHOTS = 24
_SNAPSHOTS_PER_DELAY = 16
_LEAST_SPACING = 0.01  # s between snapshots...
_IDLE_SPACING = 0.5  # ...or this until a sample has come late, since each is a large copy
_BRIEF = 50_000_000  # ns; a batched source that is no later than this is used at once


@record
class Timeline(Record):
    stamps: Integers = array(CAPACITY, dtype=np.int64)
    inputs: Integers = array(CAPACITY, dtype=np.int64)
    leads: Array = array(CAPACITY)  # s from an entry's stamp to that of its sample
    values: Array = array(CAPACITY, WIDTH)
    cursor: int
    end: int

    now: int  # the filter's time
    sensed: int  # the stamp of the IMU sample that it is integrating
    origin: int  # the stamp at which its clock reads zero

    snapshots: int  # how many have been taken
    oldest_snapshot: int
    has_rewound: bool
    snapshot_cursor: Integers = array(SNAPSHOTS, dtype=np.int64)
    snapshot_now: Integers = array(SNAPSHOTS, dtype=np.int64)
    snapshot_sensed: Integers = array(SNAPSHOTS, dtype=np.int64)
    restore: int  # one more than the snapshot to go back to, or zero


@kernel
def slot(entry: int) -> int:
    return entry & (CAPACITY - 1)


@kernel
def _write(
    timeline: Timeline, entry: int, stamp: int, index: int, lead: float, values: Array
) -> None:
    i = slot(entry)
    timeline.stamps[i], timeline.inputs[i], timeline.leads[i] = stamp, index, lead
    copy_start(timeline.values[i], values, WIDTH)


@kernel
def _move(timeline: Timeline, source: int, target: int) -> None:
    i = slot(source)
    _write(
        timeline,
        target,
        timeline.stamps[i],
        timeline.inputs[i],
        timeline.leads[i],
        timeline.values[i],
    )


@kernel
def _rewind(timeline: Timeline, entry: int) -> bool:
    """Arrange to go back to before an entry, if the history reaches that far."""
    timeline.has_rewound = True
    for snapshot in range(timeline.snapshots - 1, timeline.oldest_snapshot - 1, -1):
        i = snapshot % SNAPSHOTS
        if timeline.end - timeline.snapshot_cursor[i] >= CAPACITY - 2:
            return False
        if timeline.snapshot_cursor[i] <= entry:
            timeline.cursor, timeline.now = (
                int(timeline.snapshot_cursor[i]),
                int(timeline.snapshot_now[i]),
            )
            timeline.sensed = int(timeline.snapshot_sensed[i])
            timeline.snapshots, timeline.restore = snapshot + 1, i + 1
            return True
    return False


@kernel
def insert(timeline: Timeline, stamp: int, index: int, batched: bool, values: Array) -> bool:
    """Put a sample in its place, and tell whether that was possible."""
    lead, first = 0.0, max(timeline.end - CAPACITY + 1, 0) if timeline.sensed else timeline.cursor
    if batched and timeline.now - stamp <= _BRIEF:
        first = timeline.cursor
        if stamp < timeline.now:
            lead, stamp = (stamp - timeline.now) * 1e-9, timeline.now
    entry = timeline.end
    while entry > first:
        i = slot(entry - 1)
        if timeline.stamps[i] < stamp or (
            timeline.stamps[i] == stamp and timeline.inputs[i] <= index
        ):
            break
        entry -= 1
    if entry < timeline.cursor and not _rewind(timeline, entry):
        return False
    for later in range(timeline.end, entry, -1):
        _move(timeline, later - 1, later)
    _write(timeline, entry, stamp, index, lead, values)
    timeline.end += 1
    return True


@kernel
def backlog(timeline: Timeline) -> int:
    return timeline.end - timeline.cursor


@kernel
def next_imu(timeline: Timeline) -> int:
    """Return the slot of the first IMU sample at or after the cursor, of which there is one."""
    entry = timeline.cursor
    while int(timeline.inputs[slot(entry)]) != IMU:
        entry += 1
    return slot(entry)


@kernel
def due_snapshot(timeline: Timeline, max_delay: float) -> int:
    """Return the slot that a snapshot of the filter is to be saved in now, or −1 if none is due."""
    last = (timeline.snapshots - 1) % SNAPSHOTS
    waited = (timeline.now - int(timeline.snapshot_now[last])) * 1e-9
    least = _LEAST_SPACING if timeline.has_rewound else _IDLE_SPACING
    if timeline.snapshots > 0 and waited <= max(max_delay / _SNAPSHOTS_PER_DELAY, least):
        return -1
    i = timeline.snapshots % SNAPSHOTS
    timeline.snapshot_cursor[i], timeline.snapshot_now[i] = timeline.cursor, timeline.now
    timeline.snapshot_sensed[i] = timeline.sensed
    timeline.snapshots += 1
    timeline.oldest_snapshot = max(timeline.oldest_snapshot, timeline.snapshots - SNAPSHOTS)
    return i


@kernel
def shift(timeline: Timeline, step: int) -> None:
    """Add so many nanoseconds to every stamp, as the clock itself has."""
    for i in range(CAPACITY):
        timeline.stamps[i] += step
    for i in range(SNAPSHOTS):
        timeline.snapshot_now[i] += step
        timeline.snapshot_sensed[i] += step
    timeline.now, timeline.sensed = timeline.now + step, timeline.sensed + step
    timeline.origin += step


@kernel
def is_of_the_past(timeline: Timeline, stamp: int, values: Array, period: float) -> bool:
    """Tell whether an old IMU sample is a copy of one in the history, or fills a hole in it."""
    later = stamp
    for entry in range(timeline.end - 1, max(timeline.end - CAPACITY, -1), -1):
        i = slot(entry)
        if timeline.inputs[i] == IMU:
            if timeline.stamps[i] == stamp:
                return take(timeline.values[i], GYROSCOPE) == take(values, GYROSCOPE)
            if timeline.stamps[i] < stamp:
                return (later - int(timeline.stamps[i])) * 1e-9 > 1.5 * period
            later = int(timeline.stamps[i])
    return True


def clear(timeline: Timeline) -> None:
    timeline.cursor = timeline.end = timeline.now = timeline.sensed = timeline.origin = 0
    timeline.snapshots = timeline.oldest_snapshot = timeline.restore = 0


@kernel
def drop_ticks(timeline: Timeline, stamp: int) -> bool:
    """Remove the clock's entries from a stamp on, and tell whether the history reaches that far."""
    first = timeline.end
    while first > max(timeline.end - CAPACITY + 1, 0) and timeline.stamps[slot(first - 1)] >= stamp:
        first -= 1
    # The filter has been integrating the first of them ever since the one before.
    start = first
    while start > max(timeline.end - CAPACITY + 1, 0) and timeline.inputs[slot(start - 1)] != IMU:
        start -= 1
    if start < timeline.cursor and not _rewind(timeline, start):
        return False
    kept = first
    for entry in range(first, timeline.end):
        if timeline.inputs[slot(entry)] != IMU:
            _move(timeline, entry, kept)
            kept += 1
    timeline.end = kept
    return True
