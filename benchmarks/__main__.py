"""`make bench`, or `make bench ONLY="arrays node"`."""

import importlib
import platform
import sys

NAMES = ("arrays", "replay", "node", "startup", "consistency", "ground", "endurance")

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"no benchmark {', '.join(unknown)}; there are {', '.join(NAMES)}")
print(f"Python {platform.python_version()} on {platform.machine()}")
for name in sys.argv[1:] or NAMES:
    module = importlib.import_module(f"benchmarks.{name}")
    print(f"\n{name}: {module.__doc__}", flush=True)
    module.main()
