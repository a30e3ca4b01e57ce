"""How likely a copy is to have had a jump, and what having had it does to the copy."""

from __future__ import annotations

from kf_fusion.aiding import shared
from kf_fusion.filters.bank.copies import DECISIONS, ENDS, SETTLING, Choice, Hypothesis
from kf_fusion.geometry.vector import XYZ, clip, norm, put, take
from kf_fusion.hypotheses import changes, offsets, table
from kf_fusion.hypotheses.jump import Change
from kf_fusion.inertial.faults import (
    PULL_TIME,
    RENEWED,
    Quantity,
    is_doubted,
    is_unconfirmed,
    shape,
)
from kf_fusion.inertial.health import note_jump
from kf_fusion.inertial.navigation import Navigation
from kf_fusion.inertial.sample import IMU
from kf_fusion.inertial.settings import Settings, sensor_of
from kf_fusion.jit.dispatch import INPUTS
from kf_fusion.jit.kernels import Array, kernel, number
from kf_fusion.sources.registry import JUMP_TABLE

_DRAG_SAMPLES = 2.0  # of an input, after which it objects to an estimate that another has dragged
_PULLED = 0.3  # of the error; an input that has pulled the velocity less has not dragged it there
_OVERDUE = 4.0  # times its usual length, after which a fault is none
_WEAR = 1.0  # of its usual length, by which each further jump ages a fault
_SHORTEST_INTERVAL = 0.02  # s


@kernel
def _interval(nav: Navigation, choice: Choice) -> float:
    """Return for how long the surprised input may have been hiding a jump.

    That is since it last agreed. An error of the IMU's may also be the cause of its last jump.
    """
    faults, index = nav.faults, choice.surprised
    began = faults.heard_at[index]
    if (
        choice.row != ENDS
        and JUMP_TABLE[choice.row, table.ROLE] == IMU
        and is_unconfirmed(faults, index)
    ):
        began = min(began, faults.jumped_at[index])
    return max(nav.time - float(began), _SHORTEST_INTERVAL)


@kernel
def _needed_size(nav: Navigation, choice: Choice, evidence: Array) -> float:
    change, interval = int(JUMP_TABLE[choice.row, table.CHANGE]), _interval(nav, choice)
    if choice.culprit != choice.surprised:
        return changes.needed_size(number(Change.VELOCITY), evidence, _DRAG_SAMPLES * interval)
    return changes.needed_size(change, evidence, interval)


@kernel
def take_jump(h: Hypothesis, turn: int, choice: Choice, evidence: Array) -> None:
    nav, (row, index, surprised) = h.filter.aiding.nav, choice
    if h.decided < DECISIONS:
        h.decisions[h.decided, 0] = turn
        put(h.decisions[h.decided], slice(1, 4), (1.0 * row, 1.0 * index, 1.0 * surprised))
    h.decided, h.born_at, nav.faults.jumped = h.decided + 1, nav.time, True
    if row == ENDS:
        offsets.end(nav, index)
        return
    jump, interval, faults = JUMP_TABLE[row], _interval(nav, choice), nav.faults
    change, needed = int(jump[table.CHANGE]), _needed_size(nav, choice, evidence)
    if is_doubted(faults, index):
        faults.since[index] -= _WEAR * faults.lasts[index]  # one that needs mending may be none
    least, greatest = table.limits(nav, index, jump, index == surprised)
    if not (jump[table.LASTS] > 0 and is_doubted(faults, index)):
        blamed = IMU if jump[table.ROLE] == IMU else index
        note_jump(nav.health, blamed, row, int(jump[table.EVENT]), nav.time, needed, evidence)
        h.seen[row] += 1
        if jump[table.LASTS] > 0:
            faults.doubted |= 1 << index
            faults.least[index], faults.lasts[index], faults.since[index] = (
                least,
                jump[table.LASTS],
                nav.time,
            )
    if index == surprised:
        changes.apply(
            nav, index, change, clip(needed, least, greatest), jump[table.WALK], evidence, interval
        )
    else:
        offsets.drag(
            nav,
            index,
            change,
            clip(needed, least, greatest),
            jump[table.WALK],
            _DRAG_SAMPLES * interval,
        )
    faults.jumped_at[surprised] = nav.time
    if change != Change.POSITION:
        faults.troubled_at[index] = nav.time
    if change in (Change.POSE, Change.MOTION, Change.HEADING):
        shared.forget_course(h.filter.aiding)


@kernel
def chance(h: Hypothesis, c: Settings, choice: Choice, evidence: Array) -> float:
    """Return the prior of a jump, or zero if it could not explain the innovations."""
    nav, (row, index, surprised) = h.filter.aiding.nav, choice
    interval = _interval(nav, choice)
    if row == ENDS:
        ends = index == surprised and is_doubted(nav.faults, index)
        return min(interval / nav.faults.lasts[index], table.CERTAIN) if ends else 0.0
    jump = JUMP_TABLE[row]
    change, role = int(jump[table.CHANGE]), int(jump[table.ROLE])
    if role != IMU and role != sensor_of(c.inputs, index).role:
        return 0.0
    if not table.is_possible(nav, index, jump, evidence):
        return 0.0
    needed = _needed_size(nav, choice, evidence)
    least, greatest = table.limits(nav, index, jump, index == surprised)
    if index != surprised:
        pull = norm(take(nav.faults.pull[index], XYZ))
        if not (jump[table.DRAGS] and pull > _PULLED * needed):
            return 0.0
        interval = PULL_TIME
    if (index != surprised or change == Change.DRIFT) and shape(evidence)[0] < 0.5:
        return 0.0
    placed = evidence[number(Quantity.POSITION)] > 0 and index == surprised
    begins = change <= Change.SCATTER and not is_doubted(nav.faults, index)
    if placed and begins and not table.is_sudden(nav, index, jump, interval, evidence):
        return 0.0
    if change > Change.ORIGIN:  # it may be smaller than its σ, but a fault is gross
        least = 0.0
    elif change <= Change.DRIFT and not offsets.has_room(nav):
        return 0.0
    if not least < needed < table.REACH * greatest:
        return 0.0
    if change == Change.POSE and evidence[RENEWED]:
        return table.CERTAIN
    return table.probability(nav, index, jump, needed, int(h.seen[row]), interval)


@kernel
def age_faults(h: Hypothesis, c: Settings, T: float) -> None:
    """Faults end, so one that goes on costs something each second."""
    nav = h.filter.aiding.nav
    faults = nav.faults
    h.cost += shared.cost_of_reversing(h.filter.aiding, c) * T
    for index in range(INPUTS if faults.doubted else 0):
        if is_doubted(faults, index):
            h.cost += T / faults.lasts[index]
            if nav.time - faults.since[index] > _OVERDUE * faults.lasts[index]:
                faults.excused[index] = 1.0
                offsets.end(nav, index)
            elif nav.time - h.born_at > SETTLING and offsets.has_vanished(nav, index):
                offsets.end(nav, index)
