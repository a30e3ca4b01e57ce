"""Machine code on disk: where it is kept, and whether it can be trusted.

Loading it runs it, so a file that another user could have written is never loaded.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _folders() -> list[Path]:
    roots = (
        os.environ.get("NUMBA_CACHE_DIR"),
        os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"),
        os.environ.get("ROS_HOME") or os.path.expanduser("~/.ros"),
    )
    return [Path(root, "kf_fusion").absolute() for root in roots if root]


def _others_can_write(status: os.stat_result) -> bool:
    if sys.platform == "win32":
        return False
    if status.st_uid not in (0, os.geteuid()):
        return True
    if stat.S_ISDIR(status.st_mode):
        # Ubuntu lets a user's own group write to every new folder. A file that someone else
        # put there would be refused for its owner.
        return bool(status.st_mode & stat.S_IWOTH and not status.st_mode & stat.S_ISVTX)
    return bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


def _is_exposed(folder: Path) -> bool:
    return any(_others_can_write(path.stat()) for path in (folder, folder.parent))


class Entry:
    """One kernel's file, named for all that its code depends on."""

    def __init__(self, name: str, dependencies: str, ending: str = "bin") -> None:
        self._key = hashlib.sha256(dependencies.encode()).digest()
        self._name = f"{name}-{self._key.hex()[:16]}.{ending}"

    def _checksum(self, code: bytes) -> bytes:
        return hashlib.sha256(self._key + code).digest()

    def read(self, announce: Callable[[str], object]) -> bytes | None:
        """Return the code from the first folder that has it whole, be it writable or not."""
        for folder in _folders():
            with contextlib.suppress(OSError), open(folder / self._name, "rb") as file:
                if _is_exposed(folder) or _others_can_write(os.fstat(file.fileno())):
                    announce(f"{file.name} is not loaded, since another user can write to it")
                    continue
                checksum, code = file.read(_CHECKSUM_BYTES), file.read()
                if checksum == self._checksum(code):
                    return code
        return None

    def write(self, folder: Path, code: bytes) -> None:
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            draft = Path(scratch, self._name)
            draft.write_bytes(self._checksum(code) + code)
            draft.chmod(0o644)
            draft.replace(folder / self._name)

    def remove(self, folder: Path) -> None:
        (folder / self._name).unlink(missing_ok=True)

    @contextlib.contextmanager
    def locked(self, folder: Path | None) -> Iterator[None]:
        """Wait for any other process that is compiling the same thing."""
        with contextlib.ExitStack() as stack:
            if folder is not None and sys.platform != "win32":
                import fcntl

                with contextlib.suppress(OSError):  # then both compile, which does no harm
                    lock = stack.enter_context(open(folder / f"{self._name}.lock", "a"))
                    fcntl.flock(lock, fcntl.LOCK_EX)
            yield


def writable_folder() -> Path | None:
    """Return the first cache folder that we can write to, and that `Entry.read` would trust."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            for path in (folder.parent, folder):
                path.mkdir(0o755, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK) and not _is_exposed(folder):
                return folder
    return None
