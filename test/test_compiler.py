"""The cache of machine code, with a kernel that is quick to compile."""

import subprocess
import sys

import pytest
from helpers import child_environment

from kf_fusion import compiled

pytestmark = pytest.mark.skipif(not compiled.AVAILABLE, reason="nothing is compiled without Numba")

PROGRAM = """
from kf_fusion import compiler
from kf_fusion.geometry.vector import unit
function = compiler.load(unit, "unit", ((1.0, 0.0, 0.0),), print)
assert function is not unit and function((0.0, 0.0, -4.0)) == (0.0, 0.0, -1.0)
"""


def announcements(*roots):
    names = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "ROS_HOME")
    environment = child_environment(**dict(zip(names, map(str, roots), strict=True)))
    return subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment, text=True)


@pytest.fixture
def unwritable(tmp_path):
    """A folder that not even root can make."""
    (tmp_path / "file").touch()
    return tmp_path / "file" / "folder"


def test_the_first_writable_folder_is_the_cache_and_damage_to_it_is_mended(tmp_path, unwritable):
    roots = unwritable, unwritable, tmp_path / "ros"
    assert "compiling" in announcements(*roots)
    assert announcements(*roots) == ""
    for suffix in ("nbc", "nbi"):  # the code, and its index
        (file,) = (tmp_path / "ros").rglob(f"*.{suffix}")
        file.write_bytes(file.read_bytes()[:40])
        assert "compiling" in announcements(*roots)
        assert announcements(*roots) == ""


def test_it_runs_where_nothing_is_writable(unwritable):
    assert "set NUMBA_CACHE_DIR" in announcements(unwritable, unwritable, unwritable)
