"""A robot on a floor, with the faults of real and of simulated IMUs and wheel drivers."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kf_fusion import rotations
from kf_fusion.fusion.samples import Samples, of_fields
from kf_fusion.geometry.earth import STANDARD_GRAVITY
from kf_fusion.jit.kernels import Array
from kf_fusion.simulation.result import Simulation, axis_errors, body_rates, stamps_of
from kf_fusion.sources.registry import Role

_STEP = 0.001  # s, of the true motion
_HALF_TRACK = 0.2  # m
_HALF_BASE = 0.15  # m; the body takes the floor's mean slope over so far to each side

Floor = Callable[[Array, Array], Array]  # from x and y to the height


class Leg(NamedTuple):
    """A velocity command, and how long it is held."""

    duration: float
    forward: float = 0.0
    turn: float = 0.0
    left: float = 0.0


@dataclass(frozen=True)
class Robot:
    """A small differential-drive base, unless it is told otherwise."""

    ramp: float = 0.5  # s in which a command is reached
    imu_rate: float = 100.0
    imu_window: float = 1.0  # periods over which the IMU averages; zero samples an instant
    gyroscope_bias: Any = (0.004, -0.003, 0.006)
    gyroscope_drift: float = 0.0  # rad/s² about z, as it warms
    gyroscope_noise_density: float = 2e-4
    accelerometer_bias: Any = (0.05, -0.04, 0.06)
    vibration: float = 0.1  # m/s² while it moves; the gyroscope shakes by a fiftieth of it
    wheel_rate: float = 20.0
    wheel_noise: float = 0.005  # m/s while it moves
    wheel_scale: float = 1.0
    turn_scale: float = 1.0  # above 1 on a skid-steer base
    veer: float = 0.0  # rad/m that the wheels claim on the straight
    wheel_variance: float = 1e-3  # as reported
    scale_error: float = 0.0  # the σ from which each of the IMU's axes draws its own
    misalignment: float = 0.0  # rad; the same, towards each other axis


class Track(NamedTuple):
    """The true motion, every millisecond."""

    times: Array
    twist: Array  # forward speed, leftward speed and yaw rate
    position: Array
    yaw: Array

    def at(self, times: Array, values: Array) -> Array:
        return values[np.round(times / _STEP).astype(int).clip(0, len(values) - 1)]


def _running_mean(values: Array, length: int) -> Array:
    padded = np.cumsum(np.vstack([np.repeat(values[:1], length, axis=0), values]), axis=0)
    return (padded[length:] - padded[:-length]) / length


def _integrate(twist: Array, dt: float) -> tuple[Array, Array]:
    """Return the positions and yaws that a twist leads to, from the origin."""
    yaw = np.cumsum(twist[:, 2]) * dt
    steps = (twist[:, 0] + 1j * twist[:, 1]) * np.exp(1j * (yaw - twist[:, 2] * dt / 2)) * dt
    place = np.cumsum(steps)
    return np.column_stack([place.real, place.imag, 0 * yaw]), yaw


def about_vertical(yaw: Array) -> Array:
    return rotations.from_rotation_vector(np.outer(yaw, (0, 0, 1)))


def follow(legs: Sequence[Leg], ramp: float) -> Track:
    commands = [
        np.tile((leg.forward, leg.left, leg.turn), (round(leg.duration / _STEP), 1)) for leg in legs
    ]
    twist = _running_mean(np.vstack(commands).astype(float), max(round(ramp / _STEP), 1))
    twist[np.abs(twist) < 1e-9] = 0.0
    return Track(np.arange(len(twist)) * _STEP, twist, *_integrate(twist, _STEP))


def slope(start: float, length: float, grade: float) -> Floor:
    """Return a level floor with a ramp along x, whose ends are rounded."""

    def beyond(x: Array) -> Array:
        return np.logaddexp(0, x / _HALF_BASE) * _HALF_BASE

    return lambda x, y: grade * (beyond(x - start) - beyond(x - start - length))


def _orientation(floor: Floor | None, position: Array, yaw: Array) -> Array:
    if floor is None:
        return about_vertical(yaw)
    x, y, _ = position.T
    ahead, leftward = (
        (floor(x + step.real, y + step.imag) - floor(x - step.real, y - step.imag))
        / (2 * _HALF_BASE)
        for step in np.outer((1, 1j), _HALF_BASE * np.exp(1j * yaw))
    )
    pitch = -np.arctan(ahead)
    return rotations.from_euler(np.column_stack([np.arctan(leftward * np.cos(pitch)), pitch, yaw]))


def _on_floor(track: Track, floor: Floor) -> tuple[Track, Array]:
    """Lay a track, as it is seen from above, on a floor. Return it and what `_felt` would."""
    q = _orientation(floor, track.position, track.yaw)
    velocity = rotations.rotate(about_vertical(track.yaw), track.twist * (1, 1, 0))
    up = rotations.rotate(q, (0.0, 0.0, 1.0))
    velocity[:, 2] = -np.sum(velocity * up, axis=1) / up[:, 2]  # it rolls in its own plane
    position = track.position + np.outer(np.cumsum(velocity[:, 2]) * _STEP, (0, 0, 1))
    gravity, back = (0, 0, STANDARD_GRAVITY), rotations.inverse(q)
    force = np.diff(velocity, axis=0, prepend=velocity[:1]) / _STEP + gravity
    rate = body_rates(np.vstack([q[:1], q]), _STEP)
    twist = np.column_stack([rotations.rotate(back, velocity)[:, :2], rate[:, 2]])
    twist[np.abs(twist) < 1e-9] = 0.0
    felt = np.column_stack([rate, rotations.rotate(back, force) - gravity])
    return track._replace(twist=twist, position=position), felt


def _felt(track: Track) -> Array:
    """Return the true rate, and the specific force less that of a level body at rest."""
    forward, left, turn = track.twist.T
    gain = np.diff(track.twist, axis=0, prepend=track.twist[:1]) / _STEP
    return np.column_stack(
        [0 * turn, 0 * turn, turn, gain[:, 0] - turn * left, gain[:, 1] + turn * forward, 0 * turn]
    )


def _imu(
    track: Track, true: Array, robot: Robot, rng: np.random.Generator
) -> tuple[Array, Array, Array, Array]:
    """Return the IMU's times, its two readings, and the gyroscope's bias."""
    times = np.arange(0, track.times[-1], 1 / robot.imu_rate)
    window = max(round(robot.imu_window / robot.imu_rate / _STEP), 1)
    readings = track.at(times, _running_mean(true, window))
    if window == 1:  # a step of the speed lasts no time at all, so no instant sees it
        readings[:, 3:][np.abs(readings[:, 3:]) > 5 * STANDARD_GRAVITY] = 0.0
    shaking = robot.vibration * np.sign(
        np.abs(track.at(times, track.twist)).sum(axis=1, keepdims=True)
    )
    white = (
        np.repeat((robot.gyroscope_noise_density, 10 * robot.gyroscope_noise_density), 3)
        * robot.imu_rate**0.5
    )
    readings += rng.normal(size=readings.shape) * np.hypot(white, shaking * np.repeat((0.02, 1), 3))
    bias = robot.gyroscope_bias + np.outer(times, (0, 0, robot.gyroscope_drift))
    return (
        times,
        readings[:, :3] + bias,
        readings[:, 3:] + robot.accelerometer_bias + (0, 0, STANDARD_GRAVITY),
        bias,
    )


def _wheels(track: Track, robot: Robot, rng: np.random.Generator) -> Samples:
    """Each sample is the encoders' count since the last, and carries the driver's own pose."""
    times = np.arange(0, track.times[-1], 1 / robot.wheel_rate)
    twist = track.at(times, _running_mean(track.twist, round(1 / robot.wheel_rate / _STEP)))
    twist[np.abs(twist) < 1e-9] = 0.0
    noise = (
        rng.normal(size=twist.shape)
        * robot.wheel_noise
        * np.sign(np.abs(twist).sum(axis=1, keepdims=True))
    )
    noise *= np.column_stack(
        [np.ones(len(times)), twist[:, 1] != 0, np.full(len(times), 1 / _HALF_TRACK)]
    )
    twist = (
        twist * (robot.wheel_scale, robot.wheel_scale, robot.turn_scale)
        + np.outer(twist[:, 0], (0, 0, robot.veer))
        + noise
    )
    position, yaw = _integrate(twist, 1 / robot.wheel_rate)
    samples = of_fields(
        Role.WHEEL, stamps_of(times), position=position, orientation=about_vertical(yaw)
    )
    samples.values[:, :3], samples.values[:, 3:6] = twist, robot.wheel_variance
    return samples


def simulate_ground(
    legs: Sequence[Leg], robot: Robot, seed: int = 0, floor: Floor | None = None
) -> Simulation:
    """Simulate an IMU and wheel odometry. The truth starts at the origin, with a yaw of zero."""
    rng, track = np.random.default_rng(seed), follow(legs, robot.ramp)
    track, felt = (track, _felt(track)) if floor is None else _on_floor(track, floor)
    rate_error, force_error = axis_errors(seed, robot.scale_error, robot.misalignment)
    force = felt[:, 3:] + (0, 0, STANDARD_GRAVITY)
    felt += np.column_stack([felt[:, :3] @ rate_error.T, force @ force_error.T])
    times, gyroscope, accelerometer, bias = _imu(track, felt, robot, rng)
    stamps, position = stamps_of(times), track.at(times, track.position)
    q = _orientation(floor, position, track.at(times, track.yaw))
    samples = Samples.merge(
        Samples.imu(stamps, gyroscope, accelerometer), _wheels(track, robot, rng)
    )
    velocity = rotations.rotate(q, track.at(times, track.twist) * (1, 1, 0))
    return Simulation(
        samples,
        {"platform": "wheeled"},
        stamps,
        position,
        q,
        velocity,
        bias,
        0 * bias + robot.accelerometer_bias + force_error @ force[0],
        None,
    )


def localise(simulation: Simulation, every: int, stddev: float, seed: int = 0) -> Samples:
    """Return a planar localiser's poses, at every so many IMU samples."""
    rng, stamps = np.random.default_rng([seed, 1]), simulation.stamps[::every]
    position = simulation.position[::every] + rng.normal(size=(len(stamps), 3)) * (
        stddev,
        stddev,
        0,
    )
    error = about_vertical(rng.normal(size=len(stamps)) * stddev / 2)
    variance = np.square((stddev, stddev, 0, 0, 0, stddev / 2))
    return Samples.pose(
        stamps, position, rotations.multiply(error, simulation.orientation[::every]), variance
    )


def simulate_indoor(*, duration: float = 120.0, seed: int = 0) -> Simulation:
    """Simulate laps of a room, with worn wheels, a warming gyroscope, and a localiser at 2 Hz."""
    lap = (Leg(8, 0.5), Leg(np.pi, 0.3, 0.5), Leg(4, 0.5), Leg(1), Leg(np.pi, 0.0, 0.5))
    legs, left = [], duration
    for leg in itertools.chain([Leg(2)], itertools.cycle(lap)):
        legs.append(leg._replace(duration=max(min(leg.duration, left), 0.02)))
        if (left := left - leg.duration) <= 0:
            break
    s = simulate_ground(legs, Robot(wheel_scale=1.02, turn_scale=1.05, gyroscope_drift=2e-5), seed)
    samples = Samples.merge(s.samples, localise(s, 50, 0.04, seed))
    return dataclasses.replace(
        s, samples=samples, parameters={**s.parameters, "pose.topic": "pose"}
    )
