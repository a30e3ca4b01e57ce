"""Whether the body is at rest.

Steady IMU readings are necessary but not enough: cruising and a slow turn are steady too. So any
evidence of motion, from the filter, GNSS, the wheels or the compass, vetoes rest. A body cannot
stop without its IMU noticing, so the veto stands for as long as the readings stay steady.
"""

from __future__ import annotations

import math

from kf_fusion.geometry.vector import (
    ZERO,
    Vec3,
    add_scaled,
    blend,
    cross,
    dot,
    horizontal,
    norm,
    scale,
    smoothing,
    squares,
    sub,
    unit,
)
from kf_fusion.jit.kernels import Record, kernel, record

_SMOOTHING_TIME = 0.25  # s; removes an engine's vibration but not a hand's motion
_RATE_TOLERANCE = 0.012  # rad/s that the smoothed rate may stray from its mean
_FORCE_TOLERANCE = 0.12  # m/s², likewise; 0.7° of tilt
_GREATEST_BIAS = 0.2  # rad/s; a steady rate above it is a turn
_REST_TIME = 1.0  # s of steady readings
_MEAN_TIME = 20.0  # s; the memory of the means, which thermal drift must not outrun
_BLOCK = 0.25  # s; rates are used in blocks, one block late, so the onset of motion is left out
_VETO_TIME = 60.0  # s; a parked receiver's wander must not forbid rest for good
_FIELD_TURN = 0.035  # rad; a turn of the smoothed field that noise does not explain
_FIELD_TIME = 0.5  # s
_GNSS_TIME = 2.0  # s over which GNSS is smoothed
_CREEP = 0.05  # m/s
_WANDER = 0.1  # m


@record
class Stillness(Record):
    rate: Vec3  # smoothed, bias included
    force: Vec3
    mean_rate: Vec3  # since the readings became steady
    mean_force: Vec3
    steady_for: float
    veto_for: float
    turning: bool  # the compass has shown the steady rate to be a turn
    taught: bool  # the filter has taken that rate for its bias

    block_sum: Vec3
    block_duration: float
    pending_rate: Vec3
    block_rate: Vec3  # the mean over the block before last
    block_variance: Vec3  # of such means
    blocks: int
    block_ready: bool

    field: Vec3  # smoothed direction in base axes
    first_field: Vec3
    first_fix: Vec3
    fix: Vec3
    fixes: int
    gnss_velocity: Vec3


@kernel
def at_rest(still: Stillness) -> bool:
    return still.steady_for > _REST_TIME and still.veto_for <= 0 and not still.turning


@kernel
def veto(still: Stillness) -> None:
    still.veto_for = _VETO_TIME


@kernel
def watch(still: Stillness, rate: Vec3, force: Vec3, dt: float) -> None:
    """Take in the mean readings of one step."""
    gain = smoothing(dt, _SMOOTHING_TIME) if norm(still.force) > 0 else 1.0
    still.rate, still.force = blend(still.rate, rate, gain), blend(still.force, force, gain)
    still.veto_for -= dt
    still.block_ready = False
    if (
        norm(sub(still.rate, still.mean_rate)) > _RATE_TOLERANCE
        or norm(sub(still.force, still.mean_force)) > _FORCE_TOLERANCE
        or norm(still.rate) > _GREATEST_BIAS
    ):
        still.mean_rate, still.mean_force = still.rate, still.force
        still.steady_for = still.veto_for = still.block_duration = 0.0
        still.block_sum = still.block_variance = still.first_field = still.gnss_velocity = ZERO
        still.blocks = still.fixes = 0
        still.turning = still.taught = False
        return
    still.steady_for += dt
    gain = dt / min(still.steady_for, _MEAN_TIME + dt)
    still.mean_rate = blend(still.mean_rate, still.rate, gain)
    still.mean_force = blend(still.mean_force, still.force, gain)

    still.block_sum = add_scaled(still.block_sum, rate, dt)
    still.block_duration += dt
    if still.block_duration >= _BLOCK:
        still.block_rate = still.pending_rate
        still.pending_rate = scale(still.block_sum, 1 / still.block_duration)
        still.block_sum, still.block_duration = ZERO, 0.0
        if still.blocks > 0:
            scatter = squares(sub(still.pending_rate, still.mean_rate))
            still.block_variance = blend(still.block_variance, scatter, 1 / min(still.blocks, 20))
            still.block_ready = True
        still.blocks += 1


@kernel
def white_variance(density: float) -> float:
    """Return the variance that a noise density gives the mean of one block."""
    return density**2 / _BLOCK


@kernel
def watch_field(still: Stillness, direction: Vec3, dt: float) -> bool:
    """Take in the field in base axes; tell whether what passed for rest has proved a slow turn."""
    gain = smoothing(dt, _FIELD_TIME) if norm(still.field) > 0 else 1.0
    still.field = blend(still.field, unit(direction), gain)
    if still.steady_for < _FIELD_TIME or norm(still.first_field) == 0:
        still.first_field = still.field
        return False
    up = unit(still.mean_force)
    before, now = cross(up, still.first_field), cross(up, still.field)
    seen = math.atan2(dot(cross(now, before), up), dot(now, before))
    felt = dot(still.mean_rate, up) * (still.steady_for - _FIELD_TIME)
    # A magnet turns the field too, but changes its dip and does not agree with the gyroscope.
    same_dip = abs(dot(sub(still.field, still.first_field), up)) < 0.25 * abs(seen) * norm(now)
    if still.turning or abs(seen) < _FIELD_TURN or not same_dip or abs(seen - felt) > abs(seen):
        return False
    still.turning = True
    return still.taught


@kernel
def watch_fix(still: Stillness, position: Vec3, variance: float, dt: float) -> None:
    """Veto rest if the fixes walk away."""
    if still.fixes == 0 or still.veto_for > 0:
        still.first_fix = still.fix = position
    still.fixes += 1
    still.fix = blend(still.fix, position, max(smoothing(dt, _GNSS_TIME), 1 / still.fixes))
    still.first_fix = blend(still.first_fix, position, max(dt / _VETO_TIME, 1 / still.fixes))
    if norm(horizontal(sub(still.fix, still.first_fix))) > _WANDER + 2.5 * math.sqrt(variance):
        veto(still)


@kernel
def watch_velocity(still: Stillness, velocity: Vec3, variance: float, dt: float) -> None:
    """Veto rest if the receiver says that it moves."""
    gain = smoothing(dt, _GNSS_TIME)
    still.gnss_velocity = blend(still.gnss_velocity, horizontal(velocity), gain)
    if norm(still.gnss_velocity) > _CREEP + 4 * math.sqrt(variance * gain / 2):
        veto(still)
