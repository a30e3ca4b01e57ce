"""Machine code for the outermost kernel: from the cache on disk, or compiled into it.

Interpreted and compiled kernels work on the same records, so a filter can start on the one and
change over to the other between two calls.
"""

from __future__ import annotations

import contextlib
import contextvars
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from kf_fusion.jit import cache, kernels

Announce = Callable[[str], object]

_background = contextvars.ContextVar("background", default=False)


@contextlib.contextmanager
def in_background() -> Iterator[None]:
    """Within this, `load` does not wait for the compiler."""
    token = _background.set(True)
    try:
        yield
    finally:
        _background.reset(token)


def _provide(symbols: list[str], context: Any) -> None:
    """Make known the C functions that machine code calls.

    Numba's own way loads all that it needs to compile, which takes a second and 100 MB. So that
    is kept for when its runtime's functions prove not to be enough.
    """
    from llvmlite import binding

    with contextlib.suppress(ImportError, AttributeError):
        from numba.core.runtime._nrt_python import c_helpers

        for name, address in c_helpers.items():
            binding.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)
    if not all(map(binding.address_of_symbol, symbols)):
        context.refresh()


class _Kernel:
    """A kernel for one signature. `target` is the fastest form of it that is ready."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = self.target = function
        self.thread: threading.Thread | None = None
        self.fault = ""  # why it is not both compiled and cached

    @contextlib.contextmanager
    def _surviving(self, announce: Announce) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.fault = f"the filter cannot be compiled, so it runs interpreted: {error}"
            announce(self.fault)

    def start(self, name: str, example: tuple[Any, ...], announce: Announce) -> None:
        with self._surviving(announce):
            import numba
            from numba.core.registry import cpu_target

            self._context = cpu_target.target_context
            self._signature = tuple(numba.typeof(argument) for argument in example)
            versions = sys.implementation.cache_tag, numba.__version__, np.__version__
            processor = self._context.codegen().magic_tuple()
            self._entry = cache.Entry(name, str((versions, processor, self._signature)))
            if code := self._entry.read(announce):
                self._link(code)
            elif _background.get():
                announce("compiling the filter in the background; until then it runs interpreted")
                self.thread = threading.Thread(target=self._build, args=(announce, True))
                self.thread.daemon = True
                self.thread.start()
            else:
                announce("compiling the filter, which can take minutes; later starts use the cache")
                self._build(announce, False)

    def _link(self, code: bytes) -> None:
        from numba.core.compiler import CompileResult
        from numba.core.compiler_lock import global_compiler_lock

        with global_compiler_lock:
            symbols, result = pickle.loads(code)
            _provide(symbols, self._context)
            self._result = CompileResult._rebuild(self._context, *result)
        self.target = self._result.entry_point

    def _build(self, announce: Announce, background: bool) -> None:
        from kf_fusion.jit import process

        folder = cache.writable_folder()
        with self._surviving(announce), self._entry.locked(folder):
            code = self._entry.read(lambda _: None)  # another process may just have made it
            if code is None:
                code = process.generate(self._function, self._signature, background)
                try:
                    if folder is None:
                        raise PermissionError("no cache folder is both writable and private")
                    self._entry.write(folder, code)
                except OSError as error:
                    self.fault = f"every start will compile ({error}); set NUMBA_CACHE_DIR"
                    announce(self.fault)
            self._link(code)
            if background:
                announce("the filter now runs compiled")


_kernels: dict[str, _Kernel] = {}


def load(
    function: Callable[..., Any], name: str, example: tuple[Any, ...], announce: Announce
) -> Callable[..., Any]:
    """Return a kernel compiled for arguments of exactly the example's types, or as it is."""
    if name not in _kernels:
        kernel = _Kernel(function)
        if kernels.AVAILABLE:
            kernel.start(name, example, announce)
        elif kernels.ABSENCE and (kernels.ABSENCE.installed or _background.get()):
            announce(f"{kernels.ABSENCE}, so the filter runs interpreted, which is slower")
        _kernels[name] = kernel
    kernel = _kernels[name]
    if kernel.thread is not None and kernel.thread.is_alive():
        if _background.get():
            return lambda *arguments: kernel.target(*arguments)
        kernel.thread.join()
    return kernel.target


def faults() -> list[str]:
    """Return why any kernel that has been loaded is not both compiled and cached."""
    return [kernel.fault for kernel in _kernels.values() if kernel.fault]
