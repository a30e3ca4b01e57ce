"""PX4's ULog files, read with pyulog."""

from __future__ import annotations

import io
from collections.abc import Collection
from pathlib import Path

from pyulog import ULog

from kf_fusion.io.flight_logs.tables import Log, Table, nanoseconds

_HEADER = 3  # bytes before each record
_READS_PER_BYTE = 4  # pyulog needs two to step over a damaged byte


class _File(io.BufferedReader):
    """A file that notes whether it ends within a record, which pyulog passes over in silence.

    It also ends after so many reads, since damage near the end can send pyulog round in circles.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(path))
        self.is_cut = False
        self._reads_left = _READS_PER_BYTE * path.stat().st_size

    def read(self, size: int | None = -1, /) -> bytes:
        self._reads_left -= 1
        data = super().read(size) if self._reads_left > 0 else b""
        if data or size != _HEADER:  # else it has ended between two records
            self.is_cut = len(data) != size
        return data


def read(path: Path, kinds: Collection[str]) -> Log:
    with _File(path) as file:
        ulog = ULog(file, list(kinds))
    changed = {name: value for _, name, value in ulog.changed_parameters}
    values = {**ulog.initial_parameters, **changed}
    parameters = {name: value for name, value in values.items() if isinstance(value, int | float)}
    tables = [
        Table(each.name, each.multi_id, nanoseconds(each.data["timestamp"]), each.data)
        for each in ulog.data_list
        if "timestamp" in each.data
    ]
    firmware = f"PX4 {ulog.get_version_info_str() or ''}".strip()
    return Log(firmware, parameters, tables, ulog.file_corruption, file.is_cut)
