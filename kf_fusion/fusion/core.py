"""The Python side of the inner loop: buffers, settings, the place, and restarts."""

from __future__ import annotations

import functools
import math
import mmap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from kf_fusion.estimators.update import Method
from kf_fusion.filters import bank, mekf, protocol
from kf_fusion.filters.bank.copies import Bank
from kf_fusion.filters.complementary import Complementary
from kf_fusion.filters.mekf import Mekf
from kf_fusion.fusion import flat_map, output, poses, sequencer, timeline, trial
from kf_fusion.fusion.admission import Admission, Need
from kf_fusion.fusion.configuration import configure
from kf_fusion.fusion.estimates import datum_of
from kf_fusion.fusion.inputs import Input, all_inputs
from kf_fusion.fusion.mounting import Mountings
from kf_fusion.fusion.sequencer import Sequencer
from kf_fusion.fusion.worlds import Worlds
from kf_fusion.geometry import earth, quaternion
from kf_fusion.geometry.earth import Datum
from kf_fusion.geometry.vector import norm, scale, sub
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import EVENTS, Event, count, report
from kf_fusion.inertial.sample import WIDTH
from kf_fusion.inertial.settings import Settings, sensor_of
from kf_fusion.jit import compiler
from kf_fusion.jit.dispatch import INPUTS
from kf_fusion.jit.kernels import Array, Integers
from kf_fusion.sources import gnss
from kf_fusion.sources.registry import Role

FIRST_TICKS = 128  # rows that one sample can bring, when the filter starts with no IMU
_SAME_MOUNTING = 1e-6  # rad
_STANDING = 0.1  # m/s; a robot that is any faster has left its last pose behind
_START_UP = 15 * 10**9  # ns in which mountings are still arriving


def new_filter(name: str) -> Any:
    if name == "complementary":
        return Complementary()
    if name == "mekf":
        return Mekf()
    return bank.create(Method[name.upper()])


def _sparse_zeros(rows: int, columns: int) -> Array:
    """Return an array that takes memory only where it is written. NumPy's would use huge pages."""
    pages = mmap.mmap(-1, 8 * rows * columns, access=mmap.ACCESS_COPY)
    return np.frombuffer(pages, np.float64).reshape(rows, columns)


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
        self.settings, self.sequencer, self.filter = Settings(), Sequencer(), new_filter(name)
        self.snapshots = _sparse_zeros(timeline.SNAPSHOTS, self.filter.memory.size)
        self.history = np.zeros((0, 1))
        self.past_counts = np.zeros((INPUTS, EVENTS), np.int64)  # of filters since restarted
        self.description: Sequence[float] = (0.0,) * output.DESCRIPTION  # the latest
        self.tangent: Datum | None = None  # the origin of the frame in which the filter works
        self.lacks_magnetic_model, self._most_states = False, 0
        self.inputs = all_inputs(parameters)
        self.mountings = Mountings(parameters, self.inputs)
        self.worlds = Worlds(parameters, self.mountings.tree)
        self._at_start: Callable[[Core], None] | None = None
        self.apply_parameters()
        self.apply_mountings()
        self.forget_place()
        stamps = np.zeros(0, np.int64)
        example = self._arguments((stamps, stamps, np.zeros((0, WIDTH)), *output_buffers(0)))
        kind, check = type(self.filter).__name__, functools.partial(trial.run, Core, name)
        self._run = compiler.load(sequencer.run, kind, example, check, announce)

    def apply_parameters(self) -> None:
        configure(self.settings, self.inputs, self.parameters)
        self.settings.uses_accelerometer = self.name != "mekf"
        self.settings.bridges_imu = isinstance(self.filter, Bank)

    def apply_mountings(self) -> None:
        """Take up the mountings. If a sensor has turned, what was learnt from it is wrong."""
        settings, admission = self.settings, self.sequencer.admission
        imu = self.mountings.of(self.inputs[Role.IMU])
        settings.imu_to_base = scale(imu.translation, -1.0)
        for each in self.inputs:
            sensor, pose = sensor_of(settings.inputs, int(each)), self.mountings.of(each)
            turned = norm(quaternion.between(sensor.mounting, pose.rotation)) > _SAME_MOUNTING
            sensor.mounting, sensor.arm = pose.rotation, sub(pose.translation, imu.translation)
            if turned and each.source.mounting == "mounting_rpy" and admission.last_stamps[each]:
                self._remount(each)
                if each.role == Role.IMU:
                    self.sequencer.odom.age = 0.0
        self.apply_worlds()

    def apply_worlds(self) -> None:
        """Take up where the poses' frames are in map."""
        admission = self.sequencer.admission
        for each in self.worlds.look_up():
            if admission.last_stamps[each]:
                self._remount(each)
        for (each, _), found in self.worlds.found.items():
            admission.poses.map_from_world[each] = np.concatenate(found) if found else 0.0

    def name_world(self, each: Input, frame: str) -> None:
        """Say in which frame an input's poses are given."""
        if each.role == Role.POSE:
            self.worlds.frames[each] = frame or self.worlds.map
            self.apply_worlds()

    def _remount(self, each: Input) -> None:
        """Restart for a transform that came late, from what this filter had started from."""
        admission, origin = self.sequencer.admission, self.sequencer.timeline.origin
        if admission.clock.newest:
            count(admission.health, int(each), Event.REMOUNTED)
        self._start_again(self._at_start if admission.clock.newest - origin < _START_UP else None)

    def _start_again(self, at_start: Callable[[Core], None] | None) -> None:
        """Restart, but keep the last poses, since a localiser may not repeat them."""
        admission = self.sequencer.admission
        kept = admission.poses.last.copy()
        self.restart()
        admission.poses.last[:], admission.poses.unused[:] = kept, kept.any(axis=1)
        self.call_at_start(at_start)

    def call_at_start(self, function: Callable[[Core], None] | None) -> None:
        """Call a function once the clock has started, before the filter's first step."""
        self._at_start, self.sequencer.admission.alarm = function, 1

    def _ring(self) -> None:
        """Serve the alarm: at the start, and once old poses have waited in vain for newer ones."""
        state, admission = self.sequencer, self.sequencer.admission
        at_start, admission.alarm = admission.alarm == 1, 0
        kept, now = admission.poses, admission.clock.newest
        if at_start:
            kept.unused[kept.unused >= state.timeline.origin] = 0  # these are in the timeline
            admission.alarm = now + poses.QUIET
            if self._at_start is not None:
                self._at_start(self)
            return
        for index in kept.unused.nonzero()[0].tolist():
            row, kept.unused[index] = kept.last[index].copy(), 0
            poses.move_into_map(kept, index, row)
            if norm(state.odom.velocity) < _STANDING:
                timeline.insert(state.timeline, now, index, False, row)
                counts = admission.health.counts[index]
                counts[Event.BEFORE_START] = max(counts[Event.BEFORE_START] - 1, 0)

    def watch_transform(self, stamp: int, parent: str, child: str, pose: tuple[float, ...]) -> None:
        """Take a transform from /tf, which is a mounting if it repeats without changing."""
        if self.mountings.watch_transform(stamp, parent, child, pose):
            self.apply_mountings()
        if self.worlds.watch_transform(parent, child, pose):
            self.apply_worlds()

    @property
    def datum(self) -> Datum | None:
        """The origin of map. It is learnt where map is a localiser's."""
        return datum_of(self.tangent, self.description)

    def forget_place(self) -> None:
        """Go back to the configured datum, or to none."""
        settings = self.settings
        self.tangent, settings.datum_is_old, settings.place = None, False, (0.0, 0.0, 0.0)
        self.datum_is_on_trial = False  # it is a saved one, and no fix has yet been near it
        self.distance_from_datum = 0.0  # m, of the fix that last brought a new site
        settings.site.memory[:] = 0
        settings.site.magnetic_north = math.pi / 2 - (self.parameters["mag.declination"] or 0.0)
        settings.has_datum = bool(self.parameters["datum"])
        if given := self.parameters["datum"]:
            latitude, longitude, yaw, altitude = [*given, 0.0, 0.0][:4]
            self.set_datum(Datum(latitude, longitude, altitude, yaw), 0)

    def inherit_datum(self, datum: Datum, on_trial: bool) -> None:
        """Take an earlier filter's datum. One `on_trial` is dropped if the first fix is far off."""
        self.set_datum(datum, 0)
        self.settings.datum_is_old, self.datum_is_on_trial = True, on_trial

    def set_datum(self, datum: Datum, stamp: int) -> None:
        settings = self.settings
        self.tangent = datum
        settings.origin, settings.map_from_ecef = earth.ecef(*datum[:3]), datum.map_from_ecef()
        settings.altitude, settings.map_yaw = datum.altitude, datum.yaw
        self._describe_site(datum, (datum.latitude, datum.longitude), stamp)
        settings.place = (0.0, 0.0, 0.0)  # the first fix brings the real place and date

    def _describe_site(self, datum: Datum, place: tuple[float, float], stamp: int) -> None:
        declination = self.parameters["mag.declination"]
        if declination is None:
            declination = earth.magnetic_declination(*place, stamp)
            self.lacks_magnetic_model = declination is None
        earth.describe_site(self.settings.site, datum, place, declination or 0.0)
        self.settings.place = earth.ecef(*place, 0.0)

    def _visit(self, stamp: int, fix: Array) -> None:
        latitude, longitude, altitude = fix[sample.VALUE].tolist()
        if self.tangent is not None:
            away = flat_map.distance(self.tangent, earth.ecef(latitude, longitude, 0.0))
            self.distance_from_datum = away
            if self.datum_is_on_trial and away > flat_map.RADIUS:
                report(self.sequencer.admission.health, Role.GNSS, Event.DATUM_DROPPED, away / 1e3)
                self.forget_place()
                self._start_again(self._at_start)
            self.datum_is_on_trial = False
        if self.tangent is None:
            self.set_datum(
                Datum(latitude, longitude, altitude if gnss.has_altitude(fix) else 0.0), stamp
            )
        assert self.tangent is not None
        self._describe_site(self.tangent, (latitude, longitude), stamp)

    def most_states(self) -> int:
        """Return the largest size that the filter's error has had."""
        size = self.filter.most_states if isinstance(self.filter, Bank) else 0
        if isinstance(self.filter, Mekf):
            size = len(mekf.covariance(self.filter))
        return max(self._most_states, size, 1)

    def counts(self) -> Integers:
        """Return how often each event has happened to each input."""
        filtered, admitted = protocol.health(self.filter), self.sequencer.admission.health
        return np.maximum(self.past_counts + filtered.counts + admitted.counts, 0)

    def restart(self) -> None:
        """Start a fresh filter. The datum, the counts and the odom frame carry on."""
        self.past_counts += protocol.health(self.filter).counts
        self._most_states = self.most_states()
        self.filter = new_filter(self.name)
        state, admission = self.sequencer, Admission()
        admission.health.memory[:] = state.admission.health.memory
        admission.poses.map_from_world[:] = state.admission.poses.map_from_world
        self._at_start = None
        state.admission.memory[:] = admission.memory
        timeline.clear(state.timeline)
        state.owed = state.odom.stamp = 0
        state.odom.shift_seen, state.odom.turn_seen = (0.0, 0.0, 0.0), 0.0
        for each in self.inputs:
            sensor_of(self.settings.inputs, each).delay = 0.0
        state.described = state.broken = False

    def _arguments(self, arrays: tuple[Any, ...]) -> tuple[Any, ...]:
        estimator = self.filter
        return (
            self.sequencer,
            estimator,
            self.settings,
            estimator.memory,
            self.snapshots,
            self.history,
            *arrays,
        )

    def run(
        self, stamps: Integers, inputs: Integers, values: Array
    ) -> tuple[Integers, Array, Array]:
        """Take in contiguous arrays of samples; return keys, rows and descriptions."""
        state = self.sequencer
        keys, rows, descriptions = output_buffers(
            len(stamps) + timeline.backlog(state.timeline) + FIRST_TICKS
        )
        descriptions[0] = self.description
        self.fill((stamps, inputs, values, keys, rows, descriptions))
        if state.descriptions:
            self.description = descriptions[state.descriptions - 1].tolist()
        if state.descriptions < len(keys) // 2:  # give back the room that was not needed
            descriptions = descriptions[: state.descriptions].copy()
        return keys[: state.rows], rows[: state.rows], descriptions[: state.descriptions]

    def fill(self, arrays: tuple[Any, ...]) -> None:
        """Run from the three arrays of samples into the three of output, and count the rows.

        If `description` still holds, the first row of descriptions is taken to be that one. It is
        for the caller to bring `description` up to date afterwards.
        """
        state = self.sequencer
        state.read = state.rows = 0
        state.descriptions = state.described
        while self._serve(arrays):
            pass

    def _serve(self, arrays: tuple[Any, ...]) -> bool:
        """Run until the loop needs something, provide it, and tell whether to run again."""
        state = self.sequencer
        try:
            need = self._run(*self._arguments(arrays))
        except (ArithmeticError, ValueError):  # LinAlgError is a ValueError
            need, state.broken = Need.RESTART, True
        if not need:
            return False
        stamps, _, values = arrays[:3]
        if need == Need.SITE:
            self._visit(int(stamps[state.read]), values[state.read])
        elif need == Need.ALARM:
            state.read += 1
            self._ring()
        else:
            if state.broken:
                count(state.admission.health, Role.IMU, Event.NUMERICAL)
            elif state.lag:  # the samples that are kept back belong to the old clock
                lag, state.lag = state.lag, 0
                self._serve((stamps[: state.read], *arrays[1:]))
                state.lag = lag
            if not state.broken:
                state.emitted = 0
            self.restart()
        return True
