"""The one history, among all that the bank has held, that leads to its last estimate.

The smoother filters each run of samples again, with a single copy that takes that history's jumps.
"""

from __future__ import annotations

from typing import NamedTuple

from kf_fusion.filters.bank.copies import DECISIONS, Bank, hypothesis
from kf_fusion.jit.kernels import Array


class Branch(NamedTuple):
    """How a copy has come about since the last checkpoint."""

    root: int | None  # its slot then, unless the filter has restarted since
    script: Array | None  # its jumps, unless there have been too many to keep


def mark(bank: Bank) -> None:
    """Make this moment the checkpoint."""
    for slot in range(bank.others + 1):
        hypothesis(bank, slot).root, hypothesis(bank, slot).decided = slot + 1, 0


def branches(bank: Bank) -> list[Branch]:
    return [
        Branch(
            h.root - 1 if h.root else None,
            h.decisions[: h.decided].copy() if h.decided <= DECISIONS else None,
        )
        for h in (hypothesis(bank, slot) for slot in range(bank.others + 1))
    ]


def retrace(checkpoint: Bank, branch: Branch) -> int:
    """Have a checkpoint follow a branch, if that is known. Return the slot it starts from."""
    if branch.root is None or branch.script is None:
        return checkpoint.leader
    checkpoint.slots[0] = checkpoint.slots[branch.root]
    checkpoint.others, checkpoint.leader, checkpoint.scripted = 0, 0, True
    checkpoint.script[: len(branch.script)] = branch.script
    return branch.root
