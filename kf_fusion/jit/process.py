"""The child process that turns a kernel into machine code.

Numba optimises each function, and generates its code, again inside every function that calls it,
which for a deep call tree takes minutes. Only the outermost one is ever run, so the child
compiles with that work switched off for all the others. This leans on Numba's internals, so if it
fails a second child compiles the ordinary way.
"""

from __future__ import annotations

import atexit
import contextlib
import gc
import os
import pickle
import subprocess
import sys
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from kf_fusion.jit import kernels

# Beside a busy process this leaves a tenth of a core. The lowest priority would leave a seventieth,
# and a loaded robot would run interpreted for an hour.
_NICENESS = 10


class CompileError(Exception):
    """There is no machine code. The text says why, in one line."""


def _run_child(job: bytes, low_priority: bool) -> tuple[int, bytes]:
    with subprocess.Popen(
        [sys.executable, "-m", __name__],
        cwd=Path(__file__).parents[2],  # not ours, where another copy of the package might lie
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=None if os.environ.get("NUMBA_FULL_TRACEBACKS") else subprocess.DEVNULL,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
    ) as child:
        atexit.register(child.kill)  # a thread that waits here does not outlive the program
        try:
            if low_priority and sys.platform != "win32":
                with contextlib.suppress(OSError):
                    os.setpriority(os.PRIO_PROCESS, child.pid, os.nice(0) + _NICENESS)
            output = child.communicate(job)[0]
        finally:
            child.kill()
            atexit.unregister(child.kill)
    return child.returncode, output


def generate(function: Callable[..., Any], signature: tuple[Any, ...], low_priority: bool) -> bytes:
    """Return a kernel's machine code, serialised, or raise `CompileError`."""
    for quick in (True, False):
        status, output = _run_child(pickle.dumps((function, signature, quick)), low_priority)
        if status == 0:
            return output
        if -status in (2, 9, 15):  # SIGINT, SIGKILL and SIGTERM, as from Ctrl-C or lack of memory
            break
    reason = " ".join(output.decode(errors="replace").split())[:300] if status == 1 else ""
    raise CompileError(reason or f"the compiler ended with status {status}")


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
        # Of Numba's runtime only what is called by then is kept, so it is linked last.
        self._linking_libraries = sorted(needed, key=lambda each: each.name == "nrt")
        finalize(self)

    def set_env_if_defined(self: Any, name: str, environment: Any) -> None:
        if self._engine.get_global_value_address(name):
            set_env(self, name, environment)

    library.finalize, codegen.set_env = finalize_outermost, set_env_if_defined


def _count_references_plainly() -> None:
    """Spare arrays the atomic reference counts, which cost a third of a large filter's time.

    No array of a kernel's is seen by another thread, and each call counts its arguments afresh.
    """
    from llvmlite import ir
    from numba.core.runtime import nrtdynmod

    def define(module: Any, operation: str, ordering: str) -> Any:
        word = nrtdynmod._word_type
        signature = ir.FunctionType(word, [word.as_pointer()])
        function = ir.Function(module, signature, name=f"nrt_atomic_{operation}")
        builder, (counter,) = ir.IRBuilder(function.append_basic_block()), function.args
        count = getattr(builder, operation)(builder.load(counter), word(1))
        builder.store(count, counter)
        builder.ret(count)
        return function

    nrtdynmod._define_atomic_inc_dec = define


def _portable(result: Any) -> tuple[list[str], tuple[Any, ...]]:
    """Return the outside functions that the code calls, and what Numba needs to load it."""
    from llvmlite import binding

    module = result.library._final_module
    declared = [each.name for each in module.functions if each.is_declaration]
    text = str(module)
    symbols = [name for name in declared if not name.startswith("llvm.") and text.count(name) > 1]
    # Numba lists the environment of every function that was linked in. Loading one imports its
    # module, and the code refers to next to none of them.
    used = [
        each for each in result._find_referenced_environments() if text.count(each.env_name) > 1
    ]
    (name, kind, (machine_code, _)), *rest, _ = result._reduce()
    # Beside the machine code Numba keeps bitcode, for other kernels to link to. None will, so all
    # that it need do is name the entry point.
    entry = f'define void @"{result.fndesc.llvm_cpython_wrapper_name}"() {{ ret void }}'
    library = name, kind, (machine_code, binding.parse_assembly(entry).as_bitcode())
    return symbols, (library, *rest, tuple(used))


def _compile(function: Callable[..., Any], signature: tuple[Any, ...], quick: bool) -> bytes:
    import numba
    from numba.core import registry, serialize

    warnings.simplefilter("ignore", numba.NumbaPerformanceWarning)
    if quick:
        _count_references_plainly()
    registry.cpu_target.target_context.refresh()  # builds Numba's runtime, which needs its code
    if quick:
        gc.disable()  # the compiler makes millions of objects, and the process is short
        _generate_code_only_for(function.__qualname__)
    dispatcher = numba.njit(nogil=True, **kernels.OPTIONS)(function)
    dispatcher.compile(signature)
    result = dispatcher.overloads[signature]
    if result.library.has_dynamic_globals:
        raise CompileError("a kernel uses a large global array, whose address cannot be cached")
    return serialize.dumps(_portable(result))


def _main() -> None:
    """Read a job from standard input; write the code, or else the error, to standard output."""
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)  # so that nothing that is printed gets into the code
        try:
            status, output = 0, _compile(*pickle.load(sys.stdin.buffer))
        except Exception as error:
            traceback.print_exc()
            status, output = 1, f"{type(error).__name__}: {error}".encode()
        answer.write(output)
    os._exit(status)


if __name__ == "__main__":
    _main()
