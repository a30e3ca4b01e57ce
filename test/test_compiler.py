"""Compiling and the cache of machine code, with a kernel that is quick to compile."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from helpers import ALL, child_environment, clean

from kf_fusion import Engine, fuse
from kf_fusion.cli.main import main
from kf_fusion.fusion import sequencer
from kf_fusion.fusion.engine import core_of
from kf_fusion.jit import kernels

pytestmark = pytest.mark.skipif(not kernels.AVAILABLE, reason="nothing is compiled without Numba")

START = """
from kf_fusion.jit import compiler
from kf_fusion.geometry.vector import unit
def load():
    return compiler.load(unit, "unit", ((1.0, 0.0, 0.0),), print)
"""
PROGRAM = "assert load() is not unit and load()((0.0, 0.0, -4.0)) == (0.0, 0.0, -1.0)"
CHANGE_OVER = """
import copy, os, sys, time
with compiler.in_background():
    function = copy.deepcopy(load())
def is_interpreted():
    called = []
    sys.setprofile(lambda frame, *_: called.append(frame.f_code))
    assert function((0.0, 0.0, -4.0)) == (0.0, 0.0, -1.0)
    sys.setprofile(None)
    return unit.__code__ in called
assert is_interpreted()
deadline = time.monotonic() + 120
while is_interpreted():
    assert time.monotonic() < deadline
    time.sleep(0.01)
compiler._kernels["unit"].thread.join()
"""


def announcements(*roots, program=PROGRAM, **variables):
    names = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "ROS_HOME")
    variables |= dict(zip(names, map(str, roots * 3), strict=False))
    return subprocess.check_output(
        [sys.executable, "-c", START + program], env=child_environment(**variables), text=True
    )


@pytest.fixture(scope="module")
def unwritable(tmp_path_factory):
    """A folder that not even root can make."""
    (file := tmp_path_factory.mktemp("blocked") / "file").touch()
    return file / "folder"


@pytest.fixture(scope="module")
def first_start(tmp_path_factory, unwritable):
    root = tmp_path_factory.mktemp("ros")
    return root, announcements(unwritable, unwritable, root, program=CHANGE_OVER)


@pytest.fixture
def cached(first_start, tmp_path):
    """The file in a copy of the warm cache."""
    (file,) = shutil.copytree(first_start[0], tmp_path / "warm").rglob("*.bin")
    return file


def test_a_first_start_is_interpreted_and_changes_over(first_start):
    assert first_start[1].splitlines() == [
        "compiling the filter in the background; until then it runs interpreted",
        "the filter now runs compiled",
    ]


def test_a_read_only_cache_is_used_before_a_writable_one_is_filled(cached, tmp_path):
    for path in (cached, cached.parent):
        path.chmod(0o555)
    assert announcements(tmp_path / "empty", cached.parents[1]) == ""
    assert not (tmp_path / "empty").exists()
    cached.parent.chmod(0o755)


def test_damage_to_the_cache_is_mended(cached):
    cached.write_bytes(cached.read_bytes()[:-40])
    assert "compiling" in announcements(cached.parents[1])
    assert announcements(cached.parents[1]) == ""


@pytest.mark.parametrize("fault", ["file", "group", "folder", "root", "owner"])
def test_code_that_another_user_can_write_is_not_loaded(fault, tmp_path, monkeypatch):
    from kf_fusion.jit import cache

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    entry, said = cache.Entry("test", ""), []
    entry.write(cache.writable_folder(), b"code")
    assert entry.read(said.append) == b"code"
    (file,) = tmp_path.rglob("*.bin")
    if fault != "owner":
        path = {"folder": file.parent, "root": tmp_path}.get(fault, file)
        path.chmod(0o664 if fault == "group" else 0o777)
    elif os.geteuid() == 0:
        os.chown(file, 12345, -1)
    else:
        pytest.skip("only root can give a file away")
    assert entry.read(said.append) is None
    assert said == [f"{file} is not loaded, since another user can write to it"]


def test_it_runs_where_nothing_is_writable(unwritable):
    assert "set NUMBA_CACHE_DIR" in announcements(unwritable)


def test_numba_works_beside_an_old_coverage(cached, tmp_path):
    (tmp_path / "coverage.py").write_text("version_info = (7, 4, 4)")
    path = os.pathsep.join([str(tmp_path), *sys.path])
    program = f"{PROGRAM}; import coverage; assert coverage.version_info == (7, 4, 4)"
    assert announcements(cached.parents[1], program=program, PYTHONPATH=path) == ""


def test_cached_code_runs_without_scipy_or_numbas_compiler():
    fuse(clean("eskf").samples[:10])
    program = """
import sys
sys.modules["scipy"] = None
import kf_fusion
from kf_fusion.fusion import sequencer
engine = kf_fusion.Engine("ukf", announce=exit)
assert engine._core._run is not sequencer.run
assert len(engine.feed(kf_fusion.simulate_drive(duration=1).samples)) == 101
assert "numba.np.arraymath" not in sys.modules
"""
    assert subprocess.call([sys.executable, "-c", program], env=child_environment()) == 0


def test_the_command_leaves_a_cache_that_a_new_process_starts_from(capsys):
    assert main(["compile", "--filter", "mekf"]) == 0
    assert capsys.readouterr().out.endswith("in the cache\n")
    program = "import kf_fusion; kf_fusion.Engine('mekf', announce=exit)"
    assert subprocess.call([sys.executable, "-c", program], env=child_environment()) == 0


@pytest.mark.parametrize("name", ALL)
def test_changing_over_makes_no_step_in_the_estimate(name):
    samples = clean(name).samples[:400]
    engine, expected = Engine(name), fuse(samples, name)
    core = core_of(engine)
    machine_code, core._run = core._run, sequencer.run
    assert machine_code is not sequencer.run
    before = engine.feed(samples[:200])
    core._run = machine_code
    after = engine.feed(samples[200:])
    for field in ("position", "orientation", "velocity"):
        found = np.vstack([getattr(before, field), getattr(after, field)])
        assert np.allclose(found, getattr(expected, field), atol=1e-7, rtol=0)
