"""Data and measuring tools that the benchmarks share."""

from __future__ import annotations

import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from kf_fusion import Samples, Simulation
from kf_fusion.io import bag_writer
from kf_fusion.simulation.drive import road
from kf_fusion.simulation.vehicle import Sensors, simulate_vehicle

BIN = Path(sys.executable).parent
# A small parent, since a child's peak memory starts at its parent's.
_METER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""


def drive(duration: float, imu_rate: float = 200, mag_rate: float = 0) -> Simulation:
    """A car with 5 Hz GNSS position and velocity."""
    return simulate_vehicle(road(), duration, Sensors(imu_rate=imu_rate, mag_rate=mag_rate), seed=0)


def record(path: Path, samples: Samples) -> Path:
    with bag_writer.open_bag(path, mcap=True) as write:
        bag_writer.write_samples(write, samples)
    return path


def best_time(function: Callable[[], object], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def whole_process(*command: object) -> tuple[float, float]:
    """Return a command's wall time in s and peak memory in MB."""
    seconds, megabytes = subprocess.check_output(
        [sys.executable, "-c", _METER, *map(str, command)]
    ).split()
    return float(seconds), float(megabytes)
