"""How likely a hypothesis is to have had a jump, and what having had it does."""

from __future__ import annotations

from typing import NamedTuple

from kf_fusion.faults import changes, offsets, priors
from kf_fusion.faults.evidence import PULL_TIME, RENEWED, Faults, is_doubted, is_horizontal, relax
from kf_fusion.faults.jump import Change
from kf_fusion.faults.priors import CHANGE, DRAGS, EVENT, LASTS, ROLE, WALK
from kf_fusion.geometry.vector import XYZ, clip, norm, smoothing, take
from kf_fusion.inertial.health import Event, note_jump, report
from kf_fusion.inertial.navigation import Navigation, suspect_imu
from kf_fusion.inertial.observed import Quantity, is_accompanied
from kf_fusion.inertial.restarts import start_over
from kf_fusion.inertial.sample import IMU
from kf_fusion.inertial.state import VELOCITY
from kf_fusion.jit.dispatch import INPUTS
from kf_fusion.jit.kernels import Array, kernel, number

ENDS = -1  # stands for the row of the jump by which an input's fault ends
SETTLING = 1.0  # s that a new hypothesis has in which to differ
_DRAG_SAMPLES = 2.0  # of an input, after which it objects to an estimate that another has dragged
_PULLED = 0.3  # of the error; an input that has pulled the velocity less has not dragged it there
_OVERDUE = 4.0  # times its usual length, after which a fault is none
_AGEING = 1.0  # of its usual length, by which each further jump ages a fault
_STRAIN_TIME = 5.0  # s for which a jump counts towards a run of them
_GROSS = 2.0  # m/s of error, beyond any that noise or vibration makes
_SAME_EVENT = 3.0  # s in which even slow inputs have all noticed an error of the IMU
_SHORTEST_INTERVAL = 0.02  # s


class Choice(NamedTuple):
    row: int  # of the jump in the table
    culprit: int  # the input whose jump it is
    surprised: int  # the one whose innovations it would explain


@kernel
def _interval(nav: Navigation, faults: Faults, index: int) -> float:
    """Return for how long a surprised input may have been hiding a jump: since it last agreed."""
    return max(nav.time - float(faults.agreed_at[index]), _SHORTEST_INTERVAL)


@kernel
def _needed_size(jump: Array, dragged: bool, evidence: Array, interval: float) -> float:
    if dragged:
        return changes.needed_size(number(Change.VELOCITY), evidence, _DRAG_SAMPLES * interval)
    return changes.needed_size(int(jump[CHANGE]), evidence, interval)


@kernel
def _blame(
    nav: Navigation,
    faults: Faults,
    jump: Array,
    choice: Choice,
    size: float,
    least: float,
    evidence: Array,
) -> None:
    """Tell of a jump and, if it is a fault that ends, doubt its input from now on."""
    row, index, _ = choice
    if is_doubted(faults, index):
        # A fault that keeps changing may be none.
        faults.since[index] -= _AGEING * faults.lasts[index]
    if not (jump[LASTS] > 0 and is_doubted(faults, index)):
        blamed = IMU if jump[ROLE] == IMU else index
        note_jump(nav.health, blamed, row, int(jump[EVENT]), nav.time, size, evidence)
        faults.seen[row] += 1
        if jump[LASTS] > 0:
            faults.doubted |= 1 << index
            proved = faults.track_age[index] > priors.CONVERGENCE_TIME
            faults.first_speed[index] = norm(take(nav.x, VELOCITY)) * proved
            faults.least[index], faults.lasts[index], faults.since[index] = (
                least,
                jump[LASTS],
                nav.time,
            )
    if int(jump[CHANGE]) != Change.POSITION:
        faults.blamed_at[index] = nav.time


@kernel
def _retract(nav: Navigation, faults: Faults) -> None:
    """After a gross error of the IMU, take back what was lately blamed on the inputs."""
    suspect_imu(nav, _SAME_EVENT)
    for index in range(INPUTS):
        if is_doubted(faults, index) and nav.time - nav.health.jump_at[index] < _SAME_EVENT:
            faults.overdue[index] = 1.0
            offsets.end(nav, faults, index)


@kernel
def take_jump(
    nav: Navigation, faults: Faults, table: Array, choice: Choice, evidence: Array
) -> bool:
    """Apply a jump, and tell whether the past track now shows no heading."""
    (row, index, surprised), faults.jumped = choice, True
    if row == ENDS:
        offsets.end(nav, faults, index)
        relax(faults, index, 0.0)
        return False
    jump = table[row]
    change, interval = int(jump[CHANGE]), _interval(nav, faults, surprised)
    needed = _needed_size(jump, index != surprised, evidence, interval)
    least, greatest = priors.limits(nav, faults, index, jump, index == surprised, evidence)
    _blame(nav, faults, jump, choice, needed, least, evidence)
    if (
        jump[ROLE] == IMU
        and change in (Change.VELOCITY, Change.MOTION, Change.LOST)
        and needed > _GROSS
    ):
        _retract(nav, faults)
    size, faults.strained = clip(needed, least, greatest), change != Change.POSITION
    if index == surprised:
        changes.apply(nav, faults, index, change, size, jump[WALK], evidence, interval)
    else:
        offsets.drag(nav, faults, index, change, size, jump[WALK], _DRAG_SAMPLES * interval)
    return change in (Change.POSE, Change.MOTION, Change.HEADING, Change.LOST)


@kernel
def _could_have_dragged(
    faults: Faults, index: int, jump: Array, needed: float, evidence: Array
) -> bool:
    pulled = norm(take(faults.pull[index], XYZ)) > _PULLED * needed
    return bool(jump[DRAGS]) and pulled and is_horizontal(evidence)


@kernel
def _could_be_its_own(
    nav: Navigation, faults: Faults, index: int, jump: Array, interval: float, evidence: Array
) -> bool:
    change = int(jump[CHANGE])
    begins = change <= Change.SCATTER and not is_doubted(faults, index)
    placed = evidence[number(Quantity.POSITION)] > 0
    gradual = (
        placed and begins and not priors.is_sudden(nav, faults, index, jump, interval, evidence)
    )
    return not gradual and (change != Change.DRIFT or is_horizontal(evidence))


@kernel
def _has_the_size(
    nav: Navigation, faults: Faults, choice: Choice, jump: Array, needed: float, evidence: Array
) -> bool:
    """A jump may be smaller than its least σ, but a fault is gross."""
    least, greatest = priors.limits(
        nav, faults, choice.culprit, jump, choice.culprit == choice.surprised, evidence
    )
    return least * (int(jump[CHANGE]) <= Change.ORIGIN) < needed < priors.GREATEST_SIGMAS * greatest


@kernel
def chance(nav: Navigation, faults: Faults, table: Array, choice: Choice, evidence: Array) -> float:
    """Return the prior of a jump, or zero if it could not explain the innovations."""
    (row, index, surprised), own = choice, choice.culprit == choice.surprised
    if row == ENDS:
        ends, interval = own and is_doubted(faults, index), _interval(nav, faults, index)
        return min(interval / faults.lasts[index], priors.CERTAIN) if ends else 0.0
    jump = table[row]
    interval = _interval(nav, faults, surprised)
    needed = _needed_size(jump, not own, evidence, interval)
    explains = (
        _could_be_its_own(nav, faults, index, jump, interval, evidence)
        if own
        else _could_have_dragged(faults, index, jump, needed, evidence)
    )
    possible = explains and priors.is_possible(nav, faults, index, jump, evidence)
    if not (possible and _has_the_size(nav, faults, choice, jump, needed, evidence)):
        return 0.0
    if int(jump[CHANGE]) == Change.POSE and evidence[RENEWED]:
        return priors.CERTAIN
    seen = int(faults.seen[row])
    return priors.probability(
        nav, faults, index, jump, needed, seen, interval if own else PULL_TIME
    )


@kernel
def _has_run_away(nav: Navigation, faults: Faults, index: int) -> bool:
    """Tell whether the only source of motion is held to be ever further off in its velocity.

    That is what a wrong tilt looks like, and the fault's own states keep it from surprising.
    """
    first = int(faults.drift[index] or faults.offset[index] * faults.slopes[index].any())
    size = norm(take(nav.x, slice(first, first + 3))) if first else 0.0
    alone = not is_accompanied(nav.observed, index, nav.time)
    return (
        alone and size > _GROSS and norm(take(nav.x, VELOCITY)) > faults.first_speed[index] + _GROSS
    )


@kernel
def age_faults(nav: Navigation, faults: Faults, born_at: float, T: float) -> float:
    """Faults end, so one that goes on costs something. Return that cost for T seconds."""
    cost = 0.0
    for index in range(INPUTS):
        if faults.strain_count[index]:
            relax(faults, index, 1 - smoothing(T, _STRAIN_TIME))
    for index in range(INPUTS if faults.doubted else 0):
        if is_doubted(faults, index):
            cost += T / faults.lasts[index]
            if _has_run_away(nav, faults, index):
                report(nav.health, IMU, Event.LOCK_OUT, norm(take(nav.x, VELOCITY)))
                offsets.end_all(nav, faults)
                start_over(nav, 0.0, norm(take(nav.x, VELOCITY)))
            elif nav.time - faults.since[index] > _OVERDUE * faults.lasts[index]:
                faults.overdue[index] = 1.0
                offsets.end(nav, faults, index)
            elif nav.time - born_at > SETTLING and offsets.has_vanished(nav, faults, index):
                offsets.end(nav, faults, index)
    return cost
