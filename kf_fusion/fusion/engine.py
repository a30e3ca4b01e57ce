"""The engine that the nodes and `replay` share: samples in, estimates out."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from kf_fusion import parameters as definitions
from kf_fusion.errors import InputError, ParameterError
from kf_fusion.fusion import status
from kf_fusion.fusion.core import Core
from kf_fusion.fusion.estimates import Estimates
from kf_fusion.fusion.inputs import find_input
from kf_fusion.fusion.messages import Problem
from kf_fusion.fusion.mounting import Transform
from kf_fusion.fusion.samples import Samples, pose_sample
from kf_fusion.inertial.sample import WIDTH
from kf_fusion.interface import FILTERS
from kf_fusion.jit.kernels import Integers
from kf_fusion.sources.registry import Role

_LOG = logging.getLogger("kf_fusion")


class Engine:
    """One filter, with the screening, time order and recovery around it.

    The result does not depend on how the samples are divided among calls to `feed`.
    """

    def __init__(
        self,
        filter: str = "eskf",  # noqa: A002
        parameters: Mapping[str, Any] | None = None,
        *,
        announce: Callable[[str], object] = _LOG.warning,
    ) -> None:
        """`announce` is told if the filter has to be compiled, which happens here."""
        if filter not in FILTERS:
            raise InputError(f"there is no filter {filter!r}; choose from {', '.join(FILTERS)}")
        self._parameters = definitions.resolve(parameters)
        self._core = Core(filter, self._parameters, announce)

    def feed(self, samples: Samples) -> Estimates:
        """Take in samples in their order of arrival; return an estimate for each IMU sample.

        An IMU sample that comes first, follows a gap or leaps has its estimate with the next one.
        """
        stamps = np.require(samples.stamps, np.int64, ["C", "W"])
        roles = np.require(samples.roles, np.int64, ["C", "W"])
        values = np.require(samples.values, np.float64, ["C", "W"])
        if stamps.ndim != 1 or roles.shape != stamps.shape or values.shape != (len(stamps), WIDTH):
            raise ValueError("the samples' arrays do not agree in shape")
        if len(roles) and not 0 <= roles.min() <= roles.max() < len(Role) + len(samples.extras):
            raise ValueError("a sample has no known role")
        core = self._core
        inputs = number_inputs(core, roles, samples.extras)
        return Estimates(*core.run(stamps, inputs, values), core.tangent, core.settings.two_d_mode)

    def name_frame(self, role: str, frame: str) -> None:
        """Say in which frame an input, such as "imu", is measured."""
        if self._core.mountings.name_frame(find_input(self._core.inputs, role), frame.lstrip("/")):
            self._core.apply_mountings()

    def add_transform(
        self, parent: str, child: str, translation: Sequence[float], rotation: Sequence[float]
    ) -> None:
        """Give the fixed pose of one frame in another, as `/tf_static` does."""
        (x, y, z), (qx, qy, qz, qw) = map(float, translation), map(float, rotation)
        self._core.mountings.tree.add(parent, child, Transform((x, y, z), (qx, qy, qz, qw)))
        self._core.apply_mountings()

    def set_parameters(self, values: Mapping[str, Any]) -> None:
        """Change noise parameters while running. Either all are changed, or none."""
        known = definitions.definitions(self._parameters)
        checked = {name: definitions.check(name, value, known) for name, value in values.items()}
        for name, value in checked.items():
            if not known[name].live and value != self._parameters[name]:
                reason = "cannot change while the filter runs; clean up, set it, and configure"
                raise ParameterError(name, reason)
        self._parameters.update(checked)
        self._core.apply_parameters()

    def set_pose(
        self, x: float, y: float, yaw: float, variance: Sequence[float] = (0, 0, 0)
    ) -> None:
        """Move the estimate in map, as of the last IMU sample. The odom frame does not move."""
        if status.waiting_for(self._core) is not None:
            raise InputError("the pose cannot be set before the filter has started")
        self.feed(pose_sample(self._core.sequencer.admission.clock.newest, (x, y, yaw), variance))

    def reset(self, *, datum: Sequence[float] | None = None) -> None:
        """Start the filter again, and forget a datum that a fix has set. Odom carries on.

        With `keep_datum` that datum stays. A `datum`, laid out as the parameter is, replaces it or
        the configured one.
        """
        if datum is not None:
            self._parameters["datum"] = definitions.check("datum", datum)
        core = self._core
        former, on_trial = core.datum, core.datum_is_on_trial
        core.restart()
        core.forget_place()
        core.description = (0.0,) * len(core.description)  # it may place a localiser's map
        if self._parameters["keep_datum"] and former is not None and core.datum is None:
            core.inherit_datum(former, on_trial)

    def problems(self) -> list[Problem]:
        """Return all that has been wrong with the inputs so far, the worst first."""
        return status.problems(self._core)


def number_inputs(core: Core, roles: Integers, extras: Sequence[tuple[str, Role]]) -> Integers:
    """Return the input of each sample, since `Samples` has its own order of extra inputs."""
    if len(extras) == 0:
        return roles
    numbers: list[int] = [*Role]
    for name, role in extras:
        found = find_input(core.inputs, name)
        if found.role != role:
            raise InputError(f"{name} has the role {found.role.label}, not {role.label}")
        numbers.append(found)
    return np.array(numbers, np.int64)[roles]


def core_of(engine: Engine) -> Core:
    """Return an engine's insides, for this package's own nodes and tools."""
    return engine._core
