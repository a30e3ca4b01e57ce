"""`make accuracy`: hold the scores on recordings, field cases and simulated robots to limits.

Arguments choose the runs whose command starts with one of them, such as `navigation`.
"""

from __future__ import annotations

import json
import subprocess
import sys
from pathlib import Path

SCORERS = Path(__file__).resolve().parents[2] / "shared" / "tools"

# Each figure's upper limit: an error over the best peer's, a share of trials, a number of cases or,
# for a jump, metres.
# A run with no limits is shown, and cannot fail.
NAVIGATION = {
    "horizontal": 0.95,
    "worst_horizontal": 1.4,
    "following": 1.3,
    "outage": 0.57,
    "worst_outage": 2.2,
}
MISHAPS = {"failing": 0.08, "overconfident": 0.03}
FLEET = {
    "unsound": 0.08,
    "overconfident": 0.03,
    "alarmed": 0.02,
    "misled": 0.10,
    "fooled": 0.02,
    "stranded": 0.02,
}
FLIGHTS = {"velocity": 0.8, "worst_jump": 1.5, "distrusted": 1}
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
    "fleet --first 5000 --count 400": FLEET,
    "fleet --first 5000 --count 100 --spare-imu": {**FLEET, "misled": 0.06, "stranded": 0.01},
    "flights": FLIGHTS,
    "flights --logs": FLIGHTS,
}


def command(run: str) -> list[str | Path]:
    kind, *options = run.split()
    is_of_recordings = kind in ("attitude", "navigation", "odometry")
    script = ["accuracy.py", kind] if is_of_recordings else [f"{kind}.py"]
    words: list[str | Path] = [sys.executable, "-B", SCORERS / script[0], *script[1:], *options]
    if kind not in ("mishaps", "fleet"):  # which import the package
        words += ["--executable", Path(sys.executable).with_name("kf_fusion")]
    return words


def measure(run: str) -> dict[str, float]:
    """Run a scorer, show what it prints, and return its figures; none if it could not finish."""
    last = ""
    with subprocess.Popen(command(run), stdout=subprocess.PIPE, text=True) as scorer:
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
