"""ArduPilot's DataFlash files, read with pymavlink.

pymavlink finds the records and their formats. All of one kind are then decoded at once, since
making an object of each would take longer than fusing it.
"""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pymavlink import DFReader

from kf_fusion.io.flight_logs.tables import Log, Table, nanoseconds
from kf_fusion.jit.kernels import Integers

_HEADER = 3  # bytes before each record's fields
_INSTANCE = ("I", "Instance", "C")  # the column that has told them apart since 4.1
_NUMBERED = re.compile(r"(IMU|MAG|GPS|GPA|BAR|ASP)([2-9])")  # and their names before that
_STEMS = {"BAR": "BARO", "ASP": "ARSP"}
_FIRMWARE = re.compile(r"(Ardu|APM:)\w+ V\d[\w.-]*")
_STDERR = 2


class _Reader(DFReader.DFReader_binary):
    def init_clock(self) -> None:
        """Leave out the search for a date, which decodes all of a log that has no fix."""


@contextlib.contextmanager
def _without_stderr() -> Iterator[None]:
    """Silence pymavlink's compiled indexer, which prints a line for each damaged byte."""
    saved = os.dup(_STDERR)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), _STDERR)
        yield
    finally:
        os.dup2(saved, _STDERR)
        os.close(saved)


def _columns(data: Any, offsets: Integers, form: Any) -> dict[str, Any]:
    """Decode whole records of one format. One that does not fit its length gives nothing."""
    codes = [DFReader.FORMAT_TO_STRUCT[letter][0] for letter in form.format]
    layout = np.dtype([("", f"S{code[:-1]}" if "s" in code else f"<{code}") for code in codes])
    if layout.itemsize != form.len - _HEADER:
        return {}
    records = np.lib.stride_tricks.sliding_window_view(
        np.frombuffer(data, np.uint8), layout.itemsize
    )[offsets + _HEADER].view(layout)[:, 0]
    fields = zip(form.columns, layout.names or (), form.msg_mults, strict=False)
    return {name: records[key] * scale if scale else records[key] for name, key, scale in fields}


def _stamps(columns: dict[str, Any]) -> Integers | None:
    if "TimeUS" in columns:
        return nanoseconds(columns["TimeUS"])
    name = "T" if "Week" in columns else "TimeMS"  # a receiver's TimeMS is the time of week
    return nanoseconds(columns[name] * 1e3) if name in columns else None


def _kind(name: str) -> tuple[str, int]:
    if numbered := _NUMBERED.fullmatch(name):
        return _STEMS.get(numbered[1], numbered[1]), int(numbered[2]) - 1
    return name, 0


def _tables(records: dict[str, tuple[Integers, dict[str, Any]]]) -> Iterator[Table]:
    """Split each kind by instance. Records with no time take that of the IMU's before them."""
    imu_offsets, imu = records.get("IMU", (np.zeros(0, np.int64), {}))
    clock = _stamps(imu)
    for name, (offsets, columns) in records.items():
        if (stamps := _stamps(columns)) is None:
            times = np.r_[0, imu_offsets * 0 if clock is None else clock]
            stamps = times[np.searchsorted(imu_offsets, offsets)]
        kind, instance = _kind(name)
        table = Table(kind, instance, stamps, columns)
        instances = table.get(*_INSTANCE, default=instance)
        for each in np.unique(instances):
            yield Table(kind, int(each), stamps, columns).rows(instances == each)


def _texts(column: Any) -> list[str]:
    return [DFReader.null_term(bytes(text)) for text in column]


def read(path: Path, kinds: Collection[str]) -> Log:
    with _without_stderr():
        reader = _Reader(str(path))
    records, size, covered, end = {}, reader.data_len, 0, 0
    with reader.filehandle:
        for number, form in reader.formats.items():
            offsets = np.array(reader.offsets[number], np.int64)
            if not len(offsets := offsets[offsets + form.len <= size]):
                continue
            covered, end = covered + len(offsets) * form.len, max(end, int(offsets[-1]) + form.len)
            if _kind(form.name)[0] in (*kinds, "PARM", "MSG"):
                records[form.name] = offsets, _columns(reader.data_map, offsets, form)
    settings, texts = (records.pop(name, (None, {}))[1] for name in ("PARM", "MSG"))
    names, values = _texts(settings.get("Name", ())), settings.get("Value", ())
    firmware = _FIRMWARE.search(" ".join(_texts(texts.get("Message", ()))))
    return Log(
        firmware[0] if firmware else "ArduPilot",
        dict(zip(names, map(float, values), strict=False)),
        list(_tables(records)),
        is_damaged=covered < end,
        is_cut=end < size,
    )
