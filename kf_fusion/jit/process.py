"""The child processes that make machine code and try it, so that no failure of theirs is ours."""

from __future__ import annotations

import atexit
import contextlib
import os
import pickle
import subprocess
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from kf_fusion import packages
from kf_fusion.jit import linker

# Beside a busy process this leaves a tenth of a core. The lowest priority would leave a seventieth,
# and a loaded robot would run interpreted for an hour.
_NICENESS = 10
_FAILED, _OUT_OF_RESOURCES = 3, 4  # a child's exit statuses, with which its output is the reason
_INTERRUPTIONS = (-1, -2, -9, -15)  # SIGHUP, SIGINT, SIGKILL (as for lack of memory) and SIGTERM


class CompileError(Exception):
    """There is no machine code. The text says why, in one line."""

    def __init__(self, text: str, lasting: bool) -> None:
        super().__init__(" ".join(text.split())[:300])
        self.lasting = lasting  # another try would end the same way


def _in_child(low_priority: bool, task: Callable[..., bytes], *arguments: Any) -> bytes:
    with subprocess.Popen(
        [sys.executable, "-c", f"import {__name__} as process; process.serve()"],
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
            output = child.communicate(pickle.dumps((task, arguments)))[0]
        finally:
            child.kill()
            atexit.unregister(child.kill)
    status = child.returncode
    if status in (_FAILED, _OUT_OF_RESOURCES):
        raise CompileError(output.decode(errors="replace"), lasting=status == _FAILED)
    if status:
        raise CompileError(f"the compiler ended with status {status}", status not in _INTERRUPTIONS)
    return output


def _compile(function: Callable[..., Any], example: bytes, quick: bool) -> bytes:
    packages.load_numba()
    from kf_fusion.jit import translation

    return pickle.dumps(translation.translate(function, pickle.loads(example), quick))


def _try(code: bytes, example: bytes) -> bytes:
    linker.link(pickle.loads(code))(*pickle.loads(example))
    return code


def generate(function: Callable[..., Any], example: bytes, low_priority: bool) -> bytes:
    """Return a kernel's `MachineCode`, once it has run on some arguments; or raise `CompileError`.

    Both the arguments and the result are pickled.
    """

    def attempt(quick: bool) -> bytes:
        code = _in_child(low_priority, _compile, function, example, quick)
        return _in_child(low_priority, _try, code, example)

    try:
        return attempt(quick=True)
    except CompileError as error:
        if not error.lasting:
            raise
    return attempt(quick=False)


def serve() -> None:
    """Read a task from standard input; write its result, or else the error, to standard output."""
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)  # so that nothing that is printed gets into the code
        try:
            task, arguments = pickle.load(sys.stdin.buffer)
            status, output = 0, task(*arguments)
        except Exception as error:
            traceback.print_exc()
            status = _OUT_OF_RESOURCES if isinstance(error, MemoryError | OSError) else _FAILED
            output = packages.reason(error).encode()
        answer.write(output)
    os._exit(status)
