"""What a forward pass leaves for the smoother: one page, a row of floats, for each step.

Page 0 holds only the number of pages written. With no pages at all, nothing is journalled.
"""

from __future__ import annotations

from kf_fusion.compiled import Array, kernel

# A page is these scalars, then x before the step, x after it, P before, F, and P after.
TIME, DURATION = 0, 1  # s; the first at the step's end, on the filter's clock
BROKEN = 2  # part of the state was reset just before the step
TURNED = 3  # rad by which all resets so far have turned the heading
HEADER = 4


def page_width(size: int) -> int:
    """Return the width of a page for a filter whose error has this many components."""
    return HEADER + 2 * (size + 1) + 3 * size * size


@kernel
def written(pages: Array) -> int:
    return int(pages[0, 0]) if len(pages) > 0 else 0


@kernel
def _write(page: Array, start: int, values: Array) -> int:
    for i in range(values.size):
        page[start + i] = values[i]
    return start + values.size


@kernel
def write_before(pages: Array, x: Array, P: Array, broken: bool, turned: float) -> None:
    if written(pages) + 1 < len(pages):
        page = pages[written(pages) + 1]
        page[BROKEN], page[TURNED] = broken, turned
        _write(page, _write(page, HEADER, x) + x.size, P.ravel())


@kernel
def write_after(pages: Array, time: float, T: float, x: Array, F: Array, P: Array) -> None:
    if written(pages) + 1 < len(pages):
        pages[0, 0] += 1
        page = pages[written(pages)]
        page[TIME], page[DURATION] = time, T
        start = _write(page, HEADER + x.size, x) + P.size
        _write(page, _write(page, start, F.ravel()), P.ravel())
