"""Packages that add to a node where they are installed."""

from __future__ import annotations

import importlib
from typing import Any

PURPOSES = {
    "tf2_msgs.msg": "TF is neither read nor published",
    "robot_localization.srv": "there are no fromLL, toLL and datum services",
    "bondpy.bondpy": "there is no bond; give Nav2's lifecycle manager bond_timeout: 0.0",
}


def find(name: str) -> Any:
    """Return one of those modules, or None."""
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def absences() -> list[str]:
    return [
        f"{n.split('.')[0]} is not installed, so {loss}"
        for n, loss in PURPOSES.items()
        if not find(n)
    ]


def message_class(type_name: str) -> Any:
    """Return the class for a name such as sensor_msgs/msg/Imu, or None."""
    module, _, name = type_name.rpartition("/")
    return getattr(find(module.replace("/", ".")), name, None)
