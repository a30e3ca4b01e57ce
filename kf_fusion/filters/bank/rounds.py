"""The bank as a filter: every copy takes each sample, and the leader is published."""

from __future__ import annotations

import math

from kf_fusion.aiding import shared
from kf_fusion.estimators.update import Method
from kf_fusion.faults.choices import Choice, age_faults
from kf_fusion.filters import ins, ins_output, journal, protocol
from kf_fusion.filters.bank.branching import jump, most_surprising, weigh
from kf_fusion.filters.bank.copies import (
    DECISIONS,
    START,
    TRIAL,
    Bank,
    copy,
    faults_of,
    hypothesis,
    leader,
    nav_of,
    used_words,
)
from kf_fusion.filters.bank.pruning import prune
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import Quat, unrotate
from kf_fusion.geometry.vector import XYZ, Vec3, add_block, outer, sub, take
from kf_fusion.inertial.health import Health
from kf_fusion.inertial.navigation import covariance, select_method
from kf_fusion.inertial.operations import note_reset
from kf_fusion.inertial.sample import IMU
from kf_fusion.inertial.settings import Settings
from kf_fusion.jit.dispatch import implements
from kf_fusion.jit.kernels import Array, kernel
from kf_fusion.kalman.matrix import copy_start, identity_rows

_TEMPERATURE = 2.0  # innovations are not as independent as the likelihood takes them to be


def create(method: Method) -> Bank:
    bank = Bank()
    select_method(leader(bank).aiding.nav, method)
    return bank


@kernel
def _follow_script(bank: Bank, settings: Settings, history: Array) -> None:
    candidate = hypothesis(bank, 0)
    if candidate.decided < DECISIONS and bank.script[candidate.decided, 0] == bank.rounds:
        row, culprit, index = take(bank.script[candidate.decided], slice(1, 4))
        copy(bank, 0, TRIAL)
        ins.update(hypothesis(bank, TRIAL).filter, settings, history[:0])
        nav = candidate.filter.aiding.nav
        ins.open_entry(nav, history)
        F = identity_rows(nav.size, nav.size, 0)
        jump(
            candidate,
            bank.rounds,
            Choice(int(row), int(culprit), int(index)),
            faults_of(bank, TRIAL).evidence[int(index)],
        )
        journal.write_after(history, nav.time, 0.0, nav.x, F, covariance(nav))
    ins.update(candidate.filter, settings, history)


@implements(protocol.sense, Bank)
def sense(bank: Bank, settings: Settings, row: Array, dt: float) -> None:
    for slot in range(bank.others + 1):
        ins.sense(hypothesis(bank, slot).filter, settings, row, dt)


@implements(protocol.advance, Bank)
def advance(bank: Bank, settings: Settings, dt: float) -> None:
    for slot in range(bank.others + 1):
        ins.advance(hypothesis(bank, slot).filter, dt)


@implements(protocol.aid, Bank)
def aid(bank: Bank, settings: Settings, index: int, values: Array, lead: float) -> None:
    for slot in range(bank.others + 1):
        ins.aid(hypothesis(bank, slot).filter, settings, index, values, lead)


@implements(protocol.settle, Bank)
def settle(bank: Bank, settings: Settings, history: Array) -> bool:
    if not ins.is_due(leader(bank)):
        return False
    bank.rounds += 1
    for slot in range(bank.others + 1):
        candidate = hypothesis(bank, slot)
        ins.predict(candidate.filter, settings, history if slot == bank.leader else history[:0])
        aiding, T = candidate.filter.aiding, candidate.filter.step.duration
        candidate.cost += (
            age_faults(aiding.nav, aiding.faults, candidate.born_at, T)
            + shared.cost_of_reversing(aiding, settings) * T
        )
    led = hypothesis(bank, bank.leader)
    born_at, decided = led.born_at, led.decided
    if bank.scripted:
        _follow_script(bank, settings, history)
    elif settings.innovations.calibrating or not (bank.others or ins.has_samples(led.filter)):
        ins.update(led.filter, settings, history)
    else:
        weigh(bank, settings, history)
        if bank.others:
            prune(bank, most_surprising(led.filter.aiding.faults) == IMU, settings.haste)
            led = hypothesis(bank, bank.leader)
            if led.born_at != born_at or led.decided != decided:
                note_reset(led.filter.aiding.nav, False)
    for slot in range(bank.others + 1):
        bank.most_states = max(bank.most_states, nav_of(bank, slot).size)
    return True


@implements(protocol.ready, Bank)
def ready(bank: Bank) -> bool:
    return True


@implements(protocol.motion, Bank)
def base_motion(bank: Bank, settings: Settings) -> tuple[Vec3, Quat, Vec3, Vec3, Vec3]:
    return ins_output.base_motion(leader(bank), settings)


@kernel
def _add_spread(bank: Bank, settings: Settings, pose: Array, twist: Array) -> None:
    """Add Σ wᵢ dᵢ dᵢᵀ, for each rival's weight and its difference from the leader."""
    position, q, velocity, _, _ = ins_output.base_motion(leader(bank), settings)
    total = 0.0
    for slot in range(bank.others + 1):
        total += math.exp(-hypothesis(bank, slot).cost / _TEMPERATURE)
    for slot in range(bank.others + 1):
        candidate = hypothesis(bank, slot)
        weight = math.exp(-candidate.cost / _TEMPERATURE) / total
        its_position, its_q, its_velocity, _, _ = ins_output.base_motion(candidate.filter, settings)
        shift, turn = sub(its_position, position), quaternion.between(q, its_q)
        change = sub(unrotate(its_q, its_velocity), unrotate(q, velocity))
        add_block(pose, protocol.TRANSLATION, protocol.TRANSLATION, outer(shift, shift), weight)
        add_block(pose, protocol.ROTATION, protocol.ROTATION, outer(turn, turn), weight)
        add_block(twist, XYZ, XYZ, outer(change, change), weight)


@implements(protocol.describe, Bank)
def describe(bank: Bank, settings: Settings, row: Array, pose: Array, twist: Array) -> None:
    ins_output.describe(leader(bank), settings, row, pose, twist)
    if bank.others:
        _add_spread(bank, settings, pose, twist)
    candidate = hypothesis(bank, bank.leader)
    row[protocol.HYPOTHESIS], row[protocol.COPIES] = (
        candidate.born_at + 1e-3 * candidate.decided,
        bank.others + 1,
    )


@implements(protocol.path, Bank)
def path(bank: Bank) -> Vec3:
    return leader(bank).path


@implements(protocol.health, Bank)
def health(bank: Bank) -> Health:
    return leader(bank).aiding.nav.health


@implements(protocol.save, Bank)
def save(bank: Bank, memory: Array, snapshot: Array) -> None:
    """Pack the used part of each copy, after its length."""
    end = START // 8
    copy_start(snapshot, memory, end)
    for slot in range(bank.others + 1):
        snapshot[end] = used = used_words(bank, slot)
        copy_start(snapshot[end + 1 :], bank.slots[slot], used)
        end += used + 1


@implements(protocol.restore, Bank)
def restore(bank: Bank, memory: Array, snapshot: Array) -> None:
    end = START // 8
    copy_start(memory, snapshot, end)
    for slot in range(bank.others + 1):
        used = int(snapshot[end])
        copy_start(bank.slots[slot], snapshot[end + 1 :], used)
        end += used + 1
