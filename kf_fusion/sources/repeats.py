"""Whether readings that repeat bit for bit are a frozen sensor's.

Quantised sensors at rest and noise-free simulators repeat too. What tells them apart is the noise
before: the more often a reading has changed direction, the less likely it is to stay the same.
"""

from __future__ import annotations

import math

from kf_fusion.geometry.vector import ZERO, Vec3
from kf_fusion.jit.kernels import Array, Record, array, kernel, record

MEMORY = 30.0  # samples
_ROUNDING = 1e-7  # in SI units; no sensor resolves less
DECISIVE = 12.0  # nats; about one sample in 100,000 begins a freeze


@record
class Repeats(Record):
    last: Array = array(6)
    change: Array = array(6)
    reversals: float  # how many of the six readings change direction in a sample, on average
    evidence: float  # the negative log likelihood of the present run of repeats, by chance


@kernel
def is_frozen(repeats: Repeats, first: Vec3, second: Vec3) -> bool:
    """Take in six readings. The first three never freeze at exactly zero, as a simulator's rest."""
    reversals, same = 0, True
    for i, reading in enumerate(first + second):
        change = reading - repeats.last[i]
        reversals += int(change * repeats.change[i] < -(_ROUNDING**2))
        same = same and change == 0
        repeats.last[i], repeats.change[i] = reading, change
    if not same or first == ZERO:
        repeats.evidence = 0.0
    else:
        repeats.evidence -= 6 * math.log(1 - repeats.reversals / 6.1)
    if repeats.evidence < DECISIVE:
        repeats.reversals += (reversals - repeats.reversals) / MEMORY
    return repeats.evidence >= DECISIVE
