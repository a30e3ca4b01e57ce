"""Reference trajectories: our own CSV, TUM, EuRoC, and what a spreadsheet makes of them."""

from __future__ import annotations

import csv
import decimal
import gzip
import math
import re
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kf_fusion.errors import InputError
from kf_fusion.io import text
from kf_fusion.io.tables import GEODETIC, POSE

_DELIMITERS = ",;\t| "
_LONGEST_PREAMBLE = 200  # lines above the header
_TUM = ("stamp", *POSE)
# Each column's names, in lower case and with nothing but letters and digits. EuRoC's are p_RS_R_x
# and q_RS_w. Where a file has several columns that fit, the first name here wins.
_NAMES = {
    "stamp": "stamp|.*headerstamp|timestamp|time|t",
    **{a: f"{a}|t{a}|p{a}|pos{a}|.*position{a}|prsr{a}" for a in "xyz"},
    **{f"q{a}": f"q{a}|quat{a}|quaternion{a}|.*orientation{a}|qrs{a}" for a in "xyzw"},
    "latitude": "latitude|lat",
    "longitude": "longitude|lon|long|lng",
    "altitude": "altitude|alt|height",
}
_DIGITS = {"s": 9, "sec": 9, "seconds": 9, "ms": 6, "us": 3, "µs": 3, "ns": 0, "nanoseconds": 0}
_FACTORS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "deg": 1.0, "rad": 180 / math.pi}
_UNIT = re.compile(r"\s*[\[(](.*)[\])]$|[ _](" + "|".join([*_DIGITS, *_FACTORS]) + ")$")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")  # and not a spreadsheet's #VALUE!
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(,\d{3})+")
_MISSING = ("", "na", "n/a", "#n/a", "null", "none", "-", "--")


class _Layout(NamedTuple):
    first: int  # the index of the first line that may hold data
    delimiter: str
    header: list[str]
    columns: dict[str, int]
    units: dict[str, str]


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return re.sub(r"\s+(?=[\[(])", "", line).split()
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _as_header(index: int, line: str, delimiter: str) -> _Layout:
    header = _cells(line if delimiter != " " else line.lstrip("#% "), delimiter)
    bare = [re.sub(r"[\W_]", "", _UNIT.sub("", cell.lower())) for cell in header]
    layout = _Layout(index + 1, delimiter, header, {}, {})
    for name, patterns in _NAMES.items():
        fits = (
            i for p in patterns.split("|") for i, cell in enumerate(bare) if re.fullmatch(p, cell)
        )
        if (column := next(fits, None)) is not None:
            if bare.count(bare[column]) > 1:
                raise ValueError(f"line {index + 1}: there are two columns named {header[column]}")
            unit = _UNIT.search(header[column].lower())
            layout.columns[name] = column
            layout.units[name] = (unit[1] or unit[2] or "").strip() if unit else ""
    return layout


def _is_data(line: str) -> bool:
    return bool(re.fullmatch(r"""["']?[-+.]?\d[-+\d\s.,;|"'eEnNaA]*""", line)) and (
        len(re.findall(r"[\d.]+", line)) > 3 and not re.match(r"\d+-\d+-\d+", line)
    )


def _layout(lines: Sequence[str]) -> _Layout:
    """Find the header, which titles and comments may precede. A TUM file has none."""
    nearest = None
    for index, line in enumerate(lines[:_LONGEST_PREAMBLE]):
        if _is_data(line):
            if nearest is None and len(line.split()) == len(_TUM) and ", " not in line:
                return _Layout(index, " ", list(_TUM), {n: i for i, n in enumerate(_TUM)}, {})
            break
        layouts = (_as_header(index, line, delimiter) for delimiter in _DELIMITERS)
        best = max(layouts, key=lambda layout: len(layout.columns))
        if len(best.columns) > 2 and "stamp" in best.columns:
            return best
        if len(best.columns) > 1 and not line.startswith("#"):
            nearest = best
    if nearest is not None:
        lacking = "position or orientation" if "stamp" in nearest.columns else "stamp or time"
        raise ValueError(f"line {nearest.first}: the header has no columns for {lacking}")
    raise ValueError(
        "there is no header that names stamp with x and y, latitude and longitude, or qx to qw; "
        f"a file with no header must be in the TUM format, {' '.join(_TUM)}"
    )


def _rows(lines: Sequence[str], layout: _Layout) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's line number and the cells that are read."""
    width, needed = len(layout.header), max(layout.columns.values()) + 1
    for number, line in enumerate(lines[layout.first :], layout.first + 1):
        cells = _cells(line, layout.delimiter)
        if not any(cells) or _COMMENT.match(line) or cells == layout.header:
            continue
        if len(cells) < needed or any(cells[width:]):
            hint = "; decimal commas need semicolons or tabs between the values"
            raise ValueError(
                f"line {number}: there are {len(cells)} values for {width} columns"
                + hint * (len(cells) > width and layout.delimiter == ",")
            )
        yield number, [cells[column] for column in layout.columns.values()]


def _digits(stamps: Sequence[decimal.Decimal], unit: str) -> int:
    """Return the power of ten that makes nanoseconds of the stamps."""
    if unit in _DIGITS:
        return _DIGITS[unit]
    typical = sorted(stamps)[len(stamps) // 2]
    for digits, least in ((0, 1e17), (3, 1e14), (6, 1e11)):  # of a date after 1973
        if least < typical < 50 * least and typical > 100 * (max(stamps) - min(stamps)):
            return digits
    # A simulator's clock starts at zero, and no reference has hours between its rows.
    return 0 if max(stamps) - min(stamps) > 10**4 * len(stamps) else 9


def _number(cell: str, name: str, mark: str, line: int) -> Any:
    plain = cell.replace(mark, ".").replace("\u2212", "-")
    try:
        if name != "stamp":
            return math.nan if cell.lower() in _MISSING else float(plain)
        if abs(stamp := decimal.Decimal(plain)) < 2**63:
            return stamp
    except (ValueError, ArithmeticError):
        pass
    wanted = "a number of seconds or nanoseconds" if name == "stamp" else "a plain number"
    hint = "; use one decimal mark throughout, and none for thousands" * ("," in cell)
    raise ValueError(f"line {line}: {name} is {cell!r:.40}, which is not {wanted}{hint}")


def _decimal_marks(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return each column's mark. Among decimal points, a comma may be one for thousands."""
    columns = list(zip(*rows, strict=True))
    has_points = ["." in "".join(column) for column in columns]
    is_plain = [all(_THOUSANDS.fullmatch(c) for c in column if "," in c) for column in columns]
    return [
        "." if points or (plain and any(has_points)) else ","
        for points, plain in zip(has_points, is_plain, strict=True)
    ]


def _table(lines: Sequence[str]) -> dict[str, Any]:
    layout = _layout(lines)
    for group in (POSE[:2], POSE[3:], GEODETIC[:2]):
        if 0 < len(lacking := [name for name in group if name not in layout.columns]) < len(group):
            raise ValueError(f"line {layout.first}: the header has no column for {lacking[0]}")
    found = list(_rows(lines, layout))
    if found and not re.search(r"\d", "".join(found[0][1])):  # a row of units
        units = (cell.lower().strip("[]()") for cell in found.pop(0)[1])
        layout.units.update(zip(layout.columns, units, strict=True))
    marks = _decimal_marks([cells for _, cells in found])
    rows = [
        [_number(*each, line) for each in zip(cells, layout.columns, marks, strict=True)]
        for line, cells in found
    ]
    if not rows:
        raise ValueError("there are no rows under the header")
    columns = dict(zip(layout.columns, zip(*rows, strict=True), strict=True))
    stamps = columns.pop("stamp")
    if 5 * len(set(stamps)) < len(stamps):
        raise ValueError("most stamps are the same, as when a spreadsheet has rounded them")
    digits = _digits(stamps, layout.units.get("stamp", ""))
    return {
        "stamp": np.array([int(stamp.scaleb(digits)) for stamp in stamps], np.int64),
        **{n: np.array(v) * _FACTORS.get(layout.units.get(n, ""), 1.0) for n, v in columns.items()},
    }


def read_table(path: Path) -> dict[str, Any]:
    """Return the stamp (ns), pose and geodetic columns that a file has. Empty cells are NaN."""
    data = path.read_bytes()
    try:
        content = text.decode(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data)
        if not content.strip():
            raise ValueError("the file is empty")
        if "\0" in content:
            raise ValueError("this is not a text file; save it as CSV")
        return _table([line.strip(" \ufeff") for line in content.splitlines()])
    except (ValueError, OverflowError, csv.Error, EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path}{',' if str(error).startswith('line') else ':'} {error}") from None
