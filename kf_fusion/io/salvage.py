"""Front-to-back readers for bag files whose index or end is missing, as after a power loss.

Each yields messages in the order of the file, and raises where it can read no further.
"""

from __future__ import annotations

import bz2
import contextlib
import io
import sqlite3
import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

Message = tuple[str, str, int, bytes]  # topic, type, log time, data

_MCAP_SCHEMA, _MCAP_CHANNEL, _MCAP_MESSAGE, _MCAP_CHUNK, _MCAP_END = 3, 4, 5, 6, 15
_ROS1_MESSAGE, _ROS1_CHUNK, _ROS1_CONNECTION = b"\x02", b"\x05", b"\x07"
_PIECE = 2**16  # bytes read at once, so that a damaged length reserves no memory
_LARGEST = 2**28  # bytes; a longer record or chunk is taken for damage


def _pieces(read: Callable[[int], bytes], size: int) -> Iterator[bytes]:
    size = min(size, _LARGEST)
    while size and (piece := read(min(size, _PIECE))):
        size -= len(piece)
        yield piece


def up_to(stream: IO[bytes], size: int) -> bytes:
    """Read so many bytes, or as many as there are."""
    return stream.read(size) if size <= _PIECE else b"".join(_pieces(stream.read, size))


def decompress(kind: str, data: bytes) -> bytes:
    """Return as much as can be had from compressed data that may be cut short."""
    if kind in ("", "none"):
        return data
    import lz4.frame
    import zstandard

    openers: dict[str, Callable[..., Any]] = {
        "bz2": bz2.open,
        "lz4": lz4.frame.open,
        "zstd": zstandard.ZstdDecompressor().stream_reader,
    }
    if kind not in openers:
        raise ValueError("a chunk has an unknown compression")
    plain = io.BytesIO()
    with (
        contextlib.suppress(OSError, RuntimeError, EOFError, zstandard.ZstdError),
        openers[kind](io.BytesIO(data)) as stream,
    ):
        plain.writelines(_pieces(stream.read1, _LARGEST))
    return plain.getvalue()


def _exactly(stream: IO[bytes], size: int) -> bytes:
    data = up_to(stream, size)
    if len(data) < size:
        raise EOFError("the file ends within a record")
    return data


def _chunk(compression: bytes, stream: IO[bytes], size: int) -> IO[bytes]:
    if isinstance(stream, io.BytesIO):  # each level could multiply the size
        raise ValueError("a chunk lies within a chunk")
    return io.BytesIO(decompress(compression.decode(), up_to(stream, size)))


def sized(stream: IO[bytes]) -> bytes:
    return _exactly(stream, struct.unpack("<I", _exactly(stream, 4))[0])


def mcap_records(stream: IO[bytes]) -> Iterator[tuple[int, IO[bytes]]]:
    while head := stream.read(9):
        kind, size = struct.unpack("<BQ", head)
        if kind == _MCAP_END:
            return
        if kind == _MCAP_CHUNK:
            _exactly(stream, 28)
            compression = sized(stream)
            (size,) = struct.unpack("<Q", _exactly(stream, 8))
            yield from mcap_records(_chunk(compression, stream, size))
        else:
            yield kind, io.BytesIO(_exactly(stream, size))


def mcap(path: Path) -> Iterator[Message]:
    types: dict[int, str] = {}
    channels: dict[int, tuple[str, str]] = {}
    with path.open("rb") as file:
        _exactly(file, 8)
        for kind, body in mcap_records(file):
            if kind == _MCAP_SCHEMA:
                (schema,) = struct.unpack("<H", body.read(2))
                types[schema] = sized(body).decode()
            elif kind == _MCAP_CHANNEL:
                channel, schema = struct.unpack("<HH", body.read(4))
                channels[channel] = sized(body).decode(), types.get(schema, "")
            elif kind == _MCAP_MESSAGE:
                channel, _, time, _ = struct.unpack("<HIQQ", body.read(22))
                yield *channels[channel], time, body.read()


def _fields(data: bytes) -> dict[bytes, bytes]:
    stream, fields = io.BytesIO(data), {}
    while stream.tell() < len(data):
        name, _, fields[name] = sized(stream).partition(b"=")
    return fields


def _ros1_records(stream: IO[bytes]) -> Iterator[tuple[dict[bytes, bytes], bytes]]:
    while head := stream.read(4):
        header = _fields(_exactly(stream, struct.unpack("<I", head)[0]))
        if header[b"op"] == _ROS1_CHUNK:
            (size,) = struct.unpack("<I", _exactly(stream, 4))
            # The size is zero until the chunk is finished.
            yield from _ros1_records(_chunk(header[b"compression"], stream, size or _LARGEST))
        else:
            yield header, sized(stream)


def ros1(path: Path) -> Iterator[Message]:
    connections: dict[bytes, tuple[str, str]] = {}
    with path.open("rb") as file:
        file.readline(_PIECE)
        for header, data in _ros1_records(file):
            if header[b"op"] == _ROS1_CONNECTION:
                kind = _fields(data)[b"type"].decode().replace("/", "/msg/")
                connections[header[b"conn"]] = header[b"topic"].decode(), kind
            elif header[b"op"] == _ROS1_MESSAGE:
                seconds, nanoseconds = struct.unpack("<II", header[b"time"])
                yield *connections[header[b"conn"]], seconds * 10**9 + nanoseconds, data


def sqlite(path: Path) -> Iterator[Message]:
    # A write-ahead log holds the last messages of a recorder that was killed.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    with contextlib.closing(sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)) as db:
        db.execute("PRAGMA writable_schema = ON")  # tolerates a file shorter than its header says
        topics = {row[0]: row[1:] for row in db.execute("SELECT id, name, type FROM topics")}
        for topic, time, data in db.execute(
            "SELECT topic_id, timestamp, data FROM messages ORDER BY id"
        ):
            yield *topics[topic], time, data
