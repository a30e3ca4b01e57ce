"""What a forward pass leaves for the smoother: one entry, a row of floats, for each step.

Entry 0 starts with the number of entries written. With no entries at all, nothing is journalled.
"""

from __future__ import annotations

from kf_fusion.jit.kernels import Array, kernel
from kf_fusion.kalman.matrix import copy_start

# An entry is these scalars, then x before the step, x after it, P before, F, and P after.
TIME, DURATION = 0, 1  # s; the first at the step's end, on the filter's clock
BROKEN = 2  # part of the state was reset just before the step
TURNED = 3  # rad by which all resets so far have turned the heading
SIZE = 4  # of the error at that step; on entry 0, the largest, to which all are padded
HEADER = 5


def entry_width(size: int) -> int:
    """Return the width of an entry for a filter whose error has this many components."""
    return HEADER + 2 * (size + 1) + 3 * size * size


@kernel
def written(history: Array) -> int:
    return int(history[0, 0]) if len(history) > 0 else 0


@kernel
def _write_state(entry: Array, start: int, size: int, x: Array, n: int) -> None:
    copy_start(entry[start:], x, n)
    entry[start + size] = x[-1]


@kernel
def _write_matrix(entry: Array, start: int, size: int, M: Array) -> None:
    """Write a matrix, with the identity's rows and columns for those that it lacks."""
    for i in range(size):
        row = entry[start + i * size : start + (i + 1) * size]
        row.fill(0.0)
        row[i] = 1.0
        if i < len(M):
            copy_start(row, M[i], M.shape[1])


@kernel
def is_kept(history: Array) -> bool:
    return written(history) + 1 < len(history)


@kernel
def write_before(history: Array, x: Array, P: Array, broken: bool, turned: float) -> None:
    if is_kept(history):
        entry, size = history[written(history) + 1], int(history[0, SIZE])
        entry.fill(0.0)
        entry[BROKEN], entry[TURNED] = broken, turned
        _write_state(entry, HEADER, size, x, len(P))
        _write_matrix(entry, HEADER + 2 * (size + 1), size, P)
        entry[SIZE] = len(P)


@kernel
def write_after(history: Array, time: float, T: float, x: Array, F: Array, P: Array) -> None:
    """Finish an entry. F may lack its last rows, if they are the identity's."""
    if is_kept(history):
        history[0, 0] += 1
        entry, size = history[written(history)], int(history[0, SIZE])
        entry[TIME], entry[DURATION], entry[SIZE] = time, T, max(entry[SIZE], len(P))
        _write_state(entry, HEADER + size + 1, size, x, len(P))
        _write_matrix(entry, HEADER + 2 * (size + 1) + size * size, size, F)
        _write_matrix(entry, HEADER + 2 * (size + 1) + 2 * size * size, size, P)


@kernel
def amend(history: Array, inflation: Array, n: int) -> None:
    """Add to the last step's noise the variances that have been added since, and clear them."""
    if written(history) > 0:
        entry, size = history[written(history)], int(history[0, SIZE])
        for i in range(min(n, int(entry[SIZE]))):
            entry[len(entry) - size * size + i * (size + 1)] += inflation[i]
    inflation[:n].fill(0.0)
