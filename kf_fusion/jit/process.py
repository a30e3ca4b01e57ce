"""The child processes that make machine code and try it, so that no failure of theirs is ours."""

from __future__ import annotations

import contextlib
import functools
import os
import pickle
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from kf_fusion import packages
from kf_fusion.errors import PicklableError
from kf_fusion.jit import snapshot

# Runs some form of a kernel, which it is given, and returns the arrays that show what that did.
Trial = Callable[[Callable[..., Any]], Sequence[Any]]

# Beside a busy process this leaves a tenth of a core. The lowest priority would leave a seventieth,
# and a loaded robot would run interpreted for an hour.
_NICENESS = 10
_FAILED, _MAY_PASS = 3, 4  # a child's exit statuses, with which its output is the reason
_INTERRUPTIONS = (-1, -2, -9, -15)  # SIGHUP, SIGINT, SIGKILL (as for lack of memory) and SIGTERM
_TOLERANCE = 1e-5  # far above rounding, and far below any sensor's noise


class CompileError(PicklableError):
    """There is no machine code. The text says why, in one line."""

    def __init__(self, text: str, lasting: bool) -> None:
        super().__init__(" ".join(text.split())[:300])
        self.lasting = lasting  # another try would end the same way


class Job(NamedTuple):
    function: Callable[..., Any]
    example: bytes  # its arguments, pickled
    sources: snapshot.Sources  # all that its machine code is made from
    trial: Trial


def _in_child(low_priority: bool, sources: snapshot.Sources, *call: Any) -> Any:
    """Return the result of a function and its arguments, from a process with these sources."""
    with subprocess.Popen(
        [sys.executable, "-c", f"import {__name__} as process; process.serve()"],
        cwd=Path(__file__).parents[2],  # not ours, where another copy of the package might lie
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=None if os.environ.get("NUMBA_FULL_TRACEBACKS") else subprocess.DEVNULL,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
    ) as child:
        assert child.stdin is not None
        assert child.stdout is not None
        try:
            if low_priority and sys.platform != "win32":
                with contextlib.suppress(OSError):
                    os.setpriority(os.PRIO_PROCESS, child.pid, os.nice(0) + _NICENESS)
            with contextlib.suppress(BrokenPipeError):  # its status says why
                child.stdin.write(pickle.dumps((sources, pickle.dumps(call))))
                child.stdin.flush()  # it stays open, as the sign that we still wait
            output, status = child.stdout.read(), child.wait()
        finally:
            child.kill()
            with contextlib.suppress(BrokenPipeError):
                child.stdin.close()
    if status in (_FAILED, _MAY_PASS):
        raise CompileError(output.decode(errors="replace"), lasting=status == _FAILED)
    if status:
        raise CompileError(f"the compiler ended with status {status}", status not in _INTERRUPTIONS)
    return pickle.loads(output)


def _compile(function: Callable[..., Any], example: bytes, quick: bool) -> bytes:
    packages.load_numba()
    from kf_fusion.jit import translation

    return pickle.dumps(translation.translate(function, pickle.loads(example), quick))


def _compare(function: Callable[..., Any], code: bytes, trial: Trial) -> float:
    """Return the largest difference, over 1 + |x|, between machine code and the interpreter."""
    import numpy as np

    from kf_fusion.jit import kernels, linker

    kernels.AVAILABLE = False  # the trial may load the kernel, and must not start another compiler
    try:
        expected = trial(function)
    except Exception as error:
        raise CompileError(
            f"its trial fails interpreted: {packages.reason(error)}", False
        ) from error
    found = trial(linker.link(pickle.loads(code)))
    if [np.shape(each) for each in found] != [np.shape(each) for each in expected]:
        return np.inf
    a, b = (np.concatenate([np.ravel(each) for each in arrays]) for arrays in (found, expected))
    differs = (a != b) & ~(np.isnan(a) & np.isnan(b))
    return float(np.max(abs(a - b)[differs] / (1 + abs(b[differs])), initial=0.0))


def generate(job: Job, low_priority: bool) -> bytes:
    """Return pickled `MachineCode` that has passed its trial, or raise `CompileError`."""
    run = functools.partial(_in_child, low_priority)

    def attempt(quick: bool) -> tuple[bytes, float]:
        code = run(job.sources, _compile, job.function, job.example, quick)
        return code, run(snapshot.take(), _compare, job.function, code, job.trial)

    try:
        code, difference = attempt(quick=True)
    except CompileError as error:
        if not error.lasting:
            raise
        code, difference = attempt(quick=False)
    if not difference <= _TOLERANCE:
        text = f"results on trial that differ from the interpreter's by {difference:.2g}"
        raise CompileError(text, lasting=True)
    return code


def _end_with_parent() -> None:
    """Wait for standard input to close, as it does however the parent ends."""
    os.read(0, 1)
    os._exit(_MAY_PASS)


def serve() -> None:
    """Read a call from standard input; write its result, or else the error, to standard output."""
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)  # so that nothing that is printed gets into the code
        try:
            sources, call = pickle.load(sys.stdin.buffer)
            threading.Thread(target=_end_with_parent, daemon=True).start()
            snapshot.import_only(sources)
            function, *arguments = pickle.loads(call)
            status, output = 0, pickle.dumps(function(*arguments))
        except CompileError as error:
            traceback.print_exc()
            status, output = _FAILED if error.lasting else _MAY_PASS, str(error).encode()
        except Exception as error:
            traceback.print_exc()
            status = _MAY_PASS if isinstance(error, MemoryError | OSError) else _FAILED
            output = packages.reason(error).encode()
        answer.write(output)
    os._exit(status)
