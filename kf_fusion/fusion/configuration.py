"""Parameters and mountings, copied into the records that kernels read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from kf_fusion.fusion.inputs import IMU_HEADING, Input
from kf_fusion.inertial.settings import Settings, sensor_of
from kf_fusion.jit.dispatch import viewer

_SETTINGS = {
    "gyroscope_noise_density": "imu.gyroscope_noise_density",
    "gyroscope_random_walk": "imu.gyroscope_random_walk",
    "accelerometer_noise_density": "imu.accelerometer_noise_density",
    "accelerometer_random_walk": "imu.accelerometer_random_walk",
    "tilt_time_constant": "complementary.tilt_time_constant",
    "heading_time_constant": "complementary.heading_time_constant",
    "position_time_constant": "complementary.position_time_constant",
    "max_delay": "max_delay",
    "adaptive": "adaptive_noise",
    "two_d_mode": "two_d_mode",
}


def config_of(settings: Settings, each: Input) -> Any:
    """Return an input's record, of the type that its source declares."""
    return viewer(each.source.config)(settings.inputs, int(each))


def _configure_input(settings: Settings, each: Input, parameters: Mapping[str, Any]) -> None:
    sensor, config = sensor_of(settings.inputs, int(each)), config_of(settings, each)
    sensor.index, sensor.role, sensor.batched = each, each.role, each.source.collect is not None
    sensor.carries, sensor.pace = each.source.carry is not None, each.source.pace
    sensor.stamped_on_arrival = each.source.stamped_on_arrival
    label = "imu" if each.label == IMU_HEADING else each.label
    sensor.time_offset = parameters.get(f"{label}.time_offset", 0.0)
    for p in each.source.parameters:
        value = parameters.get(f"{each.label}.{p.name}", parameters[f"{each.role.label}.{p.name}"])
        target = config if hasattr(config, p.name) else sensor
        field = getattr(target, p.name, None)
        if p.kind is tuple:
            value = [not value or choice in value for choice in p.choices]
        if isinstance(field, np.ndarray):
            field.flat[:] = value
        elif field is not None:
            setattr(target, p.name, p.choices.index(value) if p.choices else value)


def configure(settings: Settings, inputs: list[Input], parameters: Mapping[str, Any]) -> None:
    for field, name in _SETTINGS.items():
        setattr(settings, field, parameters[name])
    settings.wheeled = parameters["platform"] == "wheeled"
    settings.imu_heading = next((each for each in inputs if each.label == IMU_HEADING), 0)
    for each in inputs:
        _configure_input(settings, each, parameters)
