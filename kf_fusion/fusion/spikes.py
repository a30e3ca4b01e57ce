"""Tell one corrupt IMU sample from the start of a fast motion or an impact.

Both leap from the sample before. Motion then goes on and an impact rings, but after a corrupt
sample the readings are back where they were. So a sample that leaps is judged by the next.
"""

from __future__ import annotations

from kf_fusion.geometry.vector import norm, sub, take
from kf_fusion.inertial.sample import ACCELEROMETER, GYROSCOPE
from kf_fusion.jit.kernels import Array, Record, array, kernel, record
from kf_fusion.kalman.matrix import copy_start
from kf_fusion.sources.repeats import MEMORY

# A leap is so many times the usual change between samples. Rough roads and runners reach 8.
_RATIO = 12.0
# And it is larger by at least this much.
_LEAST_FORCE = 60.0  # m/s²; a robot that hits a wall may really feel several g in one sample alone
_LEAST_RATE = 0.05  # rad/s, for an IMU of at least...
_FAST = 50  # ...this many Hz; a turn may really begin and end within the period of a slower one


@record
class Spikes(Record):
    last: Array = array(6)  # the readings that were last admitted
    usual: Array = array(2)  # the mean change of the rate and of the force


@kernel
def _change(spikes: Spikes, row: Array, sensor: int) -> float:
    block = ACCELEROMETER if sensor else GYROSCOPE
    return norm(sub(take(row, block), take(spikes.last, block)))


@kernel
def follow(spikes: Spikes, row: Array) -> None:
    """Take in a sample that has been admitted."""
    for i in range(2):
        spikes.usual[i] += (_change(spikes, row, i) - spikes.usual[i]) / MEMORY
    copy_start(spikes.last, row, 6)


@kernel
def stands_out(spikes: Spikes, row: Array, following: Array, period: float) -> bool:
    """Tell whether a sample leaps from the last one, and from the one that follows it."""
    for i, least in enumerate((_LEAST_RATE * max(_FAST * period, 1.0) ** 2, _LEAST_FORCE)):
        usual = max(spikes.usual[i], _change(spikes, following, i))
        if _change(spikes, row, i) > least + _RATIO * usual:
            return True
    return False
