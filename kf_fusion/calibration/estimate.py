"""One parameter of one input, as the motion shows it."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from kf_fusion import rotations
from kf_fusion.fusion.inputs import Input
from kf_fusion.jit.kernels import Array
from kf_fusion.sources.registry import Role


class Kind(NamedTuple):
    """A kind of parameter. The numbers are in its unit."""

    name: str
    unit: str
    least: float  # σ; real sensors depart from any model by as much
    sure: float  # a σ below which a value is as good as a careful measurement
    rough: float  # a σ below which it is worth having, if what was given is clearly wrong
    step: float  # that changes the innovations clearly, and still linearly
    decimals: int


ROTATION = Kind("mounting_rpy", "rad", 0.002, 0.02, 0.15, 0.02, 4)
ARM = Kind("lever_arm", "m", 0.005, 0.05, 0.25, 0.05, 3)
OFFSET = Kind("time_offset", "s", 0.003, 0.02, 0.15, 0.02, 3)
SCALE = Kind("scale", "", 0.001, 0.01, 0.05, 0.01, 4)
# rad. An accelerometer's bias or the suspension mimics a slight tilt, and iron a larger turn.
_LEAST_TURNS = {Role.IMU: 0.006, Role.MAG: 0.14}
CONFIRMED, SIGNIFICANT = 2.0, 4.0  # σ between a value and what was assumed


def angles_of(rotation: Array) -> Array:
    """Return roll, pitch and yaw, with no roll where the two are one angle, and π for −π."""
    angles = rotations.to_euler(rotation)
    if abs(angles[1]) > math.pi / 2 - 1e-3:
        upright = rotations.multiply(rotation, rotations.from_euler((0, -angles[1], 0)))
        angles = np.array([0.0, angles[1], rotations.to_euler(upright)[2]])
    angles[angles < 1e-4 - math.pi] *= -1
    return angles


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A rotation's value is a turn from `start` about the base's axes, and a scale's a factor."""

    each: Input
    kind: Kind
    assumed: Array  # what stands where the motion shows nothing
    value: Array
    stddev: Array  # infinite where nothing is known
    start: Array | None = None
    shared: Array | float = 0.0  # a further σ, which moves all the sensors together
    visible: Array | bool = True  # false for a component that this motion cannot show at all
    is_confirmable: bool = True  # what is assumed may be exact, as from a drawing
    unit: float = 1.0  # the parameter, for a value of one
    is_withheld: bool = False  # it has not proved itself, so what is assumed stands

    @property
    def name(self) -> str:
        return f"{self.each.label}.{self.kind.name}"

    @property
    def least(self) -> float:
        """The σ that no amount of motion reduces."""
        least = _LEAST_TURNS.get(self.each.role) if self.kind == ROTATION else None
        return least or self.kind.least

    @property
    def differs(self) -> Array:
        """Which components are clearly not as they were assumed."""
        change = np.abs(self.value - self.assumed)
        return (self.stddev < self.kind.rough) & (change > SIGNIFICANT * self.stddev)

    @property
    def shown(self) -> Array:
        return (self.stddev < self.kind.sure) | self.differs

    @property
    def settled(self) -> Array:
        """The value to use. One that the motion only confirms stays, for it may be exact."""
        confirmed = np.abs(self.value - self.assumed) < CONFIRMED * self.stddev
        stays = (confirmed & self.is_confirmable) | self.is_withheld
        return np.where(self.shown & ~stays, self.value, self.assumed)

    def distance(self, other: Any) -> float:
        """Return how many σ away a parameter's value is. A rotation is given as a quaternion."""
        if self.start is None:
            error = np.divide(other, self.unit) - self.value
        else:
            turn = rotations.multiply(other, rotations.inverse(self.rotation(self.value)))
            error = rotations.to_rotation_vector(turn)
        return float(np.linalg.norm(error / self.stddev))

    def rotation(self, turn: Array) -> Array:
        assert self.start is not None
        return rotations.multiply(rotations.from_rotation_vector(turn), self.start)

    def parameter(self, value: Array) -> Any:
        """Return a value in the form that the parameter takes."""
        numbers = value * self.unit if self.start is None else angles_of(self.rotation(value))
        return numbers.tolist() if len(numbers) > 1 else float(numbers[0])


def estimate(
    each: Input, kind: Kind, assumed: Any, value: Any, stddev: Any, start: Array | None = None
) -> Estimate:
    assumed, value, stddev = (np.array(part, float, ndmin=1) for part in (assumed, value, stddev))
    found = Estimate(each, kind, assumed, value, stddev, start)
    return dataclasses.replace(found, stddev=np.hypot(stddev, found.least))
