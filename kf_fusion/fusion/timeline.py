"""Samples in stamp order, with a short history, so that a late one can be fused where it belongs.

The log is a ring, indexed by numbers that only grow. Entries before `cursor` have been given to
the filter. Snapshots of the filter are taken along the way; a sample that belongs before the
cursor sends the filter back to the last snapshot before it.
"""

from __future__ import annotations

import numpy as np

from kf_fusion.compiled import Array, Integers, Record, array, assign, kernel, record
from kf_fusion.inertial.sample import WIDTH, Role

CAPACITY = 8192  # with half for history and half for waiting: a second at 4 kHz
SNAPSHOTS = 24
_SNAPSHOTS_PER_DELAY = 16
_BRIEF = 50_000_000  # ns; a fast source that is no later than this is used at once


@record
class Timeline(Record):
    stamps: Integers = array(CAPACITY, dtype=np.int64)
    roles: Integers = array(CAPACITY, dtype=np.int64)
    leads: Array = array(CAPACITY)  # s from an entry's stamp to that of its sample
    values: Array = array(CAPACITY, WIDTH)
    cursor: int
    end: int

    now: int  # the filter's time
    sensed: int  # the stamp of the IMU sample that it is integrating
    origin: int  # the stamp at which its clock reads zero

    snapshots: int  # how many have been taken
    oldest_snapshot: int
    snapshot_cursor: Integers = array(SNAPSHOTS, dtype=np.int64)
    snapshot_now: Integers = array(SNAPSHOTS, dtype=np.int64)
    snapshot_sensed: Integers = array(SNAPSHOTS, dtype=np.int64)
    restore: int  # one more than the snapshot to go back to, or zero


@kernel
def slot(index: int) -> int:
    return index & (CAPACITY - 1)


@kernel
def is_fast(role: int) -> bool:
    """Tell whether a source comes often, and is averaged rather than fused sample by sample."""
    return role == Role.MAG or role == Role.WHEEL


@kernel
def _write(line: Timeline, index: int, stamp: int, role: int, lead: float, values: Array) -> None:
    i = slot(index)
    line.stamps[i], line.roles[i], line.leads[i] = stamp, role, lead
    assign(line.values[i], values)


@kernel
def _move(line: Timeline, source: int, target: int) -> None:
    i = slot(source)
    _write(line, target, line.stamps[i], line.roles[i], line.leads[i], line.values[i])


@kernel
def _rewind(line: Timeline, index: int) -> bool:
    """Arrange to go back to before an entry, if the history reaches that far."""
    for snapshot in range(line.snapshots - 1, line.oldest_snapshot - 1, -1):
        i = snapshot % SNAPSHOTS
        if line.end - line.snapshot_cursor[i] >= CAPACITY - 2:
            return False
        if line.snapshot_cursor[i] <= index:
            line.cursor, line.now = int(line.snapshot_cursor[i]), int(line.snapshot_now[i])
            line.sensed = int(line.snapshot_sensed[i])
            line.snapshots, line.restore = snapshot + 1, i + 1
            return True
    return False


@kernel
def insert(line: Timeline, stamp: int, role: int, values: Array) -> bool:
    """Put a sample in its place, and tell whether that was possible."""
    lead, first = 0.0, max(line.end - CAPACITY + 1, 0) if line.sensed else line.cursor
    if is_fast(role) and line.now - stamp <= _BRIEF:
        first = line.cursor
        if stamp < line.now:
            lead, stamp = (stamp - line.now) * 1e-9, line.now
    index = line.end
    while index > first:
        i = slot(index - 1)
        if line.stamps[i] < stamp or (line.stamps[i] == stamp and line.roles[i] <= role):
            break
        index -= 1
    if index < line.cursor and not _rewind(line, index):
        return False
    for later in range(line.end, index, -1):
        _move(line, later - 1, later)
    _write(line, index, stamp, role, lead, values)
    line.end += 1
    return True


@kernel
def backlog(line: Timeline) -> int:
    return line.end - line.cursor


@kernel
def next_imu(line: Timeline) -> int:
    """Return the slot of the first IMU sample at or after the cursor, of which there is one."""
    index = line.cursor
    while int(line.roles[slot(index)]) != Role.IMU:
        index += 1
    return slot(index)


@kernel
def keep_history(line: Timeline, memory: Array, snapshots: Array, max_delay: float) -> None:
    """Take a snapshot of the filter's memory if one is due."""
    last = (line.snapshots - 1) % SNAPSHOTS
    waited = (line.now - int(line.snapshot_now[last])) * 1e-9
    if line.snapshots == 0 or waited > max(max_delay / _SNAPSHOTS_PER_DELAY, 0.01):
        i = line.snapshots % SNAPSHOTS
        assign(snapshots[i], memory)
        line.snapshot_cursor[i], line.snapshot_now[i] = line.cursor, line.now
        line.snapshot_sensed[i] = line.sensed
        line.snapshots += 1
        line.oldest_snapshot = max(line.oldest_snapshot, line.snapshots - SNAPSHOTS)


@kernel
def go_back(line: Timeline, memory: Array, snapshots: Array) -> None:
    """Restore the snapshot that `insert` has asked for."""
    assign(memory, snapshots[line.restore - 1])
    line.restore = 0
