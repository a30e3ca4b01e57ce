"""Trajectories as CSV and TUM text."""

from __future__ import annotations

import csv
import decimal
import gzip
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from kf_fusion import geodesy
from kf_fusion.errors import InputError
from kf_fusion.fusion.estimates import Estimates
from kf_fusion.kernels import Array, Integers
from kf_fusion.simulation.result import Simulation

POSE = ("x", "y", "z", "qx", "qy", "qz", "qw")
GEODETIC = ("latitude", "longitude", "altitude")
_MOTION = (*POSE, "vx", "vy", "vz", *GEODETIC)
_SIGMAS = tuple(f"sigma_{name}" for name in ("x", "y", "z", "roll", "pitch", "yaw"))
_BIASES = tuple(
    f"{sensor}_bias_{axis}" for sensor in ("gyroscope", "accelerometer") for axis in "xyz"
)
CSV_HEADER = ",".join(("stamp", *_MOTION, *_SIGMAS, *_BIASES)) + "\n"


def _lines(stamps: Integers, columns: Sequence[Array], separator: str) -> str:
    table = np.hstack(columns)
    line = separator.join(["%d.%09d", *["%.12g"] * table.shape[1]]) + "\n"
    rows = zip(stamps.tolist(), table.tolist(), strict=True)
    return "".join([line % (*divmod(stamp, 10**9), *row) for stamp, row in rows]).replace("nan", "")


def write_csv(file: IO[str], e: Estimates) -> None:
    columns = (
        e.position,
        e.orientation,
        e.velocity,
        e.geodetic,
        e.pose_stddev,
        e.gyroscope_bias,
        e.accelerometer_bias,
    )
    file.write(_lines(e.stamps, columns, ","))


def write_tum(file: IO[str], e: Estimates) -> None:
    file.write(_lines(e.stamps, (e.position, e.orientation), " "))


def write_truth(path: Path, s: Simulation) -> None:
    place = geodesy.enu_to_geodetic(s.position, s.origin) if s.origin else s.position * np.nan
    columns = (s.position, s.orientation, s.velocity, place, s.gyroscope_bias, s.accelerometer_bias)
    path.write_text(",".join(("stamp", *_MOTION, *_BIASES)) + "\n" + _lines(s.stamps, columns, ","))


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
