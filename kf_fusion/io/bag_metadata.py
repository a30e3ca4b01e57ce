"""What a ROS 2 bag's `metadata.yaml` says: which files the bag has, and whether we wrote it."""

from __future__ import annotations

import contextlib
import sqlite3
from pathlib import Path
from typing import Any

import yaml

from kf_fusion.io import salvage

NAME = "metadata.yaml"
ROOT = "rosbag2_bagfile_information"
MARK = ("written_by", "kf_fusion")  # in the custom data of the bags that our commands write
SIMULATION_COMMENT = "The simulated sensors."  # heads the parameters beside a simulated bag

_LARGEST = 2**22  # bytes
# Version 0.1.0 left no mark, so its bags are known by what they hold.
_ALWAYS_ESTIMATED = {"/odometry/filtered", "/odometry/local", "/imu/data"}
_ESTIMATED = {*_ALWAYS_ESTIMATED, "/gps/filtered", "/tf"}
_SIMULATED = {"/imu/data_raw", "/imu/mag", "/gps/fix", "/gps/vel", "/star_tracker/attitude"}
_SIMULATION_START = 1_767_225_600  # s


def _read(folder: Path) -> dict[str, Any]:
    try:
        with (folder / NAME).open("rb") as file:
            return dict(yaml.safe_load(file.read(_LARGEST))[ROOT])
    except Exception:  # damage surfaces as almost any error
        return {}


def listed_files(folder: Path) -> set[str]:
    """Return the names of the storage files; none if the metadata is missing or damaged."""
    paths = _read(folder).get("relative_file_paths")
    return {str(path).rpartition("/")[2] for path in paths} if isinstance(paths, list) else set()


def is_simulated(file: Path) -> bool:
    """Tell whether `simulate` wrote a file: its `parameters.yaml` or its `truth.csv`."""
    if not file.is_file():
        return False
    with file.open(errors="replace") as text:
        first, second = text.readline(1000), text.readline(1000)
    return first == f"# {SIMULATION_COMMENT}\n" or (
        first.startswith("stamp,x,y,z,")
        and "gyroscope_bias_x" in first
        and "sigma" not in first
        and second.startswith(f"{_SIMULATION_START}.")
    )


def _holds_estimates(folder: Path) -> bool:
    """Tell whether an estimate was logged at its very stamp, which no recorder does."""
    (storage,) = listed_files(folder)
    with contextlib.suppress(sqlite3.Error):
        for topic, _, time, data in salvage.sqlite(folder / storage):
            if topic == "/odometry/filtered":
                seconds, nanoseconds = (int.from_bytes(data[i : i + 4], "little") for i in (4, 8))
                return time == seconds * 10**9 + nanoseconds
    return False


def _is_unmarked_output(folder: Path, metadata: dict[str, Any]) -> bool:
    form = [metadata[key] for key in ("ros_distro", "version", "storage_identifier", "custom_data")]
    topics = [entry["topic_metadata"] for entry in metadata["topics_with_message_count"]]
    if form != ["rosbags", 8, "sqlite3", None] or any(t["offered_qos_profiles"] for t in topics):
        return False
    names = {topic["name"] for topic in topics}
    if _ALWAYS_ESTIMATED <= names <= _ESTIMATED:
        return _holds_estimates(folder)
    return (
        names <= _SIMULATED
        and metadata["starting_time"]["nanoseconds_since_epoch"] // 10**9 == _SIMULATION_START
        and folder.name == "bag"
        and any(is_simulated(folder.with_name(n)) for n in ("parameters.yaml", "truth.csv"))
    )


def is_ours(folder: Path) -> bool:
    """Tell whether a folder holds a bag that `replay` or `simulate` wrote, and nothing else."""
    metadata, files = _read(folder), listed_files(folder)
    if len(files) != 1 or {path.name for path in folder.iterdir()} - {NAME, *files}:
        return False
    try:
        marked = MARK in (metadata.get("custom_data") or {}).items()
        return marked or _is_unmarked_output(folder, metadata)
    except (AttributeError, LookupError, TypeError, ValueError):  # not laid out as we write it
        return False
