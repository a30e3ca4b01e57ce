"""Where each sensor is on the robot: from parameters, else static transforms, else nowhere."""

from __future__ import annotations

import collections
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from transforms3d.euler import euler2quat

from kf_fusion.fusion.inputs import IMU_HEADING, Input
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import NO_ROTATION, Quat
from kf_fusion.geometry.vector import ZERO, Vec3, add, scale, within

_FOOTPRINT = "base_footprint"  # straight below the base frame, by REP 120
_SAME = 1e-9  # m and rad
_DEEPEST = 100  # links; a longer chain is a loop
_FARTHEST = 1e7  # m


class Transform(NamedTuple):
    """The pose of a child frame in its parent."""

    translation: Vec3 = ZERO
    rotation: Quat = NO_ROTATION

    @staticmethod
    def checked(translation: Any, rotation: Any) -> Transform | None:
        """Return the transform with its quaternion normalised, or None if it is no rigid motion."""
        sound = within(translation, _FARTHEST) and 0.5 < quaternion.length(rotation) < 2
        return Transform(translation, quaternion.normalise(rotation)) if sound else None

    def then(self, child: Transform) -> Transform:
        moved = add(self.translation, quaternion.rotate(self.rotation, child.translation))
        return Transform(moved, quaternion.multiply(self.rotation, child.rotation))

    def inverse(self) -> Transform:
        back = quaternion.conjugate(self.rotation)
        return Transform(scale(quaternion.rotate(back, self.translation), -1.0), back)


class TransformTree:
    """The latest transform to each frame from its parent."""

    def __init__(self, static: dict[str, tuple[str, Transform]] | None = None) -> None:
        self.static = {} if static is None else static
        self.repeated: dict[str, tuple[str, Transform]] = {}  # on /tf; the static ones come first
        self._parents = collections.ChainMap(self.static, self.repeated)

    def add(self, parent: str, child: str, transform: Transform) -> None:
        """Keep a transform, unless it is not a rigid motion."""
        if rigid := Transform.checked(*transform):
            self._parents[child.lstrip("/")] = (parent.lstrip("/"), rigid)

    def ancestors(self, frame: str) -> dict[str, Transform]:
        """Return a frame's pose in itself and in each frame above it."""
        poses, pose = {frame: Transform()}, Transform()
        while frame in self._parents and len(poses) < _DEEPEST:
            frame, link = self._parents[frame]
            if frame in poses:
                break
            pose = poses[frame] = link.then(pose)
        return poses

    def find(self, reference: str, frame: str) -> Transform | None:
        """Return the pose of a frame in a reference frame, if they are connected."""
        above = self.ancestors(reference)
        for ancestor, pose in self.ancestors(frame).items():
            if ancestor in above:
                return above[ancestor].inverse().then(pose)
        return None


class Mountings:
    def __init__(self, parameters: Mapping[str, Any], inputs: list[Input]) -> None:
        self._parameters, self._inputs = parameters, {each.label: each for each in inputs}
        self.base: str = parameters["base_link_frame"]
        self.tree = TransformTree()
        self.frames: dict[Input, str] = {}
        self.rivals: dict[Input, str] = {}  # a second frame, which keeps coming back
        self._former: dict[Input, str] = {}
        self._sightings: dict[
            str, tuple[int, tuple[float, ...]] | None
        ] = {}  # None once it has moved

    def watch_transform(self, stamp: int, parent: str, child: str, pose: tuple[float, ...]) -> bool:
        """Take a transform from /tf, which counts while it repeats; tell if the tree changed."""
        world = (self._parameters["map_frame"], self._parameters["odom_frame"])
        if parent in world or (first := self._sightings.setdefault(child, (stamp, pose))) is None:
            return False
        if not math.dist(pose, first[1]) < _SAME:
            self._sightings[child] = None
            return self.tree.repeated.pop(child, None) is not None
        if (
            stamp == first[0]
            or child in self.tree.repeated
            or not (link := Transform.checked(pose[:3], pose[3:]))
        ):
            return False
        self.tree.repeated[child] = parent, link
        return True

    def name_frame(self, each: Input, frame: str) -> bool:
        """Take a sensor's frame, unless two take turns; tell whether anything has changed."""
        if not each.source.mounting or each in self.rivals or frame == self.frames.get(each):
            return False
        if frame == self._former.get(each):
            self.rivals[each] = self.frames[each]
        if each in self.frames:
            self._former[each] = self.frames[each]
        self.frames[each] = frame
        return True

    def _given(self, each: Input) -> tuple[Any, Any]:
        get = self._parameters.get
        return get(f"{each.label}.lever_arm"), get(f"{each.label}.mounting_rpy")

    def _partner(self, each: Input) -> Input | None:
        """Return the input whose mounting this one has, for want of a frame of its own."""
        imu, frame = self._inputs["imu"], self.frames.get(each)
        if each.label == IMU_HEADING:
            return imu
        partner = self._inputs.get(each.source.shares_mounting_with)
        if partner is not None and frame in (None, "", self.frames.get(partner)):
            return partner
        if partner == imu and imu not in self.frames and self._from_tree(each) is None:
            return imu  # until its own frame is heard
        shares = (
            each != imu and frame not in (None, "", self.base) and frame == self.frames.get(imu)
        )
        return imu if shares else None

    def _from_tree(self, each: Input) -> Transform | None:
        return self.tree.find(self.base, self.frames.get(each) or self.base)

    def of(self, each: Input) -> Transform:
        """Return a sensor's pose in the base frame."""
        (arm, angles), partner = self._given(each), self._partner(each)
        found = self._from_tree(each) if partner is None else self.of(partner)
        translation, rotation = found or Transform()
        if angles is not None:
            w, x, y, z = map(float, euler2quat(*angles))
            rotation = (x, y, z, w)
        return Transform(translation if arm is None else (arm[0], arm[1], arm[2]), rotation)

    def is_guessed(self, each: Input) -> bool:
        """Tell whether a sensor is taken to be at the base frame for want of anything better."""
        unset = self._given(each) == (None, None) and self._partner(each) is None
        return unset and self._from_tree(each) is None and self.frames.get(each) != _FOOTPRINT
