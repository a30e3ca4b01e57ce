"""One measurement of up to three components, on its way to a Kalman filter."""

from __future__ import annotations

import enum

from kf_fusion.compiled import Record, kernel, number, record
from kf_fusion.geometry.quaternion import Quat
from kf_fusion.geometry.vector import ZERO, Vec3
from kf_fusion.inertial.health import note_test
from kf_fusion.inertial.navigation import Navigation

GATE = 30.0  # on rᵀ S⁻¹ r: a sound measurement of three components exceeds it once in a million
NO_GATE = 1e30


class Model(enum.IntEnum):
    POSITION = 0
    VELOCITY = enum.auto()
    ZERO_RATE = enum.auto()
    COMPASS = enum.auto()
    WHEEL = enum.auto()
    STAR_TRACKER = enum.auto()


@record
class Observation(Record):
    model: int
    value: Vec3
    attitude: Quat  # the value, where that is a rotation
    variance: Vec3  # zero for a component that is not measured
    gate: float

    # What a model needs besides the state.
    arm: Vec3  # from the IMU to the measured point, in base axes
    mounting: Quat  # base_from_sensor
    rate: Vec3  # the gyroscope's reading
    acceleration: Vec3  # in map
    earth_rate: Vec3
    north: float

    # The outcome.
    innovation: Vec3
    innovation_variance: Vec3
    nis: float  # rᵀ S⁻¹ r


@kernel
def observe(obs: Observation, model: int, value: Vec3, variance: Vec3, gate: float) -> None:
    obs.model, obs.value, obs.variance, obs.gate = number(model), value, variance, gate
    obs.arm = obs.acceleration = ZERO


@kernel
def components(obs: Observation) -> int:
    return int(obs.variance[0] > 0) + int(obs.variance[1] > 0) + int(obs.variance[2] > 0)


@kernel
def accepted(obs: Observation) -> bool:
    return obs.nis <= obs.gate


@kernel
def record_outcome(nav: Navigation, role: int, obs: Observation, samples: int) -> None:
    note_test(nav.health, role, nav.time, obs.nis / components(obs), obs.nis / obs.gate, samples)
