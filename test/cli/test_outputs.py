"""No command loses a recording."""

import re
import shutil
import subprocess
import sys

import pytest
from helpers import child_environment, command, drive, write_bag

pytest.importorskip("rosbags")
from kf_fusion import interface
from kf_fusion.io import atomic, bag_writer, wire
from kf_fusion.io.bag import Bag

SAMPLES = drive().samples[:300]


@pytest.fixture
def bag(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_bag(tmp_path / "input", SAMPLES)


def assert_refused(folder, capsys, *words):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}

    before = contents()
    capsys.readouterr()
    assert command(*words) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "is not replaced" in line
    assert contents() == before


def unmark(folder):
    """Make a bag as version 0.1.0 wrote it."""
    text = (folder / "metadata.yaml").read_text()
    text, count = re.subn(r"custom_data:\s+written_by: kf_fusion", "custom_data: null", text)
    assert count == 1
    (folder / "metadata.yaml").write_text(text)


def test_replay_refuses_recordings_before_it_opens_its_input(bag, tmp_path, capsys):
    write_bag(tmp_path / "other", SAMPLES)
    (tmp_path / "recs").mkdir()
    shutil.copy(bag / "input.db3", tmp_path / "recs/monday.db3")
    (tmp_path / "link.csv").symlink_to(tmp_path / "recs/monday.db3")
    for output in ("other", "recs", "link.csv"):
        assert_refused(tmp_path, capsys, "replay", "no_such_bag", "--output", output)
    for output in ("other/metadata.yaml", "recs/monday.db3"):
        assert_refused(tmp_path, capsys, "calibrate", "imu", "no_such_bag", "--output", output)


def test_a_recording_of_a_nodes_outputs_is_not_taken_for_ours(bag, tmp_path, capsys):
    message = wire.writer(wire.ODOMETRY, "map", "base_link")(5, *[0] * 7, b"", *[0] * 6, b"")
    with bag_writer.open_bag(tmp_path / "recorded") as write:
        for topic in (interface.FILTERED, interface.LOCAL, interface.IMU_DATA):
            write(topic, 900, message)
    assert_refused(tmp_path, capsys, "replay", bag, "--output", "recorded")


def test_our_own_bags_are_replaced_unless_they_hold_more(bag, tmp_path, capsys):
    for words, written in (
        (["replay", bag, "--output", "out"], tmp_path / "out"),
        (["simulate", "drive", "--duration", 1, "--output", "sim"], tmp_path / "sim/bag"),
        (["simulate", "spacecraft", "--duration", 1, "--output", "sim"], tmp_path / "sim/bag"),
    ):
        assert command(*words) == command(*words) == 0
        unmark(written)
        assert command(*words) == 0
        shutil.copy(bag / "input.db3", written)
        assert_refused(tmp_path, capsys, *words)
        (written / "input.db3").unlink()


@pytest.mark.parametrize("name", ["bag", "parameters.yaml", "truth.csv"])
def test_simulate_spares_the_users_files(name, tmp_path, capsys):
    if name == "bag":
        write_bag(tmp_path / name, SAMPLES)
    else:
        (tmp_path / name).write_text("stamp,x,y,z,qx\n1.0,0,0,0,0\n")
    assert_refused(tmp_path, capsys, "simulate", "drive", "--output", tmp_path)


def test_a_recording_that_appears_meanwhile_is_spared(tmp_path):
    def write():
        with atomic.replacing(tmp_path / "out", folder=True) as draft:
            draft.mkdir()
            write_bag(tmp_path / "out", SAMPLES)

    with pytest.raises(ValueError, match="is not replaced"):
        write()
    assert sum(info.messages for info in Bag(tmp_path / "out").topics.values()) == len(SAMPLES)


def test_a_full_disk_gives_one_line_with_the_path(bag, tmp_path):
    assert command("replay", bag, "--output", "a.csv") == 0
    before = (tmp_path / "a.csv").read_bytes()
    program = """
import resource
from kf_fusion.cli.main import main
resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))
for words in (
    "replay input --output a.csv --output small.tum",
    "replay input --output out",
    "simulate drive --duration 5 --output sim",
):
    assert main(words.split()) == 1
"""
    run = subprocess.run(
        [sys.executable, "-c", program], env=child_environment(), capture_output=True, text=True
    )
    named = [line.split(": ")[1] for line in run.stderr.splitlines()]
    assert named == ["cannot write a.csv", "cannot write out", "cannot write sim/bag"], run.stderr
    assert (tmp_path / "a.csv").read_bytes() == before
    assert not [*tmp_path.glob("out"), *tmp_path.glob("sim/*"), *tmp_path.glob(".*")]
