"""Run the command line on mutations of bags, within caps on memory and time.

Usage: fuzz.py ROUNDS FILE... It prints a line for each run whose outcome is neither a result nor
one line of its own, and then how many runs gave a result and how many were refused.
"""

import collections
import contextlib
import faulthandler
import io
import random
import resource
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

from kf_fusion.cli.main import main

MEMORY = 600 * 2**20  # bytes of address space beyond what a run on a sound bag takes
PATIENCE = 30  # s for one run
EXTREMES = [bytes(8), b"\xff" * 8, b"\xff\xff\xff\x7f", b"\0\0\0\x40", b"\0" * 6 + b"\xf0\x7f"]


def mutate(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 3, 30])):
        at = rng.randrange(len(data))
        while not data[at] and rng.random() < 0.95:  # much of a file is padding
            at = rng.randrange(len(data))
        piece = rng.choice([rng.randbytes(1), rng.randbytes(8), *EXTREMES])
        data[at : at + (len(piece) if rng.random() < 0.95 else rng.randrange(50))] = piece
    return data[: rng.randrange(len(data))] if rng.random() < 0.3 else data


def outcome(words):
    said = io.StringIO()
    faulthandler.dump_traceback_later(PATIENCE, exit=True)
    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(said):
            status = main(list(map(str, words)))
    except Exception:
        return traceback.format_exc()
    lines = [line for line in said.getvalue().splitlines() if "compiling" not in line]
    if len(lines) == status and all(line.startswith("kf_fusion: ") for line in lines):
        return ("result", "refused")[status]
    return f"status {status}: {lines}"


def fuzz(rounds, files, scratch):
    commands = (["check"], ["replay", "--output", scratch / "a.csv"])
    assert {outcome([*words, files[0]]) for words in commands} == {"result"}
    taken = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (taken + MEMORY, taken + MEMORY))
    counts = collections.Counter()
    for file in files:
        for seed in range(rounds):
            (path := scratch / file.name).write_bytes(
                mutate(file.read_bytes(), random.Random(seed))
            )
            counts[found := outcome([*commands[seed % 2], path])] += 1
            if found not in ("result", "refused"):
                print(f"{file}, seed {seed}: {found}")
    print(counts["result"], counts["refused"])


if __name__ == "__main__":
    warnings.simplefilter("always", RuntimeWarning)
    with tempfile.TemporaryDirectory() as folder:
        fuzz(int(sys.argv[1]), [Path(word) for word in sys.argv[2:]], Path(folder))
