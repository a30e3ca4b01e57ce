"""`make bench`, or `make bench ONLY="arrays node"`, or `make bench SHORT=1`."""

import argparse
import importlib
import platform

from benchmarks.common import RELEASE, Comparison, check_out

COMPARED = ("arrays", "replay", "node")  # these are given the release to measure against
NAMES = (*COMPARED, "peers", "startup", "consistency", "ground", "endurance")

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
parser.add_argument("--short", action="store_true", help="fewer rounds of the first three")
parser.add_argument("--release", default=RELEASE, help="a git revision, or a checked-out folder")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(NAMES):
    parser.error(f"no benchmark {', '.join(unknown)}; there are {', '.join(NAMES)}")
print(f"Python {platform.python_version()} on {platform.machine()}")
for name in arguments.names or (COMPARED if arguments.short else NAMES):
    module = importlib.import_module(f"benchmarks.{name}")
    print(f"\n{name}: {module.__doc__}", flush=True)
    if name in COMPARED:
        module.main(Comparison(check_out(arguments.release), arguments.short))
    else:
        module.main()
