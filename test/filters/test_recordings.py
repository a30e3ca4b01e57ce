"""Real recordings, where they are at hand. `make accuracy` scores them."""

import numpy as np
import pytest
from helpers import TERRESTRIAL, command, read_csv, rms

from kf_fusion import geodesy
from kf_fusion.jit import kernels
from kf_fusion.parameters import resolve
from kf_fusion.sources.registry import Role

pytest.importorskip("rosbags")
pytestmark = pytest.mark.skipif(not kernels.AVAILABLE, reason="takes too long without Numba")


@pytest.mark.parametrize("name", TERRESTRIAL)
def test_raw_bags_need_no_options(name, shared, tmp_path):
    from kf_fusion.io import discovery, recording
    from kf_fusion.io.bag import Bag

    for path in (shared / "recordings/raw_bags").glob("*/*.bag"):
        assert command("replay", path, "--filter", name, "--output", tmp_path / "a.csv") == 0
        table, bag = read_csv(tmp_path / "a.csv"), Bag(path)
        samples = recording.read_all(bag, discovery.find_topics(bag, {}, resolve()))
        assert len(table) >= 0.99 * np.sum(samples.roles == Role.IMU)
        if len(fixes := samples[samples.roles == Role.GNSS]):
            rows = table[np.searchsorted(table["stamp"], fixes.stamps[5:-5] / 1e9)]
            place = np.column_stack(
                [rows[column] for column in ("latitude", "longitude", "altitude")]
            )
            assert (
                rms(np.hypot(*geodesy.geodetic_to_enu(place, fixes.values[5:-5, :3]).T[:2])) < 1.0
            )


# The warnings are real: a receiver that lags, two that jump by metres, and a phone that is loose.
# The quadcopter's velocity and its IMU differ by 2.5 m/s, and no reference says which is right.
FAULTY = ("car_city", "husky_gps", "ugv_rtk_float", "motorcycle_phone", "quadcopter")


def test_check_raises_no_false_alarm(shared, capsys):
    for path in (shared / "recordings/navigation").glob("*/bag"):
        if path.parent.name in FAULTY:
            continue
        assert command("check", path) == 0
        alarms = [
            line
            for line in capsys.readouterr().out.splitlines()
            if line.startswith(("  warning", "  error"))
        ]
        real = ("imu: gap", "no_transform")  # some do have a gap, or lack a transform
        assert all(any(name in alarm for name in real) for alarm in alarms), (path, alarms)
