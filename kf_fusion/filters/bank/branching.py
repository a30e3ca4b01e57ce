"""A round of updates, in which each surprised copy tries the jumps that could explain it."""

from __future__ import annotations

import math

import numpy as np

from kf_fusion.aiding import shared
from kf_fusion.faults.choices import ENDS, Choice, chance, take_jump
from kf_fusion.faults.evidence import COMPONENTS, COST, EVIDENCE, SURPRISE, Faults
from kf_fusion.faults.jump import Change
from kf_fusion.faults.priors import ROLE
from kf_fusion.filters import ins
from kf_fusion.filters.bank.copies import (
    BEFORE,
    COPIES,
    DECISIONS,
    HOPELESS,
    TRIAL,
    Bank,
    Hypothesis,
    cheapest,
    copy,
    faults_of,
    hypothesis,
    nav_of,
)
from kf_fusion.geometry.vector import put
from kf_fusion.inertial.observed import FRESH
from kf_fusion.inertial.sample import IMU
from kf_fusion.inertial.settings import Settings, sensor_of
from kf_fusion.jit.dispatch import INPUTS
from kf_fusion.jit.kernels import Array, Integers, kernel
from kf_fusion.kalman.matrix import copy_start
from kf_fusion.sources.registry import JUMP_TABLE, JUMPS

REVERSAL = [each.change for _, each in JUMPS].index(Change.REVERSAL)
_LOST = [each.change for _, each in JUMPS].index(Change.LOST)
_SURPRISE = 4.5  # nats, of an innovation; a sound one of two components exceeds it once in 500


@kernel
def _cost_of_round(faults: Faults, reference: Array) -> float:
    """Return a round's cost over the leader's, from the inputs that both have tested alike."""
    total, evidence = 0.0, faults.evidence
    for index in range(INPUTS):
        if faults.tested_inputs >> index == 0:
            break
        if evidence[index, COMPONENTS] == reference[index, COMPONENTS]:
            total += evidence[index, COST] - reference[index, COST]
    return total


@kernel
def most_surprising(faults: Faults) -> int:
    """Return the input whose innovation calls for new hypotheses, or the IMU for none."""
    found, greatest = IMU, _SURPRISE
    for index in range(1, INPUTS):
        if faults.tested_inputs >> index == 0:
            break
        if faults.evidence[index, SURPRISE] > greatest:
            found, greatest = index, faults.evidence[index, SURPRISE]
    return found


@kernel
def _admit(bank: Bank, older: Integers, lost: bool) -> None:
    """Give the copy on trial a free slot, or else that of a dearer one from the same round.

    An older copy has outlasted more evidence than one innovation, and only pruning drops it. But
    there is always room for the hypothesis that the estimate is lost.
    """
    slot = TRIAL
    if bank.others + 1 < COPIES:
        bank.others = slot = bank.others + 1
    else:
        for other in range(COPIES):
            if (not older[other] or (lost and other != bank.leader)) and hypothesis(
                bank, other
            ).cost > hypothesis(bank, slot).cost:
                slot = other
    copy(bank, TRIAL, slot)


@kernel
def jump(candidate: Hypothesis, turn: int, choice: Choice, evidence: Array) -> None:
    """Let a copy have had a jump in this round, and keep that for the smoother."""
    aiding, (row, culprit, surprised) = candidate.filter.aiding, choice
    if candidate.decided < DECISIONS:
        candidate.decisions[candidate.decided, 0] = turn
        put(
            candidate.decisions[candidate.decided],
            slice(1, 4),
            (1.0 * row, 1.0 * culprit, 1.0 * surprised),
        )
    candidate.decided, candidate.born_at = candidate.decided + 1, aiding.nav.time
    if take_jump(aiding.nav, aiding.faults, JUMP_TABLE, choice, evidence):
        shared.forget_course(aiding)


@kernel
def _prior(
    bank: Bank, settings: Settings, choice: Choice, evidence: Array, reversal: float
) -> float:
    row, culprit, surprised = choice
    if row == REVERSAL:
        return reversal * (culprit == surprised)
    declared = row == ENDS or int(JUMP_TABLE[row, ROLE]) in (
        IMU,
        sensor_of(settings.inputs, culprit).role,
    )
    if IMU in (culprit, surprised) or not declared:
        return 0.0
    return chance(nav_of(bank, BEFORE), faults_of(bank, BEFORE), JUMP_TABLE, choice, evidence)


@kernel
def _branch(
    bank: Bank, settings: Settings, history: Array, slot: int, reference: Array, older: Integers
) -> None:
    """Update a copy's former self again after each jump that could explain its surprise."""
    faults, trial = faults_of(bank, slot), hypothesis(bank, TRIAL)
    index, reversal = most_surprising(faults), faults.reversal_chance
    if index == IMU and reversal == 0:
        return
    evidence, since = faults.evidence[index].copy(), nav_of(bank, slot).time - FRESH
    least = hypothesis(bank, slot).cost - 2 * evidence[SURPRISE]  # that a jump could make it
    for culprit in range(INPUTS):
        present = culprit == index or faults_of(bank, BEFORE).agreed_at[culprit] > max(since, 0.0)
        for row in range(ENDS, len(JUMP_TABLE) if present else ENDS):
            choice = Choice(row, culprit, index)
            prior = _prior(bank, settings, choice, evidence, reversal)
            limit = hypothesis(bank, cheapest(bank)).cost + HOPELESS * (1 - settings.haste)
            if prior > 0 and least - math.log(prior) < limit:
                copy(bank, BEFORE, TRIAL)
                jump(trial, bank.rounds, choice, evidence)
                ins.update(trial.filter, settings, history)
                trial.cost += _cost_of_round(faults_of(bank, TRIAL), reference) - math.log(prior)
                if trial.cost < limit:
                    _admit(bank, older, row == _LOST)


@kernel
def weigh(bank: Bank, settings: Settings, history: Array) -> None:
    """Update every copy, the leader first, and let each that is surprised branch."""
    older, reference = np.zeros(COPIES, np.int64), np.zeros((INPUTS, EVIDENCE))
    older[: bank.others + 1].fill(1)
    first, count = bank.leader, bank.others + 1
    for turn in range(count):
        slot = (first + turn) % count
        candidate = hypothesis(bank, slot)
        copy(bank, slot, BEFORE)
        ins.update(candidate.filter, settings, history if turn == 0 else history[:0])
        faults = candidate.filter.aiding.faults
        if turn == 0:
            copy_start(reference.ravel(), faults.evidence.ravel(), reference.size)
        candidate.cost += _cost_of_round(faults, reference)
        _branch(bank, settings, history[:0], slot, reference, older)
