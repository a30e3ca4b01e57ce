"""Which samples enter the timeline: their stamps must make sense, and so must their values."""

from __future__ import annotations

import enum

import numpy as np

from kf_fusion.fusion import poses, redundancy, units
from kf_fusion.fusion.clock import Clock, take_imu, take_other
from kf_fusion.fusion.poses import Poses
from kf_fusion.fusion.redundancy import Imus, stream_of
from kf_fusion.fusion.timeline import CAPACITY, Timeline, backlog, insert, slot
from kf_fusion.geometry.vector import take
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import Event, Health, count, report
from kf_fusion.inertial.imu import GAP_PERIODS
from kf_fusion.inertial.sample import IMU, WIDTH
from kf_fusion.inertial.settings import Sensor, Settings, sensor_of
from kf_fusion.jit.dispatch import INPUTS
from kf_fusion.jit.kernels import Array, Integers, Record, array, kernel, record
from kf_fusion.kalman.matrix import copy_start
from kf_fusion.sources import registry
from kf_fusion.sources.registry import Role
from kf_fusion.sources.screening import OK

_GREATEST_STAMP = 2**62
_WAITING_ROOM = 256  # samples kept from before the clock starts
_HEADING_PERIOD = 100_000_000  # ns between uses of the IMU's own heading, whose error is slow


class Need(enum.IntEnum):
    """What the engine must do, in Python, before a sample can be admitted."""

    NOTHING = 0
    SITE = enum.auto()
    RESTART = enum.auto()
    ALARM = enum.auto()  # unlike the others, it comes once the sample has been admitted


@record
class Admission(Record):
    health: Health
    clock: Clock
    imus: Imus
    poses: Poses
    alarm: int  # the stamp at which the clock is to call on Python, or zero
    row: Array = array(WIDTH)
    last_stamps: Integers = array(INPUTS, dtype=np.int64)
    delays: Array = array(INPUTS)  # s behind the IMU on arrival, smoothed


@kernel
def _admit_imu(
    admission: Admission, timeline: Timeline, settings: Settings, index: int, stamp: int
) -> bool:
    row, health, imus = admission.row, admission.health, admission.imus
    if settings.uses_accelerometer and row[sample.HAS_FORCE]:
        force, since = (
            take(row, sample.ACCELEROMETER),
            (stamp - int(admission.last_stamps[index])) * 1e-9,
        )
        units.watch(
            stream_of(imus.streams, index).units,
            health,
            index,
            take(row, sample.GYROSCOPE),
            force,
            since,
        )
        if admission.clock.newest_imu == 0 and not units.feels_gravity(force):
            count(health, index, Event.BEFORE_START)
            return True
    if index == IMU and not imus.heard:
        return take_imu(admission.clock, timeline, health, settings, stamp, row)
    return redundancy.take_any(imus, admission.clock, timeline, health, settings, index, stamp, row)


@kernel
def _enter(
    admission: Admission, timeline: Timeline, settings: Settings, sensor: Sensor, stamp: int
) -> None:
    health, clock, index = admission.health, admission.clock, sensor.index
    delay = (clock.newest - stamp) * 1e-9
    # The sample was true earlier than its stamp says, by as much as the filter has found.
    shift = admission.row[sample.SHIFT] = min(
        sensor.delay, max(0.99 * settings.max_delay - delay, 0.0)
    )
    stamp -= int(shift * 1e9) + int(sensor.batched and index == clock.keeper)  # before its tick
    if clock.newest == 0:
        if backlog(timeline) >= _WAITING_ROOM:
            count(health, timeline.inputs[slot(timeline.cursor)], Event.BEFORE_START)
            timeline.cursor += 1
        insert(timeline, stamp, index, sensor.batched, admission.row)
        return
    admission.delays[index] += max(0.1, 1 / health.counts[index, 0]) * (
        delay - admission.delays[index]
    )
    if delay > settings.max_delay:
        report(health, index, Event.TOO_LATE, delay)
    elif -delay > settings.max_delay + GAP_PERIODS * clock.period:
        report(health, index, Event.AHEAD, -delay)
    elif stamp < timeline.origin:
        count(health, index, Event.BEFORE_START)
    elif backlog(timeline) >= CAPACITY // 2:
        report(health, index, Event.AHEAD, -delay)
    elif not insert(timeline, stamp, index, sensor.batched, admission.row):
        report(health, index, Event.TOO_LATE, delay)


@kernel
def _keep_pose(
    admission: Admission, timeline: Timeline, settings: Settings, i: int, stamp: int
) -> bool:
    """Keep a pose, and tell whether it is to wait for the alarm and not enter the timeline."""
    kept, newest = admission.poses, admission.clock.newest
    copy_start(kept.last[i], admission.row, WIDTH)
    poses.move_into_map(kept, i, admission.row)
    too_late = (newest - stamp) * 1e-9 > settings.max_delay
    # Any but an input's first that is too late shows a wrong clock, which the user must hear of.
    waits = admission.last_stamps[i] == 0 if too_late else stamp < timeline.origin
    kept.unused[i] = stamp if waits or newest == 0 else 0
    if waits:
        count(admission.health, i, Event.BEFORE_START)
    if kept.unused[i]:
        admission.alarm = max(admission.alarm, newest + poses.QUIET if newest else 1)
    return waits


@kernel
def _admit_other(
    admission: Admission, timeline: Timeline, settings: Settings, sensor: Sensor, stamp: int
) -> bool:
    step = (stamp - int(admission.last_stamps[sensor.index])) * 1e-9
    if step <= 0 and sensor.role == Role.RANGE:  # each beacon has its own order, and its own stamps
        _enter(admission, timeline, settings, sensor, stamp)
        return True
    if step == 0 and sensor.role != Role.INITIAL_POSE:
        count(admission.health, sensor.index, Event.DUPLICATE)
        return True
    if not take_other(admission.clock, timeline, admission.health, settings, sensor, stamp, step):
        return False
    if sensor.role != Role.POSE or not _keep_pose(
        admission, timeline, settings, sensor.index, stamp
    ):
        _enter(admission, timeline, settings, sensor, stamp)
    return True


@kernel
def _admit_as(
    admission: Admission,
    timeline: Timeline,
    settings: Settings,
    stamp: int,
    index: int,
    values: Array,
) -> Need:
    sensor, health, row = sensor_of(settings.inputs, index), admission.health, admission.row
    shifted = stamp + int(sensor.time_offset * 1e9) if 0 < stamp < _GREATEST_STAMP else 0
    copy_start(row, values, WIDTH)
    row[sample.TIME] = (shifted - settings.first_stamp) * 1e-9
    verdict = registry.screen(index, settings, health, row)
    if verdict == Event.ELSEWHERE and shifted > 0:
        return Need.SITE
    if verdict in (OK, Event.ELSEWHERE) and shifted <= 0:
        verdict = Event.ZERO_STAMP if stamp == 0 else Event.BAD_STAMP
    count(health, index, Event.RECEIVED)
    if verdict != OK:
        count(health, index, verdict)
        return Need.NOTHING
    if not (
        _admit_imu(admission, timeline, settings, index, shifted)
        if sensor.role == Role.IMU
        else _admit_other(admission, timeline, settings, sensor, shifted)
    ):
        health.counts[index, 0] -= 1
        return Need.RESTART
    admission.last_stamps[index] = shifted
    return Need.NOTHING


@kernel
def admit(
    admission: Admission,
    timeline: Timeline,
    settings: Settings,
    stamp: int,
    index: int,
    values: Array,
) -> Need:
    """Admit or drop a sample; or say what is needed before it is offered again."""
    if settings.first_stamp == 0 and 0 < stamp < _GREATEST_STAMP:
        settings.first_stamp = stamp - 10**11  # so that no time is zero
    need = _admit_as(admission, timeline, settings, stamp, index, values)
    if index == IMU and settings.imu_heading and need == Need.NOTHING:
        waited = admission.last_stamps[IMU] - admission.last_stamps[settings.imu_heading]
        if not 0 <= waited < _HEADING_PERIOD:
            need = _admit_as(admission, timeline, settings, stamp, settings.imu_heading, values)
    if need == Need.NOTHING and 0 < admission.alarm <= admission.clock.newest:
        return Need.ALARM
    return need
