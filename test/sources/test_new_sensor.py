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

import kf_fusion

PAGE = Path(__file__).resolve().parents[2] / "docs/architecture.md"
MODULE, LINE = re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.S)[-2:]
ARM = (0.3, 0.2, -0.5)
TIME = np.arange(160) / 10
HEIGHT = 6 - np.cos(0.5 * TIME)  # the filter starts at zero
ROOF = (TIME > 10) & (TIME < 12)
SCRIPT = f"""
import numpy as np
from kf_fusion import Engine, Samples
from kf_fusion.fusion.samples import of_fields
from kf_fusion.sources.registry import Role

given = np.load("in.npz")
heights = of_fields(Role.ALTIMETER, given["stamps"], range=given["ranges"][:, None], max_range=50)
samples = Samples.merge(Samples.imu(given["stamps"], given["rate"], given["force"]), heights)
for name in {KALMAN}:
    engine = Engine(name, {{"altimeter.lever_arm": {ARM}, "altimeter.stddev": 0.02}})
    e = engine.feed(samples)
    said = [str(problem) for problem in engine.problems()]
    np.savez(name, height=e.position[:, 2], variance=e.pose_covariance[:, 2, 2], said=said)
"""


def add_the_sensor(package):
    (package / "sources/altimeter.py").write_text(MODULE, encoding="utf-8")
    registry = package / "sources/registry.py"
    text = registry.read_text("utf-8").replace("    gnss,\n", "    altimeter,\n    gnss,\n")
    registry.write_text(
        text.replace("    INITIAL_POSE =", f"    {LINE}    INITIAL_POSE ="), "utf-8"
    )


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Return what each filter makes of a hover that starts in mid-air and passes over a roof."""
    folder, ignore = tmp_path_factory.mktemp("altimeter"), shutil.ignore_patterns("__pycache__")
    add_the_sensor(
        shutil.copytree(Path(kf_fusion.__file__).parent, folder / "kf_fusion", ignore=ignore)
    )
    random = np.random.default_rng(1)
    ranges = HEIGHT + ARM[2] - 3.0 * ROOF + random.normal(0.0, 0.02, len(TIME))
    ranges[30] = np.inf
    force = np.outer(9.85 + 0.25 * np.cos(0.5 * TIME), (0, 0, 1))
    np.savez(
        folder / "in.npz",
        stamps=10**18 + np.arange(len(TIME)) * 10**8,
        ranges=ranges,
        rate=random.normal(0.0, 0.002, force.shape),
        force=random.normal(force, 0.02),
    )
    environment = child_environment(NUMBA_DISABLE_JIT="1")
    environment["PYTHONPATH"] = os.pathsep.join([str(folder), environment["PYTHONPATH"]])
    subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=folder, env=environment, check=True, timeout=120
    )
    return {name: dict(np.load(folder / f"{name}.npz")) for name in KALMAN}


def test_it_is_short_has_one_import_and_sets_nothing():
    assert len(MODULE.splitlines()) < 40
    assert MODULE.count("import ") == 1
    assert not re.search(r"^ *\w+[.\[]\S* [-+*|]?= ", MODULE, re.M)


@pytest.mark.parametrize("name", KALMAN)
def test_it_makes_the_height_observable(results, name):
    found, i = results[name], ROOF.argmax() - 1
    assert abs(found["height"][i] - HEIGHT[i]) < 4 * np.sqrt(found["variance"][i]) < 0.2


@pytest.mark.parametrize("name", KALMAN)
def test_its_jumps_mend_a_wrong_start_and_ride_out_a_roof(results, name):
    error, said = abs(results[name]["height"] - HEIGHT), "\n".join(results[name]["said"])
    assert error[TIME > 2].max() < 0.2
    assert "altimeter: lock_out" in said
    assert "something passed below" in said
    assert "altimeter: invalid" in said
