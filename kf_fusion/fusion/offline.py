"""A whole recording in one call."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from kf_fusion.fusion.engine import Engine
from kf_fusion.fusion.estimates import Estimates, join
from kf_fusion.fusion.samples import Samples
from kf_fusion.fusion.smoother import Smoother


def fuse(
    samples: Samples,
    filter: str = "eskf",  # noqa: A002
    parameters: Mapping[str, Any] | None = None,
    *,
    smooth: bool = False,
) -> Estimates:
    """Run a fresh filter over samples. With `smooth`, each estimate uses the later ones too."""
    engine = Engine(filter, parameters)
    if not smooth:
        return engine.feed(samples)
    smoother = Smoother(engine)
    smoother.feed(samples)
    return join(list(smoother.finish()))
