"""PX4 and ArduPilot flight logs, which the commands read as they do bags.

`ulog` and `dataflash` turn a file into tables. `px4` and `ardupilot` know what each firmware's
tables mean, and give the `Contents`, which `log.FlightLog` presents as a bag's topics.

A log's axes are forward-right-down and north-east-down. `Contents` has ROS's, and its base frame
is the IMU in use. Stamps count from boot.
"""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

_HEAD = 1 << 16  # bytes in which a log must show what it is


class Format(NamedTuple):
    reader: str  # the module of this package
    needs: str  # the module of another, which is optional


PX4, ARDUPILOT = Format("px4", "pyulog"), Format("ardupilot", "pymavlink.DFReader")


def format_of(path: Path) -> Format | None:
    """Tell which kind of flight log a file is, by its first bytes."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        head = file.read(_HEAD)
    if head.startswith(b"ULog\x01\x12\x35"):
        return PX4
    # A download from a flash chip may begin with the end of an earlier page.
    is_late = path.suffix.lower() == ".bin" and b"\xa3\x95\x80\x80\x59FMT" in head
    return ARDUPILOT if head.startswith(b"\xa3\x95\x80") or is_late else None
