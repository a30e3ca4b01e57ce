"""Which samples enter the timeline: their stamps must make sense, and so must their values.

The IMU is the clock. A stamp that leaps ahead is held back until the next sample shows whether
time really has passed, so that one bad stamp costs one sample.
"""

from __future__ import annotations

import enum

import numpy as np

from kf_fusion.dispatch import INPUTS
from kf_fusion.fusion import units
from kf_fusion.fusion.timeline import CAPACITY, Timeline, backlog, insert, slot
from kf_fusion.fusion.units import Units
from kf_fusion.geometry.vector import take
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import Event, Health, count, report
from kf_fusion.inertial.imu import GAP_PERIODS
from kf_fusion.inertial.sample import IMU, WIDTH
from kf_fusion.inertial.settings import Settings, sensor_of
from kf_fusion.kernels import Array, Integers, Record, array, assign, kernel, record
from kf_fusion.sources import registry
from kf_fusion.sources.registry import Role
from kf_fusion.sources.screening import OK

_GREATEST_STAMP = 2**62
_NOTABLE_GAP = 0.1  # s; shorter ones are a driver's jitter
_LONGEST_GAP = 5.0  # s, or ten periods; no motion can be guessed across more
CLOCK_STEP = 1.0  # s; after a smaller step back it is quicker to wait than to start again
_CLOCK_WITNESSES = 3  # samples in a row that agree on the new time
_WAITING_ROOM = 64  # samples kept from before the first IMU sample


class Need(enum.IntEnum):
    """What the engine must do, in Python, before a sample can be admitted."""

    NOTHING = 0
    SITE = enum.auto()
    RESTART = enum.auto()


@record
class Admission(Record):
    health: Health
    units: Units
    row: Array = array(WIDTH)
    last_stamps: Integers = array(INPUTS, dtype=np.int64)
    delays: Array = array(INPUTS)  # s behind the IMU on arrival, smoothed

    newest: int  # the stamp of the last IMU sample admitted, or zero
    period: float  # s
    suspect: int  # the stamp of the IMU sample that is held back, or zero
    suspect_row: Array = array(WIDTH)
    witnesses: int
    witness: int


@kernel
def _start(admission: Admission, timeline: Timeline, c: Settings, stamp: int) -> None:
    """Drop what waited in vain for the first IMU sample."""
    timeline.origin = stamp
    while backlog(timeline) > 0 and timeline.stamps[slot(timeline.cursor)] < stamp:
        count(admission.health, timeline.inputs[slot(timeline.cursor)], Event.BEFORE_START)
        timeline.cursor += 1
    latest = stamp + int((c.max_delay + GAP_PERIODS * admission.period) * 1e9)
    while backlog(timeline) > 0 and timeline.stamps[slot(timeline.end - 1)] > latest:
        timeline.end -= 1
        count(admission.health, timeline.inputs[slot(timeline.end)], Event.BEFORE_START)


@kernel
def _accept(admission: Admission, timeline: Timeline, stamp: int, row: Array) -> None:
    insert(timeline, stamp, IMU, False, row)
    admission.newest = stamp


@kernel
def _resolve_suspect(admission: Admission, timeline: Timeline, c: Settings, stamp: int) -> Need:
    """Judge the sample that was held back by the stamp of the one after it."""
    suspect, after = admission.suspect, (stamp - admission.suspect) * 1e-9
    admission.suspect = 0
    longest = max(_LONGEST_GAP, 10 * admission.period)
    if after < 0 or after > (longest if admission.newest > 0 else 10 * longest):
        report(admission.health, IMU, Event.BAD_STAMP, -after)
        return Need.NOTHING
    if admission.newest == 0:
        admission.period = after
        _start(admission, timeline, c, suspect)
    else:
        gap = (suspect - admission.newest) * 1e-9
        if gap > longest:
            report(admission.health, IMU, Event.CLOCK_JUMP, gap)
            return Need.RESTART
        if gap > _NOTABLE_GAP:
            report(admission.health, IMU, Event.GAP, gap)
        admission.period += 0.02 * (min(gap, 2 * GAP_PERIODS * admission.period) - admission.period)
    _accept(admission, timeline, suspect, admission.suspect_row)
    return Need.NOTHING


@kernel
def _admit_imu(admission: Admission, timeline: Timeline, c: Settings, stamp: int) -> Need:
    row, health = admission.row, admission.health
    force = take(row, sample.ACCELEROMETER)
    if c.uses_accelerometer:
        since = (stamp - int(admission.last_stamps[0])) * 1e-9
        units.watch(admission.units, health, take(row, sample.GYROSCOPE), force, since)
        if admission.newest == 0 and not units.feels_gravity(force):
            count(health, IMU, Event.BEFORE_START)
            return Need.NOTHING
    if stamp == admission.newest or stamp == admission.suspect:
        count(health, IMU, Event.DUPLICATE)
        return Need.NOTHING
    if stamp < admission.newest:
        behind = (admission.newest - stamp) * 1e-9
        agrees = 0 < (stamp - admission.witness) * 1e-9 < max(CLOCK_STEP, 10 * admission.period)
        admission.witnesses, admission.witness = admission.witnesses + 1 if agrees else 1, stamp
        if admission.witnesses >= _CLOCK_WITNESSES and behind > CLOCK_STEP:
            report(health, IMU, Event.CLOCK_JUMP, -behind)
            return Need.RESTART
        report(health, IMU, Event.OUT_OF_ORDER, behind)
        return Need.NOTHING
    admission.witnesses = 0
    if admission.suspect > 0 and _resolve_suspect(admission, timeline, c, stamp) == Need.RESTART:
        return Need.RESTART
    dt = (stamp - admission.newest) * 1e-9
    if admission.newest == 0 or dt > GAP_PERIODS * admission.period:
        admission.suspect = stamp
        assign(admission.suspect_row, row)
    else:
        admission.period += 0.02 * (dt - admission.period)
        _accept(admission, timeline, stamp, row)
    return Need.NOTHING


@kernel
def _admit_aiding(
    admission: Admission, timeline: Timeline, c: Settings, stamp: int, index: int
) -> None:
    health, delay = admission.health, (admission.newest - stamp) * 1e-9
    if stamp == admission.last_stamps[index] and index != Role.INITIAL_POSE:
        count(health, index, Event.DUPLICATE)
        return
    if admission.newest == 0:
        if backlog(timeline) >= _WAITING_ROOM:
            count(health, timeline.inputs[slot(timeline.cursor)], Event.BEFORE_START)
            timeline.cursor += 1
        insert(timeline, stamp, index, sensor_of(c.inputs, index).batched, admission.row)
        return
    admission.delays[index] += max(0.1, 1 / health.counts[index, 0]) * (
        delay - admission.delays[index]
    )
    if delay > c.max_delay:
        report(health, index, Event.TOO_LATE, delay)
    elif -delay > c.max_delay + GAP_PERIODS * admission.period:
        report(health, index, Event.AHEAD, -delay)
    elif stamp < timeline.origin:
        count(health, index, Event.BEFORE_START)
    elif backlog(timeline) >= CAPACITY // 2:
        report(health, index, Event.AHEAD, -delay)
    elif not insert(timeline, stamp, index, sensor_of(c.inputs, index).batched, admission.row):
        report(health, index, Event.TOO_LATE, delay)


@kernel
def admit(admission: Admission, timeline: Timeline, c: Settings, stamp: int, index: int) -> Need:
    """Admit or drop the sample in the row; or say what is needed before it is offered again."""
    verdict = registry.screen(index, c, admission.health, admission.row)
    if verdict == Event.ELSEWHERE:
        if stamp > 0:
            return Need.SITE
        verdict = OK  # but for its stamp
    shifted = (
        stamp + int(sensor_of(c.inputs, index).time_offset * 1e9) if stamp < _GREATEST_STAMP else 0
    )
    if verdict == OK and (stamp <= 0 or shifted <= 0):
        verdict = Event.ZERO_STAMP if stamp == 0 else Event.BAD_STAMP
    count(admission.health, index, Event.RECEIVED)
    if verdict != OK:
        count(admission.health, index, verdict)
        return Need.NOTHING
    if index != IMU:
        _admit_aiding(admission, timeline, c, shifted, index)
    elif _admit_imu(admission, timeline, c, shifted) == Need.RESTART:
        admission.health.counts[index, 0] -= 1
        return Need.RESTART
    admission.last_stamps[index] = shifted
    return Need.NOTHING
