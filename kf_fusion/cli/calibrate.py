"""`kf_fusion calibrate`."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from typing import Any

import numpy as np

from kf_fusion import parameters
from kf_fusion.cli import common
from kf_fusion.errors import InputError
from kf_fusion.fusion.samples import Samples
from kf_fusion.geometry.earth import STANDARD_GRAVITY
from kf_fusion.inertial import sample
from kf_fusion.io import atomic, discovery, recording
from kf_fusion.io.parameter_file import format_parameters
from kf_fusion.sources.registry import Role

Result = tuple[dict[str, Any], list[str], Any]  # parameters, remarks, figure

# How much a one-second mean may change at rest, in rad/s and m/s².
_SENSORS = {"gyroscope": (sample.GYROSCOPE, 0.01), "accelerometer": (sample.ACCELEROMETER, 0.08)}
_GREATEST_BIAS = 0.3  # rad/s


def _rounded(value: float) -> float:
    return float(f"{value:.5g}")


def _imu(samples: Samples, given: Mapping[str, Any]) -> Result:
    from kf_fusion.analysis import allan

    stamps, first = np.unique(samples.stamps, return_index=True)
    rate = allan.sample_rate((stamps - stamps[:1]) * 1e-9)
    readings = {
        name: samples.values[first, block] * given[f"imu.{name}_scale"]
        for name, (block, _) in _SENSORS.items()
    }
    for name, (_, tolerance) in _SENSORS.items():
        allan.require_rest(name, readings[name], rate, tolerance)
    if np.linalg.norm(readings["gyroscope"].mean(axis=0)) > _GREATEST_BIAS:
        raise InputError(
            "the IMU moved, turning steadily, or its gyroscope needs imu.gyroscope_scale"
        )
    gravity = np.linalg.norm(readings["accelerometer"].mean(axis=0))
    if not given["imu.gravity_removed"] and abs(gravity / STANDARD_GRAVITY - 1) > 0.2:
        raise InputError(
            f"gravity reads {gravity:.3g} where it should read 9.8 m/s²; "
            "give imu.accelerometer_scale or imu.gravity_removed with -p"
        )
    noises = {name: allan.analyse(name, values, rate) for name, values in readings.items()}
    values, remarks = {}, []
    for name, noise in noises.items():
        values[f"imu.{name}_noise_density"] = _rounded(noise.density)
        values[f"imu.{name}_random_walk"] = _rounded(noise.random_walk)
        if not noise.resolved:
            remarks.append(
                f"The recording is too short to show the {name}'s random walk: "
                "that figure is an upper bound."
            )
    return values, remarks, allan.plot(*noises.values())


def _mag(samples: Samples, given: Mapping[str, Any]) -> Result:
    from kf_fusion.analysis import iron

    field = samples.values[:, sample.VALUE]
    found = iron.fit(field[field.any(axis=1)])
    values = {
        "mag.hard_iron": list(map(_rounded, found.hard)),
        "mag.soft_iron": list(map(_rounded, found.soft.flat)),
    }
    remark = (
        f"The field's strength varied by {found.scatter_before:.1%}, "
        f"and now varies by {found.scatter:.1%}."
    )
    return values, [remark], iron.plot(field, found)


def run(arguments: argparse.Namespace) -> int:
    if arguments.sensor == "robot":
        from kf_fusion.cli import calibrate_robot

        return calibrate_robot.run(arguments)
    role, target = Role[arguments.sensor.upper()], arguments.output
    picture = target.with_name(
        f"{target.stem}.png" if target.suffix != ".png" else f"{target.name}.png"
    )
    for path in (target, picture):
        atomic.refuse_to_overwrite(path, [arguments.bag, *arguments.params])
        atomic.require_replaceable(path)
    with common.open_recording(arguments.bag) as bag:
        given = common.given_parameters(arguments, bag)
        topics = discovery.find_topics(bag, dict(arguments.topic), given, [role])
        discovery.require(bag, topics, role)
        samples = recording.read_all(bag, topics, given["use_receive_time"])
    sound = (np.abs(samples.values[:, : sample.ACCELEROMETER.stop]) < 1e12).all(axis=1)
    values, remarks, figure = (_imu if arguments.sensor == "imu" else _mag)(samples[sound], given)
    parameters.resolve(values)
    text = format_parameters(
        values, "\n".join([f"From `kf_fusion calibrate {arguments.sensor}`.", *remarks])
    )
    with atomic.replacing(target) as draft, atomic.replacing(picture) as picture_draft:
        with atomic.writing(target):
            draft.write_text(text, encoding="utf-8")
        figure.savefig(picture_draft, dpi=100)
    lines = [f"{name}: {value}" for name, value in values.items()]
    print(
        common.printable("\n".join([*lines, *remarks, *bag.notes, f"wrote {target} and {picture}"]))
    )
    return 0
