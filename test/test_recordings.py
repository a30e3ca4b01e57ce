"""Real recordings, where they are at hand. docs/accuracy.md has the full figures."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import TERRESTRIAL, command, read_csv, rms

from kf_fusion import compiled, geodesy
from kf_fusion.inertial.sample import Role

pytest.importorskip("rosbags")
pytestmark = pytest.mark.skipif(not compiled.AVAILABLE, reason="takes too long without Numba")


@pytest.mark.parametrize(
    ("kind", "name", "limits"),
    [
        ("attitude", "eskf", {"total": 0.75, "inclination": 0.9, "worst_total": 1.25}),
        ("attitude", "complementary", {"total": 1.0}),
        ("navigation", "eskf", {"outage": 0.85, "horizontal": 1.1, "worst_outage": 1.3}),
    ],
)
def test_accuracy_beside_the_peers(kind, name, limits, shared):
    executable = Path(sys.executable).with_name("kf_fusion")
    if not executable.exists():
        pytest.skip("kf_fusion is not installed beside this Python")
    words = [
        sys.executable,
        "-B",
        shared / "tools/accuracy.py",
        kind,
        "--filter",
        name,
        "--executable",
        executable,
    ]
    ratios = json.loads(subprocess.check_output(words, text=True).splitlines()[-1])
    assert all(ratios[figure] <= limit for figure, limit in limits.items()), ratios


@pytest.mark.parametrize("name", TERRESTRIAL)
def test_raw_bags_need_no_options(name, shared, tmp_path):
    from kf_fusion.io import recording
    from kf_fusion.io.bag import Bag

    for path in (shared / "recordings/raw_bags").glob("*/*.bag"):
        assert command("replay", path, "--filter", name, "--output", tmp_path / "a.csv") == 0
        table, bag = read_csv(tmp_path / "a.csv"), Bag(path)
        samples = recording.read_all(bag, recording.find_topics(bag, {}))
        assert len(table) >= 0.99 * np.sum(samples.roles == Role.IMU)
        if len(fixes := samples[samples.roles == Role.GNSS]):
            rows = table[np.searchsorted(table["stamp"], fixes.stamps[5:-5] / 1e9)]
            place = np.column_stack(
                [rows[column] for column in ("latitude", "longitude", "altitude")]
            )
            assert (
                rms(np.hypot(*geodesy.geodetic_to_enu(place, fixes.values[5:-5, :3]).T[:2])) < 1.0
            )


def test_check_raises_no_false_alarm(shared, capsys):
    for path in (shared / "recordings/navigation").glob("*/bag"):
        assert command("check", path) == 0
        alarms = [
            line
            for line in capsys.readouterr().out.splitlines()
            if line.startswith(("  warning", "  error"))
        ]
        assert all("imu: gap" in alarm for alarm in alarms)  # one does have a gap
