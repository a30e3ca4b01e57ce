"""The few message types that we use, straight from and to their serialised bytes.

Building a typed message costs more than a filter step, so nodes and bags share this instead.
It reads CDR of either byte order and ROS 1's format, and writes little-endian CDR.
"""

from __future__ import annotations

import functools
import operator
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from kf_fusion.inertial.sample import WIDTH
from kf_fusion.io import message_types
from kf_fusion.jit.kernels import Array, Integers
from kf_fusion.sources.source import Source, components

Decoded = tuple[int, bytes, tuple[float, ...]]  # stamp, frame id, and a sample's values
CDR = b"\x00\x01\x00\x00"  # little-endian
_ENCAPSULATION = len(CDR)  # alignment counts from its end
_BILLION = 10**9
_COVARIANCE_UNKNOWN, _DIAGONAL_KNOWN = 0, 2
# Bodies for `writer`, whose covariances are bytes from `doubles`, or empty for zeros.
ODOMETRY, IMU = "7d288s6d288s", "4d72s3d72s3d72s"


class _Layout:
    """The structs of one encoding."""

    def __init__(self, order: str, ros1: bool) -> None:
        self.order, self.ros1 = order, ros1
        self.header = struct.Struct(order + ("4xIII" if ros1 else "iII"))
        self.length = struct.Struct(order + "I")
        self.transform = struct.Struct(order + "7d")

    def align(self, offset: int, size: int) -> int:
        return offset if self.ros1 else offset + (_ENCAPSULATION - offset) % size

    def text(self, data: Any, offset: int) -> tuple[bytes, int]:
        offset = self.align(offset, 4)
        end = offset + 4 + self.length.unpack_from(data, offset)[0]
        return bytes(data[offset + 4 : end]).rstrip(b"\0"), end

    def stamped(self, data: Any, offset: int) -> tuple[int, bytes, int]:
        """Read a header; return its stamp, its frame id and where it ends."""
        seconds, nanoseconds, length = self.header.unpack_from(data, offset)
        start = offset + self.header.size
        frame = bytes(data[start : start + length]).rstrip(b"\0")
        return seconds * _BILLION + nanoseconds, frame, start + length


_BIG, _LITTLE, _ROS1 = _Layout(">", False), _Layout("<", False), _Layout("<", True)


def _open(data: Any, ros1: bool) -> tuple[_Layout, int]:
    if ros1:
        return _ROS1, 0
    if len(data) < _ENCAPSULATION or data[0] or data[1] > 1:
        raise struct.error("not plain CDR")
    return (_LITTLE if data[1] else _BIG), _ENCAPSULATION


class _Form(NamedTuple):
    """All messages of one type, encoding and frame ids, which one struct can read."""

    unpack: Callable[[Any], tuple[Any, ...]]  # gives the stamp, the `key`, and then the numbers
    key: tuple[bytes, ...]  # the bytes that make a message one of these
    frame: bytes


_SECONDS, _NANOSECONDS, _KEY, _NUMBERS = 1, 2, operator.itemgetter(0, 3, 4), 5


def _form(kind: str, body: str, ros1: bool, world: bool, data: Any) -> _Form:
    """Return a message's form, given the struct format of what follows its names and status."""
    layout, offset = _open(data, ros1)
    _, header_frame, end = layout.stamped(data, offset)
    start = "0s4xII" if ros1 else "2s2xiI"
    fields = f"{layout.order}{start}{end - _ENCAPSULATION - _STAMP.size}s"
    frame, offset = header_frame if message_types.names_the_sensor(kind) else b"", end
    if kind == message_types.ODOMETRY:
        frame, offset = layout.text(data, end)
        fields += f"{layout.align(end, 4) - end}x{offset - layout.align(end, 4)}s"
    elif kind == message_types.FIX:
        offset = layout.align(end + 1, 2) + 2  # after the status, and the service
        fields += f"0sb{offset - end - 1}x"
    else:
        fields += "0s"
    unpack = struct.Struct(f"{fields}{layout.align(offset, 8) - offset}x{body}").unpack_from
    return _Form(unpack, _KEY(unpack(data)), frame + b"\0" + header_frame if world else frame)


def _decode_range(wanted: tuple[str, ...], ros1: bool, data: Any) -> Decoded:
    """Read a Range, with or without its variance. Its frame id changes with every beacon."""
    layout, offset = _open(data, ros1)
    stamp, frame, end = layout.stamped(data, offset)
    start, names = layout.align(end + 1, 4), message_types.BODIES[message_types.RANGE]
    size = len(names) - (len(data) < start + 4 * len(names))
    found = dict(
        zip(names, struct.unpack_from(f"{layout.order}{size}f", data, start), strict=False)
    )
    return (
        stamp,
        frame,
        (*(found.get(name, 0.0) for name in wanted), *[0.0] * (WIDTH - len(wanted))),
    )


def _encode_range(stamp: int, frame: str, body: Sequence[float]) -> bytes:
    """Write the variance too. A reader that knows of none ignores what follows the range."""
    text = frame.encode() + b"\0"
    layout = f"<I{len(text)}sx{-(len(text) + 1) % 4}x{len(body)}f"
    return CDR + stamp_bytes(stamp) + struct.pack(layout, len(text), text, *body)


@functools.cache
def decoder(
    kind: str, fields: tuple[str, ...], ros1: bool = False, world: bool = False
) -> Callable[[Any], Decoded]:
    """Return a function from a message to a sample; it raises `struct.error` if it is not one.

    With `world`, the frame id also holds the frame that a pose is in, for `frame_names`.
    """
    wanted, names = components(fields), message_types.BODIES[kind]
    if kind == message_types.RANGE:
        return functools.partial(_decode_range, wanted, ros1)
    body = "".join("d" if name in wanted else "8x" for name in names)
    found = ["status"] * (kind == message_types.FIX) + [name for name in names if name in wanted]
    columns = [_NUMBERS + found.index(name) if name in found else -1 for name in wanted]
    arrange = operator.itemgetter(*columns, *[-1] * (WIDTH - len(columns)))
    zero, last = (0.0,), _Form(lambda _: (b"",) * _NUMBERS, (), b"")

    def decode(data: Any) -> Decoded:
        nonlocal last
        unpack, key, frame = last  # a topic's messages are nearly always of one form
        try:
            is_same = _KEY(parts := unpack(data)) == key
        except struct.error:
            is_same = False
        if not is_same:
            unpack, _, frame = last = _form(kind, body, ros1, world, data)
            parts = unpack(data)
        return parts[_SECONDS] * _BILLION + parts[_NANOSECONDS], frame, arrange(parts + zero)

    return decode


def decode_alike(
    kind: str,
    fields: tuple[str, ...],
    messages: Sequence[bytes],
    ros1: bool = False,
    world: bool = False,
) -> tuple[Integers, bytes, Array] | None:
    """Decode many messages at once, or return None unless all share one layout and frame id."""
    first, names = messages[0], message_types.BODIES[kind]
    if kind in (message_types.FIX, message_types.RANGE) or len(set(map(len, messages))) > 1:
        return None
    try:
        frame = decoder(kind, fields, ros1, world)(first)[1]
    except struct.error:
        return None
    layout, _ = _open(first, ros1)
    offset = _ENCAPSULATION + _STAMP.size  # ROS 1 has a sequence number in the former's place
    shared = [] if ros1 else [0, 1]  # the bytes that decide the layout; padding may be anything
    for _ in range(2 if kind == message_types.ODOMETRY else 1):
        start, (_, offset) = layout.align(offset, 4), layout.text(first, offset)
        shared += range(start, offset)
    table = np.frombuffer(b"".join(messages), np.uint8).reshape(len(messages), -1)
    if (table[:, shared] != table[0, shared]).any():
        return None

    def column(start: int, code: str) -> Array:
        return np.ndarray(len(table), layout.order + code, table.data, start, table.strides[:1])

    seconds = column(_ENCAPSULATION, "u4" if ros1 else "i4").astype(np.int64)
    values, body = np.zeros((len(table), WIDTH)), layout.align(offset, 8)
    for index, wanted in enumerate(components(fields)):
        if wanted in names:
            values[:, index] = column(body + 8 * names.index(wanted), "f8")
    return seconds * _BILLION + column(_ENCAPSULATION + 4, "u4"), frame, values


def decode_transforms(
    data: Any, ros1: bool = False
) -> Iterator[tuple[int, str, str, tuple[float, ...]]]:
    """Read a TFMessage: stamp, parent, child, and translation with rotation, for each."""
    layout, offset = _open(data, ros1)
    (count,), offset = layout.length.unpack_from(data, offset), offset + 4
    for _ in range(count):
        stamp, parent, offset = layout.stamped(data, offset)
        child, offset = layout.text(data, offset)
        offset = layout.align(offset, 8)
        yield stamp, name(parent), name(child), layout.transform.unpack_from(data, offset)
        offset += layout.transform.size


def name(frame: bytes) -> str:
    return frame.decode(errors="replace").lstrip("/")


def frame_names(frame: bytes) -> tuple[str, str]:
    """Return the sensor's frame and the world's, from a decoder's frame id. Either may be empty."""
    sensor, _, world = frame.partition(b"\0")
    return name(sensor), name(world)


_STAMP = struct.Struct("<II")  # the seconds are signed, and wrap around
_pack_stamp = _STAMP.pack


def stamp_bytes(stamp: int) -> bytes:
    return _pack_stamp(stamp // _BILLION & 0xFFFFFFFF, stamp % _BILLION)


def _names(offset: int, *frames: str, then: bytes = b"") -> bytes:
    """Return what lies between a stamp that ends at an offset and the first double after it."""
    data = b""
    for frame in frames:
        text = frame.encode() + b"\0"
        data += bytes(-(offset + len(data)) % 4) + struct.pack("<I", len(text)) + text
    if then:  # an int8 and a uint16
        data += then[:1] + bytes((offset + len(data) + 1) % 2) + then[1:]
    return data + bytes(-(offset + len(data)) % 8)


def doubles(values: Sequence[float]) -> bytes:
    return struct.pack(f"<{len(values)}d", *values)


@functools.lru_cache
def packer(body: str, *frames: str, then: bytes = b"") -> Callable[..., bytes]:
    """Return a function from the fields of `body`, a struct format, to what follows a stamp.

    A message is `CDR`, a header, perhaps a child frame id, and a body that starts with a double.
    """
    names = _names(_STAMP.size, *frames, then=then)
    return functools.partial(struct.Struct(f"<{len(names)}s{body}").pack, names)


def writer(body: str, *frames: str, then: bytes = b"") -> Callable[..., bytes]:
    """Return a function from a stamp and the fields of `body` to a whole message."""
    pack = packer(body, *frames, then=then)
    return lambda stamp, *fields: CDR + stamp_bytes(stamp) + pack(*fields)


def encode_fix(
    stamp: int, frame: str, status: int, geodetic: Sequence[float], covariance: bytes, kind: int
) -> bytes:
    write = writer("3d72sB", frame, then=struct.pack("<bH", status, 1))
    return write(stamp, *geodetic, covariance, kind)


def from_ros1(kind: str, data: Any) -> bytes:
    """Return a sensor's ROS 1 message as CDR; raise `struct.error` if it is not one."""
    stamp, frame, offset = _ROS1.stamped(data, 0)
    if kind == message_types.RANGE:
        names = tuple(each or "" for each in message_types.BODIES[kind])
        return _encode_range(stamp, name(frame), _decode_range(names, True, data)[2][: len(names)])
    frames, status, size = [frame], b"", 8 * len(message_types.BODIES[kind])
    if kind == message_types.ODOMETRY:
        child, offset = _ROS1.text(data, offset)
        frames.append(child)
    elif kind == message_types.FIX:  # it also ends in one more byte, the covariance's type
        status, offset, size = bytes(data[offset : offset + 3]), offset + 3, size + 1
    (body,) = struct.unpack_from(f"{size}s", data, offset)
    return writer(f"{size}s", *map(name, frames), then=status)(stamp, body)


class Transforms:
    """Writes a TFMessage for fixed pairs of parent and child."""

    def __init__(self, *links: tuple[str, str]) -> None:
        self.start = CDR + struct.pack("<I", len(links))
        names = [_names(_STAMP.size + (0 if i else 4), *link) for i, link in enumerate(links)]
        # Each gives what follows its link's stamp.
        self.packers = [functools.partial(struct.Struct(f"<{len(n)}s7d").pack, n) for n in names]

    def __call__(self, stamp: int, *poses: Sequence[float]) -> bytes:
        links = (pack(*pose) for pack, pose in zip(self.packers, poses, strict=True))
        return stamp_bytes(stamp).join([self.start, *links])


def encode(
    source: Source, stamp: int, frame: str, values: Sequence[float], kind: str = "", world: str = ""
) -> bytes:
    """Write a message, of the source's usual type by default, that decodes to this sample."""
    kind, fields = kind or source.types[0], source.fields
    given = dict(zip(components(fields), values, strict=False))
    if kind == message_types.IMU and not any(given.get(f"orientation.{a}") for a in "xyzw"):
        given["orientation_variance.x"] = -1.0
    names = message_types.BODIES[kind]
    body = [given.get(name or "", 0.0) for name in names]
    if kind == message_types.FIX:
        known = _DIAGONAL_KNOWN if body[3] else _COVARIANCE_UNKNOWN
        return encode_fix(stamp, frame, int(given["status"]), body[:3], doubles(body[3:]), known)
    if kind == message_types.RANGE:
        return _encode_range(stamp, frame, body)
    if kind == message_types.ODOMETRY:
        return writer(f"{len(names)}d", world or "odom", frame)(stamp, *body)
    frame = frame if message_types.names_the_sensor(kind) else world or "map"
    return writer(f"{len(names)}d", frame)(stamp, *body)
