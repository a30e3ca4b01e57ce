"""The slow error of a receiver or a localiser: three Gauss-Markov states, ẇ = −w / τ + noise.

Their variance starts as a share of the one that the source reports. That share is then learnt, so
that the innovations, summed over some seconds, are as large as white ones would be.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from kf_fusion.aiding.adaptation import in_sigmas
from kf_fusion.estimators.model import jacobian, residual
from kf_fusion.estimators.update import NO_GATE, Innovation, update
from kf_fusion.geometry.vector import (
    IDENTITY,
    XYZ,
    Vec3,
    add_block,
    add_scaled,
    clip,
    dot,
    scale,
    smoothing,
    take,
    times_each,
)
from kf_fusion.inertial.faults import is_doubted
from kf_fusion.inertial.navigation import (
    Navigation,
    add_markov_state,
    covariance,
    measured_in_body,
    reset_state,
)
from kf_fusion.inertial.observed import FRESH
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import POSITION
from kf_fusion.jit.dispatch import implements
from kf_fusion.jit.kernels import Array, Record, kernel, record

_TIME = 60.0  # s in which multipath, the atmosphere and the satellites in view change
# Wander that is resisted too little becomes an error of heading, so it starts large and falls
# slowly. Wander that is followed only blurs the position, so it starts small and is learnt quickly.
_FIRST_SHARE, _FIRST_FOLLOWED_SHARE = 0.7, 0.1
_LEARNING_TIME, _FOLLOWED_LEARNING_TIME = 15.0, 4.0  # s in which the share can fall by e
_LEAST_SHARE, _GREATEST_SHARE = 1e-4, 2.0
_GREATEST_HEIGHT_SHARE = 30.0  # heights wander by several times what receivers say
_WINDOW = 4.0  # s over which innovations are summed
_CHANGED = 5.0  # times the reported variance; the source has become another, as when RTK fixes
_BEST_TIME = 3.0  # s in which a better variance is forgotten, by e; some flap at every fix
_SHRUNK = 2.0  # times the variance, before the estimate is told that its prior has shrunk


@record
class Level(Record):
    """How much the horizontal part wanders, or the vertical."""

    share: float
    total: Vec3  # the leaky sum of the innovations, in sigmas
    expected: float  # its variance if they are white
    prior: float  # the share that the states' covariance was last made to agree with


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


class Unmoved(NamedTuple):
    """The wander is zero."""

    first: int


@implements(residual, Unmoved)
def _residual(model: Unmoved, x: Array) -> Vec3:
    return scale(take(x, slice(model.first, model.first + 3)), -1.0)


@implements(jacobian, Unmoved)
def _jacobian(model: Unmoved, x: Array, H: Array) -> None:
    add_block(H, XYZ, slice(model.first, model.first + 3), IDENTITY, 1.0)


@kernel
def variance(wander: Wander) -> Vec3:
    (x, y, z), flat = wander.reported, min(wander.horizontal.share, wander.ceiling)
    return x * flat, y * flat, z * min(wander.vertical.share, wander.ceiling)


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
    wander.first = nav.size
    for _ in range(3):
        add_markov_state(nav, 1e-6, _TIME)
    P = covariance(nav)
    for axis, stationary in enumerate(variance(wander)):
        i, j = POSITION.start + axis, wander.first + axis
        P[i, i], P[j, j] = P[i, i] + stationary, P[j, j] + stationary
        P[i, j] = P[j, i] = -stationary
    wander.horizontal.prior, wander.vertical.prior = wander.horizontal.share, wander.vertical.share


@kernel
def prepare(
    wander: Wander, nav: Navigation, reported: Vec3, anew: bool, ceiling: float, dt: float
) -> None:
    """Take a sample's reported variance. A source that has changed has a new error."""
    before = wander.reported[0]
    anew = (
        anew
        or not before / _CHANGED <= reported[0] <= before * _CHANGED
        or max(wander.reported) == 0
    )
    wander.reported, wander.ceiling, observed = reported, ceiling, nav.observed
    if not is_doubted(nav.faults, nav.speaker):
        wander.believed = reported[0]
    wander.best = min(wander.best * (1 + dt / _BEST_TIME) or math.inf, reported[0])
    # Only another source can tell the wander from the motion. Until then it is followed.
    flat = measured_in_body(nav) or (
        nav.time - observed.position_at < FRESH and observed.position_at > wander.heard_at
    )
    up = nav.time - observed.height_at < FRESH and observed.height_at > wander.heard_at
    wander.shown, wander.heard_at = (1.0 * flat, 1.0 * flat, 1.0 * (up or flat)), nav.time
    begins = wander.first == 0 and (flat or up)
    if anew or begins:
        for level, shown in ((wander.horizontal, flat), (wander.vertical, flat or up)):
            level.share = level.prior = _FIRST_SHARE if shown else _FIRST_FOLLOWED_SHARE
    if begins:
        _add_states(wander, nav)
    for axis, stationary in enumerate(variance(wander)):
        i, drive = wander.first + axis, 2 * stationary / _TIME
        resisted = wander.shown[axis]
        nav.pending_noise[POSITION.start + axis] += (1 - resisted) * drive * dt
        if wander.first:
            nav.walks[i] = resisted * drive + 1e-15
            if anew:
                nav.x[i] = 0.0
                reset_state(nav, i, max(stationary, 1e-12))


@kernel
def learn(
    wander: Wander, level: Level, nav: Navigation, c: Settings, innovation: Innovation, dt: float
) -> None:
    keep = 1 - smoothing(dt, _WINDOW)
    level.total = add_scaled(in_sigmas(innovation), level.total, keep)
    level.expected = keep**2 * level.expected + 1
    excess = min(
        dot(level.total, level.total) / (level.expected * innovation.components) - 1.0, 4.0
    )
    flat = innovation.components > 1
    shown = wander.shown[0] if flat else wander.shown[2]
    gain = smoothing(dt, _LEARNING_TIME if shown else _FOLLOWED_LEARNING_TIME)
    greatest = _GREATEST_SHARE if flat else _GREATEST_HEIGHT_SHARE
    level.share = clip(level.share * math.exp(gain * excess), _LEAST_SHARE, greatest)
    if wander.first and level.prior > _SHRUNK * level.share:
        # A narrower prior is a measurement of zero.
        x, y, z = scale(wander.reported, 1 / (1 / level.share - 1 / level.prior))
        update(Unmoved(wander.first), nav, c, (x, y, 0.0) if flat else (0.0, 0.0, z), NO_GATE)
        level.prior = level.share
    level.prior = max(level.prior, level.share)
