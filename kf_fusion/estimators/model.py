"""A measurement model: a named tuple of a measurement and what is needed to predict it."""

from __future__ import annotations

from typing import Any

from kf_fusion.geometry.vector import Vec3
from kf_fusion.jit.dispatch import dispatch
from kf_fusion.jit.kernels import Array


@dispatch
def residual(model: Any, x: Array) -> Vec3:
    """Return z − h(x)."""
    raise NotImplementedError


@dispatch
def jacobian(model: Any, x: Array, H: Array) -> None:
    """Add ∂h/∂error to H, which is zero and has three rows."""
    raise NotImplementedError
