"""What a forward pass leaves for the smoother: one row for each step."""

from __future__ import annotations

from kf_fusion.compiled import Array, Record, kernel, record

# A row is these scalars, then x before the step, x after it, P before, F, and P after.
TIME, BROKEN, TURNED = 0, 1, 2  # at its end; a reset came before it; all turns before it
HEADER = 3


@record
class Bookmark(Record):
    rows: int


def row_width(size: int) -> int:
    """Return the width of a row for a filter whose error has this many components."""
    return HEADER + 2 * (size + 1) + 3 * size * size


@kernel
def _write(row: Array, start: int, values: Array) -> int:
    for i in range(values.size):
        row[start + i] = values[i]
    return start + values.size


@kernel
def write_before(row: Array, x: Array, P: Array, broken: bool, turned: float) -> None:
    row[BROKEN], row[TURNED] = broken, turned
    _write(row, _write(row, HEADER, x) + x.size, P.ravel())


@kernel
def write_after(row: Array, time: float, x: Array, F: Array, P: Array) -> None:
    row[TIME] = time
    start = _write(row, HEADER + x.size, x) + P.size
    _write(row, _write(row, start, F.ravel()), P.ravel())
