"""Packages that are missing or broken."""

import os
import subprocess
import sys

import pytest
from helpers import child_environment

from kf_fusion.cli.main import main

FUSE = """
__requires__ = "kf_fusion"
import kf_fusion
from kf_fusion.ros import optional
drive = kf_fusion.simulate_drive(duration=1)
print(len(kf_fusion.fuse(drive.samples, "complementary")), *optional.absences(), sep="\\n")
"""


def test_a_broken_optional_package_costs_its_feature_and_one_line(tmp_path):
    for name in ("numba", "pygeomag", "bond"):
        (tmp_path / f"{name}.py").write_text(
            "import __main__\n"
            "assert not hasattr(__main__, '__requires__')\n"  # pkg_resources would enforce it
            "raise AttributeError('built for\\nanother NumPy')"
        )
    path = os.pathsep.join([str(tmp_path), *sys.path])
    environment = child_environment(PYTHONPATH=path, NUMBA_DISABLE_JIT="0")
    run = subprocess.run(
        [sys.executable, "-c", FUSE], env=environment, capture_output=True, text=True, check=True
    )
    why = "cannot be imported (AttributeError: built for another NumPy)"
    assert sorted(run.stderr.splitlines()) == [
        f"numba {why}, so the filter runs interpreted, which is slower",
        f"pygeomag gives no declination: pygeomag {why}",
    ]
    assert run.stdout.splitlines()[0] == "101"
    assert f"bond {why}, so there is no bond" in run.stdout


@pytest.mark.parametrize(("output", "plots"), [("a.csv", False), ("a.html", True)])
def test_a_command_names_all_that_it_lacks_and_the_line_to_run(output, plots, monkeypatch, capsys):
    for module in ("rosbags.rosbag2", "tqdm", "plotly.offline"):
        monkeypatch.setitem(sys.modules, module, None)
    assert main(["replay", "bag", "--output", output]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    words = line.partition("run: ")[2].partition("-m pip install")[2].split()
    assert {'"rosbags>=0.11,<0.12"', "tqdm"} < set(words)
    assert ("plotly" in words) == plots
    assert words[-1].startswith("numpy==")
