"""CPU for each IMU sample through `fuse`, at 200 Hz: beside the release, and with eleven roles."""

from __future__ import annotations

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import TREE, Comparison, best_time, drive, spread
from kf_fusion import Engine, Samples, Simulation, fuse, rotations
from kf_fusion.fusion import status
from kf_fusion.fusion.engine import core_of
from kf_fusion.fusion.samples import of_role
from kf_fusion.sources.registry import SENSORS, Role

_DURATION = 300  # s
# It runs in either tree, so it keeps to the public interface.
_IMU_AND_GNSS = """
import sys, time
import numpy as np
from kf_fusion import Samples, fuse
data = np.load(sys.argv[1])
samples = Samples.merge(*(
    getattr(Samples, role)(data[role + "_stamps"], data[role][:, :3], data[role][:, 3:])
    for role in ("imu", "gnss", "gnss_velocity")
))
times = []
for _ in range(5):
    start = time.process_time()
    fuse(samples)
    times.append(time.process_time() - start)
print(min(times) / len(data["imu"]))
"""


def every_role(s: Simulation) -> Samples:
    """Add the other roles to a drive that has a compass and wheels, each at a usual rate."""
    rng = np.random.default_rng(1)

    def noisy(values: np.ndarray, rate: int, stddev: float) -> tuple[np.ndarray, np.ndarray]:
        picked = values[:: 200 // rate]
        return s.stamps[:: 200 // rate], picked + stddev * rng.normal(size=picked.shape)

    def orientation(rate: int, stddev: float) -> np.ndarray:
        error = rotations.from_rotation_vector(noisy(0 * s.position, rate, stddev)[1])
        return rotations.multiply(s.orientation[:: 200 // rate], error)

    in_body = rotations.rotate(rotations.inverse(s.orientation), s.velocity)
    return Samples.merge(
        s.samples,
        Samples.attitude(s.stamps[::200], orientation(1, 1e-4)),
        Samples.odometry(*noisy(s.position, 20, 0.002), orientation(20, 2e-4)),
        Samples.pose(*noisy(s.position, 5, 0.1), orientation(5, 0.01), [1e-2] * 3 + [1e-4] * 3),
        Samples.twist(*noisy(in_body, 10, 0.05), 0.05**2),
        Samples.heading(*noisy(rotations.to_euler(s.orientation)[:, 2], 5, 0.01), 1e-4),
        Samples.pressure(*noisy(96000 - 11.4 * s.position[:, 2], 20, 3.0), 9.0),
    )


def _beside_the_release(comparison: Comparison, samples: Samples) -> None:
    arrays = {}
    for role in (Role.IMU, Role.GNSS, Role.GNSS_VELOCITY):
        own = of_role(samples, role)
        arrays |= {role.label: own.values[:, :6], f"{role.label}_stamps": own.stamps}
    with tempfile.TemporaryDirectory() as scratch:
        np.savez(file := Path(scratch, "samples.npz"), **arrays)
        command = [sys.executable, "-c", _IMU_AND_GNSS, file]
        ours, released = np.transpose(
            [
                [float(subprocess.check_output(command, cwd=t)) for t in (TREE, comparison.release)]
                for _ in range(comparison.rounds)
            ]
        )
    print(
        f"  eskf, IMU and GNSS: {np.median(ours) * 1e6:.2f} µs, the release "
        f"{np.median(released) * 1e6:.2f} µs; ratio {spread(ours / released)}"
    )


def main(comparison: Comparison) -> None:
    plain, full = drive(_DURATION), drive(_DURATION, mag_rate=50, wheel_rate=20)
    _beside_the_release(comparison, plain.samples)

    latitude, longitude, altitude = full.origin
    samples, parameters = every_role(full), {"datum": [latitude, longitude, 0.0, altitude]}
    engine = Engine("eskf", parameters)
    engine.feed(samples)
    inputs = status.inputs(core_of(engine))
    alone, together = np.transpose(
        [
            [
                best_time(lambda: fuse(plain.samples), 3),
                best_time(lambda: fuse(samples, "eskf", parameters), 3),
            ]
            for _ in range(comparison.rounds)
        ]
    )
    print(
        f"  eskf, eleven roles at once: {np.median(together) / len(full.stamps) * 1e6:.2f} µs; "
        f"over IMU and GNSS alone {spread(together / alone)}"
    )
    heard = [role for role in SENSORS if inputs[role].received]
    shares = (f"{role.label} {inputs[role].fused / inputs[role].received:.0%}" for role in heard)
    print(f"    samples fused: {', '.join(shares)}")
