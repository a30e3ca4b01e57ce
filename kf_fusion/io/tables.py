"""Trajectories as CSV and TUM text."""

from __future__ import annotations

from pathlib import Path
from typing import IO

import numpy as np

from kf_fusion import geodesy
from kf_fusion.fusion.estimates import Estimates
from kf_fusion.io.decimals import lines
from kf_fusion.simulation.result import Simulation

POSE = ("x", "y", "z", "qx", "qy", "qz", "qw")
GEODETIC = ("latitude", "longitude", "altitude")
_MOTION = (*POSE, "vx", "vy", "vz", *GEODETIC)
_SIGMAS = tuple(f"sigma_{name}" for name in ("x", "y", "z", "roll", "pitch", "yaw"))
_BIASES = tuple(
    f"{sensor}_bias_{axis}" for sensor in ("gyroscope", "accelerometer") for axis in "xyz"
)
CSV_HEADER = ",".join(("stamp", *_MOTION, *_SIGMAS, *_BIASES)) + "\n"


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
    file.write(lines(e.stamps, columns, ","))


def write_tum(file: IO[str], e: Estimates) -> None:
    file.write(lines(e.stamps, (e.position, e.orientation), " "))


def write_truth(path: Path, s: Simulation) -> None:
    place = geodesy.enu_to_geodetic(s.position, s.origin) if s.origin else s.position * np.nan
    columns = (s.position, s.orientation, s.velocity, place, s.gyroscope_bias, s.accelerometer_bias)
    path.write_text(",".join(("stamp", *_MOTION, *_BIASES)) + "\n" + lines(s.stamps, columns, ","))
