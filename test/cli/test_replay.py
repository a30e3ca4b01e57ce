import subprocess
import sys

import numpy as np
import pytest
from helpers import command, copied, drive, during, read_csv, write_bag
from sensors import ground

from kf_fusion import fuse, rotations
from kf_fusion.fusion.inputs import usual_topic
from kf_fusion.sources.registry import Role

pytest.importorskip("rosbags")
from kf_fusion.io import tables
from kf_fusion.io.bag import Bag

COLUMNS = (
    "stamp,x,y,z,qx,qy,qz,qw,vx,vy,vz,latitude,longitude,altitude,"
    "sigma_x,sigma_y,sigma_z,sigma_roll,sigma_pitch,sigma_yaw,"
)


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    samples = drive().samples[:1000]
    return write_bag(
        tmp_path_factory.mktemp("in") / "bag", samples[~during(samples, Role.GNSS, end=1)]
    )


def test_csv_tum_and_bag_in_one_run(bag, tmp_path, capsys):
    outputs = [word for name in ("a.csv", "a.tum", "a") for word in ("--output", tmp_path / name)]
    for _ in range(2):  # the second replaces the first
        assert command("replay", bag, *outputs) == 0
    lines, table = (tmp_path / "a.csv").read_text().splitlines(), read_csv(tmp_path / "a.csv")
    assert lines[0].startswith(COLUMNS)
    assert lines[2].startswith("1767225600.020000000,")
    assert lines[2].split(",")[11:14] == ["", "", ""]
    assert table["latitude"][-1] == pytest.approx(47.4, abs=0.01)
    assert np.array_equal(np.loadtxt(tmp_path / "a.tum")[:, 7], table["qw"])
    written = Bag(tmp_path / "a").topics
    assert {
        written[t].messages for t in ("/odometry/filtered", "/odometry/local", "/imu/data", "/tf")
    } == {len(table)}
    assert written["/gps/filtered"].messages == np.isfinite(table["latitude"]).sum()
    assert f"{len(table)} received, {len(table)} used" in capsys.readouterr().out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "a.csv", "a.tum"]


@pytest.mark.parametrize(
    ("scenario", "name", "error"),
    [("drive", "eskf", "horizontal (m): 0."), ("spacecraft", "mekf", "tilt (°): 0.000")],
)
def test_a_simulation_replays_against_its_truth(scenario, name, error, tmp_path, capsys):
    assert command("simulate", scenario, "--output", tmp_path, "--duration", 20, "--seed", 3) == 0
    options = ["--params", tmp_path / "parameters.yaml", "--truth", tmp_path / "truth.csv"]
    assert (
        command(
            "replay", tmp_path / "bag", "--filter", name, "--output", tmp_path / "a.csv", *options
        )
        == 0
    )
    assert error in capsys.readouterr().out


def test_mountings_come_from_the_bag_even_late(tmp_path):
    simulation, samples = drive(), copied(drive().samples)
    samples = samples[samples.roles != Role.MAG]
    samples.values[samples.roles == Role.IMU, :6] *= (1, -1, -1, 1, -1, -1)
    link = (1.0, "base_link", "imu_link", (0, 0, 0, 1, 0, 0, 0))
    path = write_bag(tmp_path / "bag", samples, {Role.IMU: "imu_link"}, [link])
    assert command("replay", path, "--output", tmp_path / "a.csv") == 0
    last = read_csv(tmp_path / "a.csv")[-1]
    q = [last[name] for name in ("qx", "qy", "qz", "qw")]
    assert np.allclose(
        rotations.to_euler(q), rotations.to_euler(simulation.orientation[-1]), atol=0.05
    )


def test_receive_time_replaces_stamps_of_zero(tmp_path):
    from kf_fusion.io import bag_writer, wire

    imu = drive().samples[drive().samples.roles == Role.IMU][:100]
    with bag_writer.open_bag(tmp_path / "bag") as write:
        for stamp, values in zip(imu.stamps.tolist(), imu.values, strict=True):
            write(
                usual_topic(Role.IMU), stamp, wire.encode(Role.IMU.source, 0, "base_link", values)
            )
    words = ["replay", tmp_path / "bag", "--output", tmp_path / "a.csv"]
    assert command(*words) == 1
    assert command(*words, "-p", "use_receive_time:=true") == 0
    assert np.allclose(read_csv(tmp_path / "a.csv")["qx"], fuse(imu).orientation[:, 0])


def test_two_d_mode_and_a_turned_datum(bag, tmp_path):
    assert (
        command(
            "replay",
            bag,
            "--output",
            tmp_path / "a.csv",
            "-p",
            "two_d_mode:=true",
            "-p",
            "datum:=[47.399, 8.5, 1.5707963]",
        )
        == 0
    )
    table = read_csv(tmp_path / "a.csv")
    assert not any(table[name].any() for name in ("z", "qx", "qy", "vz"))
    assert (table["x"][140], table["y"][140]) == pytest.approx((111.2, 0), abs=2)
    assert 2 * np.arctan2(table["qz"], table["qw"])[140] == pytest.approx(0.6 - np.pi / 2, abs=0.06)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--output", "BAG"], "would overwrite the input"),
        (["--output", "a.txt"], "must end in .csv"),
        (["--output", "."], "is not a bag"),
        (["-p", "platfrom:=wheeled"], "nearest known name is platform"),
        (["--filter", "ukf", "--smooth"], "cannot be smoothed"),
        (["--filter", "ukf", "--filter", "ekf"], "report only"),
        (["--filter", "mekf"], "no geometry_msgs/msg/QuaternionStamped topic"),
        (["--topic", "imu="], "no sensor_msgs/msg/Imu topic"),
        (["--params", "missing.yaml"], "missing.yaml"),
        (["-p", "imu.accelerometer_scale:=0.102"], "set imu.accelerometer_scale: 9.80665"),
    ],
)
def test_a_failure_is_one_line_and_spares_the_old_output(
    words, message, bag, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text("good")
    assert (
        command("replay", bag, "--output", "a.csv", *[bag if w == "BAG" else w for w in words]) == 1
    )
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.csv", "good")]


def test_an_interruption_spares_the_old_output(bag, tmp_path, monkeypatch):
    def interrupt(file, estimates):
        file.write("half")
        raise KeyboardInterrupt

    monkeypatch.setattr(tables, "write_csv", interrupt)
    (tmp_path / "a.csv").write_text("good")
    assert command("replay", bag, "--output", tmp_path / "a.csv") == 130
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.csv", "good")]


def test_help_loads_no_heavy_library():
    script = (
        "import sys, kf_fusion.cli.main; assert not {'numpy', 'numba', 'rclpy'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_a_recording_without_an_imu_is_not_told_to_check_its_driver(tmp_path, capsys):
    samples = ground().samples
    bag = write_bag(tmp_path / "bag", samples[samples.roles == Role.WHEEL][:200])
    assert command("replay", bag, "--output", tmp_path / "a.csv") == 0
    (line,) = (line for line in capsys.readouterr().out.splitlines() if "imu_silent:" in line)
    assert line.endswith("if the robot has no IMU, set imu.topic: ''")
