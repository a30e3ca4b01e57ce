"""How a source declares the ways in which it can fail, or show that the estimate has."""

from __future__ import annotations

import enum
from typing import NamedTuple

from kf_fusion.inertial.health import Event


class Change(enum.IntEnum):
    """Which states jump."""

    # Faults of an input, which end.
    OFFSET = 0
    DRIFT = enum.auto()  # the rate of that offset
    SCATTER = enum.auto()  # no state: its noise grows
    # The rest are for good.
    ORIGIN = enum.auto()  # the source's own zero
    POSE = enum.auto()  # position and heading in map
    POSITION = enum.auto()
    VELOCITY = enum.auto()
    ATTITUDE = enum.auto()
    MOTION = enum.auto()  # velocity and attitude
    HEADING = enum.auto()  # by so much that it has to be found again
    IMU_NOISE = enum.auto()  # velocity, and the IMU stays noisy for a while
    LOST = enum.auto()  # all but the position gets its prior back
    GYROSCOPE_BIAS = enum.auto()
    ACCELEROMETER_BIAS = enum.auto()
    REVERSAL = enum.auto()  # a heading that is taken from the course is the opposite one


class When(enum.IntEnum):
    """When a jump is tried. Alone means that no other input measures the body's motion."""

    ALWAYS = 0
    ALONE = enum.auto()
    ACCOMPANIED = enum.auto()
    BLANK = enum.auto()  # the input reads exactly zero


class Jump(NamedTuple):
    """A row of the table of faults.

    Its size is that which would explain the innovation, within the two limits. They are standard
    deviations in the SI unit of the states that jump.
    """

    name: str
    change: Change
    rate: float  # 1/s
    least: float
    greatest: float
    event: Event = Event.DOUBTED
    lasts: float = 0.0  # s, on average, for an offset or a drift
    when: When = When.ALWAYS
    exposure: float = 10.0  # s; a longer silence of the input makes it no likelier
    walk: float = 0.0  # of its size per √s, for an offset or a drift
    drags: bool = (
        False  # it may come unnoticed, take the estimate along, and surprise another input
    )
