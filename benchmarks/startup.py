"""The time to a node's "active" and to a first `fuse`, with a warm cache and with none."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import tempfile
import time

from benchmarks.common import BIN, whole_process
from benchmarks.live import isolate

_FOLDERS = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "ROS_HOME")  # any of them may hold a cache
_FUSE = "import kf_fusion as k; k.fuse(k.simulate_drive().samples)"


def _until_active(environment: dict[str, str]) -> float:
    start = time.perf_counter()
    with subprocess.Popen(
        [BIN / "eskf_node"], stderr=subprocess.PIPE, text=True, env=environment
    ) as node:
        next(line for line in node.stderr if line.rstrip().endswith(": active"))
        seconds = time.perf_counter() - start
        node.send_signal(signal.SIGINT)
    return seconds


def main() -> None:
    isolate()
    print(f"  kf_fusion --help: {whole_process(BIN / 'kf_fusion', '--help')[0]:.2f} s of CPU")
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, **dict.fromkeys(_FOLDERS, cache)}

        def seconds(*words: object) -> float:
            start = time.perf_counter()
            subprocess.run(words, env=environment, capture_output=True, check=True)
            return time.perf_counter() - start

        for state in ("no cache", "warm cache"):
            if state == "warm cache":
                compiling = seconds(BIN / "kf_fusion", "compile", "--filter", "eskf")
                print(f"  kf_fusion compile --filter eskf: {compiling:.0f} s")
            print(f"  eskf_node, {state}: {_until_active(environment):.1f} s")
            print(f"  fuse of a drive, {state}: {seconds(sys.executable, '-c', _FUSE):.1f} s")
