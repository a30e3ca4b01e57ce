"""The messages in the indexed chunks of an MCAP file, at a fraction of what rosbags takes."""

from __future__ import annotations

import bisect
import operator
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

from kf_fusion.io import salvage
from kf_fusion.io.salvage import Message

_MESSAGE = 5
_RECORD = struct.Struct("<BQH4xQ8x")  # kind and length; for a message, its channel and log time
_RECORD_START = 9  # bytes before those that the length counts
_CHUNK = struct.Struct("<25xQII")  # plain size, checksum, and length of the compression's name
_TIME = operator.itemgetter(2)

Channels = Mapping[int, tuple[str, str]]  # the topic and type of each that is wanted


def _unpack(file: IO[bytes], chunk: Any) -> bytes:
    file.seek(chunk.chunk_start_offset)
    size, checksum, name_length = _CHUNK.unpack(file.read(_CHUNK.size))
    file.seek(name_length + 8, 1)
    data = salvage.decompress(chunk.compression, salvage.up_to(file, chunk.compressed_size))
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


def batches(path: Path, chunks: Sequence[Any], channels: Channels) -> Iterator[list[Message]]:
    """Yield the messages of some channels in the order of their times. Chunks may overlap."""
    wanted = [chunk for chunk in chunks if any(map(chunk.channel_count.get, channels))]
    wanted.sort(key=lambda chunk: (chunk.message_start_time, chunk.chunk_start_offset))
    waiting: list[Message] = []
    with path.open("rb") as file:
        for chunk in wanted:
            ready = bisect.bisect_right(waiting, chunk.message_start_time, key=_TIME)
            yield waiting[:ready]
            waiting = waiting[ready:] + _messages(_unpack(file, chunk), channels)
            waiting.sort(key=_TIME)
            if waiting and _TIME(waiting[-1]) >= 2**63:
                raise ValueError("a message has an impossible time")
    yield waiting
