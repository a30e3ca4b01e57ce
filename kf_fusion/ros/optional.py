"""Packages that add to a node where they are installed."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from kf_fusion import packages

PURPOSES = {
    "tf2_msgs.msg": "TF is neither read nor published",
    "robot_localization.srv": "there are no fromLL, toLL, datum and set_pose services",
    "bond.msg": "there is no bond; give Nav2's lifecycle manager bond_timeout: 0.0",
}


def find(name: str) -> Any:
    """Return one of those modules, or None."""
    try:
        return packages.load(name)
    except packages.UnavailableError:
        return None


def absences() -> Iterator[str]:
    """Yield a line for each that is missing or broken: why, and what is lost."""
    for name, loss in PURPOSES.items():
        try:
            packages.load(name)
        except packages.UnavailableError as error:
            yield f"{error}, so {loss}"


def message_class(type_name: str) -> Any:
    """Return the class for a name such as sensor_msgs/msg/Imu, or None."""
    module, _, name = type_name.rpartition("/")
    return getattr(find(module.replace("/", ".")), name, None)
