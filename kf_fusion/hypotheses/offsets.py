"""The states of an input's own faults, which exist only while it is held to be faulty."""

from __future__ import annotations

import numpy as np

from kf_fusion.geometry.vector import (
    IDENTITY,
    XYZ,
    ZERO,
    Vec3,
    add_block,
    diagonal,
    norm,
    scale,
    squares,
    take,
    take_block,
    thrice,
    transpose,
    variances,
)
from kf_fusion.hypotheses.jump import Change
from kf_fusion.inertial.faults import Quantity, shape
from kf_fusion.inertial.navigation import (
    Kind,
    Navigation,
    add_fault_states,
    covariance,
    remove_fault_states,
)
from kf_fusion.inertial.state import CORE, FAULT_STATES, POSITION, VELOCITY
from kf_fusion.jit.kernels import Array, Integers, kernel, number
from kf_fusion.kalman.matrix import add_product, transposed

_LEAST_ANGLE = 0.02  # rad
_SIGNIFICANT = 4.0  # a squared offset over its variance; a smaller one is none
_MOST = 9  # states that one input's fault can need


@kernel
def has_room(nav: Navigation) -> bool:
    used = 0
    for i in range(CORE, nav.size):
        used += int(nav.kinds[i]) == Kind.FAULT
    return used + _MOST <= FAULT_STATES


@kernel
def _block(nav: Navigation, firsts: Integers, index: int, size: float, walk: float) -> int:
    """Return the first of three states for a fault, which are added unless it has them."""
    if firsts[index] == 0:
        firsts[index] = add_fault_states(nav, 1e-3 * size, walk * size)
    return int(firsts[index])


@kernel
def _widen(nav: Navigation, first: int, stddev: Vec3) -> None:
    block = slice(first, first + 3)
    add_block(covariance(nav), block, block, diagonal(squares(stddev)), 1.0)


@kernel
def _begin_drift(
    nav: Navigation, index: int, size: Vec3, interval: float, usual: float, walk: float
) -> None:
    faults = nav.faults
    moved = int(faults.origin[index]) or _block(nav, faults.offset, index, usual * interval, 0.0)
    drift = _block(nav, faults.drift, index, usual, walk)
    P = covariance(nav)
    for axis in range(3):  # it began at any time since the input last spoke
        i, j = moved + axis, drift + axis
        nav.integrals[j] = i
        P[j, j] += size[axis] ** 2
        P[i, j] = P[j, i] = P[i, j] + size[axis] ** 2 * interval / 2
        P[i, i] += size[axis] ** 2 * interval**2 / 3


@kernel
def begin(
    nav: Navigation,
    index: int,
    change: int,
    size: float,
    walk: float,
    evidence: Array,
    interval: float,
) -> None:
    faults, stddev = nav.faults, scale(shape(evidence), size)
    distance, speed = evidence[number(Quantity.POSITION)], evidence[number(Quantity.VELOCITY)]
    angle = max(abs(evidence[number(Quantity.BEARING)]), evidence[number(Quantity.ROTATION)])
    turn, origin = thrice(max(angle, _LEAST_ANGLE)), int(faults.origin[index])
    if change == Change.DRIFT:
        _begin_drift(nav, index, stddev, interval, size, walk)
    elif change == Change.SCATTER:
        for axis in range(3):
            faults.scatter[index, axis] += stddev[axis] ** 2 / 2 * (distance + speed > 0)
            faults.scatter[index, 3 + axis] += angle**2 / 2
    elif change == Change.ORIGIN and faults.origin_size[index] == 1:
        covariance(nav)[origin, origin] += size**2
    elif change == Change.ORIGIN:  # a place, and then angles
        _widen(nav, origin, thrice(size))
        for i in range(origin + 3, origin + int(faults.origin_size[index])):
            covariance(nav)[i, i] += angle**2
    else:
        if distance + speed > 0:
            _widen(nav, _block(nav, faults.offset, index, size, walk), stddev)
        if angle > 0:
            _widen(nav, _block(nav, faults.angle, index, turn[0], 0.0), turn)


@kernel
def end(nav: Navigation, index: int) -> None:
    """Take an input's offset back to exactly zero."""
    faults = nav.faults
    for firsts in (faults.drift, faults.angle, faults.offset):
        if firsts[index]:
            remove_fault_states(nav, int(firsts[index]))
            firsts[index] = 0
    faults.doubted &= ~(1 << index)
    nav.health.jump_ended_at[index] = nav.time


@kernel
def has_vanished(nav: Navigation, index: int) -> bool:
    """Tell whether what is left of an input's fault is too small to matter or to be seen."""
    faults, P = nav.faults, covariance(nav)
    least = float(faults.least[index])
    for firsts, smallest in (
        (faults.drift, least),
        (faults.angle, _LEAST_ANGLE),
        (faults.offset, least),
    ):
        block = slice(int(firsts[index]), int(firsts[index]) + 3)
        if firsts[index]:
            x, y, z = take(nav.x, block)
            a, b, c = variances(P, block)
            if norm((x, y, z)) > smallest / 2 and x * x / a + y * y / b + z * z / c > _SIGNIFICANT:
                return False
    return True


@kernel
def drag(nav: Navigation, index: int, change: int, size: float, walk: float, span: float) -> None:
    """Let an input have been wrong about the velocity for a while, and have been followed.

    The estimate and the input's fault then jump together, so that it still reads the same.
    """
    faults, t = nav.faults, span / 2
    if change == Change.DRIFT:
        _begin_drift(nav, index, ZERO, span, size, walk)
    else:
        _block(nav, faults.offset, index, size, walk)
    G = np.zeros((3, nav.size))  # transposed
    add_block(G, XYZ, VELOCITY, IDENTITY, 1.0)
    add_block(G, XYZ, POSITION, IDENTITY, t)
    first = int(faults.origin[index] or faults.offset[index])
    if change == Change.DRIFT:
        drift, sign = int(faults.drift[index]), 1.0 if faults.origin[index] else -1.0
        add_block(G, XYZ, slice(drift, drift + 3), IDENTITY, sign)
        add_block(G, XYZ, slice(first, first + 3), IDENTITY, sign * t)
    else:
        slopes = take_block(faults.slopes[index], XYZ, XYZ)
        add_block(G, XYZ, slice(first, first + 3), transpose(slopes), -1.0)
    add_product(covariance(nav), transposed(G), G, size**2)
