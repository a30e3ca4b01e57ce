"""Outputs that appear whole or not at all, and never in an input's place."""

from __future__ import annotations

import contextlib
import os
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from kf_fusion.errors import InputError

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


def _is_only_a_bag(folder: Path) -> bool:
    return all(p.name == "metadata.yaml" or p.suffix in _BAG_PARTS for p in folder.iterdir())


@contextlib.contextmanager
def replacing(target: Path, folder: bool = False) -> Iterator[Path]:
    """Yield a path to write to, which takes the target's place if nothing goes wrong."""
    if target.exists() and not (
        target.is_dir() and _is_only_a_bag(target) if folder else target.is_file()
    ):
        raise InputError(
            f"{target} exists and is not a {'bag' if folder else 'file'}, so it is not replaced"
        )
    target = target.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".kf_fusion-", dir=target.parent) as scratch:
        draft = Path(scratch, target.name)
        yield draft
        if folder and target.exists():
            target.rename(Path(scratch, f"{target.name}.old"))
        os.replace(draft, target)
