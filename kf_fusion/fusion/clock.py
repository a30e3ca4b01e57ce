"""The filter's clock: the IMU's stamps, or another input's while the IMU is silent.

A stamp that leaps ahead is held back until the next sample shows whether time really has passed,
so that one bad stamp costs one sample. So is a reading that leaps. When the clock is set back a
little, the past is moved back with it, and no motion is lost. Another input keeps time by ticks,
which are IMU samples that measure nothing. If the IMU was only late, its samples replace those of
the last `max_delay`.
"""

from __future__ import annotations

import numpy as np

from kf_fusion.fusion import spikes
from kf_fusion.fusion.spikes import Spikes
from kf_fusion.fusion.timeline import (
    Timeline,
    backlog,
    drop_ticks,
    insert,
    is_of_the_past,
    shift,
    slot,
)
from kf_fusion.inertial.health import Event, Health, count, count_many, report
from kf_fusion.inertial.imu import GAP_PERIODS
from kf_fusion.inertial.sample import IMU, SUSPECT, WIDTH
from kf_fusion.inertial.settings import Pace, Sensor, Settings
from kf_fusion.jit.dispatch import INPUTS
from kf_fusion.jit.kernels import Array, Integers, Record, array, kernel, record
from kf_fusion.kalman.matrix import copy_start

CLOCK_STEP = 1.0  # s; after a smaller step back the filter carries on
_NOTABLE_GAP = 0.1  # s; shorter ones are a driver's jitter
_LONGEST_GAP = 5.0  # s, or ten periods; no motion can be guessed across more
_WITNESSES = 3  # samples in a row that agree on the new time
SILENCE = 0.12  # s of another input's samples with none from the IMU; Nav2 tolerates about 0.2
FIRST_SILENCE = 1.0  # s, the same before the IMU has been heard, since drivers start one by one


@record
class Clock(Record):
    newest: int  # the stamp of the last IMU sample or tick admitted, or zero
    period: float  # s
    suspect: int  # the stamp of the sample that is held back, or zero
    suspect_row: Array = array(WIDTH)
    witnesses: int
    witness: int
    spikes: Spikes
    step: int  # ns by which it was last set, without a restart
    unshifted: int  # the part of its steps that the output has yet to follow
    muted: int  # the last stamp that was given out before it was set back

    keeper: int  # the input whose stamps are the clock
    imu: int  # the input that drives the filter, of those that are IMUs
    newest_imu: int
    imu_period: float
    lag: float  # s; the least by which a backlog of the IMU has trailed the ticks, or zero
    lag_at: int  # the clock at that time
    beats: int  # how many samples the clock has had
    # For each input: that count at its last sample, and its stamp when the count last changed.
    beats_seen: Integers = array(INPUTS, dtype=np.int64)
    silent_since: Integers = array(INPUTS, dtype=np.int64)
    tick: Array = array(WIDTH)  # all zeros


@kernel
def timekeeper(clock: Clock) -> int:
    """Return the input whose samples are the clock's, be it an IMU or another."""
    return clock.imu if clock.keeper == IMU else clock.keeper


@kernel
def _start(
    clock: Clock, timeline: Timeline, health: Health, settings: Settings, stamp: int
) -> None:
    """Drop what waited in vain for the first sample of the clock."""
    timeline.origin = stamp
    while backlog(timeline) > 0 and timeline.stamps[slot(timeline.cursor)] < stamp:
        count(health, timeline.inputs[slot(timeline.cursor)], Event.BEFORE_START)
        timeline.cursor += 1
    latest = stamp + int(
        (
            max(settings.max_delay, 2 * FIRST_SILENCE * (clock.keeper != IMU))
            + GAP_PERIODS * clock.period
        )
        * 1e9
    )
    while backlog(timeline) > 0 and timeline.stamps[slot(timeline.end - 1)] > latest:
        timeline.end -= 1
        count(health, timeline.inputs[slot(timeline.end)], Event.BEFORE_START)


@kernel
def _accept(clock: Clock, timeline: Timeline, health: Health, stamp: int, row: Array) -> None:
    insert(timeline, stamp, IMU, False, row)
    clock.newest = stamp
    if clock.keeper == IMU:
        clock.newest_imu, clock.imu_period = stamp, clock.period
        spikes.follow(clock.spikes, row)
    elif clock.newest_imu == 0 and (stamp - timeline.origin) * 1e-9 < _LONGEST_GAP:
        # The filter counts each tick as a silence, but this IMU's driver may still be starting.
        count_many(health, IMU, Event.IMU_SILENT, -1)


@kernel
def _follow_step(clock: Clock, timeline: Timeline, health: Health, step: int) -> None:
    report(health, timekeeper(clock), Event.CLOCK_STEP, step * 1e-9)
    shift(timeline, step)
    clock.newest += step
    clock.newest_imu += step if clock.newest_imu else 0
    clock.step, clock.unshifted, clock.suspect = step, clock.unshifted + step, 0


@kernel
def _resolve_suspect(
    clock: Clock, timeline: Timeline, health: Health, settings: Settings, stamp: int, row: Array
) -> bool:
    """Judge the sample that was held back by the one after it."""
    suspect, after = clock.suspect, (stamp - clock.suspect) * 1e-9
    clock.suspect = 0
    longest = max(_LONGEST_GAP, 10 * clock.period)
    if after < 0 or after > (longest if clock.newest > 0 else 10 * longest):
        report(health, timekeeper(clock), Event.BAD_STAMP, -after)
        return True
    if clock.newest == 0:
        clock.period = after
        _start(clock, timeline, health, settings, suspect)
    else:
        gap = (suspect - clock.newest) * 1e-9
        if gap > longest:
            report(health, timekeeper(clock), Event.CLOCK_JUMP, gap)
            return False
        if spikes.stands_out(clock.spikes, clock.suspect_row, row, clock.period):
            count(health, timekeeper(clock), Event.INVALID)
            row[SUSPECT] = 1.0
            return True
        undoes = abs(gap - clock.period + clock.step * 1e-9) < clock.period
        if undoes and clock.step < 0 and (suspect - clock.muted) * 1e-9 < longest:
            _follow_step(clock, timeline, health, -clock.step)
        elif gap > max(_NOTABLE_GAP, GAP_PERIODS * clock.period):
            report(health, timekeeper(clock), Event.GAP, gap)
        clock.period += 0.02 * (min(gap, 2 * GAP_PERIODS * clock.period) - clock.period)
    _accept(clock, timeline, health, suspect, clock.suspect_row)
    return True


@kernel
def _beat(
    clock: Clock, timeline: Timeline, health: Health, settings: Settings, stamp: int, row: Array
) -> bool:
    """Take a sample of the input that keeps time. Returns false if the filter must restart."""
    clock.beats += 1
    if stamp == clock.newest or stamp == clock.suspect:
        count(health, timekeeper(clock), Event.DUPLICATE)
        return True
    if stamp < clock.newest:
        behind = (clock.newest - stamp) * 1e-9
        agrees = 0 < (stamp - clock.witness) * 1e-9 < max(CLOCK_STEP, 10 * clock.period)
        clock.witnesses, clock.witness = clock.witnesses + 1 if agrees else 1, stamp
        if clock.witnesses >= _WITNESSES and behind > CLOCK_STEP:
            report(health, timekeeper(clock), Event.CLOCK_JUMP, -behind)
            return False
        trails_ticks = clock.keeper == IMU and clock.newest_imu < clock.newest
        is_sure = clock.witnesses >= _WITNESSES and timeline.sensed > 0 and not trails_ticks
        if not is_sure or is_of_the_past(timeline, stamp, row, clock.period):
            if clock.keeper == IMU and clock.witnesses == 1:
                report(health, clock.imu, Event.OUT_OF_ORDER, behind)
            elif clock.keeper == IMU:  # the first of a run has told how far back it began
                count(health, clock.imu, Event.OUT_OF_ORDER)
            return True
        _follow_step(clock, timeline, health, -int((behind + clock.witnesses * clock.period) * 1e9))
    clock.witnesses = 0
    if clock.suspect > 0 and not _resolve_suspect(clock, timeline, health, settings, stamp, row):
        return False
    dt = (stamp - clock.newest) * 1e-9
    leaps = clock.keeper == IMU and spikes.stands_out(clock.spikes, row, clock.spikes.last, dt)
    if clock.newest == 0 or dt > GAP_PERIODS * clock.period or leaps:
        clock.suspect = stamp
        copy_start(clock.suspect_row, row, WIDTH)
    else:
        clock.period += 0.02 * (dt - clock.period)
        _accept(clock, timeline, health, stamp, row)
    return True


@kernel
def _is_catching_up(clock: Clock, behind: float) -> bool:
    """Tell a backlog, which drains, from an IMU whose clock has lost the time of its stall."""
    if clock.lag == 0 or behind < clock.lag - _NOTABLE_GAP:
        clock.lag, clock.lag_at = behind, clock.newest
    return (clock.newest - clock.lag_at) * 1e-9 < _LONGEST_GAP


@kernel
def take_imu(
    clock: Clock, timeline: Timeline, health: Health, settings: Settings, stamp: int, row: Array
) -> bool:
    """Admit or drop an IMU sample. Returns false if the filter must restart first."""
    if clock.keeper != IMU:
        behind = (clock.newest - stamp) * 1e-9
        late = clock.newest_imu < stamp <= clock.newest and stamp > timeline.origin
        stalled = late and clock.newest_imu > 0
        # The clock goes back to this sample, and the keeper's next must not then be too far ahead.
        too_late = stalled and behind > max(
            settings.max_delay - clock.period, settings.max_delay / 2, SILENCE
        )
        replaces = late and not too_late and drop_ticks(timeline, stamp)
        if stalled and not replaces and _is_catching_up(clock, behind):
            report(health, clock.imu, Event.TOO_LATE, (clock.newest - clock.newest_imu) * 1e-9)
            return True
        clock.keeper, clock.suspect, clock.period = IMU, 0, clock.imu_period or clock.period
        clock.lag = 0.0
        if replaces:
            clock.beats += 1
            _accept(clock, timeline, health, stamp, row)
            return True
    return _beat(clock, timeline, health, settings, stamp, row)


@kernel
def _takes_over(clock: Clock, settings: Settings, sensor: Sensor, stamp: int, step: float) -> bool:
    """Tell whether an input's samples have gone on for long enough with none from the clock."""
    i = sensor.index
    if clock.beats_seen[i] != clock.beats or not 0 < step < _LONGEST_GAP / 2:
        clock.beats_seen[i], clock.silent_since[i] = clock.beats, stamp
        return False
    since = int(clock.silent_since[i])
    silence = (stamp - since) * 1e-9
    if clock.newest == 0:
        return sensor.pace == Pace.STARTS and silence > FIRST_SILENCE
    same_clock = (
        since - clock.newest
    ) * 1e-9 < settings.max_delay + step + GAP_PERIODS * clock.period
    usual = GAP_PERIODS * clock.period if clock.keeper == IMU else 0.0
    return stamp > clock.newest + 1 and same_clock and silence > max(SILENCE, usual)


@kernel
def take_other(
    clock: Clock,
    timeline: Timeline,
    health: Health,
    settings: Settings,
    sensor: Sensor,
    stamp: int,
    step: float,
) -> bool:
    """Tick for another input's sample, `step` seconds after its last, if the IMU is silent."""
    if sensor.index == clock.keeper:
        return step == 0 or _beat(clock, timeline, health, settings, stamp, clock.tick)
    if (
        settings.bridges_imu
        and sensor.pace != Pace.NEVER
        and _takes_over(clock, settings, sensor, stamp, step)
    ):
        clock.keeper, clock.period, clock.suspect = sensor.index, step, 0
        if clock.newest == 0:  # start from the first of its samples that is still waiting
            first = stamp
            for entry in range(timeline.end - 1, timeline.cursor - 1, -1):
                waiting = int(timeline.stamps[slot(entry)])
                if (
                    timeline.inputs[slot(entry)] == sensor.index
                    and waiting >= clock.silent_since[sensor.index]
                ):
                    first = min(first, waiting)
            _start(clock, timeline, health, settings, first)
            for entry in range(int((stamp - first) * 1e-9 / max(step, SILENCE / 2))):
                _accept(
                    clock,
                    timeline,
                    health,
                    first + int(entry * max(step, SILENCE / 2) * 1e9),
                    clock.tick,
                )
        clock.beats += 1
        _accept(clock, timeline, health, stamp, clock.tick)
    return True
