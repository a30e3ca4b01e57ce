"""Counts of what happened to each input."""

from __future__ import annotations

import enum

import numpy as np

from kf_fusion.geometry.vector import Vec3
from kf_fusion.inertial.observed import Quantity, is_angular
from kf_fusion.jit.dispatch import INPUTS
from kf_fusion.jit.kernels import Array, Integers, Record, array, kernel, number, record

_LEVEL_GAIN = 0.05  # the innovation level is the mean of about twenty tests
_LEVEL_LIMIT = 25.0  # so that one wild sample does not own the mean


class Event(enum.IntEnum):
    """`kf_fusion.fusion.messages` has the words for each."""

    RECEIVED = 0
    FUSED = enum.auto()
    ELSEWHERE = enum.auto()  # never counted: the engine must work out the site first
    # The sample is dropped.
    INVALID = enum.auto()
    ZERO_STAMP = enum.auto()
    DUPLICATE = enum.auto()
    OUT_OF_ORDER = enum.auto()
    BAD_STAMP = enum.auto()
    TOO_LATE = enum.auto()
    AHEAD = enum.auto()
    BEFORE_START = enum.auto()
    NO_FIX = enum.auto()
    UNKNOWN_STATUS = enum.auto()
    NOT_MEASURED = enum.auto()
    OUTLIER = enum.auto()
    DISTURBED = enum.auto()
    DISTRUSTED = enum.auto()
    FROZEN = enum.auto()
    NOT_UPRIGHT = enum.auto()
    NOT_WHEELS = enum.auto()
    NOT_PASCAL = enum.auto()
    NO_BEACON = enum.auto()
    OTHER_MAP = enum.auto()
    UNUSED = enum.auto()
    # The sample is used, and there is something to say.
    NO_ALTITUDE = enum.auto()
    NO_COVARIANCE = enum.auto()
    BAD_COVARIANCE = enum.auto()
    OPTIMISTIC = enum.auto()
    GAP = enum.auto()
    NO_RATE = enum.auto()
    NO_FORCE = enum.auto()
    IMU_SILENT = enum.auto()
    IMU_FAULT = enum.auto()
    CLOCK_STEP = enum.auto()
    BAD_TWIST = enum.auto()
    BAD_POSE = enum.auto()
    DOUBTED = enum.auto()
    SLIP = enum.auto()
    OVERRULED = enum.auto()
    JUMPED = enum.auto()
    DISAGREES = enum.auto()
    FEW_BEACONS = enum.auto()
    LATE_STAMPS = enum.auto()
    IN_G = enum.auto()
    NO_GRAVITY = enum.auto()
    WRONG_SCALE = enum.auto()
    IN_DEGREES = enum.auto()
    # Part or all of the filter starts again.
    LOCK_OUT = enum.auto()
    REALIGNED = enum.auto()
    RELEVELLED = enum.auto()
    REMOUNTED = enum.auto()
    DATUM_DROPPED = enum.auto()
    CLOCK_JUMP = enum.auto()
    NUMERICAL = enum.auto()


EVENTS = len(Event)

# The columns of an innovation. Its variance is zero along an axis that has not been measured.
INNOVATION, VARIANCE, QUANTITY = slice(0, 3), slice(3, 6), 6


@record
class Health(Record):
    counts: Integers = array(INPUTS, EVENTS, dtype=np.int64)
    sizes: Array = array(INPUTS, EVENTS)  # the latest figure that goes with each event
    level: Array = array(INPUTS)  # innovation² over its variance; about 1 if the noise is right
    ratio: Array = array(INPUTS)  # the latest innovation over its gate; rejected above 1
    tested_at: Array = array(INPUTS)  # s on the filter's clock
    innovations: Array = array(INPUTS, 2, QUANTITY + 1)  # the latest linear one, and angular one
    # As `disagreement` lays them out: the one under way, and the last that has lasted.
    disagreeing: Array = array(INPUTS, 4)
    disagreed: Array = array(INPUTS, 4)
    # The last jump that each input has been blamed for.
    jump: Integers = array(INPUTS, dtype=np.int64)  # its row in the table
    jump_quantity: Integers = array(INPUTS, dtype=np.int64)  # of the innovation that showed it
    jump_at: Array = array(INPUTS)
    jump_ended_at: Array = array(INPUTS)


@kernel
def count(health: Health, index: int, event: int) -> None:
    health.counts[index, number(event)] += 1


@kernel
def report(health: Health, index: int, event: int, size: float) -> None:
    """Count an event, with the figure that its message quotes."""
    count(health, index, event)
    health.sizes[index, number(event)] = size


@kernel
def count_many(health: Health, index: int, event: int, samples: int) -> None:
    health.counts[index, number(event)] += samples


@kernel
def note_test(health: Health, index: int, time: float, level: float, ratio: float, n: int) -> None:
    """Keep the outcome of an innovation test on n samples; count them as fused or as outliers."""
    health.level[index] += _LEVEL_GAIN * (min(level, _LEVEL_LIMIT) - health.level[index])
    health.ratio[index], health.tested_at[index] = ratio, time
    count_many(health, index, Event.FUSED if ratio <= 1 else Event.OUTLIER, n)


@kernel
def note_innovation(
    health: Health, index: int, quantity: Quantity, value: Vec3, variance: Vec3, noise: Vec3
) -> None:
    """Keep the components of an innovation that have a `noise`, and so were measured."""
    row = health.innovations[index, int(is_angular(quantity))]
    row[QUANTITY] = number(quantity)
    for i in range(3):
        if noise[i] > 0:
            row[INNOVATION.start + i], row[VARIANCE.start + i] = value[i], variance[i]


@kernel
def note_jump(
    health: Health, index: int, row: int, event: int, time: float, size: float, evidence: Array
) -> None:
    health.jump[index], health.jump_at[index] = row, time
    largest = 0
    for i in range(number(Quantity.RATE)):
        largest = i if abs(evidence[i]) > abs(evidence[largest]) else largest
    health.jump_quantity[index] = largest
    report(health, index, Event.DOUBTED, size)
    if event != Event.DOUBTED:
        report(health, index, event, size)


@kernel
def note_jump_ended(health: Health, index: int, time: float) -> None:
    health.jump_ended_at[index] = time
