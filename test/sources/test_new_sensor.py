"""The sensor that the architecture page lists works, once it is added to a copy of the package."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import KALMAN, child_environment
from sensors import ground

import kf_fusion
from kf_fusion import rotations
from kf_fusion.simulation.ground import Leg

PAGE = Path(__file__).resolve().parents[2] / "docs/architecture.md"
ARM = (0.3, 0.2, 0.5)
BEACONS = np.array([(-20.0, -20.0), (20.0, -20.0)])
START, HEADING = (6.0, 4.0, 0.0), 1.0  # the filter starts at zero
ECHO = (12.0, 14.0)  # s
SCRIPT = f"""
import numpy as np
from kf_fusion import Engine, Samples
from kf_fusion.fusion.samples import of_fields
from kf_fusion.sources.registry import Role

given = np.load("in.npz")
fields = {{"vector.x": given["ranges"][:, :1], "vector.y": given["ranges"][:, 1:]}}
ranges = of_fields(Role.BEACON, given["times"], **fields)
samples = Samples.merge(Samples(given["stamps"], given["roles"], given["values"]), ranges)
for name in {KALMAN}:
    engine = Engine(name, {{"beacon.lever_arm": {ARM}, "beacon.stddev": 0.02}})
    e = engine.feed(samples)
    said = [str(problem) for problem in engine.problems()]
    np.savez(name, position=e.position, q=e.orientation, P=e.pose_covariance, said=said)
"""


def add_the_sensor(package):
    module, line = re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.S)
    (package / "sources/beacon.py").write_text(module, encoding="utf-8")
    registry = package / "sources/registry.py"
    text = registry.read_text(encoding="utf-8").replace("    gnss,\n", "    beacon,\n    gnss,\n")
    registry.write_text(
        text.replace("    INITIAL_POSE =", f"    {line}    INITIAL_POSE ="), "utf-8"
    )


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    """Return the time, the true poses, and each filter's results, for a robot with worn wheels."""
    folder, ignore = tmp_path_factory.mktemp("beacon"), shutil.ignore_patterns("__pycache__")
    add_the_sensor(
        shutil.copytree(Path(kf_fusion.__file__).parent, folder / "kf_fusion", ignore=ignore)
    )
    s = ground((Leg(2), Leg(15, 1.0)), imu_rate=10.0, wheel_rate=10.0, wheel_scale=1.05)
    time = (s.stamps - s.stamps[0]) * 1e-9
    turn = np.tile(rotations.from_euler((0.0, 0.0, HEADING)), (len(time), 1))
    position, q = (
        START + rotations.rotate(turn, s.position),
        rotations.multiply(turn, s.orientation),
    )
    ranges = np.linalg.norm((position + rotations.rotate(q, ARM))[:, None, :2] - BEACONS, axis=2)
    ranges += np.random.default_rng(1).normal(0.0, 0.02, ranges.shape)
    ranges[(ECHO[0] < time) & (time < ECHO[1]), 0] += 3.0
    ranges[10] = -1
    np.savez(folder / "in.npz", times=s.stamps[::2], ranges=ranges[::2], **vars(s.samples))

    environment = child_environment(NUMBA_DISABLE_JIT="1")
    environment["PYTHONPATH"] = os.pathsep.join([str(folder), environment["PYTHONPATH"]])
    subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=folder, env=environment, check=True, timeout=120
    )
    return time, position, q, {name: dict(np.load(folder / f"{name}.npz")) for name in KALMAN}


@pytest.mark.parametrize("name", KALMAN)
def test_it_makes_position_and_heading_observable(drive, name):
    _, position, q, results = drive
    found = results[name]
    stddev = np.sqrt(np.diag(found["P"][-1]))
    turn = rotations.multiply(found["q"][-1], rotations.inverse(q[-1]))

    assert (stddev[[0, 1, 5]] < 0.1).all()
    assert (abs(found["position"][-1] - position[-1])[:2] < 4 * stddev[:2]).all()
    assert abs(rotations.to_rotation_vector(turn)[2]) < 4 * stddev[5]


@pytest.mark.parametrize("name", KALMAN)
def test_its_jumps_mend_a_wrong_start_and_ride_out_an_echo(drive, name):
    time, position, _, results = drive
    error = np.linalg.norm((results[name]["position"] - position)[:, :2], axis=1)
    said = "\n".join(results[name]["said"])

    assert error[time > 2].max() < 0.5  # the arm may point anywhere until the heading is known
    assert error[time > ECHO[0]].max() < 0.2
    assert "beacon: lock_out" in said
    assert "the ranges were of an echo" in said
    assert "beacon: invalid" in said
