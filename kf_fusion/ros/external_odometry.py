"""map→odom for a robot on which another node owns odom→base."""

from __future__ import annotations

import collections
import struct
from collections.abc import Mapping
from typing import Any

from kf_fusion.fusion.mounting import Transform, TransformTree
from kf_fusion.io import wire

_HISTORY = 1000  # poses of ours: a second at the fastest IMU
_WAITING = 100  # of theirs


class ExternalOdometry:
    """Pairs each of that node's poses with ours from the same moment."""

    def __init__(self, parameters: Mapping[str, Any], static: TransformTree) -> None:
        self._odom, self._base = parameters["odom_frame"], parameters["base_link_frame"]
        self._static = static
        self._ours: collections.deque[tuple[int, Transform]] = collections.deque(maxlen=_HISTORY)
        self._theirs: collections.deque[tuple[int, Transform]] = collections.deque(maxlen=_WAITING)
        self.map_from_odom: Transform | None = None

    def receive(self, data: bytes) -> None:
        try:
            links = list(wire.decode_transforms(data))
        except struct.error:
            return
        for stamp, parent, child, pose in links:
            # The child may be a frame such as base_footprint, to which the base frame is fixed.
            rest = self._static.find(child, self._base) if parent == self._odom else None
            if rest and (link := Transform.checked(pose[:3], pose[3:])):
                self._theirs.append((stamp, link.then(rest)))

    def forget(self) -> None:
        """Pair none of our poses so far with theirs, since ours no longer say where map is."""
        self._ours.clear()
        self.map_from_odom = None

    def update(self, stamp: int, pose: Transform) -> Transform | None:
        """Take our newest pose, and return map_from_odom."""
        if self._ours and stamp < self._ours[-1][0]:
            self._ours.clear()
            self._theirs.clear()
        self._ours.append((stamp, pose))
        due = None
        while self._theirs and (self._theirs[0][0] <= stamp or len(self._theirs) == _WAITING):
            due = self._theirs.popleft()
        if due is not None:
            nearest = self._ours[-1]
            for ours in reversed(self._ours):
                if abs(ours[0] - due[0]) > abs(nearest[0] - due[0]):
                    break
                nearest = ours
            self.map_from_odom = nearest[1].then(due[1].inverse())
        return self.map_from_odom
