"""Corrections that keep turning the heading one way show a gyroscope that is worse than assumed.

In a filter whose model is right they are white. So their leaky sum is compared with the variance
that it should have, and the excess is added as process noise, which is covariance matching. It is
done for yaw and the gyroscope's bias, whichever input corrects them. Without it a gyroscope that
swallows slow turns leaves a rover 17° off beside RTK, at a σ of 0.5°.
"""

from __future__ import annotations

from kf_fusion.geometry.vector import XYZ, apply, dot, smoothing, take, take_block
from kf_fusion.inertial.navigation import Navigation, variance_of
from kf_fusion.inertial.state import GYROSCOPE_BIAS, YAW
from kf_fusion.jit.kernels import Array, kernel

_STATES = (YAW, *range(GYROSCOPE_BIAS.start, GYROSCOPE_BIAS.stop))
_WINDOW = 5.0  # s
_SIGMAS = 2.0
_UNSURE = 0.1  # rad; a heading that is less sure than this is corrected readily enough
_GAIN = 2.0  # the leaky sum of a random walk has half the variance of one window


@kernel
def note(nav: Navigation, correction: Array, K: Array, S: Array) -> None:
    for i in _STATES:
        gain = take(K[i], XYZ)
        nav.corrections[i] += correction[i]
        nav.correction_variances[i] += dot(gain, apply(take_block(S, XYZ, XYZ), gain))


@kernel
def add_excess(nav: Navigation, T: float) -> None:
    leak = smoothing(T, _WINDOW)
    for i in _STATES:
        excess = nav.corrections[i] ** 2 - _SIGMAS**2 * nav.correction_variances[i]
        if variance_of(nav, YAW) < _UNSURE**2:
            nav.pending_noise[i] += _GAIN * leak * max(excess, 0.0)
        nav.corrections[i] *= 1 - leak
        nav.correction_variances[i] *= (1 - leak) ** 2
