"""A calibration in words: each value with its σ, the joints for a URDF, and what to record next."""

from __future__ import annotations

import html
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import numpy as np

from kf_fusion.calibration.estimate import ARM, OFFSET, ROTATION, SCALE, Estimate, angles_of
from kf_fusion.calibration.robot import Calibration
from kf_fusion.calibration.survey import mountings_with
from kf_fusion.calibration.tracks import Recording
from kf_fusion.calibration.validation import WORSE
from kf_fusion.jit.kernels import Array
from kf_fusion.sources.registry import Role

_MANOEUVRE = "speed up, brake and turn both ways, briskly"
_TURNS = "turn both ways, tightly and with changes of speed"
# What to record for a kind of parameter, and for its vertical component.
_ADVICE = {
    (ARM, False): f"{_TURNS}; a lever arm needs positions that are good to centimetres",
    (ARM, True): "height cannot be seen on level ground; measure it, or pitch and roll the robot",
    (ROTATION, False): _TURNS,
    (ROTATION, True): _MANOEUVRE,
    (OFFSET, False): _MANOEUVRE,
    (SCALE, False): "drive further, and record an input of position to compare the distance with",
}
_IRON = "nearby iron can mimic any but a large rotation; `kf_fusion calibrate mag` measures it"
_AXES = {ARM: ("x", "y", "z"), ROTATION: ("the turn about x", "the turn about y", "the yaw")}


def _numbers(values: Iterable[float], decimals: int = 3) -> str:
    return " ".join(
        f"{round(v, decimals) + 0.0:.{decimals}f}" if np.isfinite(v) else "?" for v in values
    )


def _quantity(e: Estimate, values: Array) -> str:
    """Write a parameter's numbers for a reader, who thinks of angles in degrees."""
    return _numbers(np.degrees(values), 1) if e.kind == ROTATION else _numbers(values)


def _was(first: Recording, e: Estimate) -> str:
    mountings, given = first.core.mountings, first.parameters[e.name]
    if e.kind in (OFFSET, SCALE):
        return f"was {given:g}"
    translation, rotation = mountings.of(e.each)
    numbers = _quantity(
        e, np.array(translation) if e.kind == ARM else angles_of(np.array(rotation))
    )
    if given is not None:
        return f"was set to {numbers}"
    if mountings.frames.get(e.each) in (None, "", mountings.base):
        return f"was {numbers}"
    return "TF has none" if mountings.is_guessed(e.each) else f"TF says {numbers}"


def values(first: Recording, estimates: Sequence[Estimate]) -> Iterator[str]:
    """Yield a line for each parameter that was shown, beside what it was in the first run."""
    rows = []
    for e in (e for e in estimates if e.shown.any()):
        stddev = np.where(e.shown, np.hypot(e.stddev, e.shared) * abs(e.unit), np.inf)
        found = _quantity(e, np.atleast_1d(e.parameter(np.where(e.shown, e.value, e.assumed))))
        unit = "degrees" if e.kind == ROTATION else e.kind.unit
        rows.append((e.name, found, f"± {_quantity(e, stddev)} {unit}", _was(first, e)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(map(str.ljust, row, widths)).rstrip()


def joints(run: Recording, parameters: Mapping[str, object]) -> Iterator[str]:
    """Yield a URDF joint for each sensor frame whose mounting is among some parameters."""
    mountings = mountings_with(run, parameters)
    base, told = html.escape(mountings.base), {"", mountings.base}
    for each, frame in sorted(mountings.frames.items()):
        is_new = frame not in told  # a compass may share the IMU's frame
        told.add(frame)
        if not is_new or not any(f"{each.label}.{k.name}" in parameters for k in _AXES):
            continue
        (xyz, rotation), child = mountings.of(each), html.escape(frame)
        yield f'<joint name="{child}_joint" type="fixed">'
        yield f'  <parent link="{base}"/> <child link="{child}"/>'
        rpy = _numbers(angles_of(np.array(rotation)), 4)
        yield f'  <origin xyz="{_numbers(xyz)}" rpy="{rpy}"/>'
        yield "</joint>"


def advice(
    run: Recording, estimates: Sequence[Estimate], changed: Collection[str]
) -> Iterator[str]:
    """Yield what to do about each value that the motion did not show, grouped by the cure."""
    lacking: dict[str, list[str]] = {}
    for e in estimates:
        is_compass = e.kind == ROTATION and e.each.role == Role.MAG
        if e.name in changed and (is_compass or not e.shown.any()):  # the validation has shown it
            continue
        if is_compass and not e.shown.any():
            lacking.setdefault(_IRON, []).append(e.name)
            continue
        for vertical in (False, True)[: 1 + (e.kind in _AXES)]:
            axes = [i for i in np.flatnonzero(~e.shown) if (i == 2) == vertical]
            if axes:
                which = ", ".join(_AXES[e.kind][i] for i in axes) if e.kind in _AXES else ""
                name = f"{e.name} ({which})" if which else e.name
                lacking.setdefault(_ADVICE[e.kind, vertical], []).append(name)
    for cure, names in lacking.items():
        yield f"{', '.join(names)}: {cure}"
    if run.imu in run.topics and all(e.each.role != Role.IMU for e in estimates):
        names = [name for name in ("imu.mounting_rpy", "imu.lever_arm") if name not in changed]
        yield (
            f"{', '.join(names)}: no input shows where the base frame is, so the other sensors "
            "are measured from the IMU; if the robot rolls, set platform: wheeled"
        )


def gains(found: Calibration) -> Iterator[str]:
    for label, ratio in found.gains.items():
        change = f"{abs(1 - ratio):.0%} {'smaller' if ratio <= 1 else 'larger'}"
        if ratio == 0 or math.isinf(ratio):
            change = "is no longer fused" if ratio else "could not be fused before"
        warning = "; it has an error that these values do not explain" if ratio > WORSE else ""
        yield f"{label:13} {change}{warning}"
