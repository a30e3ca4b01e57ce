"""What a source declares. Subscriptions, parameters, diagnostics and the tools follow from it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from kf_fusion.faults.jump import Jump
from kf_fusion.geometry.quaternion import Quat
from kf_fusion.geometry.vector import Vec3
from kf_fusion.inertial.settings import Pace, Sensor
from kf_fusion.jit.kernels import Record


@dataclass(frozen=True)
class Parameter:
    name: str
    kind: type  # bool, float, str, list for a list of floats, or tuple for one of names
    default: Any  # None if it is unset by default
    unit: str
    effect: str
    low: float = -math.inf
    high: float = math.inf
    choices: tuple[str, ...] = ()
    lengths: tuple[int, ...] = ()  # of a list; with 1, a bare number will do
    live: bool = False  # may be changed while the filter runs


def noise(name: str, default: float, unit: str, effect: str, high: float = 10.0) -> Parameter:
    low = 0.0 if name.endswith("random_walk") else 1e-12
    return Parameter(name, float, default, unit, effect, low, high, live=True)


AXES = ("x", "y", "z", "roll", "pitch", "yaw")


def axes(effect: str) -> Parameter:
    """Declare a choice of axes. Its field in `config` gets 1 for each that may be used, else 0."""
    return Parameter("axes", tuple, None, "", effect, choices=AXES)


class Moment(NamedTuple):
    """The estimate as a batched sample arrives, which is between two of the filter's steps."""

    time: float  # s on the filter's clock
    lead: float  # s from then to the sample's stamp
    attitude: Quat
    rate: Vec3


@dataclass(frozen=True, kw_only=True)
class Source:
    """A role. Its kernels are given an input's own `state` and `config` records.

    * `screen(config, settings, health, row)` checks a sample as it arrives, and converts it in place. It
      returns `OK`, or the event under which the sample is dropped.
    * `fuse(state, config, aiding, settings, row)` updates the filter, which is at the sample's stamp.
    * `collect(state, config, aiding, row, moment)` makes a source batched. It is given every
      sample, and `fuse` is then called about ten times a second, with no use for its row.

    * `carry(state, config, aiding, settings, row)` comes just before `fuse`, for a source whose own
      states move with each sample. It moves them and P, and returns the transition matrix.

    A late sample winds `state` back along with the filter. `config` is never wound back. Each of
    `parameters` is copied to the field of `config`, or of its `sensor`, that has its name.
    """

    topic: str = ""  # the usual one; with none, the role is off until a topic is named
    types: tuple[str, ...]  # of message, the usual one first
    fields: tuple[str, ...]  # the quantities of `io.message_types` that fill a row, in order
    screen: Callable[..., Any]
    state: type[Record] | None = None
    fuse: Callable[..., Any] | None = None
    collect: Callable[..., Any] | None = None
    carry: Callable[..., Any] | None = None
    stamped_on_arrival: bool = False  # by many drivers, so that the delay is to be estimated
    pace: Pace = Pace.NEVER
    config: type[Record] = Sensor
    parameters: tuple[Parameter, ...] = ()
    jumps: tuple[Jump, ...] = ()  # the ways in which it fails; the IMU's are tried for every input
    mounting: str = "mounting_rpy"  # the parameter to suggest when there is no transform
    shares_mounting_with: str = ""  # the input whose mounting it has, unless it has its own


_SCALARS = ("status", "pressure", "pressure_variance", "range", "range_variance", "min_range", "max_range")  # fmt: skip
_SIZES = {"orientation": "xyzw", **dict.fromkeys(_SCALARS, "")}


def components(fields: Iterable[str]) -> tuple[str, ...]:
    """Spell out each quantity as its components, such as position.x."""
    return tuple(
        f"{field}.{axis}" if axis else field
        for field in fields
        for axis in ("" if "." in field else _SIZES.get(field, "xyz")) or [""]
    )
