"""The sensors' raw readings and the IMU's vibration, as the report draws them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from kf_fusion import rotations
from kf_fusion.analysis.evidence import belong_to
from kf_fusion.fusion.inputs import Input
from kf_fusion.fusion.samples import Samples
from kf_fusion.jit.kernels import Array
from kf_fusion.report.thinning import Envelope
from kf_fusion.sources.registry import Role
from kf_fusion.sources.source import components

_LARGEST = 1e12  # a reading beyond it is no reading
_BLOCK = 128  # samples in one spectrum
_UNEVEN = 1.5  # times its samples' usual span, beyond which a block has a gap


class Quantity(NamedTuple):
    title: str
    fields: tuple[str, ...]
    names: tuple[str, ...] = ("x", "y", "z")


_ANGLES = Quantity("orientation (°)", ("orientation",), ("roll", "pitch", "yaw"))
_VELOCITY = Quantity("velocity (m/s)", ("vector",))
_SHAKEN = (
    Quantity("gyroscope (rad/s)", ("angular_velocity",)),
    Quantity("accelerometer (m/s²)", ("acceleration",)),
)
# Positions are on the track instead.
_QUANTITIES: dict[Role, tuple[Quantity, ...]] = {
    Role.IMU: _SHAKEN,
    Role.MAG: (Quantity("field (as recorded)", ("vector",)),),
    Role.WHEEL: (
        Quantity("speed (m/s)", ("vector.x", "vector.y"), ("forward", "left")),
        Quantity("turning (rad/s)", ("angular_velocity.z",), ("yaw rate",)),
    ),
    Role.GNSS: (
        Quantity("reported accuracy (m)", ("position_variance",), ("east", "north", "up")),
    ),
    Role.GNSS_VELOCITY: (_VELOCITY._replace(names=("east", "north", "up")),),
    Role.ATTITUDE: (_ANGLES,),
    Role.TWIST: (_VELOCITY,),
    Role.HEADING: (_ANGLES,),
    Role.PRESSURE: (Quantity("pressure (Pa)", ("pressure",), ("pressure",)),),
    Role.RANGE: (Quantity("range (m)", ("range",), ("to each beacon in turn",)),),
}


def _values(each: Input, quantity: Quantity, rows: Array) -> Array:
    names = components(each.source.fields)
    values = rows[:, [names.index(name) for name in components(quantity.fields)]]
    values = np.where(np.abs(values) < _LARGEST, values, np.nan)
    if quantity is _ANGLES:
        return np.degrees(rotations.to_euler(values))
    if quantity.fields[0].endswith("_variance"):
        return np.sqrt(np.where(values > 0, values, np.nan))
    return values


class Vibration:
    """The strength and the spectrum of what three axes read, a block of samples at a time."""

    def __init__(self) -> None:
        self.strength = Envelope(2)
        self.spectra = [np.zeros((0, 2 + _BLOCK // 2))]  # time, period, and power at each frequency
        self._rest = np.zeros((0, 4))

    def add(self, rows: Array) -> None:
        rows = np.vstack([self._rest, rows[np.isfinite(rows).all(axis=1)]])
        whole, self._rest = np.split(rows, [len(rows) // _BLOCK * _BLOCK])
        blocks = whole.reshape(-1, _BLOCK, 4)
        steps = np.diff(blocks[:, :, 0])
        period = steps.mean(axis=1)
        even = (period > 0) & (steps.max(axis=1, initial=0) < (_UNEVEN - 1) * _BLOCK * period)
        times, values, period = blocks[even, _BLOCK // 2, 0], blocks[even, :, 1:], period[even]
        # Smooth motion has next to no second difference; white noise's has 6 times its variance.
        shaking = np.sqrt(np.mean(np.sum(np.diff(values, 2, axis=1) ** 2, axis=2), axis=1) / 6)
        self.strength.add(np.column_stack([times, shaking]))
        window = np.hanning(_BLOCK)[:, None]
        waves = np.fft.rfft((values - values.mean(axis=1, keepdims=True)) * window, axis=1)[:, 1:]
        power = 2 * np.sum(np.abs(waves) ** 2, axis=2) * period[:, None] / np.sum(window**2)
        self.spectra.append(np.column_stack([times, period, power]))


class Readings:
    def __init__(self, inputs: Iterable[Input], parameters: Mapping[str, Any]) -> None:
        self._parameters = parameters
        self.raw = {
            (each, quantity): Envelope(1 + len(quantity.names))
            for each in inputs
            for quantity in _QUANTITIES.get(each.role, ())
        }
        self.vibration = {quantity: Vibration() for quantity in _SHAKEN}

    def add(self, samples: Samples) -> None:
        for (each, quantity), envelope in self.raw.items():
            own = samples[belong_to(samples, each) & (samples.stamps > 0)]
            if len(own):
                times = own.stamps * 1e-9 + self._parameters[f"{each.label}.time_offset"]
                rows = np.column_stack([times, _values(each, quantity, own.values)])
                envelope.add(rows)
                if each.role == Role.IMU:
                    self.vibration[quantity].add(rows)
