"""Reference trajectories: our own CSV, TUM, EuRoC, RTKLIB, and what a spreadsheet makes of them."""

from __future__ import annotations

import csv
import decimal
import gzip
import itertools
import math
import re
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kf_fusion.errors import InputError
from kf_fusion.io import dates, rtklib, text
from kf_fusion.io.tables import GEODETIC, POSE

# An hour of our own CSV at 200 Hz has 300 MB in 720,000 lines of 400 characters.
_MOST_BYTES, _MOST_LINES, _LONGEST_LINE = 500_000_000, 3_000_000, 10_000
_LONGEST_NAME = 100  # characters, of a column
_BATCH = 10_000  # rows whose cells are held apart
_DELIMITERS = ",;\t| "
_LONGEST_PREAMBLE = 200  # lines above the header
_TUM = ("stamp", *POSE)
# Each column's names, in lower case and with nothing but letters and digits. EuRoC's are p_RS_R_x
# and q_RS_w. Where a file has several columns that fit, the first name here wins.
_NAMES = {
    "stamp": "stamp|.*headerstamp|timestamp|time|t|datetime|utc|utctime|timeutc",
    **{a: f"{a}|t{a}|p{a}|pos{a}|.*position{a}|prsr{a}" for a in "xyz"},
    **{f"q{a}": f"q{a}|quat{a}|quaternion{a}|.*orientation{a}|qrs{a}" for a in "xyzw"},
    "latitude": "latitude|lat",
    "longitude": "longitude|lon|long|lng",
    "altitude": "altitude|alt|height",
}
_ANY_NAME = re.compile("|".join(_NAMES.values()))
_DIGITS = {"s": 9, "sec": 9, "seconds": 9, "ms": 6, "us": 3, "µs": 3, "ns": 0, "nanoseconds": 0}
_FACTORS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "deg": 1.0, "rad": 180 / math.pi}
_UNIT = re.compile(r"[\[(](.*)[\])]$|[ _](" + "|".join([*_DIGITS, *_FACTORS]) + ")$")
_SPACED_UNIT = re.compile(r"(?<!\s)\s+(?=[\[(])")
_SPACED_TIME = re.compile(rf"(?<!\S)({dates.DATE}) (?=\d\d?:)")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")  # and not a spreadsheet's #VALUE!
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(,\d{3})+")
_MISSING = ("", "na", "n/a", "#n/a", "null", "none", "-", "--")
_STAMP = "a number of seconds or nanoseconds, or a time such as 2025-01-31T12:00:00.5Z"
_ROUNDED = "most stamps are the same, as when a spreadsheet has rounded them"
_THIN = "keep only the bag's time, or fewer rows a second"


class _Layout(NamedTuple):
    first: int  # the index of the first line that may hold data
    delimiter: str
    header: list[str]
    columns: dict[str, int]
    units: dict[str, str]


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = _SPACED_TIME.sub(r"\1T", line) if ":" in line else line
        return (_SPACED_UNIT.sub("", line) if "(" in line or "[" in line else line).split()
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _as_header(index: int, line: str, delimiter: str) -> _Layout:
    header = _cells(line if delimiter != " " else line.lstrip("#% "), delimiter)
    short = {cell for cell in header if len(cell) <= _LONGEST_NAME}
    plain = {cell: re.sub(r"[\W_]", "", _UNIT.sub("", cell.lower())) for cell in short}
    bare = [plain.get(cell, "") for cell in header]
    known = [cell for cell in dict.fromkeys(bare) if _ANY_NAME.fullmatch(cell)]
    layout = _Layout(index + 1, delimiter, header, {}, {})
    for name, patterns in _NAMES.items():
        fits = (bare.index(c) for p in patterns.split("|") for c in known if re.fullmatch(p, c))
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
    wanted = _STAMP if name == "stamp" else "a plain number"
    hint = "; use one decimal mark throughout, and none for thousands" * ("," in cell)
    raise ValueError(f"line {line}: {name} is {cell!r:.40}, which is not {wanted}{hint}")


def _date(cell: str, line: int) -> int:
    if (stamp := dates.parse(cell)) is None:
        raise ValueError(f"line {line}: stamp is {cell!r:.40}, which is not a time like the first")
    return stamp


def _stamps(cells: Sequence[str], numbers: Sequence[int], mark: str, unit: str) -> list[int]:
    if dates.parse(cells[0]) is None:
        given = [_number(c, "stamp", mark, line) for c, line in zip(cells, numbers, strict=True)]
        digits = _digits(given, unit)
        return [int(stamp.scaleb(digits)) for stamp in given]
    if unit not in ("", "utc", "iso", "iso 8601", *_DIGITS):
        raise ValueError(f"the times are in {unit!r:.20}; give UTC, or an offset such as +01:00")
    stamps = list(map(_date, cells, numbers))
    if not any(stamp % dates.SECOND for stamp in stamps) and 2 * len(set(stamps)) <= len(stamps):
        raise ValueError(_ROUNDED)
    return stamps


def _decimal_mark(column: str, beside_points: bool) -> str:
    """Return a column's mark. Among decimal points, a comma may be one for thousands."""
    if "." in column or "," not in column:
        return "."
    is_plain = all(_THOUSANDS.fullmatch(cell) for cell in column.split("\n") if "," in cell)
    return "." if is_plain and beside_points else ","


def _columns(lines: Sequence[str], layout: _Layout) -> tuple[list[int], dict[str, str]]:
    """Return the rows' line numbers, and each column as one text, which takes little memory."""
    rows, numbers, blocks = _rows(lines, layout), [], []
    first = list(itertools.islice(rows, 1))
    if first and not re.search(r"\d", "".join(first[0][1])):  # a row of units
        units = (cell.lower().strip("[]()") for cell in first.pop()[1])
        layout.units.update(zip(layout.columns, units, strict=True))
    rows = itertools.chain(first, rows)
    while batch := list(itertools.islice(rows, _BATCH)):
        numbers += [number for number, _ in batch]
        blocks.append(["\n".join(c) for c in zip(*(cells for _, cells in batch), strict=True)])
    if not numbers:
        raise ValueError("there are no rows under the header")
    joined = map("\n".join, zip(*blocks, strict=True))
    return numbers, dict(zip(layout.columns, joined, strict=True))


def _table(lines: Sequence[str]) -> dict[str, Any]:
    for index, line in enumerate(lines[:_LONGEST_PREAMBLE]):
        if rtklib.is_header(line):
            return rtklib.table(lines, index)
    layout = _layout(lines)
    for group in (POSE[:2], POSE[3:], GEODETIC[:2]):
        if 0 < len(lacking := [name for name in group if name not in layout.columns]) < len(group):
            raise ValueError(f"line {layout.first}: the header has no column for {lacking[0]}")
    numbers, columns = _columns(lines, layout)
    has_points = any("." in column for column in columns.values())
    table: dict[str, Any] = {}
    for name, column in columns.items():
        cells, mark = column.split("\n"), _decimal_mark(column, has_points)
        unit = layout.units.get(name, "")
        if name == "stamp":
            table[name] = np.array(_stamps(cells, numbers, mark, unit), np.int64)
        else:
            values = [_number(c, name, mark, line) for c, line in zip(cells, numbers, strict=True)]
            table[name] = np.array(values) * _FACTORS.get(unit, 1.0)
    if 5 * len(np.unique(table["stamp"])) < len(numbers):
        raise ValueError(_ROUNDED)
    return table


def _content(path: Path) -> str:
    with path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        data = stream.read(_MOST_BYTES + 1)
    if len(data) > _MOST_BYTES:
        raise ValueError(f"a reference may hold {_MOST_BYTES // 10**6} MB of text; {_THIN}")
    return text.decode(data)


def _lines(content: str) -> list[str]:
    if not content or content.isspace():
        raise ValueError("the file is empty")
    if "\0" in content:
        raise ValueError("this is not a text file; save it as CSV")
    content = content.replace("\r\n", "\n").replace("\r", "\n")
    if content.count("\n") > _MOST_LINES:
        raise ValueError(f"a reference may have {_MOST_LINES:,} lines; {_THIN}")
    lines = content.split("\n")
    for number, line in enumerate(lines, 1):
        if len(line) > _LONGEST_LINE:
            raise ValueError(f"line {number}: a line may have {_LONGEST_LINE:,} characters")
    return [line.strip(" \ufeff") for line in lines]


def read_table(path: Path) -> dict[str, Any]:
    """Return the stamp (ns), pose and geodetic columns that a file has. Empty cells are NaN."""
    try:
        return _table(_lines(_content(path)))
    except (ValueError, OverflowError, csv.Error, EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path}{',' if str(error).startswith('line') else ':'} {error}") from None
