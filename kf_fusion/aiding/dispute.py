"""When a measured body velocity and the accelerometer disagree: wheel slip, or a missed start?

The filter follows one of them, and this keeps how the estimate would differ had it followed the
other. The innovations of any third source are evidence for one or the other.
"""

from __future__ import annotations

import math

from kf_fusion.geometry.vector import ZERO, Vec3, dot, horizontal, sub
from kf_fusion.inertial.observed import FRESH
from kf_fusion.jit.kernels import Record, kernel, record

DECISIVE = 3.0  # log odds: twenty to one
_TAIL = 4.0  # degrees of freedom of the witness's errors, so that its own outliers prove nothing


@record
class Witness(Record):
    """The latest innovation of a position or a velocity, in map."""

    index: int  # of the input
    time: float
    innovation: Vec3
    variance: float
    correction: Vec3  # what its update did to the position


@record
class Dispute(Record):
    open: bool
    rejecting: bool  # the filter follows the accelerometer
    since: float
    velocity: Vec3  # what the other side would add to the estimate
    displacement: Vec3
    peak: float  # the largest difference of speed
    odds: float  # the log of those on the other side
    heard_at: float  # when a third source last spoke
    heard_before: float
    velocity_heard: bool  # it spoke of velocity, which shows at once who is right


@kernel
def testify(
    witness: Witness, index: int, time: float, innovation: Vec3, variance: float, correction: Vec3
) -> None:
    witness.index, witness.time, witness.innovation = index, time, innovation
    witness.variance, witness.correction = variance, correction


@kernel
def begin(dispute: Dispute, time: float, rejecting: bool) -> None:
    dispute.open, dispute.rejecting, dispute.since = True, rejecting, time
    dispute.velocity = dispute.displacement = ZERO
    dispute.odds = dispute.peak = 0.0


@kernel
def _cost(innovation: Vec3, variance: float) -> float:
    flat = horizontal(innovation)
    return (_TAIL + 2) / 2 * math.log(1 + dot(flat, flat) / (_TAIL * variance))


@kernel
def _weigh(dispute: Dispute, witness: Witness, offset: Vec3) -> None:
    if dispute.open and witness.time >= dispute.since:
        other = _cost(sub(witness.innovation, offset), witness.variance)
        odds = dispute.odds + _cost(witness.innovation, witness.variance) - other
        dispute.odds = max(odds, -2 * DECISIVE)
        dispute.displacement = sub(dispute.displacement, witness.correction)


@kernel
def hear(dispute: Dispute, index: int, position: Witness, velocity: Witness) -> None:
    """Weigh what other inputs have said since the last call."""
    latest = dispute.heard_at
    if position.index != index and position.time > dispute.heard_at:
        _weigh(dispute, position, dispute.displacement)
        latest = position.time
    if velocity.index != index and velocity.time > dispute.heard_at:
        _weigh(dispute, velocity, dispute.velocity)
        latest = max(latest, velocity.time)
    if latest > dispute.heard_at:
        dispute.heard_before, dispute.heard_at = dispute.heard_at, latest
        dispute.velocity_heard = velocity.index != index and velocity.time == latest


@kernel
def has_witness(dispute: Dispute, time: float) -> bool:
    return dispute.heard_at > 0 and time - dispute.heard_at < FRESH
