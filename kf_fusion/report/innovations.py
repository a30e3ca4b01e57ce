"""Each input's signed innovations, axis by axis, as the report draws them."""

from __future__ import annotations

import collections
from collections.abc import Iterable

import numpy as np

from kf_fusion.filters import protocol
from kf_fusion.fusion.core import Core
from kf_fusion.fusion.inputs import Input
from kf_fusion.fusion.messages import UNITS
from kf_fusion.inertial.health import INNOVATION, QUANTITY, VARIANCE
from kf_fusion.inertial.observed import Quantity
from kf_fusion.jit.kernels import Array
from kf_fusion.report.thinning import Envelope
from kf_fusion.sources.registry import Role

# A rate is measured only at rest, and by no sample.
_NAMES = {
    Quantity.POSITION: "position along {}",
    Quantity.VELOCITY: "velocity along {}",
    Quantity.BEARING: "heading",
    Quantity.ROTATION: "rotation about {}",
}


class Innovations:
    """Looks at the filter's latest innovations after each step, and keeps those that are new."""

    def __init__(self, core: Core, inputs: Iterable[Input]) -> None:
        self._core, self._inputs = core, [each for each in inputs if each.role != Role.IMU]
        self._times: list[Array] = []
        self._seen = [protocol.health(core.filter).innovations[self._inputs]]
        self.found: dict[tuple[Input, str], Envelope] = collections.defaultdict(lambda: Envelope(3))
        """Rows of time, innovation and σ, by the input and the name of what it measured."""

    def look(self) -> None:
        health = protocol.health(self._core.filter)
        self._times.append(
            health.tested_at[self._inputs] + self._core.sequencer.timeline.origin * 1e-9
        )
        self._seen.append(health.innovations[self._inputs])

    def keep(self) -> None:
        """Thin what has been seen since the last call."""
        times, seen = np.array(self._times), np.array(self._seen)
        self._times, self._seen = [], self._seen[-1:]
        values, variances = seen[1:, ..., INNOVATION], seen[1:, ..., VARIANCE]
        is_new = (np.diff(seen[..., VARIANCE], axis=0) != 0) & (variances > 0)
        for quantity, name in _NAMES.items():
            chosen, unit = is_new & (seen[1:, ..., QUANTITY, None] == quantity), UNITS[quantity]
            factor = np.degrees(1.0) if unit == "°" else 1.0
            for i, kind, axis in np.argwhere(chosen.any(axis=0)):
                at = (chosen[:, i, kind, axis], i, kind, axis)
                rows = [times[at[:2]], factor * values[at], factor * np.sqrt(variances[at])]
                title = f"{name.format('xyz'[axis])} ({unit})"
                self.found[self._inputs[i], title].add(np.column_stack(rows))
