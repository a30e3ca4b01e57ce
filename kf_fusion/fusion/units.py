"""Notice an IMU that does not publish in SI units, or not what REP 145 asks for."""

from __future__ import annotations

from kf_fusion.geometry.vector import ZERO, Vec3, add, cross, norm, scale, sub, unit
from kf_fusion.inertial.health import Event, Health, report
from kf_fusion.jit.kernels import Record, kernel, record

_BLOCK = 0.1  # s
_BLOCKS = 20  # in a verdict
_LEAST_GRAVITY, _GREATEST_GRAVITY = 3.0, 60.0  # m/s²; no vehicle stays outside for seconds
_ONE_G = (0.8, 1.3)
# A gyroscope in deg/s claims tumbling that the accelerometer does not see. The rates are above
# those of any banked turn or pirouette, in which the accelerometer rightly sees nothing.
_TUMBLE = 1.5  # rad/s about a horizontal axis
_SPIN = 8.0  # rad/s about any
_DISAGREEMENT = 10.0


@record
class Units(Record):
    rate_sum: Vec3
    force_sum: Vec3
    samples: int
    duration: float
    up: Vec3
    blocks: int
    total_duration: float
    gravity: float  # summed over blocks
    spin: float  # rad
    tumble: float
    seen: float  # rad through which the force's direction has turned


@kernel
def feels_gravity(force: Vec3) -> bool:
    return _LEAST_GRAVITY < norm(force) < _GREATEST_GRAVITY


@kernel
def _judge(units: Units, health: Health, index: int) -> None:
    gravity, T = units.gravity / units.blocks, units.total_duration
    if _ONE_G[0] < gravity < _ONE_G[1] and units.seen < 5 * T:
        report(health, index, Event.IN_G, gravity)
    elif gravity <= _LEAST_GRAVITY:
        report(health, index, Event.NO_GRAVITY, gravity)
    elif gravity >= _GREATEST_GRAVITY:
        report(health, index, Event.WRONG_SCALE, gravity)
    elif (units.tumble > _TUMBLE * T and units.tumble > _DISAGREEMENT * units.seen) or (
        units.spin > _SPIN * T and units.spin > 2 * _DISAGREEMENT * units.seen
    ):
        report(health, index, Event.IN_DEGREES, units.spin / T)
    units.blocks = 0
    units.total_duration = units.gravity = units.spin = units.tumble = units.seen = 0.0


@kernel
def watch(units: Units, health: Health, index: int, rate: Vec3, force: Vec3, dt: float) -> None:
    units.rate_sum, units.force_sum = add(units.rate_sum, rate), add(units.force_sum, force)
    units.samples += 1
    units.duration += min(max(dt, 0.0), _BLOCK)
    if units.duration < _BLOCK:
        return
    turn, up = scale(units.rate_sum, units.duration / units.samples), unit(units.force_sum)
    units.gravity += norm(units.force_sum) / units.samples
    units.spin += norm(turn)
    units.tumble += norm(cross(turn, up))
    units.seen += norm(sub(up, units.up)) if units.blocks > 0 else 0.0
    units.total_duration += units.duration
    units.blocks += 1
    units.rate_sum = units.force_sum = ZERO
    units.samples, units.duration, units.up = 0, 0.0, up
    if units.blocks == _BLOCKS:
        _judge(units, health, index)
