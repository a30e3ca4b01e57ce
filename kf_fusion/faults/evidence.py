"""What one hypothesis holds to be wrong with each input, and how well it predicts their samples."""

from __future__ import annotations

import math

import numpy as np

from kf_fusion.geometry.vector import (
    XYZ,
    Vec3,
    add_scaled,
    dot,
    norm,
    put,
    scale,
    smoothing,
    take,
    unit,
)
from kf_fusion.inertial.observed import Quantity, is_angular
from kf_fusion.jit.dispatch import INPUTS
from kf_fusion.jit.kernels import Array, Integers, Record, array, kernel, number, record

_TAIL = 6.0  # degrees of freedom of Student's t; real innovations have heavier tails than Gauss's
DISAGREEMENT = 7.0  # nats of surprise, about where the gates are
_LEAST_SHARE = 0.01
_REJECTED_STRAIN = 0.1  # of a jump's
_MOST_JUMPS = 64
PULL_TIME = 1.0  # s
_TRACK_MEMORY = 20.0  # s; after a longer silence, agreement has to be earned again
_LONGEST_STEP = 1.0  # s; a silence adds no more to a track


# The columns of an input's evidence. Before them is the size of its innovation of each quantity.
COST = len(Quantity)  # the negative log likelihood
COMPONENTS = COST + 1  # how many numbers that is of
SURPRISE = COST + 2  # the largest part of the cost that an innovation's size caused
RENEWED = COST + 3  # the input says that it has become better
BLANK = COST + 4  # it reads exactly zero
VERTICAL = COST + 5  # the part of its position or velocity that the third component is off by
SUDDEN = COST + 6  # the part of its position's innovation that is new since it last agreed
EVIDENCE = COST + 7


@record
class Faults(Record):
    """For each input. A state's index is zero where there is no such state."""

    doubted: int  # a bit for each that has an offset or a drift
    offset: Integers = array(INPUTS, dtype=np.int64)  # three states, on its position or velocity
    angle: Integers = array(INPUTS, dtype=np.int64)  # three, on its bearing or rotation
    drift: Integers = array(INPUTS, dtype=np.int64)  # three, the rate of the offset
    # For each component, linear and then angular: a variance beyond the usual, and the innovation.
    scatter: Array = array(INPUTS, 6)
    innovations: Array = array(INPUTS, 6)
    residuals: Array = array(INPUTS, 3)  # what the last update that it agreed with left of that
    tolerance: Array = array(INPUTS)  # m; an error that it has warned of, and that is no fault
    slopes: Array = array(INPUTS, 3, 3)  # of its last velocity, by the estimate's
    lasts: Array = array(INPUTS)  # s that its offset or drift usually lasts
    first_speed: Array = array(INPUTS)  # the estimate's when its fault began, if proved
    least: Array = array(INPUTS)  # the size below which that is no fault
    since: Array = array(INPUTS)
    overdue: Array = array(INPUTS)  # above zero once a fault has lasted too long to be one
    # A source's own states for the zero of its measurements, which a restart moves.
    origin: Integers = array(INPUTS, dtype=np.int64)
    origin_size: Integers = array(INPUTS, dtype=np.int64)

    pull: Array = array(INPUTS, 3)  # what its updates have added to the velocity of late
    pulled_at: Array = array(INPUTS)
    agreed_at: Array = array(INPUTS)  # when it last agreed with the estimate
    # The leaky sum of the directions of the innovations that needed a jump, or were rejected.
    strain: Array = array(INPUTS, 3)
    strain_count: Array = array(INPUTS)  # and that of their squared weights
    blamed_at: Array = array(INPUTS)  # when it was last doubted or blamed; zero for never
    track_age: Array = array(INPUTS)  # s for which it has agreed with the estimate
    evidence: Array = array(INPUTS, EVIDENCE)  # of the present round of updates
    seen: Integers = array(_MOST_JUMPS, dtype=np.int64)  # how often each jump has come
    reversal_chance: float  # the odds that a heading just taken from the course is backwards
    reversed: bool  # this hypothesis is the one that it is
    jumped: bool  # just before this round
    strained: bool  # by a jump that a wrong estimate would have needed too
    tested_inputs: int  # a bit for each input that has evidence


@kernel
def is_doubted(faults: Faults, index: int) -> bool:
    return bool(faults.doubted >> index & 1)


@kernel
def note_evidence(
    faults: Faults,
    index: int,
    quantity: Quantity,
    value: Vec3,
    nis: float,
    log_determinant: float,
    components: int,
) -> None:
    """Add an innovation's negative log likelihood, but for a constant."""
    row, column = faults.evidence[index], number(quantity)
    surprise = (_TAIL + components) / 2 * math.log1p(nis / _TAIL)
    row[COST] += surprise + log_determinant / 2
    row[COMPONENTS] += components
    row[SURPRISE] = max(row[SURPRISE], surprise)
    if quantity == Quantity.BEARING:
        row[column] = value[0]
    else:  # horizontal and vertical may come apart
        row[column] = math.hypot(row[column], norm(value))
    if not is_angular(quantity):
        row[VERTICAL] = max(row[VERTICAL], abs(value[2]))
    faults.tested_inputs |= 1 << index
    weight = 1.0 if faults.strained else _REJECTED_STRAIN * (surprise > DISAGREEMENT)
    if weight and not is_angular(quantity) and (value[0] or value[1]):
        put(
            faults.strain[index],
            XYZ,
            add_scaled(take(faults.strain[index], XYZ), unit(value), weight),
        )
        faults.strain_count[index] += weight**2


@kernel
def close_round(faults: Faults, time: float) -> None:
    """Note which inputs have agreed with the estimate in this round."""
    for index in range(INPUTS):
        if faults.tested_inputs >> index == 0:
            break
        if not faults.tested_inputs >> index & 1:
            continue
        if is_doubted(faults, index):
            faults.blamed_at[index] = time
        if faults.evidence[index, SURPRISE] < DISAGREEMENT:
            gap = time - faults.agreed_at[index]
            faults.track_age[index] *= max(1 - gap / _TRACK_MEMORY, 0.0)
            faults.track_age[index] += min(gap, _LONGEST_STEP)
            faults.agreed_at[index], faults.overdue[index] = time, 0.0


@kernel
def open_round(faults: Faults) -> None:
    faults.jumped, faults.strained, faults.reversal_chance = False, False, 0.0
    if faults.tested_inputs:
        faults.evidence.fill(0.0)
        faults.tested_inputs = 0


@kernel
def shape(evidence: Array) -> Vec3:
    """Return how a jump's σ is shared among the axes: a wrong height says nothing of the place."""
    size = max(evidence[number(Quantity.POSITION)], evidence[number(Quantity.VELOCITY)], 1e-150)
    up = min(evidence[VERTICAL] / size, 1.0)
    flat = max(math.sqrt(1 - up**2), _LEAST_SHARE)
    return flat, flat, max(up, _LEAST_SHARE)


@kernel
def note_pull(faults: Faults, index: int, change: Vec3, time: float) -> None:
    keep = 1 - smoothing(time - faults.pulled_at[index], PULL_TIME)
    put(faults.pull[index], XYZ, add_scaled(change, take(faults.pull[index], XYZ), keep))
    faults.pulled_at[index] = time


@kernel
def note_blank(faults: Faults, index: int, blank: bool) -> None:
    faults.evidence[index, BLANK] = blank


@kernel
def set_tolerance(faults: Faults, index: int, tolerance: float) -> None:
    faults.tolerance[index] = tolerance


@kernel
def set_origin(faults: Faults, index: int, first: int, size: int) -> None:
    """Say which of an input's states are the zero of its measurements."""
    faults.origin[index], faults.origin_size[index] = first, size


@kernel
def offer_reversal(faults: Faults, chance: float) -> bool:
    """Offer the hypothesis that the vehicle drives backwards, and tell whether this is that one."""
    backwards, faults.reversal_chance, faults.reversed = faults.reversed, chance, False
    return backwards


@kernel
def is_horizontal(evidence: Array) -> bool:
    return shape(evidence)[0] >= 0.5


@kernel
def strain_of(faults: Faults, index: int) -> float:
    """Return how many of an input's late disagreements have been one way, beyond chance.

    This is Rayleigh's statistic, less one. It is n − 1 for n that are alike, and 0 for noise.
    """
    total = take(faults.strain[index], XYZ)
    return max(dot(total, total) / max(faults.strain_count[index], 1.0) - 1, 0.0)


@kernel
def relax(faults: Faults, index: int, keep: float) -> None:
    put(faults.strain[index], XYZ, scale(take(faults.strain[index], XYZ), keep))
    faults.strain_count[index] *= keep**2
