"""Which copy leads, and which are no longer worth keeping."""

from __future__ import annotations

import numpy as np

from kf_fusion.faults.choices import SETTLING
from kf_fusion.filters.bank.copies import (
    HOPELESS,
    Bank,
    cheapest,
    copy,
    faults_of,
    hypothesis,
    nav_of,
)
from kf_fusion.inertial.navigation import covariance
from kf_fusion.inertial.state import GYROSCOPE_BIAS, minus
from kf_fusion.jit.kernels import kernel

_NEEDLESS = 5.0  # nats behind a copy with which it agrees
_LOYALTY = 1.0  # nats by which a rival must lead, so that map does not flicker
_AGREEMENT = 2.0  # sigmas


@kernel
def _agree(bank: Bank, first: int, second: int) -> bool:
    """Tell whether two copies doubt the same inputs, and differ by less than their noise."""
    if faults_of(bank, first).doubted != faults_of(bank, second).doubted:
        return False
    difference, P = np.zeros(GYROSCOPE_BIAS.stop), covariance(nav_of(bank, first))
    minus(nav_of(bank, first).x, nav_of(bank, second).x, difference)
    for i in range(len(difference)):  # noqa: SIM110
        if difference[i] ** 2 > _AGREEMENT**2 * P[i, i]:
            return False
    return True


@kernel
def _is_redundant(bank: Bank, slot: int, best: int, margin: float) -> bool:
    candidate, nav = hypothesis(bank, slot), nav_of(bank, slot)
    behind = candidate.cost - hypothesis(bank, best).cost
    if not behind < margin:
        return True
    age = nav.time - candidate.born_at
    for other in range(bank.others + 1):
        lead = candidate.cost - hypothesis(bank, other).cost
        youngest = min(age, nav.time - hypothesis(bank, other).born_at)
        # The longer two have agreed, the less it matters which is kept.
        if (
            other != slot
            and lead >= 0
            and (lead + 1) * youngest > _NEEDLESS * SETTLING
            and _agree(bank, other, slot)
        ):
            return True
    return False


@kernel
def prune(bank: Bank, loyal: bool, haste: float) -> None:
    best = cheapest(bank)
    lead = hypothesis(bank, bank.leader).cost - hypothesis(bank, best).cost
    if not lead < (_LOYALTY if loyal else 0.0):
        bank.leader = best
    for slot in range(bank.others, -1, -1):
        if slot != bank.leader and _is_redundant(bank, slot, bank.leader, HOPELESS * (1 - haste)):
            if slot != bank.others:
                copy(bank, bank.others, slot)
                bank.leader = slot if bank.leader == bank.others else bank.leader
            bank.others -= 1
    least = hypothesis(bank, bank.leader).cost
    for slot in range(bank.others + 1):
        hypothesis(bank, slot).cost -= least
