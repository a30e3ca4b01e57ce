"""The Python side of the inner loop: buffers, settings, the place, and restarts."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from kf_fusion import compiler
from kf_fusion.compiled import Array, Integers
from kf_fusion.filters import protocol
from kf_fusion.filters.complementary import Complementary
from kf_fusion.filters.estimator import Method
from kf_fusion.filters.ins import Ins
from kf_fusion.filters.mekf import Mekf
from kf_fusion.fusion import loop, output, screening, timeline
from kf_fusion.fusion.admission import Admission, Need
from kf_fusion.fusion.loop import Loop
from kf_fusion.fusion.mounting import Mountings
from kf_fusion.geometry import earth, quaternion
from kf_fusion.geometry.earth import Datum
from kf_fusion.geometry.vector import norm, scale, sub
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import EVENTS, Event, count
from kf_fusion.inertial.sample import ROLES, SENSORS, WIDTH, Role
from kf_fusion.inertial.settings import Settings

_SAME_MOUNTING = 1e-6  # rad

_SETTINGS = {
    "gyroscope_noise_density": "imu.gyroscope_noise_density",
    "gyroscope_random_walk": "imu.gyroscope_random_walk",
    "accelerometer_noise_density": "imu.accelerometer_noise_density",
    "accelerometer_random_walk": "imu.accelerometer_random_walk",
    "gyroscope_scale": "imu.gyroscope_scale",
    "accelerometer_scale": "imu.accelerometer_scale",
    "gravity_removed": "imu.gravity_removed",
    "hard_iron": "mag.hard_iron",
    "fix_stddev": "gnss.stddev",
    "accept_unknown_status": "gnss.accept_unknown_status",
    "velocity_stddev": "gnss_velocity.stddev",
    "wheel_stddev": "wheel.stddev",
    "attitude_stddev": "attitude.stddev",
    "tilt_time_constant": "complementary.tilt_time_constant",
    "heading_time_constant": "complementary.heading_time_constant",
    "position_time_constant": "complementary.position_time_constant",
    "max_delay": "max_delay",
    "adaptive": "adaptive_noise",
    "two_d_mode": "two_d_mode",
}


def new_filter(name: str) -> Any:
    if name == "complementary":
        return Complementary()
    if name == "mekf":
        return Mekf()
    ins = Ins()
    ins.estimator.method = Method[name.upper()]
    return ins


def output_buffers(samples: int) -> tuple[Integers, Array, Array]:
    """Return room for the keys, rows and descriptions that so many samples can give."""
    return (
        np.empty((samples + 1, 2), np.int64),
        np.empty((samples + 1, output.ROW)),
        np.empty((samples + 2, output.DESCRIPTION)),
    )


class Core:
    """One filter and all that surrounds it. A deep copy is an independent checkpoint."""

    def __init__(
        self, name: str, parameters: Mapping[str, Any], announce: Callable[[str], object]
    ) -> None:
        self.name, self.parameters = name, parameters
        self.settings, self.loop, self.filter = Settings(), Loop(), new_filter(name)
        self.snapshots = np.zeros((timeline.SNAPSHOTS, self.filter.memory.size))
        self.pages = np.zeros((0, 1))
        self.past_counts = np.zeros((ROLES, EVENTS), np.int64)  # of filters since restarted
        self.description: Sequence[float] = (0.0,) * output.DESCRIPTION  # the latest
        self.datum: Datum | None = None
        self.lacks_magnetic_model = False
        self.mountings = Mountings(parameters)
        self.apply_parameters()
        self.apply_mountings()
        self.forget_place()
        stamps = np.zeros(0, np.int64)
        example = self._arguments((stamps, stamps, np.zeros((0, WIDTH)), *output_buffers(0)))
        self._run = compiler.load(loop.run, type(self.filter).__name__, example, announce)

    def apply_parameters(self) -> None:
        c, values = self.settings, self.parameters
        for field, name in _SETTINGS.items():
            setattr(c, field, values[name])
        c.soft_iron[:] = np.reshape(values["mag.soft_iron"], (3, 3))
        c.time_offsets[: len(SENSORS)] = [values[f"{role.label}.time_offset"] for role in SENSORS]
        c.wheeled, c.uses_accelerometer = values["platform"] == "wheeled", self.name != "mekf"

    def apply_mountings(self) -> None:
        """Take up the mountings. If a sensor has turned, what was learnt from it is wrong."""
        c, imu = self.settings, self.mountings.of(Role.IMU)
        rotations = {
            "base_from_imu": (Role.IMU, imu.rotation),
            "base_from_mag": (Role.MAG, self.mountings.of(Role.MAG).rotation),
            "base_from_tracker": (Role.ATTITUDE, self.mountings.of(Role.ATTITUDE).rotation),
        }
        for field, (role, rotation) in rotations.items():
            turned = norm(quaternion.between(getattr(c, field), rotation)) > _SAME_MOUNTING
            setattr(c, field, rotation)
            if turned and self.loop.door.last_stamps[role]:
                count(self.loop.door.health, role, Event.REMOUNTED)
                self.restart()
                if role == Role.IMU:
                    self.loop.odom.age = 0.0
        c.imu_to_base = scale(imu.translation, -1.0)
        c.imu_to_antenna = sub(self.mountings.of(Role.GNSS).translation, imu.translation)

    def forget_place(self) -> None:
        """Go back to the configured datum, or to none."""
        c = self.settings
        self.datum, c.place = None, (0.0, 0.0, 0.0)
        c.site.memory[:] = 0
        c.site.magnetic_north = math.pi / 2 - (self.parameters["mag.declination"] or 0.0)
        self.loop.door.screen.memory[:] = 0
        if given := self.parameters["datum"]:
            latitude, longitude, yaw, altitude = [*given, 0.0, 0.0][:4]
            self.set_datum(Datum(latitude, longitude, altitude, yaw), 0)

    def set_datum(self, datum: Datum, stamp: int) -> None:
        c, screen = self.settings, self.loop.door.screen
        self.datum = datum
        c.origin, c.map_from_ecef = earth.ecef(*datum[:3]), datum.map_from_ecef()
        screen.altitude, c.map_yaw = datum.altitude, datum.yaw
        self._describe_site(datum, (datum.latitude, datum.longitude), stamp)
        c.place = (0.0, 0.0, 0.0)  # the first fix brings the real place and date

    def _describe_site(self, datum: Datum, place: tuple[float, float], stamp: int) -> None:
        declination = self.parameters["mag.declination"]
        if declination is None:
            declination = earth.magnetic_declination(*place, stamp)
            self.lacks_magnetic_model = declination is None
        earth.describe_site(self.settings.site, datum, place, declination or 0.0)
        self.settings.place = earth.ecef(*place, 0.0)

    def _visit(self, stamp: int, fix: Array) -> None:
        latitude, longitude, altitude = fix[sample.VALUE].tolist()
        if self.datum is None:
            self.set_datum(
                Datum(latitude, longitude, altitude if screening.has_altitude(fix) else 0.0), stamp
            )
        assert self.datum is not None
        self._describe_site(self.datum, (latitude, longitude), stamp)

    def counts(self) -> Integers:
        """Return how often each event has happened to each role."""
        return self.past_counts + protocol.health(self.filter).counts + self.loop.door.health.counts

    def restart(self) -> None:
        """Start a fresh filter. The datum, the counts and the odom frame carry on."""
        self.past_counts += protocol.health(self.filter).counts
        self.filter = new_filter(self.name)
        state, door = self.loop, Admission()
        door.health.memory[:] = state.door.health.memory
        door.screen.memory[:] = state.door.screen.memory
        state.door.memory[:] = door.memory
        line = state.line
        line.cursor = line.end = line.now = line.sensed = line.origin = 0
        line.snapshots = line.oldest_snapshot = line.restore = 0
        state.owed = state.odom.stamp = 0
        state.described = state.broken = False

    def _arguments(self, arrays: tuple[Any, ...]) -> tuple[Any, ...]:
        f = self.filter
        return (self.loop, f, self.settings, f.memory, self.snapshots, self.pages, *arrays)

    def run(
        self, stamps: Integers, roles: Integers, values: Array
    ) -> tuple[Integers, Array, Array]:
        """Take in contiguous arrays of samples; return keys, rows and descriptions."""
        state = self.loop
        keys, rows, descriptions = output_buffers(len(stamps) + timeline.backlog(state.line))
        descriptions[0] = self.description
        self.fill((stamps, roles, values, keys, rows, descriptions))
        if state.descriptions:
            self.description = descriptions[state.descriptions - 1].tolist()
        if state.descriptions < len(keys) // 2:  # give back the room that was not needed
            descriptions = descriptions[: state.descriptions].copy()
        return keys[: state.rows], rows[: state.rows], descriptions[: state.descriptions]

    def fill(self, arrays: tuple[Any, ...]) -> None:
        """Run from the three arrays of samples into the three of output; `loop` counts the latter.

        If `description` still holds, the first row of descriptions is taken to be that one. It is
        for the caller to bring `description` up to date afterwards.
        """
        state = self.loop
        state.read = state.rows = 0
        state.descriptions = state.described
        while self._serve(arrays):
            pass

    def _serve(self, arrays: tuple[Any, ...]) -> bool:
        """Run until the loop needs something, provide it, and tell whether to run again."""
        state = self.loop
        try:
            need = self._run(*self._arguments(arrays))
        except (ArithmeticError, ValueError):  # LinAlgError is a ValueError
            need, state.broken = Need.RESTART, True
        if not need:
            return False
        stamps, _, values = arrays[:3]
        if need == Need.SITE:
            self._visit(int(stamps[state.read]), values[state.read])
        else:
            if state.broken:
                count(state.door.health, Role.IMU, Event.NUMERICAL)
            elif state.lag:  # the samples that are kept back belong to the old clock
                lag, state.lag = state.lag, 0
                self._serve((stamps[: state.read], *arrays[1:]))
                state.lag = lag
            if not state.broken:
                state.emitted = 0
            self.restart()
        return True
