"""Data and measuring tools that the benchmarks share."""

from __future__ import annotations

import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kf_fusion import Samples, Simulation
from kf_fusion.io import bag_writer
from kf_fusion.simulation.drive import road
from kf_fusion.simulation.vehicle import Sensors, simulate_vehicle

BIN = Path(sys.executable).parent
TREE = Path(__file__).resolve().parents[1]
RELEASE = "f33b71c"  # the revision of the last release
# A small parent, since a child's peak memory starts at its parent's.
_METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
"""


class Comparison(NamedTuple):
    release: Path  # its source; Python imports it when run there with -c or -m
    short: bool

    @property
    def rounds(self) -> int:
        return 3 if self.short else 5


def check_out(release: str) -> Path:
    """Return a release's source, from a folder or a git revision, with both ESKFs compiled."""
    folder = Path(release).resolve()
    if not (folder / "kf_fusion").is_dir():
        commit = subprocess.check_output(["git", "rev-parse", release], cwd=TREE, text=True)
        folder = TREE / "build" / "releases" / commit.strip()  # kept, for the sake of its cache
        if not (folder / "kf_fusion").is_dir():
            archive = subprocess.check_output(["git", "archive", release, "kf_fusion"], cwd=TREE)
            folder.mkdir(parents=True, exist_ok=True)
            subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    for tree in (TREE, folder):
        code = "import kf_fusion; kf_fusion.Engine()"
        subprocess.run([sys.executable, "-c", code], cwd=tree, check=True)
    return folder


def spread(ratios: Any) -> str:
    return f"{np.median(ratios):.2f} ({np.min(ratios):.2f} to {np.max(ratios):.2f})"


def drive(
    duration: float, imu_rate: float = 200, mag_rate: float = 0, wheel_rate: float = 0
) -> Simulation:
    """A car with 5 Hz GNSS position and velocity."""
    sensors = Sensors(imu_rate=imu_rate, mag_rate=mag_rate, wheel_rate=wheel_rate)
    return simulate_vehicle(road(), duration, sensors, seed=0)


def record(path: Path, samples: Samples, mcap: bool = True) -> Path:
    with bag_writer.open_bag(path, mcap) as write:
        bag_writer.write_samples(write, samples)
    return path


def best_time(function: Callable[[], object], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def whole_process(*command: object, cwd: Path = TREE) -> tuple[float, float]:
    """Return a command's CPU time in s and peak memory in MB."""
    seconds, megabytes = subprocess.check_output(
        [sys.executable, "-c", _METER, *map(str, command)], cwd=cwd
    ).split()
    return float(seconds), float(megabytes)
