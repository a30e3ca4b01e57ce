"""The magnetometer's lag and what is left of its hard iron, learnt while the body turns.

Turned into map, a reading is B + R h + τ R (ω × m): the local field, the hard iron, and the lag
τ behind the gyroscope. That is linear in all three. B wanders as the body moves about; h and τ
show as the part that follows the rotation. Heading is not needed, so nothing here feeds on it.
"""

from __future__ import annotations

import numpy as np

from kf_fusion.geometry.quaternion import Quat, matrix
from kf_fusion.geometry.vector import (
    IDENTITY,
    XYZ,
    ZERO,
    Vec3,
    add,
    add_block,
    add_scaled,
    apply,
    dot,
    norm,
    put,
    put_column,
    scale,
    sub,
    take,
    variances,
)
from kf_fusion.jit.kernels import Array, Record, array, kernel, record
from kf_fusion.kalman.steps import correct, reset_variance

_FIELD, _HARD_IRON, _LAG = slice(0, 3), slice(3, 6), 6
_SIZE = 7

# Fields are in units of the first one's strength.
_HARD_IRON_STDDEV = 0.03  # what a calibration leaves
_LAG_STDDEV = 0.02  # s
_FIELD_WALK = 0.015  # per √s; walking through a building
_TURNING_WALK = 0.005  # the same per rad/s: soft iron, and the gyroscope's scale error
_NOISE = 0.02  # of a batch
_JUMP = 0.09  # a larger surprise is a disturbance, or a heading reset, and teaches nothing
_SLIGHT = 0.07  # hard iron smaller than this may be the building's doing, and is half believed


@record
class FieldErrors(Record):
    x: Array = array(_SIZE)
    P: Array = array(_SIZE, _SIZE)
    strength: float
    removed: Vec3  # from the last batch, in map
    # Sums over a batch.
    east: Vec3  # the rows of R
    north: Vec3
    up: Vec3
    sweep: Vec3  # R (ω × m)


@kernel
def collect(errors: FieldErrors, attitude: Quat, sweep: Vec3) -> None:
    east, north, up = matrix(attitude)
    errors.east, errors.north = add(errors.east, east), add(errors.north, north)
    errors.up, errors.sweep = add(errors.up, up), add(errors.sweep, sweep)


@kernel
def _reset_block(P: Array, block: slice, variance: float) -> None:
    for i in range(block.start, block.stop):
        reset_variance(P, i, variance)


@kernel
def forget_iron(errors: FieldErrors) -> None:
    put(errors.x, _HARD_IRON, ZERO)
    _reset_block(errors.P, _FIELD, 1.0)
    _reset_block(errors.P, _HARD_IRON, _HARD_IRON_STDDEV**2)


@kernel
def remove(errors: FieldErrors, total: Vec3, samples: int, dt: float) -> Vec3:
    """Learn from a batch whose readings in map sum to `total`; return their mean, corrected."""
    x, P = errors.x, errors.P
    if errors.strength == 0:
        errors.strength = max(norm(total) / samples, 1e-30)
        add_block(P, _HARD_IRON, _HARD_IRON, IDENTITY, _HARD_IRON_STDDEV**2)
        P[_LAG, _LAG] = _LAG_STDDEV**2
    k = 1 / samples
    R = (scale(errors.east, k), scale(errors.north, k), scale(errors.up, k))
    mean, sweep = scale(total, k / errors.strength), scale(errors.sweep, k / errors.strength)
    errors.east = errors.north = errors.up = errors.sweep = ZERO

    punctual, iron = add_scaled(mean, sweep, -x[_LAG]), apply(R, take(x, _HARD_IRON))
    corrected = sub(punctual, iron)
    known = 1 - max(variances(P, _HARD_IRON)) / _HARD_IRON_STDDEV**2  # needs turns about two axes
    belief = known**2 * dot(iron, iron) / (dot(iron, iron) + _SLIGHT**2)
    result = scale(add_scaled(punctual, iron, -belief), errors.strength)
    errors.removed = scale(iron, belief * errors.strength)
    surprise = sub(corrected, take(x, _FIELD))
    if norm(surprise) > _JUMP + 3 * norm(sweep) * P[_LAG, _LAG] ** 0.5:
        put(x, _FIELD, corrected)
        _reset_block(P, _FIELD, 1.0)
        return result

    add_block(
        P, _FIELD, _FIELD, IDENTITY, (_FIELD_WALK**2 + _TURNING_WALK**2 * dot(sweep, sweep)) * dt
    )
    H, noise, r = np.zeros((3, _SIZE)), np.zeros((3, 3)), np.zeros(3)
    add_block(H, XYZ, _FIELD, IDENTITY, 1.0)
    add_block(H, XYZ, _HARD_IRON, R, 1.0)
    put_column(H, _LAG, sweep)
    add_block(noise, XYZ, XYZ, IDENTITY, _NOISE**2)
    put(r, XYZ, surprise)
    change, _ = correct(P, H, noise, r)
    for i in range(_SIZE):
        x[i] += change[i]
    return result
