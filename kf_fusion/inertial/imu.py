"""The latest IMU sample, and what the stream of them says about vibration."""

from __future__ import annotations

from kf_fusion.geometry.vector import (
    ZERO,
    Vec3,
    add,
    add_scaled,
    blend,
    cross,
    scale,
    smoothing,
    squares,
    sub,
)
from kf_fusion.jit.kernels import Record, kernel, record

_VIBRATION_TIME = 0.5  # s; an engine or a road surface changes no faster
GAP_PERIODS = 4.0  # an interval this many times the usual one has lost samples


@record
class Imu(Record):
    rate: Vec3  # as measured
    force: Vec3
    interval_rate: Vec3  # what to integrate over the interval that ends at this sample
    interval_force: Vec3
    period: float  # s, the usual interval
    gap: float  # s without samples, not yet accounted for

    rate_change: Vec3
    force_change: Vec3
    rate_variance: Vec3  # of the part that is new in each sample
    force_variance: Vec3

    rate_integral: Vec3  # since `take_means`
    force_integral: Vec3
    duration: float


@kernel
def read(imu: Imu, rate: Vec3, force: Vec3, dt: float) -> None:
    """Take in a sample that comes dt after the last, or first if dt is zero."""
    if dt == 0:
        imu.rate, imu.force = rate, force
    elif imu.period == 0:
        imu.period = dt
    if dt > GAP_PERIODS * imu.period:
        imu.gap += dt
        imu.interval_rate = blend(imu.rate, rate, 0.5)
        imu.interval_force = blend(imu.force, force, 0.5)
    else:
        imu.interval_rate = add_scaled(rate, cross(imu.rate, rate), dt / 12)  # coning
        imu.interval_force = force
    imu.period += 0.02 * (min(dt, 2 * GAP_PERIODS * imu.period) - imu.period)

    # Second differences remove smooth motion, and have six times the variance of white noise.
    rate_change, force_change = sub(rate, imu.rate), sub(force, imu.force)
    gain = smoothing(imu.period, _VIBRATION_TIME)
    rate_variance = scale(squares(sub(rate_change, imu.rate_change)), 1 / 6)
    force_variance = scale(squares(sub(force_change, imu.force_change)), 1 / 6)
    imu.rate_variance = blend(imu.rate_variance, rate_variance, gain)
    imu.force_variance = blend(imu.force_variance, force_variance, gain)
    imu.rate, imu.force, imu.rate_change, imu.force_change = rate, force, rate_change, force_change


@kernel
def accumulate(imu: Imu, dt: float) -> None:
    imu.rate_integral = add(imu.rate_integral, scale(imu.interval_rate, dt))
    imu.force_integral = add(imu.force_integral, scale(imu.interval_force, dt))
    imu.duration += dt


@kernel
def take_means(imu: Imu) -> tuple[Vec3, Vec3]:
    """Return the mean rate and force, biases included, since the last call."""
    rate = scale(imu.rate_integral, 1 / imu.duration)
    force = scale(imu.force_integral, 1 / imu.duration)
    imu.rate_integral = imu.force_integral = ZERO
    imu.duration = 0.0
    return rate, force
