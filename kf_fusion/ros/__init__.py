"""The lifecycle nodes. Add any number of them to an executor of your own.

Each takes `node_name` and the keyword arguments of `rclpy.lifecycle.LifecycleNode`.
"""

from __future__ import annotations

import importlib
from typing import Any

__all__ = ["ComplementaryNode", "EkfNode", "EskfNode", "MekfNode", "UkfNode"]


def __getattr__(name: str) -> Any:
    # On first use, so that a launch file need not load the filters.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.node"), name)
