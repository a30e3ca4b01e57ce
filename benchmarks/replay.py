"""`kf_fusion replay` of 200 Hz MCAP bags to CSV, whole process."""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path

from benchmarks.common import BIN, drive, record, whole_process

_ONLY_READ = """
import pathlib, sys
from rosbags.highlevel import AnyReader
with AnyReader([pathlib.Path(sys.argv[1])]) as reader:
    for connection, _, data in reader.messages():
        reader.deserialize(data, connection.msgtype)
"""


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        bags = {
            m: record(
                Path(scratch, f"bag{m}"), drive(60 * m, mag_rate=50 if m == 60 else 0).samples
            )
            for m in (3, 30, 60)
        }

        def replay(minutes: int, *options: str) -> tuple[float, float]:
            return whole_process(
                BIN / "kf_fusion", "replay", bags[minutes], "--output", f"{scratch}/a.csv", *options
            )

        reading, _ = whole_process(sys.executable, "-c", _ONLY_READ, bags[30])
        (_, small), (seconds, large) = replay(3), replay(30)
        print(
            f"  30 minutes: {seconds:.1f} s, beside {reading:.1f} "
            f"s to deserialise: {seconds / reading:.2f}"
        )
        print(
            f"  peak memory: {large:.0f} MB, beside {small:.0f} "
            f"MB for 3 minutes: {large / small:.2f}"
        )
        print(
            ("  an hour with a compass, --smooth: {:.0f} s, {:.0f} MB").format(
                *replay(60, "--smooth")
            )
        )
