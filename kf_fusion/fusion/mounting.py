"""Where each sensor is on the robot: from parameters, else static transforms, else nowhere."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from transforms3d.euler import euler2quat

from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import NO_ROTATION, Quat
from kf_fusion.geometry.vector import ZERO, Vec3, add, scale, within
from kf_fusion.inertial.sample import Role

MOUNTED = (Role.IMU, Role.MAG, Role.GNSS, Role.ATTITUDE)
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

    def __init__(self) -> None:
        self._parents: dict[str, tuple[str, Transform]] = {}

    def add(self, parent: str, child: str, transform: Transform) -> None:
        """Keep a transform, unless it is not a rigid motion."""
        if rigid := Transform.checked(*transform):
            self._parents[child.lstrip("/")] = (parent.lstrip("/"), rigid)

    def _ancestors(self, frame: str) -> dict[str, Transform]:
        poses, pose = {frame: Transform()}, Transform()
        while frame in self._parents and len(poses) < _DEEPEST:
            frame, link = self._parents[frame]
            if frame in poses:
                break
            pose = poses[frame] = link.then(pose)
        return poses

    def find(self, reference: str, frame: str) -> Transform | None:
        """Return the pose of a frame in a reference frame, if they are connected."""
        above = self._ancestors(reference)
        for ancestor, pose in self._ancestors(frame).items():
            if ancestor in above:
                return above[ancestor].inverse().then(pose)
        return None


class Mountings:
    def __init__(self, parameters: Mapping[str, Any]) -> None:
        self._parameters = parameters
        self.base: str = parameters["base_link_frame"]
        self.tree = TransformTree()
        self.frames: dict[Role, str] = {}
        self.rivals: dict[Role, str] = {}  # a second frame, which keeps coming back
        self._former: dict[Role, str] = {}

    def name_frame(self, role: Role, frame: str) -> bool:
        """Take a sensor's frame, unless two take turns; tell whether anything has changed."""
        if role not in MOUNTED or role in self.rivals or frame == self.frames.get(role):
            return False
        if frame == self._former.get(role):
            self.rivals[role] = self.frames[role]
        if role in self.frames:
            self._former[role] = self.frames[role]
        self.frames[role] = frame
        return True

    def _given(self, role: Role) -> tuple[Any, Any]:
        get = self._parameters.get
        return get(f"{role.label}.lever_arm"), get(f"{role.label}.mounting_rpy")

    def _shares_imu_frame(self, role: Role) -> bool:
        return role == Role.MAG and self.frames.get(role, "") in ("", self.frames.get(Role.IMU))

    def _from_tree(self, role: Role) -> Transform | None:
        return self.tree.find(self.base, self.frames.get(role) or self.base)

    def of(self, role: Role) -> Transform:
        """Return a sensor's pose in the base frame."""
        arm, angles = self._given(role)
        found = self.of(Role.IMU) if self._shares_imu_frame(role) else self._from_tree(role)
        translation, rotation = found or Transform()
        if angles is not None:
            w, x, y, z = map(float, euler2quat(*angles))
            rotation = (x, y, z, w)
        return Transform(translation if arm is None else (arm[0], arm[1], arm[2]), rotation)

    def is_guessed(self, role: Role) -> bool:
        """Tell whether a sensor is taken to be at the base frame for want of anything better."""
        unset = self._given(role) == (None, None) and not self._shares_imu_frame(role)
        return role in MOUNTED and unset and self._from_tree(role) is None
