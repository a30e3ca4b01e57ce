"""A ROS 2 or ROS 1 bag as serialised messages, whatever state it is in.

The storage files are read one by one, and say all that is needed, so `metadata.yaml` may be
missing or stale. No message definition is parsed, so custom types do no harm.
"""

from __future__ import annotations

import collections
import contextlib
import itertools
import re
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple, cast

from kf_fusion.errors import InputError
from kf_fusion.io import bag_metadata, flight_logs, mcap, salvage
from kf_fusion.io.salvage import Message

_ZSTD = b"\x28\xb5\x2f\xfd"
_KINDS: dict[bytes, tuple[str, Callable[[Path], Iterator[Message]]]] = {
    b"\x89MCAP": ("mcap", salvage.mcap),
    b"SQLit": ("sqlite", salvage.sqlite),
    b"#ROSB": ("ros1", salvage.ros1),
}
_BATCH = 256  # messages that pass together from a reader to its caller
_STORAGE = re.compile(r"\.(mcap|db3|bag|bag\.active)(\.zstd)?$")


class TopicInfo(NamedTuple):
    type: str
    messages: int


def _tally(topics: dict[str, TopicInfo], topic: str, kind: str, count: int) -> None:
    """Add messages to a topic, which several connections or files may hold."""
    topics[topic] = TopicInfo(kind, count + (topics[topic].messages if topic in topics else 0))


def _magic(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(5)


def is_part_of_a_bag(file: Path) -> bool:
    """Tell whether a file holds recorded messages or their metadata, by its name or its start."""
    with file.open("rb") as stream:
        start = stream.read(len(bag_metadata.ROOT))
    return bool(
        _STORAGE.search(file.name.removesuffix("-wal"))
        or start.startswith((*_KINDS, _ZSTD, bag_metadata.ROOT.encode()))
        or flight_logs.format_of(file)
    )


def _checked(topic: Any, kind: Any, time: Any, data: Any) -> Message:
    """Return a message, or raise if damage has changed the type or range of a field."""
    if not (isinstance(topic, str) and isinstance(kind, str) and isinstance(time, int)):
        raise ValueError("a message has no topic or no time")
    if not isinstance(data, bytes | memoryview):
        raise ValueError("a message has no data")
    return topic, kind, time if 0 <= time < 2**63 else 0, cast(bytes, data)


def _batched(messages: Iterable[Message]) -> Iterator[list[Message]]:
    batch: list[Message] = []
    try:
        for message in messages:
            batch.append(message)
            if len(batch) == _BATCH:
                yield batch
                batch = []
    except Exception:
        yield batch  # what came before the damage
        raise
    yield batch


def _decompressed(batch: list[Message]) -> list[Message]:
    return [
        (*m[:3], salvage.decompress("zstd", bytes(m[3]))) if m[3][:4] == _ZSTD else m for m in batch
    ]


def _natural(path: Path) -> list[Any]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", path.name)]


def _open_indexed(kind: str, path: Path) -> Any:
    if kind == "ros1":
        from rosbags.rosbag1 import Reader
    else:
        from rosbags.rosbag2.storage_sqlite3 import Sqlite3Reader as Reader  # type: ignore[assignment]
    reader = Reader(path)
    reader.open()
    return reader


class _File:
    """One storage file: read by its index if that works, and front to back if not."""

    def __init__(self, path: Path, name: str, notes: list[str]) -> None:
        self.path, self._name, self._notes = path, name, notes
        self.kind, self._scan = _KINDS[_magic(path)]
        self.topics: dict[str, TopicInfo] = {}
        self._summary: mcap.Summary | None = None
        try:
            found = [_checked(*each, b"")[:3] for each in self._listed()]
            self._indexed = any(count for *_, count in found) and not Path(f"{path}-wal").exists()
        except Exception:  # damage surfaces as almost any error
            self._indexed = False
            self._note("is damaged or was not closed; all that could be read of it is used")
        if not self._indexed:
            counts = collections.Counter(message[:2] for message in self._salvage())
            found = [(*key, count) for key, count in counts.items()]
        for topic, kind, count in found:
            _tally(self.topics, topic, kind, count)

    def _listed(self) -> list[tuple[str, str, int]]:
        """Return the topic, type and count of each connection that the index has."""
        if self.kind != "mcap":
            with contextlib.closing(_open_indexed(self.kind, self.path)) as reader:
                return [(c.topic, c.msgtype, c.msgcount) for c in reader.connections]
        self._summary = mcap.summary(self.path)
        channels, counts, _ = self._summary or mcap.Summary({}, {}, [])
        return [(*channel, counts.get(number, 0)) for number, channel in channels.items()]

    def _note(self, text: str) -> None:
        if not any(note.startswith(self._name) for note in self._notes):
            self._notes.append(f"{self._name} {text}")

    def _salvage(self) -> Iterator[Message]:
        try:
            yield from itertools.starmap(_checked, self._scan(self.path))
        except Exception as error:
            self._note(f"is damaged ({error}); all that comes before the damage is used")

    def _by_index(self, topics: Collection[str]) -> Iterator[list[Message]]:
        if self._summary:
            channels = {n: c for n, c in self._summary.channels.items() if c[0] in topics}
            yield from mcap.batches(self.path, self._summary.chunks, channels)
            return
        with contextlib.closing(_open_indexed(self.kind, self.path)) as reader:
            if wanted := [c for c in reader.connections if c.topic in topics]:
                found = reader.messages(wanted)
                yield from _batched(_checked(c.topic, c.msgtype, t, data) for c, t, data in found)

    def batches(self, topics: Collection[str]) -> Iterator[list[Message]]:
        done = 0
        if self.topics.keys().isdisjoint(topics):
            return
        if self._indexed:
            try:
                for batch in self._by_index(topics):
                    yield batch
                    done += len(batch)
                return
            except Exception as error:
                self._note(f"is damaged ({error}); all that could be read of it is used")
        salvaged = (message for message in self._salvage() if message[0] in topics)
        yield from _batched(itertools.islice(salvaged, done, None))


class Bag:
    """A bag's folder, or one of its files."""

    # What only a flight log has.
    remarks: Sequence[str] = ()  # on where its topics and parameters come from
    left_out: Sequence[str] = ()  # a line for each sensor that has no topic
    inputs: Mapping[str, Any] = MappingProxyType({})  # parameters that turn its inputs on or off
    estimates: Mapping[str, dict[str, Any]] = MappingProxyType({})  # as tables of a reference

    _scratch: tempfile.TemporaryDirectory[str] | None = None

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.notes: list[str] = []  # what could not be read
        if not self.path.exists():
            raise InputError(f"{path} does not exist")
        if self.path.name == bag_metadata.NAME:
            self.path = self.path.parent
        self._files = [file for path in self._storage() if (file := self._open(path))]
        if not self._files:
            raise InputError(f"{path} is not a bag: it has no MCAP, sqlite3 or ROS 1 data")
        self.ros1 = self._files[0].kind == "ros1"
        self.topics: dict[str, TopicInfo] = {}
        for file in self._files:
            for topic, (kind, count) in file.topics.items():
                _tally(self.topics, topic, kind, count)

    def _storage(self) -> list[Path]:
        if not self.path.is_dir():
            return [self.path]
        files = [
            path for path in self.path.iterdir() if path.is_file() and _STORAGE.search(path.name)
        ]
        names = {path.name for path in files}
        self.notes += [
            f"{name} is listed in metadata.yaml, but is missing"
            for name in sorted(bag_metadata.listed_files(self.path) - names)
        ]
        return sorted((path for path in files if f"{path.name}.zstd" not in names), key=_natural)

    def _unpack(self, path: Path) -> Path:
        import zstandard

        self._scratch = self._scratch or tempfile.TemporaryDirectory()
        plain = Path(self._scratch.name, path.stem)
        try:
            with (
                path.open("rb") as source,
                plain.open("wb") as target,
                contextlib.suppress(zstandard.ZstdError),
            ):
                zstandard.ZstdDecompressor().copy_stream(source, target)
        except OSError as error:
            raise InputError(f"cannot unpack {path} to {plain}: {error.strerror}") from None
        return plain

    def _open(self, path: Path) -> _File | None:
        plain = self._unpack(path) if _magic(path).startswith(_ZSTD) else path
        if _magic(plain) in _KINDS:
            return _File(plain, path.name, self.notes)
        self.notes.append(f"{path.name} is empty or unreadable, and is left out")
        return None

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        """Return the messages of some topics in the order in which they were recorded."""
        wanted = frozenset(topics)
        batches = (batch for file in self._files for batch in file.batches(wanted))
        return itertools.chain.from_iterable(batches if self.ros1 else map(_decompressed, batches))

    def completed(self, given: Mapping[str, Any], choices: Mapping[str, str]) -> dict[str, Any]:
        """Return the user's parameters over those that the recording states. A bag states none."""
        return dict(given)

    def __enter__(self) -> Bag:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._scratch is not None:
            self._scratch.cleanup()
