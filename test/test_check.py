import re

import numpy as np
import pytest
from helpers import SECOND, clean, command, copied, drive, posed, vehicle, write_bag

from kf_fusion.sources.gnss import STATUS
from kf_fusion.sources.registry import Role


def check(tmp_path, capsys, samples, *words):
    path = tmp_path / "bag"
    status = command("check", path if path.exists() else write_bag(path, samples), *words)
    return status, capsys.readouterr().out


@pytest.mark.parametrize("name", ["eskf", "mekf"])
def test_a_clean_recording_raises_no_alarm(name, tmp_path, capsys):
    status, text = check(tmp_path, capsys, clean(name).samples)
    assert status == 0
    assert "/imu/data_raw: 50.0 Hz, no gaps" in text
    assert "frame base_link" in text
    assert not re.search("warning:|error:", text)


@pytest.mark.parametrize(
    ("role", "columns", "factor", "offset", "cure"),
    [
        (Role.IMU, slice(3, 6), 1 / 9.80665, 0, "imu.accelerometer_scale: 9.80665"),
        (Role.IMU, slice(0, 3), 180 / np.pi, 0, "imu.gyroscope_scale: 0.0174533"),
        (Role.GNSS, STATUS, 0, -2, "gnss.accept_unknown_status: true"),
    ],
)
def test_a_fault_that_stops_fusion_fails_and_its_cure_passes(
    role, columns, factor, offset, cure, tmp_path, capsys
):
    samples = copied(drive().samples)
    samples.values[samples.roles == role, columns] = (
        samples.values[samples.roles == role, columns] * factor + offset
    )
    status, text = check(tmp_path, capsys, samples)
    assert status == 1
    assert cure in text
    assert check(tmp_path, capsys, samples, "-p", cure.replace(": ", ":="))[0] == 0


@pytest.mark.parametrize("offset", [0.3, -0.5, 2.0])
def test_a_time_offset_is_found_from_the_motion(offset, tmp_path, capsys):
    samples = copied(drive(80, fix_stddev=0.05, velocity_stddev=0.03, imu_rate=25).samples)
    samples.stamps[np.isin(samples.roles, (Role.GNSS, Role.GNSS_VELOCITY))] += round(
        offset * SECOND
    )
    _, text = check(tmp_path, capsys, samples.merge(samples))
    for role in ("gnss", "gnss_velocity"):
        assert float(re.search(rf"set {role}.time_offset: (\S+)", text)[1]) == pytest.approx(
            -offset, abs=0.05
        )


def test_an_upside_down_imu_at_rest(tmp_path, capsys):
    _, text = check(tmp_path, capsys, vehicle(posed((np.pi, 0, 0)), 20).samples)
    assert re.search(r"imu.mounting_rpy: \[-?3.1", text)
    assert "too little motion to tell" in text
