"""The update for a sensor's sample: it allows for the input's faults, and counts as evidence."""

from __future__ import annotations

import math
from typing import Any

from kf_fusion.estimators.update import GATE, Innovation, Reach, accepted, correct, linearise
from kf_fusion.geometry.quaternion import wrap
from kf_fusion.geometry.vector import IDENTITY, XYZ, ZERO, Vec3, add_block, sub, take
from kf_fusion.inertial.faults import (
    DISAGREEMENT,
    SUDDEN,
    SURPRISE,
    Faults,
    Quantity,
    is_angular,
    is_doubted,
    note_evidence,
    note_pull,
)
from kf_fusion.inertial.health import note_innovation, note_test
from kf_fusion.inertial.navigation import Navigation
from kf_fusion.inertial.observed import note_motion
from kf_fusion.inertial.sample import IMU
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import VELOCITY
from kf_fusion.jit.kernels import Array, assign, kernel

_CLIP = 9.0  # an outlier says no more than three sigmas
_SCATTER_GAIN = 0.25  # per sample: a few of them show that a sensor has calmed down
_WIDE_GATE = 1e9  # lets all pass, and still limits its pull


@kernel
def offset_of(nav: Navigation, quantity: Quantity) -> Vec3:
    """Return what the speaker's fault is taken to add to its measurements."""
    first = (nav.faults.angle if is_angular(quantity) else nav.faults.offset)[nav.speaker]
    return take(nav.x, slice(first, first + 3)) if first else ZERO


@kernel
def _follow_scatter(
    faults: Faults, index: int, first: int, innovation: Innovation, usual: Vec3
) -> None:
    """Let the extra variance follow the part of each innovation that is new."""
    scatter, last = faults.scatter[index], faults.innovations[index]
    for axis in range(3):
        i = first + axis
        if scatter[i] > 0 and usual[axis] > 0:
            fresh = (innovation.value[axis] - last[i]) ** 2 / (2 * innovation.variance[axis])
            scatter[i] *= 1 + _SCATTER_GAIN * (min(fresh, _CLIP) - 1)
            scatter[i] *= scatter[i] > usual[axis]
            last[i] = innovation.value[axis]


@kernel
def _note_suddenness(faults: Faults, index: int, innovation: Innovation, variance: Vec3) -> None:
    """Take from an innovation the residual, R S⁻¹ r, that the last update left."""
    row, left = faults.evidence[index], faults.residuals[index]
    for axis in range(3):
        if variance[axis] > 0:
            row[SUDDEN] = math.hypot(row[SUDDEN], innovation.value[axis] - left[axis])
            if row[SURPRISE] < DISAGREEMENT:
                left[axis] = innovation.value[axis] * variance[axis] / innovation.variance[axis]


@kernel
def measure_linear(
    nav: Navigation,
    c: Settings,
    linear: tuple[Vec3, Array, Array],
    variance: Vec3,
    quantity: Quantity,
    gate: float,
    reach: Reach,
    carry: float,
    slack: float,
) -> Innovation:
    """Do what `measure` does, with a model that has been linearised. See `correct` for `carry`."""
    faults, index, (value, H, R) = nav.faults, nav.speaker, linear
    first = (faults.angle if is_angular(quantity) else faults.offset)[index]
    if first:  # z = h(x) + offset
        value = sub(value, offset_of(nav, quantity))
        add_block(H, XYZ, slice(first, first + 3), IDENTITY, 1.0)
    if quantity == Quantity.BEARING:
        value = wrap(value[0]), 0.0, 0.0
    column = 3 * int(is_angular(quantity))
    (x, y, z), scatter = variance, take(faults.scatter[index], slice(column, column + 3))
    widened = (x + scatter[0] * (x > 0), y + scatter[1] * (y > 0), z + scatter[2] * (z > 0))
    if c.innovations.enabled and faults.origin[index] == 0:  # no hypothesis would come to its aid
        gate = _WIDE_GATE
    before = take(nav.x, VELOCITY)
    innovation = correct(nav, c, (value, H, R), widened, gate, reach, carry, slack)
    r, nis, components = innovation.value, innovation.distance, innovation.components
    note_evidence(faults, index, quantity, r, nis, innovation.log_determinant, components)
    note_innovation(nav.health, index, quantity, r, innovation.variance, variance)
    if quantity == Quantity.POSITION:
        _note_suddenness(faults, index, innovation, widened)
    if scatter != ZERO:
        _follow_scatter(faults, index, column, innovation, variance)
    if quantity == Quantity.VELOCITY and x > 0:
        assign(faults.slopes[index], H[:, VELOCITY.start : VELOCITY.stop])
    if index != IMU and x > 0 and not is_angular(quantity):
        note_pull(faults, index, sub(take(nav.x, VELOCITY), before), nav.time)
        if not (faults.drift[index] or (first and quantity == Quantity.VELOCITY)):
            note_motion(nav.observed, index, nav.time)
    return innovation


@kernel
def measure(
    model: Any,
    nav: Navigation,
    c: Settings,
    variance: Vec3,
    quantity: Quantity,
    slack: float = 0.0,
    gate: float = GATE,
    reach: Reach = Reach.ALL,
) -> Innovation:
    """Test the speaker's measurement against its gate, and fuse it if it passes."""
    return measure_linear(
        nav, c, linearise(model, nav), variance, quantity, gate, reach, -1.0, slack
    )


@kernel
def believed(nav: Navigation, innovation: Innovation) -> bool:
    """Tell whether a measurement has been fused, and taken at its word."""
    return accepted(innovation) and not is_doubted(nav.faults, nav.speaker)


@kernel
def record_outcome(nav: Navigation, innovation: Innovation, samples: int) -> None:
    """Count some of the speaker's samples as fused or as outliers."""
    level, ratio = innovation.nis / innovation.components, innovation.nis / innovation.gate
    if accepted(innovation):  # perhaps only thanks to its slack
        ratio = min(ratio, 1.0)
    if is_doubted(nav.faults, nav.speaker):
        ratio = max(ratio, 2.0)
    note_test(nav.health, nav.speaker, nav.time, level, ratio, samples)
