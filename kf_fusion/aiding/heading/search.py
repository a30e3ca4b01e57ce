"""How a Kalman filter uses measurements in map until it has a heading, and finds one by motion."""

from __future__ import annotations

import math

from kf_fusion.aiding.heading import alignment, course
from kf_fusion.aiding.heading.alignment import Aligner
from kf_fusion.aiding.heading.course import Course
from kf_fusion.faults.evidence import Faults, offer_reversal
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import rotate, unrotate
from kf_fusion.geometry.vector import (
    add,
    blend,
    clip,
    cross,
    dot,
    horizontal,
    norm,
    smoothing,
    squares,
    sub,
    take,
)
from kf_fusion.inertial.health import Event, report
from kf_fusion.inertial.navigation import (
    Navigation,
    measured_in_body,
    measured_in_map,
    speed_stddev,
    variances_of,
)
from kf_fusion.inertial.observed import distrust_compass
from kf_fusion.inertial.operations import add_noise
from kf_fusion.inertial.restarts import align, relearn
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import (
    ACCELEROMETER_BIAS,
    GYROSCOPE_BIAS,
    HORIZONTAL_POSITION,
    POSITION,
    VELOCITY,
    attitude,
)
from kf_fusion.jit.kernels import kernel

GOOD_ENOUGH = 0.2  # rad; a linearised filter converges from three times this
SURE = 0.12  # rad; so good an estimate may overrule the filter...
WRONG = 0.6  # ...if they differ by more than this
_MANOEUVRE_TIME = 0.75  # s for which an acceleration, or a velocity, keeps its direction
_QUICK_TIME = 0.7  # s; removes the shaking of rough ground
_SLOW_COURSE_STDDEV = 0.15  # rad; the worst course worth using, of those averaged for long
_LEAST_SPEED = 0.15  # m/s; a parked receiver wanders more slowly
_SWING = 0.2  # of the speed; an antenna that swings faster about the body shows no course
_STEADY_TIME = 4.0  # s; no vehicle gathers speed evenly for much longer
_SLIP_STDDEV = 0.1  # rad between course and heading, with the mounting's error
_MISLED_TILT_STDDEV = 0.03  # rad; what accelerating under a wrong heading has done to tilt
_HEAVY_TAIL = 4.0  # on the variance of the gyroscope's bias, which may yet prove a raw one
_CAUTION = 2.0  # on the aligner's variance, which was taken at the first moment it looked good


@kernel
def follow(aligner: Aligner, track: Course, nav: Navigation, T: float) -> None:
    """Account for one step. Without a heading, what the body measures may point anywhere."""
    if not aligner.running:
        aligner.first_push = take(nav.x, ACCELEROMETER_BIAS)
    # A bias that has been learnt since may be hiding the very error that is sought.
    learnt = rotate(attitude(nav.x), sub(take(nav.x, ACCELEROMETER_BIAS), aligner.first_push))
    felt = add(nav.acceleration, learnt)
    alignment.accumulate(aligner, attitude(nav.x), felt, nav.rate, take(nav.x, GYROSCOPE_BIAS), T)
    bias = variances_of(nav, GYROSCOPE_BIAS)
    up = quaternion.matrix(attitude(nav.x))[2]
    aligner.spin_variance = dot(bias, squares(up))
    aligner.drift_variance = _HEAVY_TAIL * (bias[0] + bias[1] + bias[2] - aligner.spin_variance) / 2
    # A steady acceleration in map is tilt error, which GNSS is to correct; a turn's is not.
    gain = smoothing(T, min(nav.time - T, _STEADY_TIME))
    aligner.steady = blend(aligner.steady, nav.acceleration, gain)
    if not (nav.observed.heading_known or nav.observed.unaided):
        aligner.quick = blend(aligner.quick, nav.acceleration, smoothing(T, _QUICK_TIME))
        push = unrotate(attitude(nav.x), sub(aligner.quick, aligner.steady))[0]
        course.accumulate(track, quaternion.yaw(attitude(nav.x)), push, T)
    if (
        nav.observed.heading_known
        or nav.observed.unaided
        or not (nav.observed.position_known or measured_in_map(nav))
    ):
        return
    velocity, swing = horizontal(take(nav.x, VELOCITY)), cross(nav.rate, nav.pivot)
    add_noise(nav, HORIZONTAL_POSITION, 2 * dot(swing, swing) * _MANOEUVRE_TIME * T)
    if measured_in_body(nav):
        block, power = POSITION, dot(velocity, velocity)
    else:
        change = horizontal(sub(nav.recent_acceleration, aligner.steady))
        block, power = (
            VELOCITY,
            dot(change, change) + dot(nav.rate, up) ** 2 * dot(velocity, velocity),
        )
    add_noise(nav, slice(block.start, block.start + 2), 2 * power * _MANOEUVRE_TIME * T)


@kernel
def _by_course(
    aligner: Aligner, track: Course, nav: Navigation, faults: Faults
) -> tuple[float, float]:
    """Return the error of yaw that a wheeled vehicle's course shows, and its variance."""
    angle, variance = alignment.course_error(aligner, quaternion.yaw(attitude(nav.x)))
    slow_angle, slow_variance, speed = course.heading_error(track)
    # An antenna that swings about the body shows no course.
    if norm(cross(nav.rate, nav.pivot)) > _SWING * max(
        speed, norm(take(nav.x, VELOCITY)) - speed_stddev(nav), _LEAST_SPEED
    ):
        track.running = False
        return 0.0, math.inf
    if variance > 1 and slow_variance < _SLOW_COURSE_STDDEV**2 and _LEAST_SPEED < speed < 1.0:
        forward = alignment.odds_on(aligner, slow_angle) + alignment.FORWARD_ODDS > 0
        angle, variance = slow_angle if forward else slow_angle + math.pi, slow_variance
    if variance < 1 and norm(horizontal(take(nav.x, VELOCITY))) < alignment.REVERSING_SPEED:
        odds = clip(alignment.odds_on(aligner, angle), 0.0, alignment.CERTAIN_ODDS)
        angle += math.pi * offer_reversal(faults, math.exp(-1 - odds))
    return angle, variance


@kernel
def consider(
    aligner: Aligner, track: Course, nav: Navigation, faults: Faults, settings: Settings, index: int
) -> None:
    """After a measurement in map, take the aligner's heading if the filter's is missing or bad."""
    observed = nav.observed
    if measured_in_body(nav):
        alignment.measure_wheels(aligner, take(nav.x, VELOCITY))
    angle, variance = alignment.heading_error(aligner)
    if observed.heading_known:
        if variance > SURE**2 or abs(quaternion.wrap(angle)) < WRONG:
            return
        report(nav.health, index, Event.REALIGNED, abs(quaternion.wrap(angle)))
        distrust_compass(observed)
    elif variance > GOOD_ENOUGH**2:
        if not settings.wheeled or measured_in_body(nav):
            return
        angle, variance = _by_course(aligner, track, nav, faults)
        if variance > 1:
            return
    misled = observed.heading_known or not measured_in_body(nav)
    align(nav, angle, _CAUTION * variance + _SLIP_STDDEV**2)
    if misled:
        tilt, tilt_variance = alignment.tilt_error(aligner, angle, variance)
        relearn(nav, tilt, _CAUTION * tilt_variance + _MISLED_TILT_STDDEV**2)
    aligner.running = track.running = False
