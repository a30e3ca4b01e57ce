"""The frames that poses are given in, and where TF puts each of them in map."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from kf_fusion.fusion.inputs import Input
from kf_fusion.fusion.mounting import Transform, TransformTree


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
        self.needs_tf = True  # /tf_static is not known to be enough

    def watch_transform(self, parent: str, child: str, pose: tuple[float, ...]) -> bool:
        """Take a transform from /tf, and tell whether it may have moved a pose's frame."""
        if not self.needs_tf or child in self._estimated:
            return False
        link = Transform.checked(pose[:3], pose[3:])
        if link is None or self._latest.repeated.get(child) == (parent, link):
            return False
        self._latest.repeated[child] = parent, link
        return child in self._chain

    def look_up(self) -> list[Input]:
        """Find each frame in map. Return the inputs whose frame had wrongly been taken for map."""
        before, frames = self.found, self.frames.values()
        self.found = {key: self._latest.find(self.map, key[1]) for key in self.frames.items()}
        self._chain = {each for f in (self.map, *frames) for each in self._latest.ancestors(f)}
        self.needs_tf = not frames or not all(self._fixed.find(self.map, f) for f in frames)
        lacked = (key for key, found in before.items() if found is None)
        return [key[0] for key in lacked if self.found.get(key) not in (None, Transform())]
