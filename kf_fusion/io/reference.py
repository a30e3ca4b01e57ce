"""Reference trajectories, read from text."""

from __future__ import annotations

import csv
import decimal
import gzip
from pathlib import Path
from typing import Any

import numpy as np

from kf_fusion.errors import InputError
from kf_fusion.io.tables import GEODETIC, POSE


def read_table(path: Path) -> dict[str, Any]:
    """Read the stamp, pose and geodetic columns that a CSV has. Empty cells are NaN."""
    opener: Any = gzip.open if path.suffix == ".gz" else open
    with opener(path, "rt", newline="", encoding="utf-8-sig", errors="replace") as file:
        reader = csv.DictReader(file, skipinitialspace=True)
        try:
            if "stamp" not in (header := reader.fieldnames or ()):
                raise ValueError("the header has no column named stamp")
            names = [name for name in (*POSE, *GEODETIC) if name in header]
            stamps, rows = [], []
            for row in reader:
                stamps.append(int(decimal.Decimal(row["stamp"]).scaleb(9)))
                rows.append([float(row[name] or "nan") for name in names])
            columns = dict(zip(names, np.reshape(rows, (len(rows), len(names))).T, strict=True))
            return {"stamp": np.array(stamps, np.int64), **columns}
        except (ValueError, ArithmeticError, TypeError, csv.Error, EOFError) as error:
            reason = (
                "the stamp is not a number of seconds"
                if isinstance(error, ArithmeticError)
                else error
            )
            raise InputError(f"{path}, line {reader.line_num}: {reason}") from None
