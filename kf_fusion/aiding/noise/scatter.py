"""How much a source's positions scatter, from themselves alone.

Each is compared with the parabola through the three before it. That removes a steady acceleration,
and needs neither a heading nor a filter that is right. What motion leaves makes it an upper bound.
"""

from __future__ import annotations

from kf_fusion.geometry.vector import XYZ, Vec3, add_scaled, dot, horizontal, put, take
from kf_fusion.jit.kernels import Array, Record, array, kernel, record

_SPACING = 0.45  # s; a receiver's smoothing hides its errors over less
_LONGEST_SPAN = 8.0  # s
_MEMORY = 20.0  # comparisons
_LEAST = 3  # comparisons, before it is believed
_CLIP = 9.0  # times the variance so far; an outlier says no more than this


@record
class Scatter(Record):
    positions: Array = array(3, 3)  # the oldest first
    times: Array = array(3)
    kept: int
    comparisons: int
    variance: float  # horizontal, per axis


@kernel
def _compare(scatter: Scatter, position: Vec3, time: float) -> None:
    error, gain = position, 1.0
    for i in range(3):
        weight = 1.0
        for j in range(3):
            if j != i:
                weight *= (time - scatter.times[j]) / (scatter.times[i] - scatter.times[j])
        error, gain = add_scaled(error, take(scatter.positions[i], XYZ), -weight), gain + weight**2
    seen = dot(horizontal(error), horizontal(error)) / (2 * gain)
    scatter.comparisons += 1
    if scatter.comparisons > _LEAST:
        seen = min(seen, _CLIP * scatter.variance)
    scatter.variance += (seen + 1e-12 - scatter.variance) / min(scatter.comparisons, _MEMORY)


@kernel
def watch(scatter: Scatter, position: Vec3, time: float) -> None:
    if scatter.kept and time - scatter.times[2] < _SPACING:
        return
    held = horizontal(position) == horizontal(take(scatter.positions[2], XYZ))  # as when parked
    if scatter.kept >= 3 and time - scatter.times[0] < _LONGEST_SPAN and not held:
        _compare(scatter, position, time)
    for i in range(2):
        put(scatter.positions[i], XYZ, take(scatter.positions[i + 1], XYZ))
        scatter.times[i] = scatter.times[i + 1]
    put(scatter.positions[2], XYZ, position)
    scatter.times[2], scatter.kept = time, scatter.kept + 1


@kernel
def at_most(scatter: Scatter, variance: float, factor: float) -> float:
    """Return a variance, or so many times the scatter's if that is less."""
    if scatter.comparisons < _LEAST:
        return variance
    few = 1 + _MEMORY / scatter.comparisons**2
    return min(variance, few * factor * scatter.variance)
