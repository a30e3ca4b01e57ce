"""Outputs that appear whole or not at all, and never in the place of an input or a recording."""

from __future__ import annotations

import contextlib
import os
import sqlite3
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from kf_fusion.errors import InputError
from kf_fusion.io import bag, bag_metadata

_BAG_PARTS = (".db3", ".mcap", ".zstd")


def refuse_to_overwrite(target: Path, inputs: Iterable[Path | None]) -> None:
    for source in filter(None, inputs):
        a, b = target.resolve(), source.resolve()
        same = a == b or (a.exists() and b.exists() and a.samefile(b))
        if (
            same
            or a in b.parents
            or (b in a.parents and (a.suffix in _BAG_PARTS or a.name == "metadata.yaml"))
        ):
            raise InputError(f"the output {target} would overwrite the input {source}")


def require_replaceable(target: Path, folder: bool = False) -> None:
    """Refuse a target that is a recording, or a folder that holds anything we did not write."""
    if not target.exists():
        return
    if not folder:
        if not target.is_file():
            raise InputError(f"{target} exists and is not a file, so it is not replaced")
        if bag.is_part_of_a_bag(target.resolve()):
            raise InputError(f"{target} belongs to a recording, so it is not replaced")
    elif not target.is_dir() or (
        any(target.iterdir()) and not bag_metadata.is_ours(target.resolve())
    ):
        raise InputError(
            f"{target} exists and is not a bag that kf_fusion wrote, so it is not replaced; "
            "give a new name"
        )


@contextlib.contextmanager
def writing(target: Path) -> Iterator[None]:
    """Give the target's path to a failure such as a full disk, which comes with none."""
    try:
        yield
    except (OSError, sqlite3.OperationalError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot write {target}: {reason}") from None


@contextlib.contextmanager
def replacing(target: Path, folder: bool = False) -> Iterator[Path]:
    """Yield a path to write to, which takes the target's place if nothing goes wrong."""
    require_replaceable(target, folder)
    place = target.resolve()
    with writing(target):
        place.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".kf_fusion-", dir=place.parent) as scratch:
            draft, old = Path(scratch, place.name), Path(scratch, f"{place.name}.old")
            yield draft
            require_replaceable(target, folder)  # a recorder may have started there meanwhile
            try:
                if folder and place.exists():
                    place.rename(old)
                os.replace(draft, place)
            finally:
                if old.exists() and not place.exists():
                    old.rename(place)
