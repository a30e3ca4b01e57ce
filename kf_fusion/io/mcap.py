"""An MCAP file by its summary. The profile and the message indexes are optional, and unused."""

from __future__ import annotations

import bisect
import io
import operator
import os
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, NamedTuple

from kf_fusion.io import salvage
from kf_fusion.io.salvage import Message

_SCHEMA, _CHANNEL, _MESSAGE, _CHUNK_INDEX, _STATISTICS = 3, 4, 5, 8, 11
_MAGIC = b"\x89MCAP0\r\n"
_FOOTER = struct.Struct("<9xQ8xI8s")  # where the summary starts, its checksum, and the magic
_UNCHECKED = 12  # bytes at the end that the summary's checksum does not cover
_STATISTICS_TOTALS = 42  # bytes before the count of each channel
_RECORD = struct.Struct("<BQH4xQ8x")  # kind and length; for a message, its channel and log time
_RECORD_START = 9  # bytes before those that the length counts
_CHUNK = struct.Struct("<25xQI")  # plain size and checksum
_TIME = operator.itemgetter(2)

Channels = Mapping[int, tuple[str, str]]  # the topic and type of each that is wanted


class Chunk(NamedTuple):
    start_time: int
    offset: int
    channels: frozenset[int]  # empty if the writer did not index its messages


class Summary(NamedTuple):
    channels: dict[int, tuple[str, str]]  # the topic and type of each
    counts: dict[int, int]  # of messages, by channel
    chunks: list[Chunk]


def _summary_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        end = file.seek(-_FOOTER.size, os.SEEK_END)
        footer = file.read()
        start, checksum, magic = _FOOTER.unpack(footer)
        if magic != _MAGIC or start > end:
            raise ValueError("the footer is missing")
        if not start:
            return b""
        file.seek(start)
        data = salvage.up_to(file, end - start)
    if checksum and zlib.crc32(data + footer[:-_UNCHECKED]) != checksum:
        raise ValueError("the summary does not match its checksum")
    return data


def _by_channel(body: IO[bytes]) -> dict[int, int]:
    return dict(struct.iter_unpack("<HQ", salvage.sized(body)))


def summary(path: Path) -> Summary | None:
    """Return a file's summary, or None if its writer left out a part. Raises for damage."""
    types = {0: ""}  # a channel need have no schema
    schemas: dict[int, tuple[str, int]] = {}
    counts: dict[int, int] = {}
    chunks = []
    for kind, body in salvage.mcap_records(io.BytesIO(_summary_bytes(path))):
        if kind == _SCHEMA:
            (schema,) = struct.unpack("<H", body.read(2))
            types[schema] = salvage.sized(body).decode()
        elif kind == _CHANNEL:
            channel, schema = struct.unpack("<HH", body.read(4))
            schemas[channel] = salvage.sized(body).decode(), schema
        elif kind == _CHUNK_INDEX:
            start_time, offset = struct.unpack("<Q8xQ8x", body.read(32))
            chunks.append(Chunk(start_time, offset, frozenset(_by_channel(body))))
        elif kind == _STATISTICS:
            body.seek(_STATISTICS_TOTALS)
            counts = _by_channel(body)
    channels = {id_: (topic, types[s]) for id_, (topic, s) in schemas.items() if s in types}
    is_whole = chunks and counts and counts.keys() <= channels.keys()
    return Summary(channels, counts, sorted(chunks)) if is_whole else None


def _unpack(file: IO[bytes], chunk: Chunk) -> bytes:
    file.seek(chunk.offset)
    size, checksum = _CHUNK.unpack(file.read(_CHUNK.size))
    compression = salvage.sized(file).decode()
    (packed_size,) = struct.unpack("<Q", file.read(8))
    data = salvage.decompress(compression, salvage.up_to(file, packed_size))
    if len(data) != size or (checksum and zlib.crc32(data) != checksum):
        raise ValueError("a chunk does not match its size or its checksum")
    return data


def _messages(data: bytes, channels: Channels) -> list[Message]:
    messages: list[Message] = []
    unpack, header = _RECORD.unpack_from, _RECORD.size
    end, size = 0, len(data)
    while end + header <= size:  # a shorter record is no message
        start = end
        kind, length, channel, time = unpack(data, start)
        end = start + _RECORD_START + length
        if kind == _MESSAGE and channel in channels:
            topic, type_name = channels[channel]
            messages.append((topic, type_name, time, data[start + header : end]))
    if end > size:
        raise ValueError("a chunk ends within a record")
    return messages


def batches(path: Path, chunks: Sequence[Chunk], channels: Channels) -> Iterator[list[Message]]:
    """Yield the messages of some channels in the order of their times. Chunks may overlap."""
    numbers = set(channels)
    wanted = [c for c in chunks if not c.channels or not numbers.isdisjoint(c.channels)]
    waiting: list[Message] = []
    with path.open("rb") as file:
        for chunk in wanted:
            ready = bisect.bisect_right(waiting, chunk.start_time, key=_TIME)
            yield waiting[:ready]
            waiting = waiting[ready:] + _messages(_unpack(file, chunk), channels)
            waiting.sort(key=_TIME)
            if waiting and _TIME(waiting[-1]) >= 2**63:
                raise ValueError("a message has an impossible time")
    yield waiting
