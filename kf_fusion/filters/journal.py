"""What a forward pass leaves for the smoother: one page, a row of floats, for each step.

Page 0 starts with the number of pages written. With no pages at all, nothing is journalled.
"""

from __future__ import annotations

from kf_fusion.jit.kernels import Array, kernel
from kf_fusion.kalman.matrix import copy_start

# A page is these scalars, then x before the step, x after it, P before, F, and P after.
TIME, DURATION = 0, 1  # s; the first at the step's end, on the filter's clock
BROKEN = 2  # part of the state was reset just before the step
TURNED = 3  # rad by which all resets so far have turned the heading
SIZE = 4  # of the error at that step; on page 0, the largest, to which all are padded
HEADER = 5


def page_width(size: int) -> int:
    """Return the width of a page for a filter whose error has this many components."""
    return HEADER + 2 * (size + 1) + 3 * size * size


@kernel
def written(pages: Array) -> int:
    return int(pages[0, 0]) if len(pages) > 0 else 0


@kernel
def _write_state(page: Array, start: int, size: int, x: Array, n: int) -> None:
    copy_start(page[start:], x, n)
    page[start + size] = x[-1]


@kernel
def _write_matrix(page: Array, start: int, size: int, M: Array) -> None:
    """Write a matrix, with the identity's rows and columns for those that it lacks."""
    for i in range(size):
        row = page[start + i * size : start + (i + 1) * size]
        row.fill(0.0)
        row[i] = 1.0
        if i < len(M):
            copy_start(row, M[i], M.shape[1])


@kernel
def is_kept(pages: Array) -> bool:
    return written(pages) + 1 < len(pages)


@kernel
def write_before(pages: Array, x: Array, P: Array, broken: bool, turned: float) -> None:
    if is_kept(pages):
        page, size = pages[written(pages) + 1], int(pages[0, SIZE])
        page.fill(0.0)
        page[BROKEN], page[TURNED] = broken, turned
        _write_state(page, HEADER, size, x, len(P))
        _write_matrix(page, HEADER + 2 * (size + 1), size, P)
        page[SIZE] = len(P)


@kernel
def write_after(pages: Array, time: float, T: float, x: Array, F: Array, P: Array) -> None:
    """Finish a page. F may lack its last rows, if they are the identity's."""
    if is_kept(pages):
        pages[0, 0] += 1
        page, size = pages[written(pages)], int(pages[0, SIZE])
        page[TIME], page[DURATION], page[SIZE] = time, T, max(page[SIZE], len(P))
        _write_state(page, HEADER + size + 1, size, x, len(P))
        _write_matrix(page, HEADER + 2 * (size + 1) + size * size, size, F)
        _write_matrix(page, HEADER + 2 * (size + 1) + 2 * size * size, size, P)


@kernel
def amend(pages: Array, inflation: Array, n: int) -> None:
    """Add to the last step's noise the variances that have been added since, and clear them."""
    if written(pages) > 0:
        page, size = pages[written(pages)], int(pages[0, SIZE])
        for i in range(min(n, int(page[SIZE]))):
            page[len(page) - size * size + i * (size + 1)] += inflation[i]
    inflation[:n].fill(0.0)
