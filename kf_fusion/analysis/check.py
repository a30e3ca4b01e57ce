"""What is in a recording, what is wrong with it, and the parameter that cures each fault."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from kf_fusion import geodesy, rotations
from kf_fusion.analysis import time_offset
from kf_fusion.analysis.time_offset import Offset
from kf_fusion.fusion import output, status
from kf_fusion.fusion.engine import Engine, core_of
from kf_fusion.fusion.estimates import parts
from kf_fusion.fusion.inputs import Input
from kf_fusion.fusion.messages import Problem, Severity
from kf_fusion.fusion.samples import concatenate, of_role
from kf_fusion.geometry.earth import STANDARD_GRAVITY
from kf_fusion.inertial import sample
from kf_fusion.inertial.settings import sensor_of
from kf_fusion.io import recording
from kf_fusion.io.bag import Bag
from kf_fusion.io.recording import Run
from kf_fusion.kernels import Array, Integers
from kf_fusion.sources import gnss
from kf_fusion.sources.registry import Role
from kf_fusion.sources.screening import OK

_GAP_PERIODS = 5.0
_DROPOUT = 5.0  # s
_LEANING = 0.8  # rad
_NO_GRAVITY = 0.5  # m/s²
# s; smaller offsets cost little. The Kalman filters estimate a velocity's lag by themselves.
_HARMFUL_OFFSET = {Role.GNSS: 0.08, Role.GNSS_VELOCITY: 0.25}
_ATTEMPTS, _SETTLED = 5, 0.02  # s
_ESSENTIAL = (Role.IMU, Role.GNSS, Role.ATTITUDE)
_TESLA = (1e-5, 1.5e-4)


@dataclasses.dataclass(frozen=True)
class Stream:
    rate: float  # Hz
    gaps: int
    longest_gap: float  # s
    delay: float  # s from stamp to recording, the median


def _stream(stamps: Integers, arrivals: Integers) -> Stream:
    intervals: Array = np.diff(np.unique(stamps)) * 1e-9
    period = float(np.median(intervals)) if len(intervals) else np.inf
    long = intervals > _GAP_PERIODS * period
    rate = 1 / intervals[~long].mean() if len(intervals) else 0.0
    return Stream(
        rate,
        int(long.sum()),
        intervals.max(initial=0.0),
        float(np.median(arrivals - stamps)) * 1e-9,
    )


class Check:
    """Runs the filter over a recording, and adds to what it reports what only hindsight shows."""

    def __init__(
        self,
        bag: Bag,
        topics: Mapping[Input, str],
        parameters: Mapping[str, Any],
        announce: Callable[[str], object],
    ) -> None:
        self._items = list(recording.read(bag, topics))
        runs = [item for item in self._items if isinstance(item, Run)]
        self._samples = concatenate(*(run.samples for run in runs))
        arrivals = np.concatenate([np.zeros(0, np.int64), *(run.arrivals for run in runs)])
        masks = {role: self._samples.roles == role for role in topics}
        self.streams = {
            r: _stream(self._samples.stamps[m], arrivals[m]) for r, m in masks.items() if m.any()
        }
        force = np.nan_to_num(
            of_role(self._samples, Role.IMU).values[:, sample.ACCELEROMETER], posinf=0, neginf=0
        )
        self._force = np.median(force.clip(-1e12, 1e12), axis=0) if len(force) else np.zeros(3)
        self._roles = {each.role: s for each, s in self.streams.items() if each < len(Role)}
        in_space = Role.ATTITUDE in self._roles and np.linalg.norm(self._force) < _NO_GRAVITY
        self._name, self._announce = "mekf" if in_space else "eskf", announce
        self.engine, motion = self._run(parameters)
        self.core = core_of(self.engine)
        self.offsets = self._find_offsets(parameters, motion)

    def _run(self, parameters: Mapping[str, Any]) -> tuple[Engine, Array]:
        """Return the engine after the run, and rows of time and acceleration along map x and y."""
        engine, rows = Engine(self._name, parameters, announce=self._announce), [np.zeros((0, 3))]
        for samples in recording.samples_for(
            engine, iter(self._items), parameters["use_receive_time"]
        ):
            keys, values, _ = parts(engine.feed(samples))
            force = rotations.rotate(values[:, output.ORIENTATION], values[:, output.FORCE])
            rows.append(np.column_stack([keys[:, 0] * 1e-9, force[:, :2]]))
        return engine, np.vstack(rows)

    def _offset(self, role: Role, motion: Array, applied: float) -> Offset | None:
        samples = of_role(self._samples, role)
        if role == Role.GNSS:
            samples = samples[
                np.array(
                    [
                        gnss.verdict(self.core.parameters["gnss.accept_unknown_status"], row) == OK
                        for row in samples.values
                    ],
                    bool,
                )
            ]
        samples = samples[(np.abs(samples.values[:, :2]) < 1e3).all(axis=1)]
        stamps, first = np.unique(samples.stamps, return_index=True)
        if not len(stamps) or len(motion) < 2 or (np.diff(motion[:, 0]) <= 0).any():
            return None
        measured = (
            samples.values[first, sample.VALUE] * (1, 1, 0)
            if role == Role.GNSS_VELOCITY
            else np.column_stack([samples.values[first, :2], 0.0 * stamps])
        )
        if role == Role.GNSS:
            measured = geodesy.geodetic_to_enu(measured, measured[0])
        found = time_offset.estimate(
            motion[:, 0], motion[:, 1:], stamps * 1e-9 + applied, measured[:, :2], role == Role.GNSS
        )
        return found and Offset(found.seconds + applied, found.stddev)

    def _find_offsets(
        self, parameters: Mapping[str, Any], motion: Array
    ) -> dict[Role, Offset | None]:
        """Estimate, and filter again with the result, since a wrong offset bends the attitude."""
        roles = [role for role in _HARMFUL_OFFSET if role in self._roles]
        if parameters["use_receive_time"] or Role.IMU not in self._roles:
            return {}
        names = {role: f"{role.label}.time_offset" for role in roles}
        applied = {role: parameters[names[role]] for role in roles}
        found: dict[Role, Offset | None] = {}
        for attempt in range(_ATTEMPTS):
            if attempt:
                _, motion = self._run(
                    {**parameters, **{names[r]: applied[r] for r in roles}, "max_delay": 5.0}
                )
            found = {role: self._offset(role, motion, applied[role]) for role in roles}
            best = next((offset for offset in found.values() if offset), None)
            better = {
                role: offset.seconds if (offset := found[role] or best) else self._apart(role)
                for role in roles
            }
            if all(abs(better[role] - applied[role]) < _SETTLED for role in roles):
                break
            applied = better
        return found

    def _apart(self, role: Role) -> float:
        """Return the offset that the arrivals show, if the clocks are far apart."""
        given = self.core.parameters
        apart = self._roles[role].delay - self._roles[Role.IMU].delay + given["imu.time_offset"]
        configured = given[f"{role.label}.time_offset"]
        return apart if abs(apart - configured) > given["max_delay"] else configured

    def _hindsight(self) -> Iterator[tuple[Role, str, Severity, str]]:
        for role, offset in self.offsets.items():
            name = f"{role.label}.time_offset"
            error = abs(offset.seconds - self.core.parameters[name]) if offset else 0.0
            if offset and error > max(_HARMFUL_OFFSET[role], 3 * offset.stddev):
                yield (
                    role,
                    "time_offset",
                    Severity.WARNING,
                    f"its stamps are {error:.2f} s off the IMU's; set {name}: {offset.seconds:.2f}",
                )
        for role, stream in self._roles.items():
            if role != Role.IMU and stream.gaps and stream.longest_gap > _DROPOUT:
                yield (
                    role,
                    "dropout",
                    Severity.NOTE,
                    f"absent for up to {stream.longest_gap:.0f} s at a time; the filter coasts",
                )
        if Role.MAG in self._roles:
            strength = np.linalg.norm(
                of_role(self._samples, Role.MAG).values[:, sample.VALUE].clip(-1e12, 1e12), axis=1
            )
            if (
                np.isfinite(strength).any()
                and not _TESLA[0] < (typical := np.nanmedian(strength)) < _TESLA[1]
            ):
                yield (
                    Role.MAG,
                    "not_tesla",
                    Severity.NOTE,
                    f"the field reads {typical:.3g}, so is not in tesla; "
                    "heading does not depend on its scale",
                )
        up = rotations.rotate(
            sensor_of(self.core.settings.inputs, sample.IMU).mounting, self._force
        )
        if np.linalg.norm(up) > STANDARD_GRAVITY / 2 and up[2] < np.linalg.norm(up) * np.cos(
            _LEANING
        ):
            roll, pitch = rotations.tilt(self._force)
            cure = (
                f"if the robot was level, set imu.mounting_rpy: [{roll:.2f}, "
                f"{pitch:.2f}, 0.0], with the IMU's yaw last"
            )
            yield (
                Role.IMU,
                "not_level",
                Severity.NOTE,
                f"the base frame is mostly on its side or upside down; {cure}",
            )

    def findings(self) -> list[Problem]:
        """Return the faults, the worst first. An error is one that stops fusion."""
        inputs, found = status.inputs(self.core), []
        for problem in self.engine.problems():
            if problem.name == "no_transform":  # common, and right for a bare IMU
                problem = dataclasses.replace(problem, severity=Severity.NOTE)
            lost = [
                r
                for r in _ESSENTIAL
                if r.label == problem.role
                and 2 * inputs[r].rejected.get(problem.name, 0) > inputs[r].received
            ]
            if (
                lost
                and problem.severity == Severity.WARNING
                and (lost[0] != Role.IMU or not inputs[Role.IMU].fused > 1)
            ):
                problem = dataclasses.replace(problem, severity=Severity.ERROR)
            if problem.name not in ("before_start", "unused"):
                found.append(problem)
        found += [
            Problem(role.label, name, 1, severity, text)
            for role, name, severity, text in self._hindsight()
        ]
        if not (inputs[Role.IMU].fused or self.core.sequencer.odom.stamp) and not any(
            p.severity == Severity.ERROR for p in found
        ):
            found.append(
                Problem(
                    "imu",
                    "no_estimate",
                    1,
                    Severity.ERROR,
                    "too few usable samples for the filter to start",
                )
            )
        return sorted(found, key=lambda problem: -problem.severity)
