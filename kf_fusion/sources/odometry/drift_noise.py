"""The noise of odometry, learnt in two parts: the jitter of each pose, and the drift of each step.

Jitter makes successive innovations differ, and drift makes them alike. So does a fault of the
estimate, so the drift is raised reluctantly and not far.
"""

from __future__ import annotations

import math

from kf_fusion.aiding import adaptation
from kf_fusion.aiding.adaptation import Adaptation
from kf_fusion.estimators.update import Innovation, accepted
from kf_fusion.geometry.vector import clip, dot
from kf_fusion.inertial.navigation import Navigation
from kf_fusion.jit.kernels import Record, kernel, record

# Factors on the variances. Beyond the greatest, it is the IMU that has drifted.
_LEAST_FACTOR = 0.01
_GREATEST_DRIFT = 3.0
_GAIN = 0.025  # per sample: a memory of a few seconds
_RELUCTANCE = 0.1  # so that without evidence the odometry is followed
_LARGEST_STEP = 9.0  # an outlier says no more than three sigmas


@record
class DriftNoise(Record):
    jitter: Adaptation
    log_drift: float


@kernel
def factors(noise: DriftNoise) -> tuple[float, float]:
    """Return what the first guesses of the jitter's and the drift's variance are multiplied by."""
    return adaptation.factor(noise.jitter), math.exp(noise.log_drift)


@kernel
def learn(noise: DriftNoise, nav: Navigation, innovation: Innovation) -> None:
    before = noise.jitter.previous
    adaptation.learn(noise.jitter, nav, innovation, 0.0, _LEAST_FACTOR)
    now = noise.jitter.previous
    if accepted(innovation):
        evidence = (dot(now, now) + dot(now, before)) / innovation.components - 1 - _RELUCTANCE
        noise.log_drift = clip(
            noise.log_drift + _GAIN * min(evidence, _LARGEST_STEP),
            math.log(_LEAST_FACTOR),
            math.log(_GREATEST_DRIFT),
        )
