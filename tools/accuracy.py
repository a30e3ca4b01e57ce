"""`make accuracy`: score the reference recordings and field cases, and hold them to limits.

Arguments choose the runs whose command starts with one of them, such as `navigation`.
"""

from __future__ import annotations

import json
import subprocess
import sys
from pathlib import Path

SCORERS = Path(__file__).resolve().parents[2] / "shared" / "tools"

# Each figure's upper limit: an error over the best peer's, a share of trials, or a number of cases.
# A run with no limits is shown, and cannot fail.
NAVIGATION = {
    "horizontal": 0.95,
    "worst_horizontal": 1.4,
    "following": 1.3,
    "outage": 0.57,
    "worst_outage": 2.2,
}
MISHAPS = {"failing": 0.08, "overconfident": 0.03}
LIMITS: dict[str, dict[str, float]] = {
    "attitude": {"total": 0.6, "worst_total": 1.35, "inclination": 0.74, "worst_inclination": 1.35},
    "attitude --filter complementary": {"total": 0.78, "worst_total": 2.7, "inclination": 0.98},
    "attitude --smooth": {"total": 0.66, "inclination": 0.68},
    "navigation": NAVIGATION,
    "navigation --bare": {**NAVIGATION, "worst_horizontal": 1.45},
    "navigation --filter complementary": {"horizontal": 2.7, "outage": 3.25},
    "navigation --smooth": {"horizontal": 0.57, "outage": 0.16},
    "odometry": {"ate": 0.9, "1s": 1.1, "10s": 1.08, "heading": 0.85, "worst_10s": 1.55},
    "mishaps": MISHAPS,
    "mishaps --seed 1": MISHAPS,
    "field_cases": {"short": 0},
}


def measure(run: str) -> dict[str, float]:
    """Run a scorer, show what it prints, and return its figures; none if it could not finish."""
    kind, *options = run.split()
    script = [f"{kind}.py"] if kind in ("field_cases", "mishaps") else ["accuracy.py", kind]
    words = [sys.executable, "-B", SCORERS / script[0], *script[1:], *options]
    if kind != "mishaps":  # which imports the package
        words += ["--executable", Path(sys.executable).with_name("kf_fusion")]
    last = ""
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as scorer:
        for last in scorer.stdout or ():
            print(last, end="", flush=True)
    if " fall short: " in last:
        return {"short": int(last.split()[0])}
    return json.loads(last) if last.startswith("{") else {}


def breaches(figures: dict[str, float], limits: dict[str, float]) -> list[str]:
    """Return a line for each figure that is over its limit, or was not measured."""
    return [
        f"{name} is {figures.get(name, 'not measured')}, and its limit is {limit}"
        for name, limit in limits.items()
        if not figures.get(name, float("inf")) <= limit
    ]


def main(chosen: list[str]) -> int:
    if not SCORERS.is_dir():
        sys.exit(f"accuracy: the reference recordings are not in {SCORERS.parent}")
    runs = [run for run in LIMITS if not chosen or run.startswith(tuple(chosen))]
    if not runs:
        sys.exit(f"accuracy: choose from {', '.join(LIMITS)}")
    failures = []
    for run in runs:
        print(f"\n{run}", flush=True)
        failures += [f"{run}: {line}" for line in breaches(measure(run), LIMITS[run])]
    print("", *(failures or ["Every figure is within its limit."]), sep="\n")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
