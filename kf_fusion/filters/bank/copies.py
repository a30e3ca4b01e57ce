"""The copies of the filter, which lie side by side in one record."""

from __future__ import annotations

import ctypes
import functools

from kf_fusion.faults.evidence import Faults
from kf_fusion.filters.ins import Ins
from kf_fusion.inertial.navigation import Navigation
from kf_fusion.inertial.state import CAPACITY
from kf_fusion.jit.dispatch import viewer
from kf_fusion.jit.kernels import Array, Record, array, kernel, record
from kf_fusion.kalman.matrix import copy_start

COPIES = 7
TRIAL, BEFORE = COPIES, COPIES + 1  # slots for a copy on trial, and for its parent as it was
DECISIONS = 128
HOPELESS = 12.0  # nats behind the best copy, at which one is dropped


@record
class Hypothesis(Record):
    cost: float
    born_at: float
    # For the smoother: its slot at the last checkpoint, from 1, and its jumps since.
    root: int
    decided: int
    decisions: Array = array(DECISIONS, 4)  # the round, and a `Choice`
    filter: Ins  # last, for the sake of its own last field


_WORDS = ctypes.sizeof(Hypothesis) // 8


@record
class Bank(Record):
    others: int  # how many copies there are beside the first
    leader: int
    rounds: int
    most_states: int
    scripted: bool  # the one copy takes the jumps in `script`, as the smoother has it do
    script: Array = array(DECISIONS, 4)
    slots: Array = array(COPIES + 2, _WORDS)

    @functools.cached_property
    def views(self) -> dict[tuple[type, int], Hypothesis]:
        return {}


START = ctypes.sizeof(Bank) - 8 * (COPIES + 2) * _WORDS
hypothesis = viewer(Hypothesis, START, 8 * _WORDS)


@kernel
def leader(bank: Bank) -> Ins:
    return hypothesis(bank, bank.leader).filter


@kernel
def nav_of(bank: Bank, slot: int) -> Navigation:
    return hypothesis(bank, slot).filter.aiding.nav


@kernel
def faults_of(bank: Bank, slot: int) -> Faults:
    return hypothesis(bank, slot).filter.aiding.faults


@kernel
def used_words(bank: Bank, slot: int) -> int:
    return _WORDS - CAPACITY * CAPACITY + nav_of(bank, slot).size ** 2


@kernel
def copy(bank: Bank, source: int, target: int) -> None:
    copy_start(bank.slots[target], bank.slots[source], used_words(bank, source))


@kernel
def cheapest(bank: Bank) -> int:
    found = bank.leader
    for slot in range(bank.others + 1):
        if hypothesis(bank, slot).cost < hypothesis(bank, found).cost:
            found = slot
    return found
