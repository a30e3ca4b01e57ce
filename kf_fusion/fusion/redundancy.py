"""Which of several IMUs drives the filter.

The filter sees one IMU, at the first one's place. The others stand by. Each is compared with the
one in use, and learns its bias relative to that while they agree, so that it can take over with no
step in the readings. It does so when the one in use falls silent, or when they disagree and its own
readings are the more like the vehicle's motion so far. A shock looks like that until the standby's
sample of it arrives, so a change of IMU that this sample disproves is undone.
"""

from __future__ import annotations

import math

import numpy as np

from kf_fusion.fusion.clock import FIRST_SILENCE, SILENCE, Clock, take_imu
from kf_fusion.fusion.timeline import Timeline
from kf_fusion.fusion.units import Units
from kf_fusion.geometry.vector import (
    UP,
    ZERO,
    Vec3,
    add,
    add_scaled,
    clip,
    cross,
    norm,
    put,
    scale,
    smoothing,
    sub,
    take,
)
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import Event, Health, count, count_many
from kf_fusion.inertial.imu import GAP_PERIODS
from kf_fusion.inertial.motion import STEP
from kf_fusion.inertial.sample import ACCELEROMETER, GYROSCOPE
from kf_fusion.inertial.settings import Settings, sensor_of
from kf_fusion.jit.dispatch import INPUTS, Slots, viewer
from kf_fusion.jit.kernels import Array, Integers, Record, array, kernel, record
from kf_fusion.kalman.matrix import copy_start
from kf_fusion.sources.imu import use_noise_of
from kf_fusion.sources.repeats import DECISIVE, MEMORY, Repeats, is_frozen

_SMOOTHING = 0.2  # s over which readings are compared; it spans the period of the slowest IMU
_LEARNING = 20.0  # s over which a bias stays the same
_BIAS_STDDEV = (0.05, 0.5)  # rad/s and m/s² between two IMUs, with 3° between their mountings
_MISMATCH = 0.01  # the share of the motion by which their scales and axes differ
_GATE = 36.0  # χ² of six readings, which chance exceeds about three times in a million
_MANOEUVRE = 2  # s over which motion changes; an IMU must agree for so long to be trusted
_KEPT = 128  # samples; they span the wait for a silent IMU, at up to 1 kHz


@record
class Stream(Record):
    """One IMU's six readings, in base axes and at the first IMU's place."""

    stamp: int
    period: float  # s
    quiet: float  # s for which only another IMU has been heard
    channels: int  # three if it has no accelerometer
    stuck: bool  # its gyroscope repeats itself, whatever its accelerometer does
    repeats: Repeats
    units: Units
    rate: Vec3  # smoothed over a step of the filter, to be differentiated
    reading: Array = array(6)
    change: Array = array(6)  # the last, which is not yet taken for noise
    mean: Array = array(6)
    noise: Array = array(6)  # the variance of that mean, by the changes from sample to sample
    bias: Array = array(6)  # relative to the IMU that the filter sees
    # Against the IMU in use.
    difference: Array = array(6)  # of the means, without the biases
    scatter: Array = array(6)  # its mean square while they agree
    proven: float  # s for which they have agreed in all
    agreed: float  # s for which they have agreed or, if negative, disagreed until now
    odds: float  # nats; that it is the other which is at fault
    # Its stamp at a disagreement that began after the other's last sample, or zero.
    unconfirmed: int


@record
class Imus(Record):
    heard: int  # a bit for each, once there is a second
    streams: Slots
    # The vehicle's motion of late, and the variance of its departures from that.
    usual: Array = array(6)
    spread: Array = array(6)
    disputed: bool  # they disagree, and it is not clear which is right
    since: int  # the last stamp of the IMU that was in use before
    # A ring of the last samples.
    kept: int
    stamps: Integers = array(_KEPT, dtype=np.int64)
    inputs: Integers = array(_KEPT, dtype=np.int64)
    rows: Array = array(_KEPT, sample.WIDTH)


stream_of = viewer(Stream)


@kernel
def _patience(s: Stream) -> float:
    """Return the seconds without a sample after which an IMU is silent."""
    return max(SILENCE, GAP_PERIODS * s.period) if s.stamp else FIRST_SILENCE


@kernel
def _read(s: Stream, settings: Settings, index: int, stamp: int, row: Array) -> None:
    """Move a sample to the first IMU's place, take it in, and take its bias off."""
    dt = clip((stamp - s.stamp) * 1e-9, 0.0, _patience(s)) if s.stamp else 0.0
    s.period += (dt - s.period) / MEMORY if s.period else dt
    rate, arm = take(row, GYROSCOPE), sensor_of(settings.inputs, index).arm
    spin_up = scale(sub(rate, s.rate), 1 / (dt + STEP)) if s.stamp else ZERO
    s.rate = add_scaled(s.rate, spin_up, dt) if s.stamp else rate
    if row[sample.HAS_FORCE]:
        swing = add(cross(spin_up, arm), cross(rate, cross(rate, arm)))
        put(row, ACCELEROMETER, sub(take(row, ACCELEROMETER), swing))
    s.channels = 6 if row[sample.HAS_FORCE] or row[sample.FROZEN] else 3
    blank = not row[sample.HAS_RATE] or (rate == ZERO and s.repeats.reversals > 1)  # though noisy
    s.stuck = is_frozen(s.repeats, UP, rate) or blank
    gain = 1 - math.exp(-dt / _SMOOTHING) if s.stamp else 1.0
    for i in range(6):
        s.noise[i] += gain * (s.change[i] ** 2 * dt / (4 * _SMOOTHING) - s.noise[i])
        s.change[i] = row[i] - s.reading[i]
        s.reading[i], s.mean[i] = row[i], s.mean[i] + gain * (row[i] - s.mean[i])
        row[i] -= s.bias[i] if i < 3 or row[sample.HAS_FORCE] else 0.0
    s.stamp, s.quiet = stamp, 0.0


@kernel
def _compare(imus: Imus, used: Stream, s: Stream) -> tuple[float, float]:
    """Return χ² of two IMUs' difference, and the nats by which the one in use is the stranger."""
    lead = clip((used.stamp - s.stamp) * 1e-9 / _SMOOTHING, -1.0, 1.0)
    chi_square, odds = 0.0, DECISIVE * (int(used.stuck) - int(s.stuck))
    for i in range(min(used.channels, s.channels)):
        block = GYROSCOPE if i < 3 else ACCELEROMETER
        usual = take(imus.usual, block)
        motion = min(
            norm(sub(take(used.mean, block), usual)), norm(sub(take(s.mean, block), usual))
        )
        ours = used.mean[i] - used.bias[i] - imus.usual[i]
        theirs = s.mean[i] + lead * (s.reading[i] - s.mean[i]) - s.bias[i] - imus.usual[i]
        unlearnt = _BIAS_STDDEV[i // 3] / (1 + min(s.proven, _LEARNING) / _SMOOTHING)
        # Vibration excuses a difference, but not noise that is one IMU's alone.
        noise = min(used.noise[i] + s.noise[i], _GATE * min(used.noise[i], s.noise[i]))
        variance = max(s.scatter[i], noise) + unlearnt**2 + (_MISMATCH * motion) ** 2
        s.difference[i] = theirs - ours
        chi_square += s.difference[i] ** 2 / variance
        spread = imus.spread[i] + variance
        odds += math.log((spread + ours**2) / (spread + theirs**2))
    return chi_square, odds


@kernel
def _learn(imus: Imus, used: Stream, s: Stream) -> None:
    s.proven += used.period
    gain = smoothing(used.period, min(s.proven, _LEARNING))
    recent = smoothing(used.period, min(s.proven, _MANOEUVRE))
    for i in range(6):
        s.bias[i] += gain * s.difference[i]
        s.scatter[i] += gain * (s.difference[i] ** 2 - s.scatter[i])
        change = used.mean[i] - used.bias[i] - imus.usual[i]
        imus.usual[i] += recent * change
        imus.spread[i] += gain * (change**2 - imus.spread[i])


@kernel
def _is_silent(s: Stream, other: Stream) -> bool:
    return s.quiet - other.period > _patience(s)


@kernel
def _is_better(imus: Imus, settings: Settings, used: Stream, s: Stream) -> bool:
    """Weigh an IMU that stands by against the latest sample of the one in use."""
    s.quiet += used.period
    if not (s.period and used.period) or _is_silent(s, used):
        s.agreed = 0.0
        return False
    chi_square, odds = _compare(imus, used, s)
    if chi_square < _GATE and abs(used.stamp - s.stamp) * 1e-9 <= max(
        settings.max_delay, FIRST_SILENCE
    ):
        s.agreed = max(s.agreed, 0.0) + used.period
        s.odds -= smoothing(used.period, _MANOEUVRE) * s.odds
        if used.stuck == s.stuck:
            _learn(imus, used, s)
        is_recent = abs(used.stamp - s.unconfirmed) * 1e-9 < _SMOOTHING
        return s.unconfirmed > 0 and is_recent and not s.stuck
    is_unseen = used.stamp > s.stamp and -s.agreed < (used.stamp - s.stamp) * 1e-9
    used.unconfirmed = used.stamp if is_unseen else 0
    s.agreed = min(s.agreed, 0.0) - used.period
    s.odds = clip(s.odds + odds * used.period / _SMOOTHING, -DECISIVE, DECISIVE)
    if s.agreed < -_LEARNING:  # one of them may have a new bias, as after a restart
        s.proven = 0.0
    imus.disputed |= s.odds > -DECISIVE and s.proven > _MANOEUVRE
    # A difference that only just shows needs a nat of evidence, and a gross one cannot wait for it.
    return s.odds > _GATE / max(chi_square, _GATE) and s.proven > _MANOEUVRE


@kernel
def _choose(imus: Imus, clock: Clock, health: Health, settings: Settings, index: int) -> int:
    """Return the IMU that should be in use, now that this one has been heard."""
    s, used = stream_of(imus.streams, index), stream_of(imus.streams, clock.imu)
    best = clock.imu
    if index == clock.imu:
        imus.disputed = False
        for other in range(INPUTS):
            if other != index and imus.heard >> other & 1:
                rival = stream_of(imus.streams, other)
                best = other if _is_better(imus, settings, used, rival) else best
                if rival.agreed < -FIRST_SILENCE or (other < index and _is_silent(rival, used)):
                    count(health, other, Event.IMU_FAULT)
    elif s.proven >= -s.agreed:  # else it is badly mounted or broken, and worse than none
        used.quiet += s.period
        clock.beats += 1  # so that no other input need keep time
        if _is_silent(used, s) or (index < clock.imu and s.agreed > _MANOEUVRE and not s.stuck):
            best = index
    return best


@kernel
def _hand_over(imus: Imus, clock: Clock, index: int) -> None:
    s, used = stream_of(imus.streams, index), stream_of(imus.streams, clock.imu)
    used.proven, used.agreed, used.odds = s.proven, 0.0, -s.odds
    copy_start(used.scatter, s.scatter, 6)
    imus.since = max(clock.newest_imu, clock.suspect)
    clock.imu, clock.imu_period = index, s.period
    clock.period = s.period if clock.keeper == sample.IMU else clock.period


@kernel
def take_any(
    imus: Imus,
    clock: Clock,
    timeline: Timeline,
    health: Health,
    settings: Settings,
    index: int,
    stamp: int,
    row: Array,
) -> bool:
    """Do what `take_imu` does, for any of several IMUs.

    One that takes over first gives what it has measured since the last sample of the other.
    """
    s, first = stream_of(imus.streams, index), imus.kept
    imus.since = imus.since if stamp >= s.stamp else 0  # the clock has been set back
    _read(s, settings, index, stamp, row)
    imus.heard, imus.kept = imus.heard | 1 << index | 1 << sample.IMU, first + 1
    imus.stamps[first % _KEPT], imus.inputs[first % _KEPT] = stamp, index
    copy_start(imus.rows[first % _KEPT], row, sample.WIDTH)
    count(health, index, Event.UNUSED)
    best = _choose(imus, clock, health, settings, index)
    if best != clock.imu:
        _hand_over(imus, clock, best)
        first = max(imus.kept - _KEPT, 0)
    use_noise_of(settings, best)
    for entry in range(first, imus.kept):
        i = entry % _KEPT
        if imus.inputs[i] == best and imus.stamps[i] > imus.since:
            count_many(health, best, Event.UNUSED, -1)
            imus.rows[i, sample.SUSPECT] = imus.disputed
            if not take_imu(clock, timeline, health, settings, int(imus.stamps[i]), imus.rows[i]):
                return False
    return True
