"""The motion that each input reports, in the few forms that can be compared with another's."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from kf_fusion import geodesy, rotations
from kf_fusion.fusion import status
from kf_fusion.fusion.core import Core
from kf_fusion.fusion.inputs import IMU_HEADING, Input
from kf_fusion.geometry.earth import STANDARD_GRAVITY
from kf_fusion.jit.kernels import Array
from kf_fusion.sources.registry import Role
from kf_fusion.sources.source import AXES

FEWEST = 10  # samples in a track
_INVALID = 999.0  # a variance this large is how drivers disown a sample
_CORRUPT = 2000.0  # rad/s or m/s²; beyond any IMU's range, even in deg/s
_WHEEL_GAIN = 0.3  # σ of the wheels' turn over the true one, for skid-steer bases overstate it
_GYROSCOPE_GAIN = 0.02  # σ of a gyroscope's scale


class Recording(Protocol):
    """A filter that has been run over some samples, which can be read again."""

    core: Core
    parameters: Mapping[str, Any]
    topics: dict[Input, str]
    imu: Input

    def readings(self, each: Input, *fields: str) -> tuple[Array, Array]: ...


class Inertial(NamedTuple):
    """An IMU's readings in SI units. Each is the mean since the one before."""

    times: Array
    rate: Array
    force: Array  # zero if it has no accelerometer

    def turned(self, rotation: Array) -> Inertial:
        matrix = rotations.to_matrix(rotation)
        return Inertial(self.times, self.rate @ matrix.T, self.force @ matrix.T)


@dataclasses.dataclass(frozen=True)
class Track:
    """What a sensor says of its own motion, at rising times. It lacks most of these."""

    times: Array
    orientation: Array | None = None  # in a world of its own
    position: Array | None = None  # in that world, which is level if there is no orientation
    travel: Array | None = None  # the integral of its velocity in its own axes
    direction: Array | None = None  # in its own axes, of something that is fixed in the world
    gain_stddev: float = _GYROSCOPE_GAIN  # of its turns over the gyroscope's

    @property
    def has_axes(self) -> bool:
        return any(part is not None for part in (self.orientation, self.travel, self.direction))

    @property
    def has_place(self) -> bool:
        return self.position is not None or self.travel is not None


def integral(times: Array, values: Array) -> Array:
    """Integrate (n, k) instantaneous values by the trapezoid rule, from zero."""
    steps = (values[1:] + values[:-1]) / 2 * np.diff(times)[:, None]
    return np.vstack([0 * values[:1], np.cumsum(steps, axis=0)])


def sampled(times: Array, values: Array, at: Array) -> Array:
    """Interpolate the columns of (n, k) values, and hold them beyond the ends."""
    return np.stack([np.interp(at, times, column) for column in values.T], axis=-1)


def yaw_of(orientation: Array) -> Array:
    return np.unwrap(rotations.to_euler(orientation)[:, 2])


def inertial(run: Recording) -> Inertial | None:
    """Return the IMU's readings in its own axes, unless it has no gyroscope."""
    fields = ["angular_velocity", "acceleration"]
    removed = run.parameters["imu.gravity_removed"]
    times, values = run.readings(run.imu, *fields, *["orientation"] * removed)
    if len(times) < FEWEST or not values[:, :3].any():
        return None
    force = values[:, 3:6] * run.parameters["imu.accelerometer_scale"]
    if removed:
        force += rotations.rotate(rotations.inverse(values[:, 6:]), (0, 0, STANDARD_GRAVITY))
    rate = values[:, :3] * run.parameters["imu.gyroscope_scale"]
    sound = (np.abs(np.hstack([rate, force])) < _CORRUPT).all(axis=1)
    return Inertial(times[sound], rate[sound], force[sound]) if sound.sum() >= FEWEST else None


def _varies(values: Array) -> bool:
    return len(values) >= FEWEST and bool(np.ptp(values, axis=0).any())


def _is_rotation(q: Array) -> Array:
    return np.abs(np.linalg.norm(q, axis=1) - 1) < 0.1


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _axes(run: Recording, each: Input) -> Array:
    chosen = run.parameters.get(f"{each.label}.axes") or AXES
    return np.array([axis in chosen for axis in AXES])


def _fixes(run: Recording, each: Input) -> Track:
    times, places = run.readings(each, "position")
    if not _varies(places):  # a receiver may give NaN for the altitude
        times, level = run.readings(each, "position.x", "position.y")
        places = np.column_stack([level, 0 * times])
    if not _varies(places):
        return Track(times)
    return Track(times, position=geodesy.geodetic_to_enu(places, places[len(places) // 2]))


def _world_velocities(run: Recording, each: Input) -> Track:
    times, level = run.readings(each, "vector.x", "vector.y")
    return Track(times, position=integral(times, np.column_stack([level, 0 * times])))


def _body_velocities(run: Recording, each: Input) -> Track:
    times, values = run.readings(each, "vector", "vector_variance.x")
    x, y, z, variance = values.T
    locked = ~((x == y) & (y == z) & (x != 0)) & (variance < _INVALID)
    velocity = values[locked, :3] * _axes(run, each)[:3]
    return Track(times[locked], travel=integral(times[locked], velocity))


def _poses(run: Recording, each: Input) -> Track:
    times, values = run.readings(each, "position", "orientation", "position_variance.x")
    axes, oriented = _axes(run, each), _is_rotation(values[:, 3:7])
    turns = axes[5] and _varies(values[oriented, 3:7])
    keep = (values[:, 7] < _INVALID) & (oriented | (not turns))
    position = values[keep, :3] * axes[:3]
    placed = axes[:2].all() and _varies(position[:, :2])
    return Track(
        times[keep],
        _unit(values[keep, 3:7]) if turns else None,
        position if placed and run.parameters.get(f"{each.label}.metric", True) else None,
    )


def _orientations(run: Recording, each: Input) -> Track:
    times, q = run.readings(each, "orientation")
    keep = _is_rotation(q)
    if each.role == Role.HEADING:
        times, values = run.readings(each, "orientation", "orientation_variance.z")
        q, keep = values[:, :4], _is_rotation(values[:, :4]) & (values[:, 4] < np.pi)
    return Track(times[keep], _unit(q[keep]) if _varies(q[keep]) else None)


def _field(run: Recording, each: Input) -> Track:
    times, field = run.readings(each, "vector")
    hard, soft = (run.parameters[f"{each.label}.{name}_iron"] for name in ("hard", "soft"))
    field = (field - hard) @ np.reshape(soft, (3, 3)).T
    keep = field.any(axis=1)
    return Track(times[keep], direction=_unit(field[keep]) if _varies(field[keep]) else None)


def wheel_travels(run: Recording, each: Input) -> tuple[Array, Array, Array | None]:
    """Return times, and the forward, leftward and angular travel by the twist and by the pose."""
    twist = ("vector.x", "vector.y", "angular_velocity.z")
    times, values = run.readings(each, *twist, "position", "orientation")
    if not (_varies(values[:, 3:6]) and _varies(values[:, 6:])):
        times, values = run.readings(each, *twist)
        return times, integral(times, values), None
    yaw = yaw_of(values[:, 6:])
    steps = np.diff(values[:, 3:5] @ (1, 1j)) * np.exp(-0.5j * (yaw[1:] + yaw[:-1]))
    total = np.r_[0, np.cumsum(steps)]
    return times, integral(times, values[:, :3]), np.column_stack([total.real, total.imag, yaw])


def _wheels(run: Recording, each: Input) -> Track:
    times, by_twist, by_pose = wheel_travels(run, each)
    faults = {p.name for p in status.problems(run.core) if p.role == each.label}
    total = by_pose if "bad_twist" in faults and by_pose is not None else by_twist
    if "not_wheels" in faults or not _varies(total[:, :2]):
        return Track(times)
    turn = rotations.from_rotation_vector(total * (0, 0, 1)) if _varies(total[:, 2:]) else None
    travel = total * (1, 1, 0) * run.parameters[f"{each.label}.scale"]
    return Track(times, turn, travel=travel, gain_stddev=_WHEEL_GAIN)


# A role that is not here gets no first estimate, and is calibrated from the mounting it was given.
_READERS = {
    Role.MAG: _field,
    Role.WHEEL: _wheels,
    Role.GNSS: _fixes,
    Role.GNSS_VELOCITY: _world_velocities,
    Role.ATTITUDE: _orientations,
    Role.ODOMETRY: _poses,
    Role.POSE: _poses,
    Role.TWIST: _body_velocities,
    Role.HEADING: _orientations,
}


def of_inputs(run: Recording) -> dict[Input, Track]:
    found = {
        each: _READERS[each.role](run, each)
        for each in run.topics
        if each.role in _READERS and each.label != IMU_HEADING
    }
    return {
        each: track
        for each, track in found.items()
        if len(track.times) >= FEWEST and (track.has_axes or track.has_place)
    }


def rolling(track: Track) -> Track:
    """Return the track of wheels that would roll forward along some positions."""
    assert track.position is not None
    first = np.unique(np.floor(track.times - track.times[0] + 0.05), return_index=True)[1]
    steps = np.linalg.norm(np.diff(track.position[first], axis=0), axis=1)  # a second's, for noise
    return Track(track.times[first], travel=np.outer(np.r_[0, np.cumsum(steps)], (1, 0, 0)))
