"""Whether to compile the outermost kernel, and when.

Interpreted and compiled kernels work on the same records, so a filter can start on the one and
change over to the other between two calls.
"""

from __future__ import annotations

import contextlib
import contextvars
import enum
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from kf_fusion import packages
from kf_fusion.jit import cache, kernels, linker, process, snapshot

Announce = Callable[[str], object]

# Compiling takes about as long as interpreting so many samples with the UKF, or thrice as many
# with the ESKF; and it is repaid again by every later run.
_LONG_RECORDING = 100_000
_COMPILE_TIME = 60.0  # s, roughly


class _Mode(enum.Enum):
    """What `load` does when the cache has no machine code."""

    WAIT = enum.auto()
    RETRY = enum.auto()
    BACKGROUND = enum.auto()
    PUT_OFF = enum.auto()


_mode = contextvars.ContextVar("mode", default=_Mode.WAIT)


@contextlib.contextmanager
def _in_mode(mode: _Mode) -> Iterator[None]:
    token = _mode.set(mode)
    try:
        yield
    finally:
        _mode.reset(token)


def in_background() -> contextlib.AbstractContextManager[None]:
    """Within this, `load` does not wait for the compiler."""
    return _in_mode(_Mode.BACKGROUND)


def if_it_pays(samples: int) -> contextlib.AbstractContextManager[None]:
    """Within this, `load` compiles only if a recording of so many samples will repay it.

    A kernel that is left interpreted is compiled after all, between two calls, once the process
    has spent about as long in it as compiling takes.
    """
    return _in_mode(_Mode.PUT_OFF if samples < _LONG_RECORDING else _Mode.WAIT)


def retrying() -> contextlib.AbstractContextManager[None]:
    """Within this, `load` compiles even if the cache remembers that it has failed."""
    return _in_mode(_Mode.RETRY)


def _layout(kind: Any) -> Any:
    if not isinstance(kind, type) or not issubclass(kind, kernels.Record):
        return kind
    return kind, [(name, _layout(hint), at) for name, (hint, at) in kernels.members(kind).items()]


def _type_of(value: Any) -> Any:
    """Return what machine code takes for granted about an argument."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.c_contiguous, value.flags.writeable
    if isinstance(value, tuple):
        return type(value), [_type_of(each) for each in value]
    return _layout(type(value))


def _sources(function: Callable[..., Any], example: tuple[Any, ...]) -> snapshot.Sources:
    """Return the modules that the compiler's process imports, and so all that it can compile."""
    homes = [type(argument).__module__ for argument in example]
    tools = "kf_fusion.jit.translation", "kf_fusion.jit.dispatch"
    return snapshot.imported_by([function.__module__, *homes, *tools])


class _Kernel:
    """A kernel for one signature. `target` is the fastest form of it that is ready."""

    def __init__(self, function: Callable[..., Any], announce: Announce) -> None:
        self._function = self.target = function
        self.announce = announce
        self.thread: threading.Thread | None = None
        self.fault = ""  # why it is not both compiled and cached
        self._job: process.Job | None = None  # for as long as it is still to be compiled
        self._interpreted = 0.0  # s

    def _report(self, fault: str) -> None:
        self.fault = fault
        self.announce(fault)

    @contextlib.contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except packages.UnavailableError as error:
            self._report(f"{error}, so the filter runs interpreted, which is slower")
        except Exception as error:
            why = error if isinstance(error, process.CompileError) else packages.reason(error)
            self._report(f"the filter cannot be compiled, so it runs interpreted: {why}")

    def start(self, name: str, example: tuple[Any, ...], trial: process.Trial) -> None:
        """Take what the cache has."""
        with self._surviving():
            sources = _sources(self._function, example)
            dependencies = f"{snapshot.digest(sources)} {linker.platform()} {_type_of(example)}"
            self._code = cache.Entry(name, dependencies)
            self._failure = cache.Entry(name, dependencies, "failed")
            if code := self._code.read(self.announce):
                self.target = linker.link(pickle.loads(code))
                return
            self._heed_failure(_mode.get())
            self._job = process.Job(self._function, pickle.dumps(example), sources, trial)
            if _mode.get() is _Mode.PUT_OFF:
                self.announce(
                    "the recording is short, so the filter runs interpreted; "
                    "`kf_fusion compile` makes later runs faster"
                )

    def _heed_failure(self, mode: _Mode) -> None:
        if mode is not _Mode.RETRY and (why := self._failure.read(lambda _: None)):
            text = f"`kf_fusion compile` tries again what failed earlier with {why.decode()}"
            raise process.CompileError(text, lasting=True)

    def compile(self, mode: _Mode) -> None:
        """Compile, unless that has been begun or there is no need."""
        job, self._job = self._job, None
        if job and mode is _Mode.BACKGROUND:
            self.announce("compiling the filter in the background; until then it runs interpreted")
            self.thread = threading.Thread(target=self._build, args=(job, mode), daemon=True)
            self.thread.start()
        elif job:
            self.announce(
                "compiling the filter, which can take minutes; later starts use the cache"
            )
            try:
                self._build(job, mode)
            except KeyboardInterrupt:  # as in a notebook, which lives on
                self._job = job
                raise

    def _build(self, job: process.Job, mode: _Mode) -> None:
        folder = cache.writable_folder()
        with self._surviving(), self._code.locked(folder):
            code = self._code.read(lambda _: None)  # another process may just have made it
            if code is None:
                self._heed_failure(mode)
                try:
                    code = process.generate(job, mode is _Mode.BACKGROUND)
                except process.CompileError as error:
                    if error.lasting and folder is not None:
                        with contextlib.suppress(OSError):
                            self._failure.write(folder, str(error).encode())
                    raise
                try:
                    if folder is None:
                        raise PermissionError("no cache folder is both writable and private")
                    self._code.write(folder, code)
                    self._failure.remove(folder)
                except OSError as error:
                    self._report(f"every start will compile ({error}); set NUMBA_CACHE_DIR")
            self.target = linker.link(pickle.loads(code))
            if mode is _Mode.BACKGROUND:
                self.announce("the filter now runs compiled")

    @property
    def is_settled(self) -> bool:
        """Whether `target` will stay as it is."""
        return not self._job and not (self.thread and self.thread.is_alive())

    def run_until_it_pays(self, arguments: tuple[Any, ...]) -> Any:
        if self._interpreted >= _COMPILE_TIME:
            self.compile(_Mode.WAIT)
        start = time.perf_counter()
        try:
            return self.target(*arguments)
        finally:
            self._interpreted += time.perf_counter() - start


_kernels: dict[str, _Kernel] = {}


def load(
    function: Callable[..., Any],
    name: str,
    example: tuple[Any, ...],
    trial: process.Trial,
    announce: Announce,
) -> Callable[..., Any]:
    """Return a kernel compiled for arguments of exactly the example's types, or as it is.

    New machine code must give what the interpreter gives in the trial, which must be picklable.
    """
    mode = _mode.get()
    if name not in _kernels:
        kernel = _Kernel(function, announce)
        if kernels.AVAILABLE:
            kernel.start(name, example, trial)
        elif mode is _Mode.BACKGROUND and not kernels.DISABLED:
            announce("numba is not installed, so the filter runs interpreted, which is slower")
        _kernels[name] = kernel
    kernel = _kernels[name]
    if kernel.is_settled:
        return kernel.target
    kernel.announce = announce
    # What follows gives functions and not methods, so that a deep copy shares the kernel.
    if mode is _Mode.PUT_OFF:
        return lambda *arguments: kernel.run_until_it_pays(arguments)
    kernel.compile(mode)
    if mode is _Mode.BACKGROUND:
        return lambda *arguments: kernel.target(*arguments)
    if kernel.thread is not None:
        kernel.thread.join()
    return kernel.target


def faults() -> list[str]:
    """Return why any kernel that has been loaded is not both compiled and cached."""
    return [kernel.fault for kernel in _kernels.values() if kernel.fault]
