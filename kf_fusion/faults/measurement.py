"""The update for a sensor's sample: it allows for the input's faults, and counts as evidence."""

from __future__ import annotations

import math

from kf_fusion.estimators.update import Innovation, Linear, Terms, accepted, correct
from kf_fusion.faults.evidence import (
    DISAGREEMENT,
    SUDDEN,
    SURPRISE,
    Faults,
    is_doubted,
    note_evidence,
    note_pull,
)
from kf_fusion.geometry.quaternion import wrap
from kf_fusion.geometry.vector import IDENTITY, XYZ, ZERO, Vec3, add_block, sub, take
from kf_fusion.inertial.health import note_innovation, note_test
from kf_fusion.inertial.navigation import Navigation
from kf_fusion.inertial.observed import Quantity, is_angular, note_motion
from kf_fusion.inertial.sample import IMU
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import VELOCITY
from kf_fusion.jit.kernels import Array, assign, kernel

_CLIP = 9.0  # an outlier says no more than three sigmas
_SCATTER_GAIN = 0.25  # per sample: a few of them show that a sensor has calmed down
_WIDE_GATE = 1e9  # lets all pass, and still limits its pull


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
def _allow_for_offset(
    nav: Navigation, faults: Faults, quantity: Quantity, linear: Linear
) -> Linear:
    """Make z = h(x) + offset, if the input is held to have one."""
    (value, H, R), first = (
        linear,
        (faults.angle if is_angular(quantity) else faults.offset)[nav.current_input],
    )
    if first:
        value = sub(value, take(nav.x, slice(first, first + 3)))
        add_block(H, XYZ, slice(first, first + 3), IDENTITY, 1.0)
    return ((wrap(value[0]), 0.0, 0.0) if quantity == Quantity.BEARING else value), H, R


@kernel
def _note_motion(
    nav: Navigation, faults: Faults, quantity: Quantity, H: Array, before: Vec3
) -> None:
    """Note how an input has pulled the velocity, and that it is a witness of the motion."""
    index = nav.current_input
    if quantity == Quantity.VELOCITY:
        assign(faults.slopes[index], H[:, VELOCITY.start : VELOCITY.stop])
    note_pull(faults, index, sub(take(nav.x, VELOCITY), before), nav.time)
    if not (faults.drift[index] or (faults.offset[index] and quantity == Quantity.VELOCITY)):
        note_motion(nav.observed, index, nav.time)


@kernel
def measure(
    nav: Navigation,
    faults: Faults,
    settings: Settings,
    linear: Linear,
    quantity: Quantity,
    terms: Terms,
) -> Innovation:
    """Test the current input's measurement against its gate, and fuse it if it passes."""
    index, (variance, slack, gate, reach, interval) = nav.current_input, terms
    linear, column = _allow_for_offset(nav, faults, quantity, linear), 3 * int(is_angular(quantity))
    (x, y, z), scatter = variance, take(faults.scatter[index], slice(column, column + 3))
    widened = (x + scatter[0] * (x > 0), y + scatter[1] * (y > 0), z + scatter[2] * (z > 0))
    # While calibrating, no hypothesis would come to the aid of a rejected input.
    if settings.innovations.calibrating and faults.origin[index] == 0:
        gate = _WIDE_GATE
    before = take(nav.x, VELOCITY)
    innovation = correct(nav, settings, linear, Terms(widened, slack, gate, reach, interval))
    r, distance, components = innovation.value, innovation.distance, innovation.components
    note_evidence(faults, index, quantity, r, distance, innovation.log_determinant, components)
    note_innovation(nav.health, index, quantity, r, innovation.variance, variance)
    if quantity == Quantity.POSITION:
        _note_suddenness(faults, index, innovation, widened)
    if scatter != ZERO:
        _follow_scatter(faults, index, column, innovation, variance)
    if index != IMU and x > 0 and not is_angular(quantity):
        _note_motion(nav, faults, quantity, linear[1], before)
    return innovation


@kernel
def believed(nav: Navigation, faults: Faults, innovation: Innovation) -> bool:
    """Tell whether a measurement has been fused, and taken at its word."""
    return accepted(innovation) and not is_doubted(faults, nav.current_input)


@kernel
def record_outcome(nav: Navigation, faults: Faults, innovation: Innovation, samples: int) -> None:
    """Count some of the current input's samples as fused or as outliers."""
    level, ratio = innovation.nis / innovation.components, innovation.nis / innovation.gate
    if accepted(innovation):  # perhaps only thanks to its slack
        ratio = min(ratio, 1.0)
    if is_doubted(faults, nav.current_input):
        ratio = max(ratio, 2.0)
    note_test(nav.health, nav.current_input, nav.time, level, ratio, samples)
