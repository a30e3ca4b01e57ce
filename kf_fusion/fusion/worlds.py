"""The frames of poses and of beacons, and where TF puts each of them in map."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from kf_fusion.fusion.inputs import Input
from kf_fusion.fusion.mounting import Transform, TransformTree
from kf_fusion.geometry.vector import Vec3

_NOWHERE = (math.nan,) * 3
_MOST_BEACONS = 1000  # a driver that numbers its frame ids must not use up the memory


class Worlds:
    def __init__(self, parameters: Mapping[str, Any], fixed: TransformTree) -> None:
        self.map: str = parameters["map_frame"]
        # Their transforms on /tf are estimates, perhaps our own, which must not be fed back.
        self._estimated = parameters["odom_frame"], parameters["base_link_frame"]
        self._fixed = TransformTree(fixed.static)
        self._latest = TransformTree(fixed.static)
        self._chain: set[str] = set()  # the frames whose parents matter
        self.frames: dict[Input, str] = {}
        self.found: dict[tuple[Input, str], Transform | None] = {}  # as of the last `look_up`
        self.beacons: dict[tuple[Input, str], Transform | None] = {}  # the same
        self.needs_tf = True  # /tf_static is not known to be enough

    def watch_transform(self, parent: str, child: str, pose: tuple[float, ...]) -> bool:
        """Take a transform from /tf, and tell whether it may have moved one of the frames."""
        if not self.needs_tf or child in self._estimated:
            return False
        link = Transform.checked(pose[:3], pose[3:])
        if link is None or self._latest.repeated.get(child) == (parent, link):
            return False
        self._latest.repeated[child] = parent, link
        return child in self._chain

    def place_of(self, each: Input, beacon: str) -> Vec3:
        """Return where a beacon is in map, which is NaN while TF does not say."""
        if (each, beacon) not in self.beacons and len(self.beacons) < _MOST_BEACONS:
            self.beacons[each, beacon] = self._latest.find(self.map, beacon)
            self._chain |= set(self._latest.ancestors(beacon)) | set(
                self._latest.ancestors(self.map)
            )
            self.needs_tf = self.needs_tf or not self._fixed.find(self.map, beacon)
        found = self.beacons.get((each, beacon))
        return found.translation if found else _NOWHERE

    def look_up(self) -> list[Input]:
        """Find each frame in map. Return the inputs whose frame had wrongly been taken for map."""
        before, frames = self.found, [*self.frames.values(), *(key[1] for key in self.beacons)]
        self.beacons = {key: self._latest.find(self.map, key[1]) for key in self.beacons}
        self.found = {key: self._latest.find(self.map, key[1]) for key in self.frames.items()}
        self._chain = {each for f in (self.map, *frames) for each in self._latest.ancestors(f)}
        self.needs_tf = not frames or not all(self._fixed.find(self.map, f) for f in frames)
        lacked = (key for key, found in before.items() if found is None)
        return [key[0] for key in lacked if self.found.get(key) not in (None, Transform())]
