"""The slow error of a receiver or a localiser: three Gauss-Markov states, ẇ = −w / τ + noise.

Their variance starts as a share of the one that the source reports. That share is then learnt, so
that the innovations, summed over some seconds, are as large as white ones would be.
"""

from __future__ import annotations

import math

import numpy as np

from kf_fusion.aiding.noise.adaptation import in_sigmas
from kf_fusion.estimators.update import Innovation
from kf_fusion.faults.evidence import Faults, is_doubted
from kf_fusion.geometry.vector import Vec3, add_scaled, clip, dot, smoothing, times_each
from kf_fusion.inertial.error_states import ErrorState
from kf_fusion.inertial.navigation import Navigation, measured_in_body
from kf_fusion.inertial.observed import FRESH
from kf_fusion.inertial.operations import (
    add_noise,
    add_states,
    add_uncertainty,
    exchange,
    inflate,
    one,
    reset_state,
    set_state,
    set_walk,
)
from kf_fusion.inertial.state import POSITION
from kf_fusion.jit.kernels import Record, kernel, record

_TIME = 30.0  # s in which multipath, the atmosphere and the satellites in view change
WANDER = ErrorState(
    "the wander of a receiver or localiser, whose size is learnt", 1e-6, time_constant=_TIME, size=3
)
# Wander that is resisted too little becomes an error of heading, so it starts large and falls
# slowly. Wander that is followed only blurs the position, so it starts small and is learnt quickly.
_FIRST_SHARE, _FIRST_FOLLOWED_SHARE = 0.7, 0.1
_LEARNING_TIME, _FOLLOWED_LEARNING_TIME = 15.0, 4.0  # s in which the share can fall by e
_LEAST_SHARE, _GREATEST_SHARE = 1e-4, 2.0
_BOUND = 3.0  # sigmas of what a source reports, beyond which nothing is wander
_GREATEST_WITNESSED_SHARE = 30.0  # of heights, and while wheels that stand leave no doubt
_DEGRADED = 3.0  # times the variance that a receiver reports as it loses RTK, which is hopeful
_WINDOW = 4.0  # s over which innovations are summed
_CHANGED = 5.0  # times the reported variance; the source has become another, as when RTK fixes
_BEST_TIME = 3.0  # s in which a better variance is forgotten, by e; some flap at every fix


@record
class Level(Record):
    """How much the horizontal part wanders, or the vertical."""

    share: float
    total: Vec3  # the leaky sum of the innovations, in sigmas
    expected: float  # its variance if they are white


@record
class Wander(Record):
    first: int  # of its states
    reported: Vec3
    shown: Vec3  # 1 for each axis along which another source can show it
    heard_at: float
    ceiling: float  # on the shares
    best: float  # the least variance that it has reported of late
    believed: float  # what it reported when it was last believed
    horizontal: Level
    vertical: Level


@kernel
def variance(wander: Wander) -> Vec3:
    (x, y, z), flat = wander.reported, min(wander.horizontal.share, wander.ceiling)
    return x * flat, y * flat, z * min(wander.vertical.share, wander.ceiling)


@kernel
def drive(wander: Wander) -> float:
    """Return the squared density of the horizontal wander's noise."""
    return 2 * variance(wander)[0] / _TIME


@kernel
def held(wander: Wander) -> Vec3:
    """Return the part of the variance that the states hold."""
    return times_each(wander.shown, variance(wander))


@kernel
def has_improved(wander: Wander, reported: Vec3, doubted: bool) -> bool:
    """A source that is in doubt has to do better than it did when it failed."""
    return _CHANGED * reported[0] < (wander.believed if doubted else wander.best)


@kernel
def _add_states(wander: Wander, nav: Navigation) -> None:
    """What has been taken for the position so far is the sum of the two."""
    wander.first = add_states(nav, WANDER)
    G = np.zeros((3, nav.size))
    for axis, stationary in enumerate(variance(wander)):
        G[axis, POSITION.start + axis], G[axis, wander.first + axis] = (
            stationary**0.5,
            -(stationary**0.5),
        )
    add_uncertainty(nav, G, 1.0)


@kernel
def prepare(
    wander: Wander,
    nav: Navigation,
    faults: Faults,
    reported: Vec3,
    anew: bool,
    ceiling: float,
    dt: float,
) -> None:
    """Take a sample's reported variance. A source that has changed has a new error."""
    before = wander.reported[0]
    degraded = _DEGRADED * (0 < before * _CHANGED < reported[0])
    anew = (
        anew
        or not before / _CHANGED <= reported[0] <= before * _CHANGED
        or max(wander.reported) == 0
    )
    wander.reported, wander.ceiling, observed = reported, ceiling, nav.observed
    if not is_doubted(faults, nav.current_input):
        wander.believed = reported[0]
    wander.best = min(wander.best * (1 + dt / _BEST_TIME) or math.inf, reported[0])
    # Only another source can tell the wander from the motion. Until then it is followed.
    flat = (measured_in_body(nav) and observed.heading_known) or (
        nav.time - observed.position_at < FRESH and observed.position_at > wander.heard_at
    )
    up = nav.time - observed.height_at < FRESH and observed.height_at > wander.heard_at
    wander.shown, wander.heard_at = (1.0 * flat, 1.0 * flat, 1.0 * (up or flat)), nav.time
    begins = wander.first == 0 and (flat or up)
    if anew or begins:
        for level, shown in ((wander.horizontal, flat), (wander.vertical, flat or up)):
            level.share = _FIRST_SHARE if shown else _FIRST_FOLLOWED_SHARE
    if begins:
        _add_states(wander, nav)
    for axis, stationary in enumerate(variance(wander)):
        i, drive = wander.first + axis, 2 * stationary / _TIME
        resisted = wander.shown[axis]
        add_noise(nav, one(POSITION.start + axis), (1 - resisted) * drive * dt)
        if wander.first:
            set_walk(nav, one(i), resisted * drive + 1e-15)
            if anew:
                set_state(nav, i, 0.0)
                reset_state(nav, i, max(stationary, 1e-12) + degraded * reported[axis])
        elif degraded:
            inflate(nav, one(POSITION.start + axis), degraded * reported[axis])


@kernel
def learn(wander: Wander, level: Level, innovation: Innovation, dt: float, standing: bool) -> None:
    keep = 1 - smoothing(dt, _WINDOW)
    level.total = add_scaled(in_sigmas(innovation), level.total, keep)
    level.expected = keep**2 * level.expected + 1
    excess = min(
        dot(level.total, level.total) / (level.expected * innovation.components) - 1.0, 4.0
    )
    flat = innovation.components > 1
    shown = wander.shown[0] if flat else wander.shown[2]
    gain = smoothing(dt, _LEARNING_TIME if shown else _FOLLOWED_LEARNING_TIME)
    greatest = _GREATEST_SHARE if flat and not standing else _GREATEST_WITNESSED_SHARE
    level.share = clip(level.share * math.exp(gain * excess), _LEAST_SHARE, greatest)


@kernel
def bound(wander: Wander, nav: Navigation) -> None:
    """Wander beyond all that a source admits to is the estimate's own error, so move it there."""
    for axis in range(3 if wander.first else 0):
        i, j, limit = (
            POSITION.start + axis,
            wander.first + axis,
            _BOUND * math.sqrt(wander.reported[axis]),
        )
        excess = nav.x[j] - clip(nav.x[j], -limit, limit)
        if excess and limit:
            G = np.zeros((1, nav.size))
            G[0, i], G[0, j] = 1.0, -1.0
            exchange(nav, G, excess)
