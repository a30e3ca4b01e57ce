"""Other packages, which may be missing or broken, and what to tell the user when they are."""

from __future__ import annotations

import importlib.util
import sys
from collections.abc import Iterable
from typing import Any

from kf_fusion.errors import InputError, PicklableError

ENGINE = ("numpy", "pymap3d", "transforms3d", "yaml")  # what every node and command needs
_PIP_NAMES = {"yaml": "pyyaml", "rosbags": '"rosbags>=0.11,<0.12"'}


class UnavailableError(PicklableError):
    """A package cannot be used. The text says why, in one line."""

    def __init__(self, text: str, installed: bool = True) -> None:
        super().__init__(" ".join(text.split()))
        self.installed = installed


def reason(error: Exception) -> str:
    """Return what went wrong, in one short line."""
    if isinstance(error, UnavailableError):
        return str(error)
    return f"{type(error).__name__}: {' '.join(str(error).split()):.200}"


def is_installed(package: str) -> bool:
    """Tell whether a package is there, without importing it. It may still be broken."""
    try:
        return importlib.util.find_spec(package) is not None
    except (ImportError, ValueError):
        return False


def load(module: str) -> Any:
    """Import a module, or raise `UnavailableError`, however its import fails."""
    # The scripts that setuptools writes set this. A package that imports pkg_resources would
    # then insist on every requirement in setup.py, the optional ones too.
    vars(sys.modules["__main__"]).pop("__requires__", None)
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == package:
            raise UnavailableError(f"{package} is not installed", installed=False) from None
        raise UnavailableError(f"{package} cannot be imported ({reason(error)})") from None


def load_numba() -> Any:
    """Import Numba, or raise `UnavailableError`."""
    # Numba's import fails beside a `coverage` older than 7.6.1, which colcon brings, but works
    # with none. It uses that package only to report the coverage of compiled lines.
    coverage = sys.modules.pop("coverage", None)
    sys.modules["coverage"] = None  # type: ignore[assignment]
    try:
        return load("numba")
    finally:
        del sys.modules["coverage"]
        if coverage is not None:
            sys.modules["coverage"] = coverage


def _pip_line(packages: list[str]) -> str:
    words = [sys.executable, "-m pip install --upgrade"]
    if sys.prefix == sys.base_prefix:  # the system's Python, which Ubuntu 24.04 guards
        words = ["PIP_BREAK_SYSTEM_PACKAGES=1", *words, "--user"]
    words += [_PIP_NAMES.get(package, package) for package in packages]
    if numpy := sys.modules.get("numpy"):
        # What apt has installed suits this NumPy. Numba needs 1.22, and Ubuntu 22.04's
        # transforms3d fails from 1.24 on.
        too_old = "numba" in packages and numpy.__version__.startswith("1.21.")
        words.append('"numpy<1.24"' if too_old else f"numpy=={numpy.__version__}")
    return " ".join(words)


def require(user: str, modules: Iterable[str]) -> None:
    """Raise one `InputError` that names every unusable package, and the line that installs them."""
    faults = {}
    for module in modules:
        try:
            load(module)
        except UnavailableError as error:
            faults[module.partition(".")[0]] = str(error)
    if faults:
        cures = ["source a ROS 2 installation"] if "rclpy" in faults else []
        if from_pip := [package for package in faults if package != "rclpy"]:
            cures.append(f"run: {_pip_line(from_pip)}")
        raise InputError(f"{user} cannot run: {', '.join(faults.values())}; {', and '.join(cures)}")
