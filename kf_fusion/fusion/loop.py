"""The engine's inner loop: admit each sample, bring the filter up to date, write the rows."""

from __future__ import annotations

from kf_fusion.compiled import Array, Integers, Record, assign, kernel, number, record
from kf_fusion.filters import journal, protocol
from kf_fusion.fusion import admission, output, timeline
from kf_fusion.fusion.admission import Admission, Need
from kf_fusion.fusion.output import Odometer
from kf_fusion.fusion.timeline import Timeline, slot
from kf_fusion.geometry.vector import norm, sub, take
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import Event, count, report
from kf_fusion.inertial.sample import Role
from kf_fusion.inertial.settings import Settings

_SANE = 1e15  # no position, velocity or variance is larger


@record
class Loop(Record):
    door: Admission
    line: Timeline
    odom: Odometer
    lag: int  # ns that the filter is kept behind the newest sample, so that none is late
    read: int  # samples taken from the input of this call
    rows: int  # rows written in this call
    descriptions: int
    owed: int  # the stamp of the IMU sample whose row is due, or zero
    emitted: int
    described: bool
    broken: bool


@kernel
def _describe(loop: Loop, f: Record, c: Settings, row: Array) -> None:
    row.fill(0.0)
    pose = row[protocol.POSE_COVARIANCE].reshape((6, 6))
    twist = row[protocol.VELOCITY_COVARIANCE].reshape((3, 3))
    protocol.describe(f, c, row, pose, twist)
    for i in range(6):
        loop.broken |= not pose[i, i] >= 0 or not twist[i // 2, i // 2] >= 0
    loop.broken |= not row @ row < _SANE**2
    if not loop.broken:
        health, origin = protocol.health(f), loop.line.origin
        output.complete_description(
            row,
            pose,
            twist,
            loop.odom,
            health,
            origin,
            loop.door.period,
            norm(sub(c.imu_to_antenna, c.imu_to_base)),
        )


@kernel
def _emit(
    loop: Loop, f: Record, c: Settings, page: int, keys: Integers, rows: Array, descriptions: Array
) -> None:
    stamp, loop.emitted, loop.owed = loop.owed, loop.owed, 0
    if not protocol.ready(f):
        count(loop.door.health, Role.IMU, Event.BEFORE_START)
        return
    if not loop.described:
        _describe(loop, f, c, descriptions[loop.descriptions])
        descriptions[loop.descriptions, output.PAGE] = page
        loop.descriptions += 1
        loop.described = True
    motion = protocol.motion(f, c)
    loop.broken |= not norm(motion[0]) + norm(motion[2]) + abs(motion[1][3]) < _SANE
    if not loop.broken:
        output.write_row(rows[loop.rows], loop.odom, c, stamp, motion)
        keys[loop.rows, 0], keys[loop.rows, 1] = stamp, loop.descriptions - 1
        loop.rows += 1
        count(loop.door.health, Role.IMU, Event.FUSED)


@kernel
def _apply(loop: Loop, f: Record, c: Settings) -> None:
    """Give the filter the entry at the cursor, having moved it to that entry's time."""
    line = loop.line
    i = slot(line.cursor)
    stamp, role = int(line.stamps[i]), int(line.roles[i])
    if timeline.is_fast(role):
        protocol.aid(f, c, role, line.values[i], float(line.leads[i]) + (stamp - line.now) * 1e-9)
        return
    if stamp > line.sensed:
        j = timeline.next_imu(line)
        if line.sensed == 0:
            line.now = line.sensed = stamp
            if (loop.emitted - stamp) * 1e-9 > admission.CLOCK_STEP:
                report(loop.door.health, Role.IMU, Event.CLOCK_JUMP, (stamp - loop.emitted) * 1e-9)
                loop.emitted = 0
        rate, force = (
            take(line.values[j], sample.GYROSCOPE),
            take(line.values[j], sample.ACCELEROMETER),
        )
        protocol.sense(f, c, rate, force, (int(line.stamps[j]) - line.sensed) * 1e-9)
        line.sensed = int(line.stamps[j])
    if stamp > line.now:
        protocol.advance(f, c, (stamp - line.now) * 1e-9)
        line.now = stamp
    if role != Role.IMU:
        protocol.aid(f, c, role, line.values[i], 0.0)
    elif stamp > loop.emitted:
        loop.owed = stamp


def run(
    loop: Loop,
    f: Record,
    c: Settings,
    memory: Array,
    snapshots: Array,
    pages: Array,
    stamps: Integers,
    roles: Integers,
    values: Array,
    keys: Integers,
    rows: Array,
    descriptions: Array,
) -> int:
    """Take samples from `loop.read` on, until they run out or something is needed.

    `memory` is the filter's own. For each row, `keys` gets its stamp and the index of its
    description. The outputs have room for every sample and for the timeline's backlog.
    """
    door, line = loop.door, loop.line
    while True:
        if line.restore:
            timeline.go_back(line, memory, snapshots)
        horizon = door.newest - loop.lag
        while door.newest > 0:
            stamp = int(line.stamps[slot(line.cursor)])
            crowded = timeline.backlog(line) > timeline.CAPACITY // 4 and stamp <= door.newest
            due = line.cursor < line.end and (stamp <= horizon or crowded)
            if loop.owed > 0 and (not due or stamp > loop.owed):
                _emit(loop, f, c, journal.written(pages), keys, rows, descriptions)
                if loop.broken:
                    return number(Need.RESTART)
            if not due:
                break
            if line.sensed > 0:
                timeline.keep_history(line, memory, snapshots, c.max_delay)
            _apply(loop, f, c)
            line.cursor += 1
            if protocol.settle(f, c, pages):
                loop.described = False
        if loop.read == len(stamps):
            return number(Need.NOTHING)
        assign(door.row, values[loop.read])
        need = admission.admit(door, line, c, int(stamps[loop.read]), int(roles[loop.read]))
        if need != Need.NOTHING:
            return number(need)
        loop.read += 1
