"""The engine's inner loop: admit each sample, bring the filter up to date, write the rows."""

from __future__ import annotations

from kf_fusion.filters import journal, protocol
from kf_fusion.fusion import output
from kf_fusion.fusion.admission import Admission, Need, admit
from kf_fusion.fusion.clock import CLOCK_STEP
from kf_fusion.fusion.output import Odometer
from kf_fusion.fusion.timeline import CAPACITY, Timeline, backlog, due_snapshot, next_imu, slot
from kf_fusion.geometry.vector import norm
from kf_fusion.inertial.health import Event, count, report
from kf_fusion.inertial.sample import IMU
from kf_fusion.inertial.settings import Settings, sensor_of
from kf_fusion.jit.kernels import Array, Integers, Record, kernel, number, record
from kf_fusion.kalman.matrix import inner

_SANE = 1e15  # no position, velocity or variance is larger


@record
class Sequencer(Record):
    admission: Admission
    timeline: Timeline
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
def _describe(sequencer: Sequencer, estimator: Record, settings: Settings, row: Array) -> None:
    row.fill(0.0)
    pose = row[protocol.POSE_COVARIANCE].reshape((6, 6))
    twist = row[protocol.VELOCITY_COVARIANCE].reshape((3, 3))
    protocol.describe(estimator, settings, row, pose, twist)
    for i in range(6):
        sequencer.broken |= not pose[i, i] >= 0 or not twist[i // 2, i // 2] >= 0
    sequencer.broken |= not inner(row, row) < _SANE**2
    if not sequencer.broken:
        health, origin = protocol.health(estimator), sequencer.timeline.origin
        output.complete_description(
            row, pose, twist, sequencer.odom, health, origin, sequencer.admission.clock.period
        )


@kernel
def _emit(
    sequencer: Sequencer,
    estimator: Record,
    settings: Settings,
    entry: int,
    keys: Integers,
    rows: Array,
    descriptions: Array,
) -> None:
    stamp, sequencer.emitted, sequencer.owed = sequencer.owed, sequencer.owed, 0
    if not protocol.ready(estimator):
        count(sequencer.admission.health, IMU, Event.BEFORE_START)
        return
    if not sequencer.described:
        _describe(sequencer, estimator, settings, descriptions[sequencer.descriptions])
        descriptions[sequencer.descriptions, output.ENTRY] = entry
        sequencer.descriptions += 1
        sequencer.described = True
    motion = protocol.motion(estimator, settings)
    sequencer.broken |= not norm(motion[0]) + norm(motion[2]) + abs(motion[1][3]) < _SANE
    if not sequencer.broken:
        output.follow_path(sequencer.odom, stamp, protocol.path(estimator), motion)
        output.write_row(rows[sequencer.rows], sequencer.odom, settings, stamp, motion)
        keys[sequencer.rows, 0], keys[sequencer.rows, 1] = stamp, sequencer.descriptions - 1
        clock = sequencer.admission.clock
        sequencer.rows += int(stamp > clock.muted)
        if stamp <= clock.newest_imu:
            count(sequencer.admission.health, clock.imu, Event.FUSED)


@kernel
def _follow_clock(sequencer: Sequencer) -> None:
    """Let odom run on across a step of the clock, while the rows' stamps never go back."""
    clock = sequencer.admission.clock
    clock.muted = max(clock.muted, sequencer.emitted)
    sequencer.emitted += clock.unshifted
    sequencer.odom.stamp += clock.unshifted if sequencer.odom.stamp else 0
    clock.unshifted = 0


@kernel
def _apply(sequencer: Sequencer, estimator: Record, settings: Settings) -> None:
    """Give the filter the entry at the cursor, having moved it to that entry's time."""
    timeline = sequencer.timeline
    i = slot(timeline.cursor)
    stamp, index = int(timeline.stamps[i]), int(timeline.inputs[i])
    if sensor_of(settings.inputs, index).batched:
        protocol.aid(
            estimator,
            settings,
            index,
            timeline.values[i],
            float(timeline.leads[i]) + (stamp - timeline.now) * 1e-9,
        )
        return
    if stamp > timeline.sensed:
        j = next_imu(timeline)
        if timeline.sensed == 0:
            timeline.now = timeline.sensed = stamp
            if (sequencer.emitted - stamp) * 1e-9 > CLOCK_STEP:
                report(
                    sequencer.admission.health,
                    IMU,
                    Event.CLOCK_JUMP,
                    (stamp - sequencer.emitted) * 1e-9,
                )
                sequencer.emitted = 0
        protocol.sense(
            estimator,
            settings,
            timeline.values[j],
            (int(timeline.stamps[j]) - timeline.sensed) * 1e-9,
        )
        timeline.sensed = int(timeline.stamps[j])
    if stamp > timeline.now:
        protocol.advance(estimator, settings, (stamp - timeline.now) * 1e-9)
        timeline.now = stamp
    if index != IMU:
        protocol.aid(estimator, settings, index, timeline.values[i], 0.0)
    elif stamp > sequencer.emitted:
        sequencer.owed = stamp


def run(
    sequencer: Sequencer,
    estimator: Record,
    settings: Settings,
    memory: Array,
    snapshots: Array,
    history: Array,
    stamps: Integers,
    inputs: Integers,
    values: Array,
    keys: Integers,
    rows: Array,
    descriptions: Array,
) -> int:
    """Take samples from `sequencer.read` on, until they run out or something is needed.

    `memory` is the filter's own. For each row, `keys` gets its stamp and the index of its
    description. The outputs have room for every sample and for the timeline's backlog.
    """
    admission, timeline = sequencer.admission, sequencer.timeline
    while True:
        if timeline.restore:
            protocol.restore(estimator, memory, snapshots[timeline.restore - 1])
            timeline.restore, sequencer.odom.revised = 0, True
        if admission.clock.unshifted:
            _follow_clock(sequencer)
        horizon = admission.clock.newest - sequencer.lag
        while admission.clock.newest > 0:
            stamp = int(timeline.stamps[slot(timeline.cursor)])
            crowded = backlog(timeline) > CAPACITY // 4 and stamp <= admission.clock.newest
            due = timeline.cursor < timeline.end and (stamp <= horizon or crowded)
            if sequencer.owed > 0 and (not due or stamp > sequencer.owed):
                _emit(
                    sequencer,
                    estimator,
                    settings,
                    journal.written(history),
                    keys,
                    rows,
                    descriptions,
                )
                if sequencer.broken:
                    return number(Need.RESTART)
            if not due:
                break
            snapshot = due_snapshot(timeline, settings.max_delay) if timeline.sensed > 0 else -1
            if snapshot >= 0:
                protocol.save(estimator, memory, snapshots[snapshot])
            _apply(sequencer, estimator, settings)
            timeline.cursor += 1
            if protocol.settle(estimator, settings, history):
                sequencer.described = False
        if sequencer.read == len(stamps):
            return number(Need.NOTHING)
        need = admit(
            admission,
            timeline,
            settings,
            int(stamps[sequencer.read]),
            int(inputs[sequencer.read]),
            values[sequencer.read],
        )
        if need != Need.NOTHING:
            return number(need)
        sequencer.read += 1
