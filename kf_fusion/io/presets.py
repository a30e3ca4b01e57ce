"""The parameter files that come with the package, by name."""

from __future__ import annotations

import site
import sys
from pathlib import Path

from kf_fusion.errors import InputError

_INSTALLED = "share/kf_fusion/config"


def _folder() -> Path | None:
    """Return the presets' folder: in a checkout, or under the prefix that holds this package."""
    here = Path(__file__).absolute()
    prefixes = [*here.parents[2:7], Path(sys.prefix), Path(site.getuserbase())]
    folders = [here.resolve().parents[2] / "config", *(prefix / _INSTALLED for prefix in prefixes)]
    return next((folder for folder in folders if (folder / "eskf.yaml").is_file()), None)


def locate(name: str | Path) -> Path:
    """Return a parameter file's path: as given, or else that of the preset with that name."""
    path = Path(name)
    if len(path.parts) != 1 or (path.exists() and not path.is_dir()):
        return path
    folder = _folder()
    presets = {file.stem: file for file in sorted(folder.glob("*.yaml"))} if folder else {}
    if found := presets.get(path.name.removesuffix(".yaml")):
        return found
    raise InputError(f"{name} is neither a file nor a preset; the presets are {', '.join(presets)}")
