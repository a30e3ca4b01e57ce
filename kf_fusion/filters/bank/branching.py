"""A round of updates, in which each surprised copy tries the jumps that could explain it."""

from __future__ import annotations

import math

import numpy as np

from kf_fusion.filters import ins
from kf_fusion.filters.bank.choices import chance, take_jump
from kf_fusion.filters.bank.copies import (
    BEFORE,
    COPIES,
    ENDS,
    HOPELESS,
    TRIAL,
    Bank,
    Choice,
    cheapest,
    copy,
    hypothesis,
    nav_of,
)
from kf_fusion.hypotheses.jump import Change
from kf_fusion.inertial.faults import COMPONENTS, COST, EVIDENCE, SURPRISE
from kf_fusion.inertial.navigation import Navigation
from kf_fusion.inertial.observed import FRESH
from kf_fusion.inertial.sample import IMU
from kf_fusion.inertial.settings import Settings
from kf_fusion.jit.dispatch import INPUTS
from kf_fusion.jit.kernels import Array, Integers, kernel
from kf_fusion.kalman.matrix import copy_start
from kf_fusion.sources.registry import JUMPS

REVERSAL = [jump.change for _, jump in JUMPS].index(Change.REVERSAL)
_SURPRISE = 4.5  # nats, of an innovation; a sound one of two components exceeds it once in 500


@kernel
def _cost_of_round(nav: Navigation, reference: Array) -> float:
    """Return a round's cost over the leader's, from the inputs that both have tested alike."""
    total, evidence = 0.0, nav.faults.evidence
    for index in range(INPUTS):
        if nav.faults.speakers >> index == 0:
            break
        if evidence[index, COMPONENTS] == reference[index, COMPONENTS]:
            total += evidence[index, COST] - reference[index, COST]
    return total


@kernel
def most_surprising(nav: Navigation) -> int:
    """Return the input whose innovation calls for new hypotheses, or the IMU for none."""
    found, greatest = IMU, _SURPRISE
    for index in range(1, INPUTS):
        if nav.faults.speakers >> index == 0:
            break
        if nav.faults.evidence[index, SURPRISE] > greatest:
            found, greatest = index, nav.faults.evidence[index, SURPRISE]
    return found


@kernel
def _admit(bank: Bank, older: Integers) -> None:
    """Give the copy on trial a free slot, or else that of a dearer one from the same round.

    An older copy has outlasted more evidence than one innovation, and only pruning drops it.
    """
    slot = TRIAL
    if bank.others + 1 < COPIES:
        bank.others = slot = bank.others + 1
    else:
        for other in range(COPIES):
            if not older[other] and hypothesis(bank, other).cost > hypothesis(bank, slot).cost:
                slot = other
    copy(bank, TRIAL, slot)


@kernel
def _branch(
    bank: Bank, c: Settings, pages: Array, slot: int, reference: Array, older: Integers
) -> None:
    """Update a copy's former self again after each jump that could explain its surprise."""
    nav, parent, trial = nav_of(bank, slot), hypothesis(bank, BEFORE), hypothesis(bank, TRIAL)
    index, odds = most_surprising(nav), nav.observed.reversal_chance
    if index == IMU and odds == 0:
        return
    evidence = nav.faults.evidence[index].copy()
    least = hypothesis(bank, slot).cost - 2 * evidence[SURPRISE]  # that a jump could make it
    for culprit in range(INPUTS):
        if (
            culprit != index
            and not 0 < nav_of(bank, BEFORE).faults.heard_at[culprit] > nav.time - FRESH
        ):
            continue
        for row in range(ENDS + 1):
            choice = Choice(row, culprit, index)
            if row == REVERSAL:
                prior = odds * (culprit == index)
            else:
                prior = chance(parent, c, choice, evidence) if IMU not in (index, culprit) else 0.0
            limit = hypothesis(bank, cheapest(bank)).cost + HOPELESS
            if prior > 0 and least - math.log(prior) < limit:
                copy(bank, BEFORE, TRIAL)
                take_jump(trial, bank.rounds, choice, evidence)
                ins.update(trial.filter, c, pages)
                trial.cost += _cost_of_round(nav_of(bank, TRIAL), reference) - math.log(prior)
                if trial.cost < limit:
                    _admit(bank, older)


@kernel
def weigh(bank: Bank, c: Settings, pages: Array) -> None:
    """Update every copy, the leader first, and let each that is surprised branch."""
    older, reference = np.zeros(COPIES, np.int64), np.zeros((INPUTS, EVIDENCE))
    older[: bank.others + 1].fill(1)
    first, count = bank.leader, bank.others + 1
    for turn in range(count):
        slot = (first + turn) % count
        h = hypothesis(bank, slot)
        copy(bank, slot, BEFORE)
        ins.update(h.filter, c, pages if turn == 0 else pages[:0])
        nav = h.filter.aiding.nav
        if turn == 0:
            copy_start(reference.ravel(), nav.faults.evidence.ravel(), reference.size)
        h.cost += _cost_of_round(nav, reference)
        _branch(bank, c, pages[:0], slot, reference, older)
