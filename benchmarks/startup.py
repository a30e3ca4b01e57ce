"""From the command to the node's "active", with a warm cache and with none."""

from __future__ import annotations

import os
import signal
import subprocess
import tempfile
import time

from benchmarks.common import BIN, whole_process
from benchmarks.live import isolate


def _until_active(**environment: str) -> float:
    start = time.perf_counter()
    with subprocess.Popen(
        [BIN / "eskf_node"], stderr=subprocess.PIPE, text=True, env={**os.environ, **environment}
    ) as node:
        next(line for line in node.stderr if line.rstrip().endswith(": active"))
        seconds = time.perf_counter() - start
        node.send_signal(signal.SIGINT)
    return seconds


def main() -> None:
    isolate()
    print(f"  kf_fusion --help: {whole_process(BIN / 'kf_fusion', '--help')[0]:.2f} s of CPU")
    with tempfile.TemporaryDirectory() as cache:
        for state in ("no cache", "warm cache"):
            if state == "warm cache":
                words = [BIN / "kf_fusion", "compile", "--filter", "eskf"]
                subprocess.run(
                    words,
                    env={**os.environ, "NUMBA_CACHE_DIR": cache},
                    capture_output=True,
                    check=True,
                )
            print(f"  eskf_node, {state}: {_until_active(NUMBA_CACHE_DIR=cache):.1f} s")
