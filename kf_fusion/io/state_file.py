"""The file in which a node keeps what it has learnt: YAML, with a format version."""

from __future__ import annotations

import contextlib
import glob
import math
import os
import re
import stat
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import yaml

from kf_fusion.errors import PicklableError
from kf_fusion.fusion.learnt import Learnt
from kf_fusion.fusion.learnt_states import Belief
from kf_fusion.geometry.earth import Datum
from kf_fusion.io import text

if sys.platform != "win32":
    import fcntl

TEXTS = {
    "state_damaged": (
        "{path} is damaged ({reason}), so the filter starts afresh, and will replace it"
    ),
    "state_foreign": (
        "{path} {reason}, so it is neither used nor replaced, and nothing is saved; remove it, or "
        "change state_file"
    ),
    "state_shared": (
        "{path} is in use by another running node, so this one neither uses nor replaces it, and "
        "saves nothing; give each node a state_file of its own"
    ),
    "state_other_node": (
        "{path} was saved by the node {reason}, and this one starts from its pose; if that is "
        "another robot, call reset and give each node a state_file of its own"
    ),
    "state_not_saved": (
        "{path} cannot be written ({reason}), so what the filter learns is not saved until it can; "
        "make room, or change state_file"
    ),
}

_MARK, _VERSION = "kf_fusion_state", 1
_MARKED = re.compile(rf"^[^\w\n]*{_MARK}[^\w\n]*?:[ \t]*(\d{{1,9}})?", re.MULTILINE)
_BLANK = b"\x00\xff"  # what a disk or erased flash memory holds where nothing was written
_LAST_LINE = re.compile(rb"\nsaved: [\d.]+\n\Z")
_LARGEST = 65_536  # bytes; ours has one or two thousand
_FRAMES = ("map_frame", "base_link_frame")
# How large each of a belief's values can be. Beyond that the file is corrupt.
_PLACE = (90.0, 360.0, 1e5, 2 * math.pi)
_LIMITS = {
    "position": (2e7,) * 3,
    "heading": (2 * math.pi,),
    "gyroscope_bias": (1.0,) * 3,
    "accelerometer_bias": (10.0,) * 3,
    "localiser_map": _PLACE,
}
_GREATEST_SCALE, _GREATEST_VARIANCE, _LATEST = 1e30, 1e30, 1e12
_Dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


class StateFileError(PicklableError):
    """Its text is a warning, which starts with the name of one of `TEXTS`."""

    def __init__(self, name: str, path: Path, reason: object) -> None:
        super().__init__(f"{name}: {TEXTS[name].format(path=path, reason=reason)}")
        self.name = name


def _numbers(name: str, given: Any, limits: tuple[float, ...]) -> tuple[float, ...]:
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        values = tuple(map(float, given if isinstance(given, list) else None))  # type: ignore[arg-type]
        if all(abs(value) <= limit for value, limit in zip(values, limits, strict=True)):
            return values
    raise ValueError(f"{name} is not a list of {len(limits)} possible numbers")


def _mapping(name: str, given: Any) -> Mapping[Any, Any]:
    if not isinstance(given, dict):
        raise ValueError(f"{name} is not a mapping")
    return given


def _belief(name: str, given: Any, limits: tuple[float, ...] | None) -> Belief:
    values, variances = (_mapping(name, given).get(key) for key in Belief._fields)
    limits = limits or (_GREATEST_SCALE,) * (len(values) if isinstance(values, list) else 1)
    belief = Belief(
        _numbers(f"{name}.values", values, limits),
        _numbers(f"{name}.variances", variances, (_GREATEST_VARIANCE,) * len(limits)),
    )
    if min(belief.variances, default=-1) < 0:
        raise ValueError(f"{name} has a negative variance, or none")
    return belief


def _learnt(content: Mapping[Any, Any]) -> tuple[Learnt, float]:
    if "saved" not in content:  # it is written last
        raise ValueError("it ends early")
    datum = None
    if content.get("datum") is not None:
        place = _mapping("datum", content["datum"])
        datum = Datum(*_numbers("datum", [place.get(name) for name in Datum._fields], _PLACE))
    beliefs = {
        name: _belief(name, content[name], limits)
        for name, limits in _LIMITS.items()
        if content.get(name) is not None
    }
    scales = {
        str(name): _belief("a scale", given, None)
        for name, given in _mapping("scales", content.get("scales") or {}).items()
    }
    (saved,) = _numbers("saved", [content["saved"]], (_LATEST,))
    return Learnt(datum=datum, scales=scales, **beliefs), saved


def _plain(belief: Belief | None) -> dict[str, list[float]] | None:
    return None if belief is None else {key: list(part) for key, part in belief._asdict().items()}


def _is_remnant(data: bytes) -> bool:
    """Tell whether this is what a power cut leaves of a file of ours, with its first line lost."""
    is_tail = data[0] in _BLANK and _LAST_LINE.search(data)
    return bool(is_tail) or f"{_MARK}:".encode().startswith(data.strip(_BLANK))


class StateFile:
    """Its methods raise `StateFileError`, and never touch a file that is not this robot's.

    A `node` locks the file that it has read or written, until it calls `release` or dies.
    """

    def __init__(self, parameters: Mapping[str, Any], node: str | None = None) -> None:
        self.path = Path(os.path.realpath(os.path.expanduser(parameters["state_file"])))
        self._frames = {name: parameters[name] for name in _FRAMES}
        self._written = b""  # by this object, and so known to be ours without being parsed
        self._node, self._locks = node, node is not None and sys.platform != "win32"
        self._lock: int | None = None  # a descriptor of the file, which holds its lock
        self._is_shared = False  # for good, or the other node would later find our pose there
        self.saved_by: object = None  # the node that the file names, as of the last `read`

    def _foreign(self, reason: str) -> StateFileError:
        self.release()  # its owner may want it
        return StateFileError("state_foreign", self.path, reason)

    def release(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _locked(self, file: IO[bytes]) -> int | None:
        """Return a descriptor that holds an open file's lock, if the file system has locks."""
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            self._is_shared |= isinstance(error, BlockingIOError)
            return None
        return os.dup(file.fileno())

    def _claim(self, file: IO[bytes]) -> None:
        if self._lock is None or not os.path.sameopenfile(self._lock, file.fileno()):
            self.release()
            self._lock = self._locked(file)
            # Another node lets go of a file just after it has put a newer one in its place.
            self._is_shared |= not os.path.samestat(os.fstat(file.fileno()), self.path.stat())
        if self._is_shared:
            self.release()

    def _bytes(self) -> bytes:
        data = b"" if self._is_shared else self._content()
        if self._is_shared:
            raise StateFileError("state_shared", self.path, None)
        return data

    def _content(self) -> bytes:
        try:
            if not stat.S_ISREG(self.path.stat().st_mode):
                raise self._foreign("is not a regular file")
            with self.path.open("rb") as file:
                if self._locks:
                    self._claim(file)
                return file.read(_LARGEST + 1)
        except (FileNotFoundError, NotADirectoryError):
            return b""
        except OSError as error:
            raise self._foreign(f"cannot be read ({error.strerror})") from None

    def _parse(self, data: bytes) -> Mapping[Any, Any] | None:
        """Return what a file of this robot's holds, or None if that is not a YAML mapping."""
        if len(data) <= _LARGEST and _is_remnant(data):
            return None
        source = text.decode(data)
        if len(data) > _LARGEST or not (mark := _MARKED.search(source)):
            raise self._foreign("is not a state file of kf_fusion")
        if mark[1] and int(mark[1]) != _VERSION:
            raise self._foreign(f"has format {mark[1]}, and this release knows {_VERSION}")
        try:
            content = _mapping("it", yaml.safe_load(source))
        except Exception:  # not only `YAMLError`: an impossible date or deep nesting give others
            return None
        if _MARK not in content:
            raise self._foreign("is not a state file of kf_fusion")
        for name, frame in self._frames.items():
            if "saved" in content and content.get(name) != frame:
                raise self._foreign(f"is of a robot whose {name} is not {frame}")
        return content

    def read(self) -> tuple[Learnt, float] | None:
        """Return what was learnt and when, in seconds since 1970; or None if there is no file."""
        if not (data := self._bytes()):
            return None
        try:
            if (content := self._parse(data)) is None:
                raise ValueError("it is not YAML")
            self.saved_by = content.get("node")
            return _learnt(content)
        except ValueError as error:
            raise StateFileError("state_damaged", self.path, error) from None

    def _draft(self, writer: object) -> Path:
        return self.path.with_name(f".{self.path.name}.kf_fusion-{writer}")

    def remove_drafts(self) -> None:
        """Clear away what a process that was killed as it wrote has left."""
        if self._is_shared:  # they may be the other node's
            return
        for draft in glob.glob(glob.escape(str(self._draft(""))) + "[0-9]*"):
            with contextlib.suppress(OSError):
                os.unlink(draft)

    def write(self, learnt: Learnt | None, now: float) -> None:
        """Replace the file, whole or not at all. With nothing learnt, remove it."""
        if (found := self._bytes()) and found != self._written:
            self._parse(found)
        try:
            if found and not os.access(self.path, os.W_OK):
                raise PermissionError(0, "it is read-only")
            if learnt is not None:
                self._replace(self._format(learnt, now))
            elif found:
                self.path.unlink()
        except OSError as error:
            raise StateFileError("state_not_saved", self.path, error.strerror) from None

    def _format(self, learnt: Learnt, now: float) -> bytes:
        content = {
            _MARK: _VERSION,
            "node": self._node,
            **self._frames,
            "datum": learnt.datum and {k: float(v) for k, v in learnt.datum._asdict().items()},
            **{name: _plain(getattr(learnt, name)) for name in _LIMITS},
            "scales": {name: _plain(belief) for name, belief in learnt.scales.items()},
            "saved": round(now, 3),
        }
        options: Any = {"sort_keys": False, "default_flow_style": None, "width": 200}
        return str(yaml.dump(content, Dumper=_Dumper, **options)).encode()

    def _replace(self, data: bytes) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft, lock = self._draft(os.getpid()), None
        try:
            with draft.open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())  # or a power cut could leave the new name with no content
                lock = self._locked(file) if self._locks else None
            draft.replace(self.path)
            lock, self._lock = self._lock, lock
        finally:
            if lock is not None:
                os.close(lock)
            with contextlib.suppress(OSError):
                draft.unlink()
        self._written = data
