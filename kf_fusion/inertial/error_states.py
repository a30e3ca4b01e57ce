"""How an error state is declared. `make docs` prints every declaration in the equations."""

from __future__ import annotations

import enum
from typing import NamedTuple


class Kind(enum.IntEnum):
    """What a state is, to the updates that may correct only some."""

    OTHER = 0
    HEADING = enum.auto()  # yaw, and what turns with it
    CALIBRATION = enum.auto()  # an error of one source, which only a better source can show
    FAULT = enum.auto()  # the offset of an input that is held to be faulty
    SPARE = enum.auto()  # one that has ended, and whose place is free


class ErrorState(NamedTuple):
    """One or more states that start at zero, in the SI unit of what errs."""

    name: str
    stddev: float  # of the prior
    walk: float = 0.0  # per √s, for a random walk
    time_constant: float = 0.0  # s, for a Gauss-Markov process that keeps the prior's variance
    kind: Kind = Kind.OTHER
    size: int = 1
    # The first core state, if these are a place or a direction in map that shares its noise. Such
    # a clone has to be set anew whenever the estimate's `epoch` changes.
    clone_of: int = -1
    # Above zero for an error that most robots do not have: how much of it other errors can mimic.
    # See `dormant`.
    mimicked: float = 0.0
