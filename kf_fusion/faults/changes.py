"""What each jump does to the estimate: P ← P + σ² G Gᵀ, for the states G that it has moved."""

from __future__ import annotations

import numpy as np

from kf_fusion.faults import offsets
from kf_fusion.faults.evidence import Faults, shape
from kf_fusion.faults.jump import Change
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.earth import STANDARD_GRAVITY
from kf_fusion.geometry.vector import (
    IDENTITY,
    UP,
    XYZ,
    Mat3,
    Vec3,
    add_block,
    add_scaled,
    blend,
    diagonal,
    product,
    scale,
    skew,
    squares,
    thrice,
    transpose,
)
from kf_fusion.inertial.navigation import Navigation, add_excess_noise, variance_of
from kf_fusion.inertial.observed import Quantity, lose_heading
from kf_fusion.inertial.operations import add_uncertainty, add_variances, note_reset
from kf_fusion.inertial.restarts import align, start_over
from kf_fusion.inertial.state import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    GYROSCOPE_BIAS,
    POSITION,
    VELOCITY,
    YAW,
    attitude,
)
from kf_fusion.jit.kernels import Array, kernel, number

_LATENCY = 1.0  # s, at most, for which samples may have let an error of tilt or of a bias grow
_KNOCK_ARM = 8.0  # m; a shock that changes the velocity by 1 m/s turns the body by an eighth radian
_GREATEST_TURN = 0.5  # rad; no more can be linearised
_BURST = 0.5  # s over which a noisy IMU is taken to have erred by as much as it has shown
_ANY_AXIS = 0.1  # of a jump of the velocity, which may be along an axis that shows nothing yet
_INSTANTS = (0.2113, 0.7887)  # of an interval; Gauss's two points stand for any time within it


@kernel
def _size(evidence: Array, quantity: Quantity) -> float:
    return abs(float(evidence[number(quantity)]))


@kernel
def span_of(change: int, interval: float) -> float:
    """Return how long ago a jump may have come, if the input last spoke `interval` ago."""
    slow = change in (Change.ATTITUDE, Change.GYROSCOPE_BIAS, Change.ACCELEROMETER_BIAS)
    return interval + min(4 * interval, _LATENCY) if slow else interval


@kernel
def needed_size(change: int, evidence: Array, interval: float) -> float:
    """Return the size of jump that would explain an input's innovations, or zero if none can."""
    t, g = span_of(change, interval), STANDARD_GRAVITY
    distance, speed = _size(evidence, Quantity.POSITION), _size(evidence, Quantity.VELOCITY)
    bearing, turn = _size(evidence, Quantity.BEARING), _size(evidence, Quantity.ROTATION)
    acceleration = max(4 * distance / t**2, 2 * speed / t)
    if change in (Change.VELOCITY, Change.MOTION, Change.HEADING, Change.IMU_NOISE, Change.LOST):
        return max(2 * distance / t, speed)
    if change == Change.DRIFT:
        return 2 * max(distance, speed) / t
    if change == Change.ATTITUDE:
        return max(acceleration / g, turn)
    if change == Change.ACCELEROMETER_BIAS:
        return acceleration
    if change == Change.GYROSCOPE_BIAS:
        rate = _size(evidence, Quantity.RATE)
        return max(2 * max(acceleration / g, bearing, turn) / t, rate)
    return max(distance, speed, bearing, turn)


@kernel
def _add_rows(G: Array, block: slice, B: Mat3, k: float) -> None:
    add_block(G, XYZ, block, transpose(B), k)


@kernel
def _propagated(nav: Navigation, change: int, t: float, axes: Vec3) -> Array:
    """Return Gᵀ: the errors that a unit jump of three states has caused t seconds later."""
    G, R = np.zeros((3, nav.size)), quaternion.matrix(attitude(nav.x))
    A = diagonal(axes)
    lean = product(skew(add_scaled(nav.recent_acceleration, UP, STANDARD_GRAVITY)), A)
    if change == Change.VELOCITY:
        _add_rows(G, VELOCITY, A, 1.0)
        _add_rows(G, POSITION, A, t)
    elif change == Change.ATTITUDE:
        _add_rows(G, ATTITUDE, A, 1.0)
        _add_rows(G, VELOCITY, lean, -t)
        _add_rows(G, POSITION, lean, -t * t / 2)
    elif change == Change.ACCELEROMETER_BIAS:
        _add_rows(G, ACCELEROMETER_BIAS, IDENTITY, 1.0)
        _add_rows(G, VELOCITY, R, -t)
        _add_rows(G, POSITION, R, -t * t / 2)
    else:
        _add_rows(G, GYROSCOPE_BIAS, product(transpose(R), A), 1.0)
        _add_rows(G, ATTITUDE, A, -t)
        _add_rows(G, VELOCITY, lean, t * t / 2)
        _add_rows(G, POSITION, lean, t**3 / 6)
    return G


@kernel
def _widen(nav: Navigation, change: int, stddev: float, span: float, axes: Vec3) -> None:
    for instant in _INSTANTS:
        G = _propagated(nav, change, instant * span, axes)
        add_uncertainty(nav, G, stddev**2 / len(_INSTANTS))


@kernel
def apply(
    nav: Navigation,
    faults: Faults,
    index: int,
    change: int,
    size: float,
    walk: float,
    evidence: Array,
    interval: float,
) -> None:
    """Let states have jumped by about `size`, since the surprised input last spoke."""
    span = span_of(change, interval)
    # A velocity in the body's frame is all that shows it, and that says nothing of the heading.
    turns = (
        not nav.observed.dead_reckoning
        or _size(evidence, Quantity.RATE) > 0
        or _size(evidence, Quantity.BEARING) > 0
        or _size(evidence, Quantity.ROTATION) > 0
    )
    level = blend(shape(evidence), thrice(1.0), _ANY_AXIS)
    if change in (Change.POSE, Change.POSITION) and _size(evidence, Quantity.POSITION) > 0:
        add_variances(nav, POSITION, squares(scale(shape(evidence), size)))
    if change == Change.POSITION:
        add_variances(nav, ATTITUDE, thrice(_size(evidence, Quantity.ROTATION) ** 2))
    if change <= Change.ORIGIN:
        offsets.begin(nav, faults, index, change, size, walk, evidence, interval)
    elif change == Change.POSE:
        bearing = float(evidence[number(Quantity.BEARING)])
        if bearing != 0:
            align(nav, bearing, min(bearing**2 + variance_of(nav, YAW), 1.0))
        note_reset(nav, True)
    elif change == Change.MOTION:
        _widen(nav, number(Change.VELOCITY), size, span, level)
        _widen(
            nav,
            number(Change.ATTITUDE),
            min(size / _KNOCK_ARM, _GREATEST_TURN),
            span,
            (1.0, 1.0, 1.0 * turns),
        )
    elif change == Change.HEADING:
        lose_heading(nav.observed)
        _widen(nav, number(Change.VELOCITY), size, span, level)
    elif change == Change.IMU_NOISE:
        _widen(nav, number(Change.VELOCITY), size, span, level)
        add_excess_noise(nav, size**2 / max(span, _BURST))
    elif change == Change.LOST:
        offsets.end_all(nav, faults)
        start_over(nav, min(_size(evidence, Quantity.POSITION), size * span), size)
    elif change == Change.REVERSAL:
        faults.reversed = True
    elif change == Change.VELOCITY:
        _widen(nav, change, size, span, level)
    elif change != Change.POSITION:
        _widen(nav, change, size, span, (1.0, 1.0, 1.0 * turns))
