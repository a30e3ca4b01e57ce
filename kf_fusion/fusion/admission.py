"""Which samples enter the timeline: their stamps must make sense, and so must their values.

The IMU is the clock. A stamp that leaps ahead is held back until the next sample shows whether
time really has passed, so that one bad stamp costs one sample.
"""

from __future__ import annotations

import enum

import numpy as np

from kf_fusion.compiled import Array, Integers, Record, array, assign, kernel, number, record
from kf_fusion.fusion import screening, timeline, units
from kf_fusion.fusion.screening import OK, Screen
from kf_fusion.fusion.timeline import Timeline
from kf_fusion.fusion.units import Units
from kf_fusion.geometry.earth import ecef
from kf_fusion.geometry.vector import norm, sub, take
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import Event, Health, count, report
from kf_fusion.inertial.imu import GAP_PERIODS
from kf_fusion.inertial.sample import ROLES, WIDTH, Role
from kf_fusion.inertial.settings import Settings

_GREATEST_STAMP = 2**62
_NOTABLE_GAP = 0.1  # s; shorter ones are a driver's jitter
_LONGEST_GAP = 5.0  # s, or ten periods; no motion can be guessed across more
CLOCK_STEP = 1.0  # s; after a smaller step back it is quicker to wait than to start again
_CLOCK_WITNESSES = 3  # samples in a row that agree on the new time
_WAITING_ROOM = 64  # samples kept from before the first IMU sample
_SITE_RADIUS = 5000.0  # m; declination and the meridian's direction hold to 0.1° within it


class Need(enum.IntEnum):
    """What the engine must do, in Python, before a sample can be admitted."""

    NOTHING = 0
    SITE = enum.auto()
    RESTART = enum.auto()


@record
class Admission(Record):
    health: Health
    screen: Screen
    units: Units
    row: Array = array(WIDTH)
    last_stamps: Integers = array(ROLES, dtype=np.int64)
    delays: Array = array(ROLES)  # s behind the IMU on arrival, smoothed

    newest: int  # the stamp of the last IMU sample admitted, or zero
    period: float  # s
    suspect: int  # the stamp of the IMU sample that is held back, or zero
    suspect_row: Array = array(WIDTH)
    witnesses: int
    witness: int


@kernel
def _start(door: Admission, line: Timeline, c: Settings, stamp: int) -> None:
    """Drop what waited in vain for the first IMU sample."""
    line.origin = stamp
    while timeline.backlog(line) > 0 and line.stamps[timeline.slot(line.cursor)] < stamp:
        count(door.health, line.roles[timeline.slot(line.cursor)], Event.BEFORE_START)
        line.cursor += 1
    latest = stamp + int((c.max_delay + GAP_PERIODS * door.period) * 1e9)
    while timeline.backlog(line) > 0 and line.stamps[timeline.slot(line.end - 1)] > latest:
        line.end -= 1
        count(door.health, line.roles[timeline.slot(line.end)], Event.BEFORE_START)


@kernel
def _accept(door: Admission, line: Timeline, stamp: int, row: Array) -> None:
    timeline.insert(line, stamp, number(Role.IMU), row)
    door.newest = stamp


@kernel
def _resolve_suspect(door: Admission, line: Timeline, c: Settings, stamp: int) -> Need:
    """Judge the sample that was held back by the stamp of the one after it."""
    suspect, after = door.suspect, (stamp - door.suspect) * 1e-9
    door.suspect = 0
    longest = max(_LONGEST_GAP, 10 * door.period)
    if after < 0 or after > (longest if door.newest > 0 else 10 * longest):
        report(door.health, Role.IMU, Event.BAD_STAMP, -after)
        return Need.NOTHING
    if door.newest == 0:
        door.period = after
        _start(door, line, c, suspect)
    else:
        gap = (suspect - door.newest) * 1e-9
        if gap > longest:
            report(door.health, Role.IMU, Event.CLOCK_JUMP, gap)
            return Need.RESTART
        if gap > _NOTABLE_GAP:
            report(door.health, Role.IMU, Event.GAP, gap)
        door.period += 0.02 * (min(gap, 2 * GAP_PERIODS * door.period) - door.period)
    _accept(door, line, suspect, door.suspect_row)
    return Need.NOTHING


@kernel
def _admit_imu(door: Admission, line: Timeline, c: Settings, stamp: int) -> Need:
    row, health = door.row, door.health
    force = take(row, sample.ACCELEROMETER)
    if c.uses_accelerometer:
        since = (stamp - int(door.last_stamps[0])) * 1e-9
        units.watch(door.units, health, take(row, sample.GYROSCOPE), force, since)
        if door.newest == 0 and not units.feels_gravity(force):
            count(health, Role.IMU, Event.BEFORE_START)
            return Need.NOTHING
    if stamp == door.newest or stamp == door.suspect:
        count(health, Role.IMU, Event.DUPLICATE)
        return Need.NOTHING
    if stamp < door.newest:
        behind = (door.newest - stamp) * 1e-9
        agrees = 0 < (stamp - door.witness) * 1e-9 < max(CLOCK_STEP, 10 * door.period)
        door.witnesses, door.witness = door.witnesses + 1 if agrees else 1, stamp
        if door.witnesses >= _CLOCK_WITNESSES and behind > CLOCK_STEP:
            report(health, Role.IMU, Event.CLOCK_JUMP, -behind)
            return Need.RESTART
        report(health, Role.IMU, Event.OUT_OF_ORDER, behind)
        return Need.NOTHING
    door.witnesses = 0
    if door.suspect > 0 and _resolve_suspect(door, line, c, stamp) == Need.RESTART:
        return Need.RESTART
    dt = (stamp - door.newest) * 1e-9
    if door.newest == 0 or dt > GAP_PERIODS * door.period:
        door.suspect = stamp
        assign(door.suspect_row, row)
    else:
        door.period += 0.02 * (dt - door.period)
        _accept(door, line, stamp, row)
    return Need.NOTHING


@kernel
def _admit_aiding(door: Admission, line: Timeline, c: Settings, stamp: int, role: int) -> None:
    health, delay = door.health, (door.newest - stamp) * 1e-9
    if stamp == door.last_stamps[role] and role != Role.POSE:
        count(health, role, Event.DUPLICATE)
        return
    if door.newest == 0:
        if timeline.backlog(line) >= _WAITING_ROOM:
            count(health, line.roles[timeline.slot(line.cursor)], Event.BEFORE_START)
            line.cursor += 1
        timeline.insert(line, stamp, role, door.row)
        return
    door.delays[role] += max(0.1, 1 / health.counts[role, 0]) * (delay - door.delays[role])
    if delay > c.max_delay:
        report(health, role, Event.TOO_LATE, delay)
    elif -delay > c.max_delay + GAP_PERIODS * door.period:
        report(health, role, Event.AHEAD, -delay)
    elif stamp < line.origin:
        count(health, role, Event.BEFORE_START)
    elif timeline.backlog(line) >= timeline.CAPACITY // 2:
        report(health, role, Event.AHEAD, -delay)
    elif not timeline.insert(line, stamp, role, door.row):
        report(health, role, Event.TOO_LATE, delay)


@kernel
def _elsewhere(door: Admission, c: Settings) -> bool:
    """Tell whether the sample is a good fix from a place whose site has not been worked out."""
    if screening.fix_verdict(c, door.row) != OK:
        return False
    latitude, longitude, _ = take(door.row, sample.VALUE)
    return norm(sub(ecef(latitude, longitude, 0.0), c.place)) > _SITE_RADIUS


@kernel
def admit(door: Admission, line: Timeline, c: Settings, stamp: int, role: int) -> Need:
    """Admit or drop the sample in `door.row`; or say what is needed before it is offered again."""
    if role == Role.GNSS and stamp > 0 and _elsewhere(door, c):
        return Need.SITE
    verdict = screening.convert(door.screen, door.health, c, role, door.row)
    shifted = stamp + int(c.time_offsets[role] * 1e9) if stamp < _GREATEST_STAMP else 0
    if verdict == OK and (stamp <= 0 or shifted <= 0):
        verdict = Event.ZERO_STAMP if stamp == 0 else Event.BAD_STAMP
    count(door.health, role, Event.RECEIVED)
    if verdict != OK:
        count(door.health, role, verdict)
        return Need.NOTHING
    if role != Role.IMU:
        _admit_aiding(door, line, c, shifted, role)
    elif _admit_imu(door, line, c, shifted) == Need.RESTART:
        door.health.counts[role, 0] -= 1
        return Need.RESTART
    door.last_stamps[role] = shifted
    return Need.NOTHING
