"""Machine code for the outermost kernel: from the cache on disk, or compiled into it.

Numba optimises each function, and generates its code, again inside every function that calls it,
which for a deep call tree takes minutes. Only the outermost one is ever run, so a child process
compiles with that work switched off for all the others. This leans on Numba's internals; the
child keeps that away from the user's process, which compiles the ordinary way if the child fails.
"""

from __future__ import annotations

import contextlib
import functools
import gc
import hashlib
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kf_fusion import compiled

_KERNEL_SOURCES = (
    "compile*.py",
    "geometry/*.py",
    "kalman/*.py",
    "inertial/*.py",
    "aiding/*.py",
    "filters/*.py",
    "fusion/*.py",
)
abandon: Callable[[], bool] = bool  # a program that handles signals itself sets this
_loaded: dict[str, Callable[..., Any]] = {}


class _NotCachedError(Exception):
    pass


@functools.cache
def _cache_root() -> Path | None:
    """Return a writable folder that is named for the kernels' source, or None.

    Numba notices edits to the outermost kernel's own file only, hence the digest.
    """
    import numba

    digest = hashlib.sha256(f"{numba.__version__} {np.__version__}".encode())
    for pattern in _KERNEL_SOURCES:
        for source in sorted(Path(__file__).parent.glob(pattern)):
            digest.update(source.read_bytes())
    roots = (
        os.environ.get("NUMBA_CACHE_DIR"),
        os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"),
        os.environ.get("ROS_HOME") or os.path.expanduser("~/.ros"),
    )
    for root in filter(None, roots):
        folder = Path(root, "kf_fusion", digest.hexdigest()[:16]).absolute()
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def _dispatcher(function: Callable[..., Any], folder: Path) -> Any:
    import numba

    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        return numba.njit(cache=True, nogil=True, **compiled.OPTIONS)(function)
    finally:
        config.CACHE_DIR = previous


def _compile(dispatcher: Any, signature: tuple[Any, ...]) -> Callable[..., Any]:
    import numba

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaPerformanceWarning)
        return dispatcher.compile(signature)  # type: ignore[no-any-return]


def _from_cache(dispatcher: Any, signature: tuple[Any, ...]) -> Callable[..., Any] | None:
    from numba.core import event

    class Refusal(event.Listener):
        def on_start(self, started: Any) -> None:
            if started.data["dispatcher"] is dispatcher:
                raise _NotCachedError

        def on_end(self, ended: Any) -> None:
            pass

    with contextlib.suppress(_NotCachedError), event.install_listener("numba:compile", Refusal()):
        try:
            return _compile(dispatcher, signature)
        except (EOFError, pickle.UnpicklingError):  # a power cut has left a file short
            for file in Path(dispatcher.stats.cache_path).glob("*.nb[ic]"):
                file.unlink(missing_ok=True)
    return None


@contextlib.contextmanager
def _turn(folder: Path) -> Iterator[None]:
    """Wait for any other process that is compiling the same thing."""
    folder.mkdir(exist_ok=True)
    with open(folder / "lock", "w") as lock:
        if sys.platform != "win32":
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _compile_in_child(job: bytes, folder: Path) -> None:
    child = subprocess.Popen(
        [sys.executable, "-m", __name__],
        cwd=folder,  # not ours, where another copy of the package might lie
        stdin=subprocess.PIPE,
        stderr=None if os.environ.get("NUMBA_FULL_TRACEBACKS") else subprocess.DEVNULL,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
    )
    try:
        assert child.stdin is not None
        with contextlib.suppress(BrokenPipeError), child.stdin:
            child.stdin.write(job)
        while child.poll() is None and not abandon():
            time.sleep(0.05)
        if abandon():
            raise KeyboardInterrupt
    finally:
        child.kill()
        child.wait()


def _build(function: Callable[..., Any], signature: Any, folder: Path, announce: Any) -> Any:
    dispatcher = _dispatcher(function, folder)
    if ready := _from_cache(dispatcher, signature):
        return ready
    announce("compiling the filter, which takes up to a minute; later starts use the cache")
    with _turn(folder):
        if ready := _from_cache(dispatcher, signature):
            return ready
        _compile_in_child(pickle.dumps((function, signature, folder)), folder)
        return _compile(dispatcher, signature)


def load(
    function: Callable[..., Any],
    name: str,
    example: tuple[Any, ...],
    announce: Callable[[str], object],
) -> Callable[..., Any]:
    """Return a kernel compiled for arguments of exactly the example's types, or as it is."""
    if not compiled.AVAILABLE:
        return function
    if name not in _loaded:
        import numba

        signature = tuple(numba.typeof(argument) for argument in example)
        if root := _cache_root():
            _loaded[name] = _build(function, signature, root / name, announce)
        else:
            announce("no cache folder is writable, so every start compiles; set NUMBA_CACHE_DIR")
            with tempfile.TemporaryDirectory() as scratch:
                _loaded[name] = _build(function, signature, Path(scratch), announce)
    return _loaded[name]


def _generate_code_only_for(outermost: str) -> None:
    """Make Numba link every function into this one, and optimise and generate that alone."""
    from numba.core.codegen import JITCodeLibrary, JITCPUCodegen

    library: Any = JITCodeLibrary
    codegen: Any = JITCPUCodegen
    finalize, set_env = library.finalize, codegen.set_env

    def finalize_outermost(self: Any) -> None:
        if self.name != outermost:
            self._finalized = True
            return
        needed = list(dict.fromkeys(self._linking_libraries))
        for callee in needed:
            needed.extend(x for x in dict.fromkeys(callee._linking_libraries) if x not in needed)
        self._linking_libraries = needed
        finalize(self)

    def set_env_if_defined(self: Any, name: str, environment: Any) -> None:
        if self._engine.get_global_value_address(name):
            set_env(self, name, environment)

    library.finalize, codegen.set_env = finalize_outermost, set_env_if_defined


def _child() -> None:
    from numba.core.registry import cpu_target

    gc.disable()  # the compiler makes millions of objects, and the process is short
    function, signature, folder = pickle.load(sys.stdin.buffer)
    cpu_target.target_context.refresh()  # builds Numba's runtime, which does need its code
    _generate_code_only_for(function.__qualname__)
    _compile(_dispatcher(function, folder), signature)
    os._exit(0)


if __name__ == "__main__":
    _child()
