"""`kf_fusion replay` of 200 Hz bags to CSV: CPU of the whole process, beside only decoding them."""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import TREE, Comparison, drive, record, spread, whole_process

_ONLY_READ = """
import pathlib, sys
from rosbags.highlevel import AnyReader
with AnyReader([pathlib.Path(sys.argv[1])]) as reader:
    for connection, _, data in reader.messages():
        reader.deserialize(data, connection.msgtype)
"""


def main(comparison: Comparison) -> None:
    with tempfile.TemporaryDirectory() as scratch:

        def replay(bag: Path, *options: str, tree: Path = TREE) -> tuple[float, float]:
            words = ["replay", bag, "--output", f"{scratch}/a.csv", *options]
            return whole_process(sys.executable, "-m", "kf_fusion", *words, cwd=tree)

        samples = drive(30 * 60).samples
        short = record(Path(scratch, "short"), samples[: len(samples) // 10])
        _, small = replay(short)
        for storage in ("MCAP",) if comparison.short else ("MCAP", "sqlite3"):
            bag = record(Path(scratch, storage), samples, mcap=storage == "MCAP")
            rounds = [
                (
                    whole_process(sys.executable, "-c", _ONLY_READ, bag),
                    replay(bag),
                    replay(bag, tree=comparison.release),
                )
                for _ in range(comparison.rounds)
            ]
            (reading, ours, released), (_, large, _) = np.transpose(rounds, (2, 1, 0))
            print(
                f"  30 minutes of {storage}: {np.median(ours):.1f} s, beside "
                f"{np.median(reading):.1f} s to decode; ratio {spread(ours / reading)}, "
                f"the release's {spread(released / reading)}"
            )
            print(f"    peak memory {large.max():.0f} MB, beside {small:.0f} MB for 3 minutes")
        if not comparison.short:
            hour = record(Path(scratch, "hour"), drive(3600, mag_rate=50).samples)
            seconds, megabytes = replay(hour, "--smooth")
            print(f"  an hour with a compass, --smooth: {seconds:.0f} s, {megabytes:.0f} MB")
