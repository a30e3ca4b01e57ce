"""The states of an input's own faults, which exist only while it is held to be faulty."""

from __future__ import annotations

import math

import numpy as np

from kf_fusion.faults.evidence import RENEWED, Faults, is_doubted, relax, shape
from kf_fusion.faults.jump import Change
from kf_fusion.geometry.vector import (
    IDENTITY,
    XYZ,
    ZERO,
    Vec3,
    add_block,
    dot,
    norm,
    scale,
    squares,
    take,
    take_block,
    thrice,
    transpose,
)
from kf_fusion.inertial.error_states import Kind
from kf_fusion.inertial.health import note_jump_ended
from kf_fusion.inertial.navigation import Navigation, variances_of
from kf_fusion.inertial.observed import Quantity
from kf_fusion.inertial.operations import (
    add_fault_states,
    add_uncertainty,
    add_variances,
    remove_fault_states,
    set_integral,
)
from kf_fusion.inertial.state import CORE, FAULT_STATES, POSITION, VELOCITY
from kf_fusion.jit.dispatch import INPUTS
from kf_fusion.jit.kernels import Array, Integers, kernel, number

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
    add_variances(nav, slice(first, first + 3), squares(stddev))


@kernel
def _begin_drift(
    nav: Navigation,
    faults: Faults,
    index: int,
    size: Vec3,
    interval: float,
    usual: float,
    walk: float,
) -> None:
    moved = int(faults.origin[index]) or _block(nav, faults.offset, index, usual * interval, 0.0)
    drift = _block(nav, faults.drift, index, usual, walk)
    G = np.zeros((3, nav.size))
    for axis in range(3):  # it began at any time since the input last spoke
        set_integral(nav, drift + axis, moved + axis)
        G[axis, drift + axis], G[axis, moved + axis] = size[axis], size[axis] * interval / 2
    add_uncertainty(nav, G, 1.0)
    _widen(nav, moved, scale(size, interval / math.sqrt(12)))


@kernel
def begin(
    nav: Navigation,
    faults: Faults,
    index: int,
    change: int,
    size: float,
    walk: float,
    evidence: Array,
    interval: float,
) -> None:
    stddev = scale(shape(evidence), size)
    distance, speed = evidence[number(Quantity.POSITION)], evidence[number(Quantity.VELOCITY)]
    angle = max(abs(evidence[number(Quantity.BEARING)]), evidence[number(Quantity.ROTATION)])
    turn, origin = thrice(max(angle, _LEAST_ANGLE)), int(faults.origin[index])
    if change == Change.DRIFT:
        _begin_drift(nav, faults, index, stddev, interval, size, walk)
    elif change == Change.SCATTER:
        for axis in range(3):
            faults.scatter[index, axis] += stddev[axis] ** 2 / 2 * (distance + speed > 0)
            faults.scatter[index, 3 + axis] += angle**2 / 2
    elif change == Change.ORIGIN:  # a height or a place, and then any angles
        end = origin + int(faults.origin_size[index])
        add_variances(nav, slice(origin, min(origin + 3, end)), thrice(size**2))
        add_variances(nav, slice(origin + 3, end), thrice(angle**2))
    else:
        if distance + speed > 0:
            _widen(nav, _block(nav, faults.offset, index, size, walk), stddev)
        if angle > 0:
            _widen(nav, _block(nav, faults.angle, index, turn[0], 0.0), turn)


@kernel
def end(nav: Navigation, faults: Faults, index: int) -> None:
    """Take an input's offset back to exactly zero."""
    for firsts in (faults.drift, faults.angle, faults.offset):
        if firsts[index]:
            remove_fault_states(nav, int(firsts[index]))
            firsts[index] = 0
    faults.doubted &= ~(1 << index)
    note_jump_ended(nav.health, index, nav.time)


@kernel
def end_all(nav: Navigation, faults: Faults) -> None:
    """Doubt no input any more, since it was the estimate that was wrong."""
    for index in range(INPUTS):
        if is_doubted(faults, index):
            end(nav, faults, index)
        relax(faults, index, 0.0)
    faults.scatter.fill(0.0)


@kernel
def renew(nav: Navigation, faults: Faults) -> None:
    """Say that the current input has become better, and so has left its faults behind."""
    if is_doubted(faults, nav.current_input):
        end(nav, faults, nav.current_input)
    faults.evidence[nav.current_input, RENEWED], faults.track_age[nav.current_input] = 1.0, 0.0


@kernel
def confine(nav: Navigation, faults: Faults) -> None:
    """Say that the current input's last fault was of one sample, as one beacon's is among many."""
    if is_doubted(faults, nav.current_input) and not faults.jumped:
        end(nav, faults, nav.current_input)


@kernel
def has_vanished(nav: Navigation, faults: Faults, index: int) -> bool:
    """Tell whether what is left of an input's fault is too small to matter or to be seen."""
    least = float(faults.least[index])
    for firsts, smallest in (
        (faults.drift, least),
        (faults.angle, _LEAST_ANGLE),
        (faults.offset, least),
    ):
        block = slice(int(firsts[index]), int(firsts[index]) + 3)
        if firsts[index]:
            offset, (east, north, up) = take(nav.x, block), variances_of(nav, block)
            significance = dot(squares(offset), (1 / east, 1 / north, 1 / up))
            if norm(offset) > smallest / 2 and significance > _SIGNIFICANT:
                return False
    return True


@kernel
def drag(
    nav: Navigation, faults: Faults, index: int, change: int, size: float, walk: float, span: float
) -> None:
    """Let an input have been wrong about the velocity for a while, and have been followed.

    The estimate and the input's fault then jump together, so that it still reads the same.
    """
    t = span / 2
    if change == Change.DRIFT:
        _begin_drift(nav, faults, index, ZERO, span, size, walk)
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
    add_uncertainty(nav, G, size**2)
