import functools
import re

import numpy as np
import pytest
from helpers import SECOND, command, copied, posed, vehicle, write_bag

from kf_fusion import Samples, load_parameters, rotations
from kf_fusion.calibration import tracks
from kf_fusion.sources.registry import Role

ANTENNA = (0.6, -0.3, 0.0)


def weaving(t):
    start = np.tanh(np.maximum(t - 2, 0) / 2) ** 2
    yaw = start * (1.2 * np.sin(t / 1.5) + 0.5 * np.sin(t / 0.9))
    q = rotations.from_euler(np.outer(yaw, (0, 0, 1)))
    return rotations.rotate(q, (1, 0, 0)) * (start * (1.5 + 0.8 * np.sin(t)))[:, None], q


@functools.cache
def rover(**sensors):
    usual = {"imu_rate": 50, "fix_stddev": 0.02, "velocity_rate": 0, "mag_rate": 0}
    return vehicle(weaving, 50, **{**usual, **sensors})


def changed(samples, imu_rpy=(0, 0, 0), late=0.0):
    samples = copied(samples)
    imu, back = samples.roles == Role.IMU, rotations.inverse(rotations.from_euler(imu_rpy))
    for block in (slice(0, 3), slice(3, 6)):
        samples.values[imu, block] = rotations.rotate(back, samples.values[imu, block])
    samples.stamps[samples.roles == Role.GNSS] += round(late * SECOND)
    return samples.merge(samples)


def calibrate(tmp_path, capsys, samples, *words, **bag):
    output = tmp_path / "robot.yaml"
    path = write_bag(tmp_path / "bag", samples, **bag)
    status = command("calibrate", "robot", path, "--output", output, *words)
    return status, capsys.readouterr().out, load_parameters(output) if output.exists() else None


def angle_between(a, b):
    turn = rotations.multiply(rotations.from_euler(a), rotations.inverse(rotations.from_euler(b)))
    return np.linalg.norm(rotations.to_rotation_vector(turn))


def test_a_rover_is_calibrated_with_no_first_guess(tmp_path, capsys):
    rpy = (3.0, 0.2, -2.0)
    samples = changed(rover(lever_arm=ANTENNA, wheel_rate=10, wheel_scale=1.05).samples, rpy, 0.2)
    frames = {Role.IMU: "imu_link", Role.GNSS: "antenna"}
    links = [(0, "base_link", "antenna", (0.1, 0, 0.9, 0, 0, 0, 1))]
    status, text, found = calibrate(tmp_path, capsys, samples, frames=frames, links=links)
    assert status == 0
    assert angle_between(found["imu.mounting_rpy"], rpy) < 0.02
    assert found["gnss.lever_arm"] == pytest.approx((0.6, -0.3, 0.9), abs=0.04)
    assert found["gnss.lever_arm"][2] == 0.9  # level ground does not show it
    assert found["gnss.time_offset"] == pytest.approx(-0.2, abs=0.015)
    assert found["wheel.scale"] == pytest.approx(1 / 1.05, abs=0.007)
    assert re.search(r"gnss.lever_arm .*± \S+ \S+ \? m +TF says 0.100 0.000 0.900", text)
    assert re.search(
        r'<child link="antenna"/>\s+<origin xyz="0\.[56]\d\d -0\.[23]\d\d 0.900"', text
    )
    assert re.search(r"gnss.lever_arm \(z\).*height cannot be seen on level ground", text)
    assert re.search(r"imu.mounting_rpy +17[12]\.\d 1[012]\.\d -11[345]\.\d +± .* degrees", text)
    assert int(re.search(r"gnss +(\d+)% smaller", text)[1]) > 25


def test_a_sensor_with_no_first_estimate_is_calibrated_by_its_own_model(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.delitem(tracks._READERS, Role.GNSS)
    samples = rover(lever_arm=(0.2, -0.15, 0.0)).samples
    found = calibrate(tmp_path, capsys, samples, "-p", "platform:=wheeled")[2]
    assert found["gnss.lever_arm"] == pytest.approx((0.2, -0.15, 0.0), abs=0.04)


def test_what_the_motion_confirms_stays_exactly_as_it_was(tmp_path, capsys):
    words = ("-p", "gnss.lever_arm:=[0.6,-0.3,0.0]")
    found = calibrate(tmp_path, capsys, rover(lever_arm=ANTENNA).samples, *words)[2]
    assert found == {"gnss.lever_arm": list(ANTENNA), "gnss.time_offset": 0.0}


@pytest.mark.parametrize("arm", [(0.15, -0.1, 0.0), ANTENNA])
def test_a_value_that_fits_only_the_fitted_part_is_not_written(arm, tmp_path, capsys):
    samples, centred = copied(rover(lever_arm=arm).samples), rover().samples
    held_out = samples.stamps > samples.stamps[0] + 40 * SECOND
    samples.values[held_out] = centred.values[held_out]
    status, text, found = calibrate(tmp_path, capsys, samples)
    assert (status, found) == (0, {"gnss.time_offset": 0.0})
    measured = re.search(r"did not clearly help.*\n +gnss.lever_arm +(\S+)", text)[1]
    assert float(measured) == pytest.approx(arm[0], abs=0.04)
    assert "<joint" not in text


def test_a_recording_that_ends_at_rest_is_validated_on_its_motion(tmp_path, capsys):
    def stopping(t):
        velocity, q = weaving(38 - np.logaddexp(0, 38 - t))
        return velocity / (1 + np.exp(t - 38))[:, None], q

    sensors = {"fix_stddev": 0.02, "velocity_rate": 0, "mag_rate": 0, "lever_arm": ANTENNA}
    found = calibrate(tmp_path, capsys, vehicle(stopping, 55, **sensors).samples)[2]
    assert found["gnss.lever_arm"] == pytest.approx(ANTENNA, abs=0.08)


def test_a_mounting_that_is_written_is_not_listed_as_unseen(tmp_path, capsys):
    samples = copied(rover(mag_rate=10).samples)
    samples.values[samples.roles == Role.MAG, :3] *= (1, -1, -1)
    _, text, found = calibrate(tmp_path, capsys, samples)
    assert angle_between(found["mag.mounting_rpy"], (np.pi, 0, 0)) < 0.05
    assert "mag.mounting_rpy" not in text.partition("not shown:")[2]


def test_a_robot_that_stood_still_is_told_what_to_record(tmp_path, capsys):
    parked = vehicle(posed((0, 0, 0.4)), 30, fix_stddev=0.02, velocity_rate=0).samples
    noise = np.random.default_rng(0).normal(size=(300, 3)) * 0.03
    twists = Samples.twist(parked.stamps[0] + np.arange(300) * SECOND // 10, noise)
    words = ("--topic", "twist=/twist")
    status, text, found = calibrate(tmp_path, capsys, Samples.merge(parked, twists), *words)
    assert (status, found) == (1, None)
    assert re.search(r"gnss.lever_arm \(x, y\).*turn both ways", text)


def test_one_sensor_alone_is_refused(tmp_path, capsys):
    samples = rover().samples
    assert calibrate(tmp_path, capsys, samples[samples.roles == Role.IMU])[::2] == (1, None)
