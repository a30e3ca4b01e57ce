"""The magnetic field in map: averaged over a moment, and judged against what it has been.

Strength and dip do not depend on heading, so they show a disturbance without any help from it.
Only ratios of strengths are used, and so the magnetometer's unit does not matter.
"""

from __future__ import annotations

import math

from kf_fusion.geometry.quaternion import Quat, rotate
from kf_fusion.geometry.vector import (
    ZERO,
    Vec3,
    add,
    add_scaled,
    clip,
    cross,
    norm,
    scale,
    smoothing,
)
from kf_fusion.inertial.health import Event
from kf_fusion.jit.kernels import Record, kernel, record
from kf_fusion.sources.mag import field_errors
from kf_fusion.sources.mag.field_errors import FieldErrors

_DISTURBED = 0.12  # of the field's strength: more than calibration leaves, less than a magnet
_SETTLING_TIME = 0.5  # s for which a disturbance must be over, or, warily, as long as it lasted...
_LONGEST_SETTLING = 2.0  # ...up to this, since its fringe may fit the reference by chance
_REFERENCE_TIME = 30.0  # s; the memory of the reference
_ADOPTION_TIME = 20.0  # s of motion in a steady new field, after which that is the Earth's
_REMOVAL_TIME = 1.0  # s
_YOUNG = 3.0  # s; until then the reference rests on a tilt that is still settling
_LEAST_HORIZONTAL = 0.05  # of the strength; at the magnetic poles there is no heading


@record
class Field(Record):
    errors: FieldErrors
    total: Vec3
    samples: int
    mean: Vec3  # of the last batch, in map
    batch: int
    # As (horizontal, vertical, 0).
    shape: Vec3
    reference: Vec3
    candidate: Vec3
    reference_age: float
    candidate_age: float
    deviation: float  # of the shape from the reference, relative
    misfit: float  # how much better the field fits the reference without its correction
    disturbed_for: float  # s still to wait
    adopted: bool  # the last batch brought a new reference


@kernel
def collect(field: Field, attitude: Quat, measured: Vec3, rate: Vec3, lead: float) -> None:
    """Add a sample that was taken `lead` seconds after this attitude."""
    sweep = rotate(attitude, cross(rate, measured))
    field.total = add(field.total, add_scaled(rotate(attitude, measured), sweep, lead))
    field_errors.collect(field.errors, attitude, sweep)
    field.samples += 1


@kernel
def _distance(shape: Vec3, reference: Vec3) -> float:
    return norm(add_scaled(shape, reference, -1.0)) / max(norm(reference), 1e-150)


@kernel
def _approach(mean: Vec3, shape: Vec3, age: float, dt: float) -> Vec3:
    gain = smoothing(dt, min(age, _REFERENCE_TIME))
    return add_scaled(scale(mean, 1 - gain), shape, gain)


@kernel
def assess(field: Field, dt: float, at_rest: bool, wary: bool = False) -> bool:
    """Close a batch that spans dt seconds, and tell whether it is the Earth's field.

    A caller that can make some use of a disturbed field can afford to be wary of its fringe.
    """
    field.mean = field_errors.remove(field.errors, field.total, field.samples, dt)
    field.batch = field.samples
    field.total, field.samples = ZERO, 0
    shape = (math.hypot(field.mean[0], field.mean[1]), field.mean[2], 0.0)
    # A magnet that has been learnt as hard iron may be taken off again.
    bare = add(field.mean, field.errors.removed)
    fits = _distance((math.hypot(bare[0], bare[1]), bare[2], 0.0), field.reference)
    gain = smoothing(dt, _REMOVAL_TIME)
    field.misfit += gain * (
        min(_distance(shape, field.reference), 1.0) - 2 * min(fits, 1.0) - field.misfit
    )
    if field.misfit > _DISTURBED / 4 and field.reference_age > _YOUNG:
        field_errors.forget_iron(field.errors)
        field.misfit = 0.0
    if field.reference_age == 0:
        field.reference = shape
    field.shape = shape

    if _distance(shape, field.candidate) > _DISTURBED:
        field.candidate, field.candidate_age = shape, 0.0
    elif not at_rest or field.reference_age < _YOUNG:
        field.candidate_age += dt
        field.candidate = _approach(field.candidate, shape, field.candidate_age, dt)
    field.deviation = _distance(shape, field.reference)
    field.adopted = field.deviation > _DISTURBED and field.candidate_age > min(
        field.reference_age, _ADOPTION_TIME
    )
    if field.adopted:
        field.reference, field.reference_age = field.candidate, field.candidate_age
        field.deviation = _distance(shape, field.reference)

    vertical = shape[0] <= _LEAST_HORIZONTAL * norm(shape)
    if field.deviation > _DISTURBED or vertical:
        longest = _LONGEST_SETTLING if wary else _SETTLING_TIME
        field.disturbed_for = clip(field.disturbed_for + dt, _SETTLING_TIME, longest)
        return False
    field.reference = _approach(field.reference, shape, field.reference_age, dt)
    field.reference_age += dt
    field.disturbed_for -= dt
    return field.disturbed_for <= 0


@kernel
def rejection(distrusted: bool, time: float) -> Event:
    """Return why a batch is not used. At first it is the tilt that is off, not the field."""
    if distrusted:
        return Event.DISTRUSTED
    return Event.DISTURBED if time > _YOUNG else Event.BEFORE_START


@kernel
def steepness(field: Field) -> float:
    """Return strength over horizontal strength, which turns a relative error into radians."""
    return norm(field.shape) / max(field.shape[0], 1e-150)
