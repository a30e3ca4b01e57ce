"""Compiling and the cache of machine code, with a kernel that is quick to compile."""

import importlib
import os
import re
import select
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ALL, child_environment, clean

from kf_fusion import Engine, fuse
from kf_fusion.cli.main import main
from kf_fusion.filters import protocol
from kf_fusion.fusion import output, sequencer, trial
from kf_fusion.fusion.core import Core
from kf_fusion.fusion.engine import core_of
from kf_fusion.jit import cache, compiler, kernels, process, snapshot

pytestmark = pytest.mark.skipif(not kernels.AVAILABLE, reason="nothing is compiled without Numba")

FOLDERS = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "ROS_HOME")
START = """
import operator
from kf_fusion.jit import compiler
from kf_fusion.geometry.vector import unit
def trial(*arguments):
    return operator.methodcaller("__call__", *arguments)
def load():
    return compiler.load(unit, "unit", ((1.0, 0.0, 0.0),), trial((3.0, 0.0, 4.0)), print)
"""
PROGRAM = "assert load() is not unit and load()((0.0, 0.0, -4.0)) == (0.0, 0.0, -1.0)"
INTERPRETED = "assert load() is unit"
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
    assert time.monotonic() < deadline and not compiler.faults()
    time.sleep(0.01)
compiler._kernels["unit"].thread.join()
"""


def announcements(*roots, program=PROGRAM, cwd=None, **variables):
    variables |= dict(zip(FOLDERS, map(str, roots * 3), strict=False))
    return subprocess.check_output(
        [sys.executable, "-c", START + program],
        env=child_environment(**variables),
        cwd=cwd,
        text=True,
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


def first_on_the_path(folder, **modules):
    for name, text in modules.items():
        (folder / f"{name}.py").write_text(text)
    return {"PYTHONPATH": os.pathsep.join([str(folder), *sys.path])}


def test_numba_works_beside_an_old_coverage(tmp_path):
    path = first_on_the_path(tmp_path, coverage="version_info = (7, 4, 4)")
    program = f"""
{PROGRAM}
compiler.packages.load_numba()
import coverage
assert coverage.version_info == (7, 4, 4)
"""
    assert len(announcements(tmp_path, program=program, **path).splitlines()) == 1


def test_a_short_recording_is_interpreted_until_that_has_cost_as_much_as_compiling(tmp_path):
    program = """
import copy
with compiler.if_it_pays(1000):
    function, _ = copy.deepcopy(load()), load()
assert function((0.0, 0.0, -4.0)) == (0.0, 0.0, -1.0)
print("so far interpreted")
compiler._COMPILE_TIME = 1e-9
assert function((0.0, 0.0, -4.0)) == (0.0, 0.0, -1.0)
with compiler.if_it_pays(1000):
    assert load() is compiler._kernels["unit"].target is not unit
"""
    mention, middle, compiling = announcements(tmp_path, program=program).splitlines()
    assert "`kf_fusion compile`" in mention
    assert middle == "so far interpreted"
    assert compiling.startswith("compiling")
    assert announcements(tmp_path, program=f"with compiler.if_it_pays(1): {PROGRAM}") == ""


@pytest.fixture
def asked(tmp_path, monkeypatch):
    """With no cache, the kernels that this process gives to a compiler, which is interrupted."""

    def generate(job, *_):
        asked.append(job.function)
        raise process.CompileError("it was interrupted", lasting=False)

    asked = []
    for name in FOLDERS:
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setattr(compiler, "_kernels", {})
    monkeypatch.setattr(process, "generate", generate)
    return asked


def test_fuse_answers_at_once_and_an_engine_still_compiles(asked, caplog):
    for smooth in (False, True):
        assert len(fuse(clean("eskf").samples[:100], smooth=smooth)) > 50
    (mention,) = caplog.messages
    assert "`kf_fusion compile`" in mention
    assert not asked
    Engine()
    assert asked == [sequencer.run]


def test_a_long_recording_is_compiled_and_an_interruption_is_not_remembered(asked):
    for _ in range(2):
        compiler._kernels.clear()
        with compiler.if_it_pays(200 * 3600):
            Engine()
    assert len(asked) == 2


def changing(folder, module, change):
    """Return an environment in which every process changes a module as soon as it imports it."""
    hook = f"""
import sys
from importlib.machinery import PathFinder
class Finder:
    def find_spec(name, path, target=None):
        if name == {module!r}:
            spec = PathFinder.find_spec(name, path)
            run = spec.loader.exec_module
            spec.loader.exec_module = lambda module: (run(module), exec({change!r}, vars(module)))
            return spec
sys.meta_path.insert(0, Finder)
"""
    return first_on_the_path(folder, sitecustomize=hook)


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ("del core.datamodel.models.RecordModel", "RecordModel"),
        ("raise ImportError('Numba needs another NumPy')", "needs another NumPy"),
    ],
)
def test_a_failure_to_compile_costs_one_line_and_is_remembered(change, why, tmp_path):
    broken = changing(tmp_path, "numba", change)
    _, failure = announcements(tmp_path, program=INTERPRETED, **broken).splitlines()
    (remembered,) = announcements(tmp_path, program=INTERPRETED, **broken).splitlines()
    assert why in failure
    assert why in remembered
    assert "`kf_fusion compile`" in remembered


def test_code_that_crashes_on_trial_is_not_cached_and_a_retry_forgets_the_failure(tmp_path):
    crash = "ExecutionEngine.finalize_object = lambda _: __import__('os')._exit(139)"
    broken = changing(tmp_path, "llvmlite.binding", crash)
    assert "status 139" in announcements(tmp_path, program=INTERPRETED, **broken)
    assert not list(tmp_path.rglob("*.bin"))
    assert "compiling" in announcements(tmp_path, program=f"with compiler.retrying(): {PROGRAM}")
    assert not list(tmp_path.rglob("*.failed"))


@pytest.mark.parametrize("wrong", ["1.001", "np.nan"])
def test_code_that_disagrees_with_the_interpreter_is_not_used(wrong, tmp_path):
    kernel = f"""
import numpy as np
from kf_fusion.jit.dispatch import interpreted_as
@interpreted_as(lambda x: x)
def same(x):
    return x * {wrong}
def pair(x):
    return x, same(x)
"""
    program = """
import wrong
assert compiler.load(wrong.pair, "pair", (1.0,), trial(1.0), print) is wrong.pair
"""
    said = announcements(tmp_path, program=program, **first_on_the_path(tmp_path, wrong=kernel))
    assert "differ from the interpreter's" in said
    assert not list(tmp_path.rglob("*.bin"))


@pytest.mark.parametrize("name", ["eskf", "complementary", "mekf"])
def test_the_trial_gives_every_filter_work_to_do(name):
    engine = Engine(name)
    results = trial.run(Core, name, core_of(engine)._run)
    assert len(results) == 3 * (3 if name == "eskf" else 1)
    for rows in results[1::3]:
        assert len(rows) > 100
        assert np.isfinite(rows).all()
        assert np.ptp(rows[:, output.ORIENTATION], axis=0).max() > 0.1
    if name == "eskf":
        assert results[2][:, protocol.COPIES].max() > 1


def test_code_is_made_from_the_source_that_names_it_though_the_files_change(tmp_path):
    package = shutil.copytree(Path(cache.__file__).parents[1], tmp_path / "copy" / "kf_fusion")
    program = f"""
import pathlib, sys
file = pathlib.Path(sys.modules[unit.__module__].__file__)
assert str(file).startswith({str(package)!r})
text = file.read_text()
file.write_text(text + "\\n@kernel\\ndef unit(v): return v")
{PROGRAM}
file.write_text(text)
"""
    path = {"cwd": package.parent, **first_on_the_path(package.parent)}
    assert "compiling" in announcements(tmp_path, program=program, **path)
    assert announcements(tmp_path, **path) == ""


def test_the_digest_covers_every_kernel_and_no_plain_part_of_the_engine():
    covered = set()
    for name in ALL:
        core = core_of(Engine(name))
        covered |= set(compiler._sources(sequencer.run, core._arguments(())))
    marked = re.compile(rb"^@(kernel|implements|dispatch|record)\b", re.M)
    assert {
        name for name, source in snapshot.take().items() if marked.search(source.text)
    } < covered
    plain = ("errors", "parameters", "fusion.core", "fusion.trial", "io.bag", "jit.compiler")
    assert not covered & {f"kf_fusion.{name}" for name in plain}


def test_the_compiler_cannot_import_what_the_digest_leaves_out():
    with pytest.raises(process.CompileError, match=r"kf_fusion\.rotations is not among"):
        process._in_child(False, {}, importlib.import_module, "kf_fusion.rotations")


@pytest.mark.skipif(sys.platform != "linux", reason="it needs a named pipe")
def test_the_compiler_does_not_outlive_a_killed_parent(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    stall = f"""
import time
pipe = open({str(pipe)!r}, "w")
print("compiling", file=pipe, flush=True)
time.sleep(60)
print("outlived", file=pipe, flush=True)
"""
    variables = changing(tmp_path, "numba", stall) | dict.fromkeys(FOLDERS, str(tmp_path))
    command, environment = [sys.executable, "-c", START + PROGRAM], child_environment(**variables)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    with subprocess.Popen(command, env=environment) as parent, open(reader) as child:
        has_begun = select.select([child], [], [], 120)[0]
        parent.kill()
        os.set_blocking(reader, True)
        assert has_begun
        assert child.read() == "compiling\n"  # the pipe closes when the child ends


@pytest.mark.skipif(sys.platform != "linux", reason="it needs prctl")
@pytest.mark.parametrize("warm", [False, True])
def test_where_executable_memory_is_forbidden_it_runs_interpreted(warm, cached, tmp_path):
    forbid = "import ctypes; refused = ctypes.CDLL(None).prctl(65, 1, 0, 0, 0)"  # PR_SET_MDWE
    root = cached.parents[1] if warm else tmp_path / "cold"
    said = announcements(root, program=f"{forbid}\nif not refused: {INTERPRETED}; print()")
    if not said:
        pytest.skip("Linux has PR_SET_MDWE from 6.3 on")
    (line,) = said.strip().splitlines()
    assert "may not make memory executable" in line
    assert "runs interpreted" in line
    assert not list(root.rglob("*.failed"))


def test_without_what_the_shortcuts_need_it_compiles_the_ordinary_way(tmp_path):
    broken = changing(tmp_path, "numba", "del core.codegen.JITCodeLibrary")
    (line,) = announcements(tmp_path, **broken).splitlines()
    assert line.startswith("compiling")


@pytest.mark.parametrize(
    "change",
    [
        "import numba; del numba._helperlib.c_helpers",
        "import numba; del numba._dynfunc.Environment",
        "import sys; sys.modules['llvmlite.binding'] = None",
        "import llvmlite.binding; llvmlite.binding.address_of_symbol = lambda name: None",
    ],
)
def test_a_failure_to_link_costs_one_line_and_no_compiling(change, cached):
    (line,) = announcements(cached.parents[1], program=f"{change}; {INTERPRETED}").splitlines()
    assert "runs interpreted" in line


def test_a_compiled_kernel_raises_and_numba_can_be_used_beside_it(tmp_path):
    kernel = """
def double(values):
    if values[0] < 0:
        raise ValueError("negative")
    return (values.copy()[0] * 2,)
"""
    program = """
import sys, numpy as np, raising
double = compiler.load(raising.double, "double", (np.ones(1),), trial(np.ones(1)), len)
assert double is not raising.double
try:
    double(-np.ones(1))
except ValueError as error:
    print(error, "numba" in sys.modules)
print(compiler.packages.load_numba().njit(raising.double)(np.ones(1)), double(np.ones(1)))
"""
    path = first_on_the_path(tmp_path, raising=kernel)
    assert announcements(tmp_path, program=program, **path) == "negative False\n(2.0,) (2.0,)\n"


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_compiled_code_costs_little_anonymous_memory():
    Engine()
    program = """
import kf_fusion
kf_fusion.Engine(announce=exit).feed(kf_fusion.simulate_drive(duration=1).samples)
print(open("/proc/self/status").read().split("RssAnon:")[1].split()[0])
"""
    interpreted, compiled = (
        int(subprocess.check_output([sys.executable, "-c", program], env=environment)) / 1024
        for environment in (child_environment(NUMBA_DISABLE_JIT="1"), child_environment())
    )
    assert compiled - interpreted < 15  # MB; a node has about 50 without it


def test_cached_code_runs_without_importing_scipy_or_numba():
    Engine()
    program = """
import sys
sys.modules["scipy"] = None
import kf_fusion
from kf_fusion.fusion import sequencer
engine = kf_fusion.Engine("ukf", announce=exit)
assert engine._core._run is not sequencer.run
assert len(engine.feed(kf_fusion.simulate_drive(duration=1).samples)) == 101
assert "numba" not in sys.modules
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
