"""State estimation from an IMU and whatever else a robot has. Nothing here needs ROS.

Units are SI, but for latitude and longitude in degrees. Stamps are integer nanoseconds.
Quaternions are Hamilton's, as (x, y, z, w). `a_from_b` takes coordinates in frame b to frame a.
`map` is east-north-up at the datum, and the base frame is forward-left-up.

The public interface is the names below, the modules `rotations` and `geodesy`, and the node
classes in `kf_fusion.ros`. All else may change between releases.
"""

from __future__ import annotations

import importlib
from typing import Any

__version__ = "0.3.0"

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "Engine": "fusion.engine",
    "fuse": "fusion.offline",
    "Samples": "fusion.samples",
    "Estimates": "fusion.estimates",
    "Problem": "fusion.messages",
    "InputError": "errors",
    "ParameterError": "errors",
    "load_parameters": "io.parameter_file",
    "KalmanFilter": "kalman.filters",
    "ExtendedKalmanFilter": "kalman.filters",
    "UnscentedKalmanFilter": "kalman.filters",
    "MovingAverage": "kalman.moving_average",
    "simulate_drive": "simulation.drive",
    "simulate_spacecraft": "simulation.spacecraft",
    "Simulation": "simulation.result",
}
_MODULES = ("geodesy", "rotations")
__all__ = list(_HOMES)


def __dir__() -> list[str]:
    return [*_HOMES, *_MODULES, *(name for name in globals() if name.startswith("__"))]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
