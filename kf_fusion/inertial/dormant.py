"""Errors that most robots do not have, such as late stamps: consider states until they show.

A wide prior would blur the estimate of every robot that is free of the error. So the state starts
with a prior too tight to matter. Its mean and variance still gather the evidence, and its column of
P says how the error would have moved every other state. That widens the gates and the published
covariance, by as much of the error as the data have not ruled out. Once the evidence is clear, the
state gets its real prior in hindsight, and if that proves a false alarm it loses it again.
"""

from __future__ import annotations

import math

from kf_fusion.inertial.error_states import ErrorState
from kf_fusion.inertial.navigation import Navigation, covariance, variance_of
from kf_fusion.inertial.operations import revise
from kf_fusion.inertial.state import CORE
from kf_fusion.jit.kernels import Array, kernel

_PRIOR_ODDS = 0.5  # on a robot having the error
_CLEAR_ODDS = 20.0
_CAUTION = 0.5  # of the first estimate, which was made while the error bent all else


@kernel
def is_dormant(nav: Navigation, i: int) -> bool:
    return bool(nav.walks[i] == 0)


@kernel
def without_prior(nav: Navigation, i: int) -> tuple[float, float]:
    """Return what the measurements alone say of a constant: its value, and their information."""
    variance = float(covariance(nav)[i, i])
    information = 1 / variance - 1 / nav.first_variances[i]
    return (
        (float(nav.x[i]) / (variance * information), information)
        if information > 1e-6
        else (0.0, 0.0)
    )


@kernel
def _odds(value: float, information: float, declared: ErrorState, share: float) -> float:
    """Return the odds on the error, given what the measurements alone say of it."""
    noise = 1 / max(information, 1e-6) + (share * declared.mimicked) ** 2
    total = noise + (share * declared.stddev) ** 2
    evidence = value**2 / 2 * (1 / noise - 1 / total)
    return _PRIOR_ODDS * math.sqrt(noise / total) * math.exp(min(evidence, 50.0))


@kernel
def _posterior(value: float, information: float, prior: float) -> tuple[float, float]:
    variance = 1 / (information + 1 / prior)
    return value * information * variance, variance


@kernel
def review(nav: Navigation, i: int, declared: ErrorState, share: float, least: float) -> None:
    """Weigh the evidence for an error that is never below `least`, and wake its state if clear."""
    value, information = without_prior(nav, i)
    mean, variance = _posterior(max(value, least), information, (share * declared.stddev) ** 2)
    nav.unlearnt[i] = mean**2 + variance
    if _odds(max(value, least), information, declared, share) > _CLEAR_ODDS:
        revise(nav, i, mean, variance + (_CAUTION * mean) ** 2)
        nav.unlearnt[i], nav.walks[i] = 0.0, (share * declared.walk) ** 2


@kernel
def reconsider(nav: Navigation, i: int, declared: ErrorState) -> None:
    """Make a state dormant again, with its evidence, if that has turned against the error."""
    value, information = float(nav.x[i]), 1 / variance_of(nav, i)
    if _odds(value, information, declared, 1.0) < _PRIOR_ODDS / 2:
        mean, variance = _posterior(value, information, nav.first_variances[i])
        revise(nav, i, mean, variance)
        nav.walks[i] = 0.0


@kernel
def add_unlearnt(nav: Navigation, HP: Array, C: Array) -> None:
    """Add to C = H P Hᵀ what the dormant states may add to it."""
    for i in range(CORE, nav.size):
        if nav.unlearnt[i] > 0:
            weight = nav.unlearnt[i] / variance_of(nav, i) ** 2
            for row in range(len(C)):
                for column in range(len(C)):
                    C[row, column] += weight * HP[row, i] * HP[column, i]
