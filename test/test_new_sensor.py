"""The sensor that the architecture page lists works, once it is added to a copy of the package."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from helpers import KALMAN, child_environment
from sensors import ground

import kf_fusion
from kf_fusion import rotations
from kf_fusion.simulation.ground import Leg

PAGE = Path(__file__).resolve().parents[1] / "docs/architecture.md"
ARM = (0.3, 0.2, 0.5)
SCRIPT = f"""
import numpy as np
from kf_fusion import Engine, Samples
from kf_fusion.fusion.samples import of_fields
from kf_fusion.sources.registry import Role

given = np.load("in.npz")
ranges = of_fields(Role.BEACON, given["times"], **{{"position.x": given["ranges"][:, None]}})
samples = Samples.merge(Samples(given["stamps"], given["roles"], given["values"]), ranges)
for name in {KALMAN}:
    engine = Engine(name, {{"beacon.lever_arm": {ARM}, "beacon.stddev": 0.01}})
    np.save(name, engine.feed(samples).position[-1])
    print(*(problem for problem in engine.problems() if problem.role == "beacon"))
"""


def add_the_sensor(package):
    module, line = re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.S)
    (package / "sources/beacon.py").write_text(module, encoding="utf-8")
    registry = package / "sources/registry.py"
    text = registry.read_text(encoding="utf-8").replace("    gnss,\n", "    beacon,\n    gnss,\n")
    registry.write_text(
        text.replace("    INITIAL_POSE =", f"    {line}    INITIAL_POSE ="), "utf-8"
    )


def test_the_listed_sensor_corrects_worn_wheels_in_every_kalman_filter(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    add_the_sensor(
        shutil.copytree(Path(kf_fusion.__file__).parent, tmp_path / "kf_fusion", ignore=ignore)
    )
    s = ground((Leg(1), Leg(6, 1.0)), imu_rate=10.0, wheel_rate=10.0, wheel_scale=1.05)
    ranges = np.linalg.norm(s.position + rotations.rotate(s.orientation, ARM), axis=1)[::2]
    ranges[5] = -1
    np.savez(tmp_path / "in.npz", times=s.stamps[::2], ranges=ranges, **vars(s.samples))

    environment = child_environment(NUMBA_DISABLE_JIT="1")
    environment["PYTHONPATH"] = os.pathsep.join([str(tmp_path), environment["PYTHONPATH"]])
    said = subprocess.check_output(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment, text=True, timeout=120
    )

    assert said.count("beacon: invalid") == len(KALMAN)
    assert abs(kf_fusion.fuse(s.samples).position[-1, 0] - s.position[-1, 0]) > 0.2
    for name in KALMAN:
        assert abs(np.load(tmp_path / f"{name}.npy")[0] - s.position[-1, 0]) < 0.1
