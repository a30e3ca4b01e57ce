"""Packages that are missing or broken, and the lists of those to install."""

import ast
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import child_environment

from kf_fusion.cli.main import main
from kf_fusion.jit import snapshot

ROOT = Path(__file__).resolve().parents[2]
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


def names(requirements):
    """Return the names by which some packages are imported."""
    found = (re.match(r"[\w-]+", each.removeprefix("python3-"))[0] for each in requirements)
    return {"yaml" if name == "pyyaml" else name for name in found}


def from_rosdep():
    manifest = (ROOT / "package.xml").read_text("utf-8")
    return names(re.findall(r">([^<]+)</exec_depend>", manifest))


def from_the_readme():
    (words,) = re.findall(
        r"^PIP_BREAK.* install (.*)", (ROOT / "README.md").read_text("utf-8"), re.M
    )
    return names(shlex.split(words))


def from_setup():
    nodes = ast.walk(ast.parse((ROOT / "setup.py").read_text("utf-8")))
    (given,) = (n for n in nodes if isinstance(n, ast.keyword) and n.arg == "install_requires")
    return names(ast.literal_eval(given.value))


def imports(sources):
    """Return the other packages that some modules import, within functions too."""
    found = set()
    for source in sources.values():
        for node in ast.walk(ast.parse(source.text)):
            if isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                found.add(node.module)
    return {name.partition(".")[0] for name in found} - {"kf_fusion", *sys.stdlib_module_names}


def test_the_colcon_route_installs_all_that_any_command_imports():
    needed = imports(snapshot.take()) - {"llvmlite"}  # which Numba brings
    assert {"plotly", "rosbags", "rclpy"} < needed
    assert (needed | from_setup()) - from_rosdep() - from_the_readme() == set()


def test_rosdep_alone_installs_all_that_a_node_imports():
    needed = imports(snapshot.imported_by(["kf_fusion.ros.main", "kf_fusion.ros.node"]))
    assert "rclpy" in needed
    assert needed - from_rosdep() == {"numba", "llvmlite"}  # only in the process that compiles
