"""Every role, and the kernels that pass a sample to the source of its role."""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import Any

from kf_fusion.aiding.shared import Aiding
from kf_fusion.faults.priors import as_array
from kf_fusion.inertial.health import Event, Health
from kf_fusion.inertial.navigation import select_input
from kf_fusion.inertial.sample import IMU
from kf_fusion.inertial.settings import Settings, sensor_of
from kf_fusion.jit.dispatch import Slots, switch, viewer
from kf_fusion.jit.kernels import Array, kernel
from kf_fusion.sources import (
    attitude,
    gnss,
    gnss_velocity,
    heading,
    imu,
    initial_pose,
    mag,
    odometry,
    pose,
    pressure,
    ranges,
    twist,
    wheel,
)
from kf_fusion.sources.source import Moment, Source

SOURCES: list[Source] = []


def _register(source: Source) -> int:
    SOURCES.append(source)
    return len(SOURCES) - 1


class Role(enum.IntEnum):
    """What an input measures. Samples that share a stamp are used in this order."""

    IMU = _register(imu.SOURCE)
    MAG = _register(mag.SOURCE)
    WHEEL = _register(wheel.SOURCE)
    GNSS = _register(gnss.SOURCE)
    GNSS_VELOCITY = _register(gnss_velocity.SOURCE)
    ATTITUDE = _register(attitude.SOURCE)
    ODOMETRY = _register(odometry.SOURCE)
    POSE = _register(pose.SOURCE)
    TWIST = _register(twist.SOURCE)
    HEADING = _register(heading.SOURCE)
    PRESSURE = _register(pressure.SOURCE)
    RANGE = _register(ranges.SOURCE)
    INITIAL_POSE = _register(initial_pose.SOURCE)

    @property
    def label(self) -> str:
        return self.name.lower()

    @property
    def source(self) -> Source:
        return SOURCES[self]


SENSORS = tuple(role for role in Role if role.source.types)
JUMPS = [(role, jump) for role in Role for jump in role.source.jumps]
JUMP_TABLE = as_array(JUMPS)


def _screening(source: Source) -> Callable[..., Any]:
    config, hook = viewer(source.config), source.screen
    return kernel(
        lambda i, settings, health, row: hook(config(settings.inputs, i), settings, health, row)
    )


def _with_records(source: Source, hook: Callable[..., Any]) -> Callable[..., Any]:
    state, config = viewer(source.state), viewer(source.config)
    return kernel(
        lambda states, settings, i, rest: hook(state(states, i), config(settings.inputs, i), *rest)
    )


def _switch(name: str) -> Callable[..., Any]:
    hooks = {role: getattr(role.source, name) for role in Role}
    return switch({role: _with_records(role.source, hook) for role, hook in hooks.items() if hook})


_screen = switch({role: _screening(role.source) for role in Role})
_fuse, _collect, _carry = _switch("fuse"), _switch("collect"), _switch("carry")


@kernel
def screen(index: int, settings: Settings, health: Health, row: Array) -> Event:
    return _screen(sensor_of(settings.inputs, index).role, (index, settings, health, row))


@kernel
def fuse(states: Slots, index: int, aiding: Aiding, settings: Settings, row: Array) -> None:
    select_input(aiding.nav, index)
    _fuse(
        sensor_of(settings.inputs, index).role, (states, settings, index, (aiding, settings, row))
    )
    select_input(aiding.nav, IMU)


@kernel
def collect(
    states: Slots, index: int, aiding: Aiding, settings: Settings, row: Array, moment: Moment
) -> None:
    _collect(
        sensor_of(settings.inputs, index).role, (states, settings, index, (aiding, row, moment))
    )


@kernel
def carry(states: Slots, index: int, aiding: Aiding, settings: Settings, row: Array) -> Array:
    return _carry(
        sensor_of(settings.inputs, index).role, (states, settings, index, (aiding, settings, row))
    )
