import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import child_environment

pytest.importorskip("matplotlib")
FOLDER = Path(__file__).resolve().parents[1] / "examples"
# The most that each printed RMS error may be: well under the noise of what is measured.
LIMITS = {
    "train_position": (2.0, 8.0),
    "train_velocity": (2.6, 0.4),
    "robot_2d": (0.25, 0.25, 0.06),
    "angle_and_bias": (0.005, 0.003),
    "radar": (15, 15, 15, 15),
    "euler_attitude": (0.004, 0.004, 0.06),
    "simple_ins": (0.5, 0.25, 0.04),
    "spacecraft": (4.5, 4.5, 4.5),
}


def test_every_example_is_tested():
    assert {path.stem for path in FOLDER.glob("*.py")} == {"common", *LIMITS}


@pytest.mark.parametrize("name", LIMITS)
def test_example(name, tmp_path):
    environment = child_environment()
    text = subprocess.check_output(
        [sys.executable, FOLDER / f"{name}.py"], cwd=tmp_path, env=environment, text=True
    )
    errors = map(float, re.findall(r"RMS error ([-+.e\d]+)", text))
    assert all(error < limit for error, limit in zip(errors, LIMITS[name], strict=True)), text
    assert min(map(float, re.findall(r"([.\d]+)% inside", text))) > 97, text
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000
