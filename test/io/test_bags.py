"""Bags as users have them."""

import bz2
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import child_environment, command, drive, write_bag

from kf_fusion import InputError
from kf_fusion.fusion.inputs import usual_topic
from kf_fusion.parameters import resolve
from kf_fusion.sources.registry import Role

rosbag1, rosbag2, typesys = (
    pytest.importorskip(f"rosbags.{m}") for m in ("rosbag1", "rosbag2", "typesys")
)
from kf_fusion.io import discovery, recording, salvage, wire
from kf_fusion.io.bag import Bag

SAMPLES = drive().samples
FORMS = [
    "sqlite",
    "sqlite file",
    "sqlite message",
    "mcap",
    "mcap storage",
    "mcap file",
    "ros1",
    "ros1 bz2",
    "ros1 lz4",
]


def record(folder, form, samples=SAMPLES, names=None):
    """Write samples beside a topic of a custom type; return the bag and its storage file."""
    kind, _, compression = form.partition(" ")
    types = typesys.get_typestore(typesys.Stores.ROS2_JAZZY)
    types.register(typesys.get_types_from_msg("int32 count", "acme/msg/Thing"))
    if kind == "ros1":
        writer = rosbag1.Writer(path := folder.with_suffix(".bag"))
        writer.chunk_threshold = 50_000
        if compression:
            writer.set_compression(writer.CompressionFormat[compression.upper()])
    else:
        plugin = rosbag2.StoragePlugin["MCAP" if kind == "mcap" else "SQLITE3"]
        writer = rosbag2.Writer(path := folder, version=8, storage_plugin=plugin)
        if compression:
            writer.set_compression(
                rosbag2.CompressionMode[compression.upper()], rosbag2.CompressionFormat.ZSTD
            )
    with writer:
        writer.write(
            writer.add_connection("/thing", "acme/msg/Thing", typestore=types),
            int(samples.stamps[0]),
            bytes(8),
        )
        connections = {
            role: [
                writer.add_connection(name, topic.type, typestore=types)
                for name in (names or {}).get(role, [f"/{topic.name}"])
            ]
            for role, topic in ((role, usual_topic(role)) for role in map(Role, set(SAMPLES.roles)))
        }
        for stamp, role, values in zip(
            samples.stamps.tolist(), map(Role, samples.roles), samples.values, strict=True
        ):
            data = wire.encode(role.source, stamp, "base_link", values)
            for connection in connections[role]:
                writer.write(
                    connection,
                    stamp,
                    types.cdr_to_ros1(data, connection.msgtype) if kind == "ros1" else data,
                )
    return path, path if kind == "ros1" else next(p for p in path.iterdir() if p.suffix != ".yaml")


def read(path):
    with Bag(path) as bag:
        samples = recording.read_all(bag, discovery.find_topics(bag, {}, resolve()))
        return samples.merge(samples), bag.notes


def assert_is_the_start(samples, least=1.0):
    imu, expected = (s[s.roles == Role.IMU] for s in (samples, SAMPLES))
    assert len(samples) >= least * len(SAMPLES)
    assert np.array_equal(imu.stamps, expected.stamps[: len(imu)])
    assert np.array_equal(imu.values, expected.values[: len(imu)])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_as_a_folder_a_bare_file_or_without_metadata(form, tmp_path):
    path, storage = record(tmp_path / "a", form)
    for source in (path, storage):
        samples, notes = read(source)
        assert np.array_equal(samples.values, SAMPLES.values)
        assert not notes
    if path.is_dir():
        (path / "metadata.yaml").unlink()
        assert_is_the_start(read(path)[0])


@pytest.mark.parametrize("form", FORMS)
def test_a_truncated_bag_gives_what_it_has_and_says_so(form, tmp_path):
    path, storage = record(tmp_path / "a", form)
    storage.write_bytes(storage.read_bytes()[: storage.stat().st_size * 7 // 10])
    samples, notes = read(path)
    assert_is_the_start(samples, least=0.4)
    assert "damaged" in notes[0]


def mcap_by_hand(path, profile, parts):
    """Write the IMU's messages with only some of the parts that MCAP makes optional."""

    def sized(data):
        return struct.pack("<I", len(data)) + data

    def entry(kind, *fields):
        return struct.pack("<BQ", kind, sum(map(len, fields))) + b"".join(fields)

    imu = SAMPLES[SAMPLES.roles == Role.IMU]
    schema = entry(3, b"\1\0", sized(b"sensor_msgs/msg/Imu"), sized(b"ros2msg"), sized(b""))
    channel = entry(4, b"\1\0\1\0", sized(b"/imu/data_raw"), sized(b"cdr"), sized(b""))
    records = schema + channel
    for stamp, values in zip(imu.stamps.tolist(), imu.values, strict=True):
        data = wire.encode(Role.IMU.source, stamp, "base_link", values)
        records += entry(5, struct.pack("<HIQQ", 1, 0, stamp, stamp), bytes(data))
    head = b"\x89MCAP0\r\n" + entry(1, sized(profile), sized(b""))
    times, size = struct.pack("<QQ", *imu.stamps[[0, -1]]), struct.pack("<Q", len(records))
    chunk = entry(6, times, size, bytes(4), sized(b""), size, records)
    body = head + (chunk if "chunks" in parts else records) + entry(15, bytes(4))
    place = struct.pack("<QQ", len(head), len(chunk))
    counts = sized(struct.pack("<HQ", 1, len(imu)))
    optional = {
        "schemas": schema,
        "channels": channel,
        "chunks": entry(8, times, place, sized(b""), bytes(8), sized(b""), size, size),
        "statistics": entry(11, struct.pack("<QH4I", len(imu), 1, 1, 0, 0, 1), times, counts),
    }
    summary = b"".join(optional[part] for part in parts)
    footer = entry(2, struct.pack("<QQI", len(body) if summary else 0, 0, 0))
    path.write_bytes(body + summary + footer + head[:8])
    return imu


@pytest.mark.parametrize("profile", [b"ros2", b""])
@pytest.mark.parametrize(
    "parts",
    [
        "schemas channels chunks statistics",
        "schemas channels chunks",
        "schemas channels statistics",
        "channels chunks statistics",
        "",
    ],
)
def test_mcap_needs_no_profile_and_no_index(profile, parts, tmp_path):
    written = mcap_by_hand(tmp_path / "a.mcap", profile, parts.split())
    samples, notes = read(tmp_path / "a.mcap")
    assert np.array_equal(samples.values, written.values)
    assert not notes


def test_a_split_bag_is_read_in_numerical_order(tmp_path):
    (tmp_path / "split").mkdir()
    for i, part in enumerate(np.array_split(np.arange(len(SAMPLES)), 12)):
        shutil.move(
            record(tmp_path / f"part{i}", "mcap", SAMPLES[part])[1],
            tmp_path / f"split/run_{i}.mcap",
        )
    (tmp_path / "split/run_12.mcap").touch()
    with Bag(tmp_path / "split") as bag:
        assert np.array_equal(
            recording.read_all(bag, discovery.find_topics(bag, {}, resolve())).stamps,
            SAMPLES.stamps,
        )
        assert "run_12.mcap is empty" in bag.notes[0]


def test_topics_are_found_by_name_then_type_and_ambiguity_is_listed(tmp_path):
    names = {
        Role.IMU: ["/other", "/robot/imu/data_raw"],
        Role.MAG: ["/compass"],
        Role.GNSS: ["/a/fix", "/b/fix", "/gps/filtered"],
    }
    bag = Bag(record(tmp_path / "a", "mcap", SAMPLES[:50], names)[0])
    with pytest.raises(
        InputError, match="could be gnss: /a/fix, /b/fix; choose with --topic gnss="
    ):
        discovery.find_topics(bag, {}, resolve())
    found = discovery.find_topics(bag, {"gnss": "b/fix", "gnss_velocity": ""}, resolve())
    assert found == {Role.IMU: "/robot/imu/data_raw", Role.MAG: "/compass", Role.GNSS: "/b/fix"}
    with pytest.raises(InputError, match="is a sensor_msgs/msg/MagneticField"):
        discovery.find_topics(bag, {"imu": "/compass"}, resolve())


@pytest.mark.parametrize("words", [["check"], ["replay", "--smooth", "--output", "out.csv"]])
def test_commands_take_a_damaged_bag(words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    _, storage = record(tmp_path / "a", "mcap storage")
    storage.write_bytes(storage.read_bytes()[: storage.stat().st_size * 7 // 10])
    assert command(words[0], storage, *words[1:]) == 0
    assert "warning: a.mcap is damaged" in capsys.readouterr().out


def test_a_space_in_a_name_is_no_missing_file_but_a_missing_file_is(tmp_path):
    path, storage = record(tmp_path / "field day 2", "sqlite", SAMPLES[:50])
    assert read(path)[1] == []
    storage.rename(path / "other.db3")
    assert read(path)[1] == ["field day 2.db3 is listed in metadata.yaml, but is missing"]


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_a_mutated_bag_gives_a_result_or_one_line(tmp_path):
    samples, rounds = SAMPLES[:60], 20
    files = [record(tmp_path / f"a{i}", form, samples)[1] for i, form in enumerate(FORMS)]
    link = (0.1, "base_link", "imu", (0, 0, 0, 0, 0, 0, 1))
    files.append(write_bag(tmp_path / "tf", samples, {Role.IMU: "imu"}, [link], True) / "tf.mcap")
    words = [sys.executable, Path(__file__).parents[1] / "fuzz.py", str(rounds), *files]
    *faults, last = subprocess.check_output(words, env=child_environment(), text=True).splitlines()
    assert not faults, "\n".join(faults)
    results, refusals = map(int, last.split())
    assert results + refusals == rounds * len(files)
    assert min(results, refusals) > rounds


def test_a_chunk_that_expands_without_end_is_cut_short(monkeypatch):
    import zstandard

    monkeypatch.setattr(salvage, "_LARGEST", 2**20)
    for kind, pack in (("zstd", zstandard.compress), ("bz2", bz2.compress)):
        assert len(salvage.decompress(kind, pack(bytes(2**23)))) == 2**20


def test_overlapping_chunks_are_read_in_the_order_of_time(tmp_path):
    from rosbags.highlevel import AnyReader

    samples = drive(200).samples
    shuffled = samples[np.argsort(samples.stamps + np.arange(len(samples)) % 7 * 20 * 10**9)]
    path, _ = record(tmp_path / "a", "mcap", shuffled)
    with AnyReader([path]) as reader, Bag(path) as bag:
        assert len(reader.readers[0].storage.storages[0].chunks) > 2
        expected = [(c.topic, time, bytes(data)) for c, time, data in reader.messages()]
        assert [(m[0], m[2], m[3]) for m in bag.messages(bag.topics)] == expected


def test_frames_and_transforms_keep_their_places_among_the_samples(tmp_path):
    from kf_fusion import interface
    from kf_fusion.io import bag_writer

    imu = SAMPLES[SAMPLES.roles == Role.IMU][:9]
    with bag_writer.open_bag(tmp_path / "a", mcap=True) as write:
        bag_writer.write_samples(write, imu[:2], {Role.IMU: "one"})
        bag_writer.write_samples(write, imu[2:5], {Role.IMU: "two"})
        link = wire.Transforms(("base_link", "two"))(0, (0, 0, 0, 0, 0, 0, 1))
        write(interface.TF_STATIC, int(imu.stamps[4]) + 1, link)
        write(usual_topic(Role.IMU), int(imu.stamps[4]) + 2, b"damaged")
        bag_writer.write_samples(write, imu[5:], {Role.IMU: "two"})
    with Bag(tmp_path / "a") as bag:
        items = list(recording.read(bag, discovery.find_topics(bag, {}, resolve())))
    told = [len(item.samples) if isinstance(item, recording.Run) else item[1] for item in items]
    assert told == ["one", 2, "two", 3, "two", 5]
    assert items[-1].samples.stamps.tolist() == [0, *imu.stamps[5:]]
    assert np.isnan(items[-1].samples.values[0]).all()
