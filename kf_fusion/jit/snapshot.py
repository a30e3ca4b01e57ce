"""The package's source, as it was when this process first imported a kernel.

Machine code is named by a digest of these texts, and the compiler's process imports the very same
texts. So a file that changes meanwhile, as in an upgrade, cannot get code cached by a wrong name.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import importlib.machinery
import importlib.util
import re
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

_PACKAGE = "kf_fusion"
_INERT = (_PACKAGE, "kf_fusion.errors", "kf_fusion.packages")  # no kernel reads from these
_IMPORT = re.compile(r"from (kf_fusion[\w.]*) import (\([^)]*\)|.*)|import (kf_fusion[\w.]*)")


class Source(NamedTuple):
    path: str
    text: bytes


Sources = Mapping[str, Source]  # by the module's name


@functools.cache
def take() -> Sources:
    folder, found = Path(__file__).parents[1], {}
    for path in folder.rglob("*.py"):
        name = ".".join((_PACKAGE, *path.relative_to(folder).with_suffix("").parts))
        with contextlib.suppress(OSError):  # such as an editor's lock, which is a dangling link
            found[name.removesuffix(".__init__")] = Source(str(path), path.read_bytes())
    return found


def imported_by(modules: Iterable[str]) -> Sources:
    """Return those of the modules that are ours, and all of ours that they lead to by imports."""
    known, waiting, found = take(), list(modules), {}
    while waiting:
        name = waiting.pop()
        if name in known and name not in found and name not in _INERT:
            found[name] = known[name]
            waiting.append(name.rpartition(".")[0])
            for home, names, whole in _IMPORT.findall(known[name].text.decode()):
                waiting += [whole, home, *(f"{home}.{each}" for each in re.findall(r"\w+", names))]
    return found


def digest(sources: Sources) -> str:
    hashes = (f"{name} {hashlib.sha256(s.text).hexdigest()}" for name, s in sorted(sources.items()))
    return hashlib.sha256(" ".join(hashes).encode()).hexdigest()


class _Loader(importlib.machinery.SourceFileLoader):
    """Reads neither the file nor its bytecode, which Python trusts by its date and size alone."""

    def __init__(self, name: str, source: Source) -> None:
        super().__init__(name, source.path)
        self._text = source.text

    def get_code(self, fullname: str) -> Any:
        return compile(self._text, self.path, "exec", dont_inherit=True)


class _Finder(NamedTuple):
    sources: Sources

    def find_spec(self, name: str, *_: Any) -> importlib.machinery.ModuleSpec | None:
        if not name.startswith(f"{_PACKAGE}."):
            return None
        if name not in self.sources:
            raise ImportError(f"{name} is not among the modules that the kernels' digest covers")
        loader = _Loader(name, self.sources[name])
        return importlib.util.spec_from_file_location(name, loader.path, loader=loader)


def import_only(sources: Sources) -> None:
    """From now on, this process imports our modules from these texts, or not at all."""
    sys.meta_path.insert(0, _Finder(sources))
