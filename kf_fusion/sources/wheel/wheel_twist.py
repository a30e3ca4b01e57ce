"""Whether a wheel driver's twist can be used, judged by the pose in the same messages.

Drivers leave the twist at zero, drop its sign, or give it in the odom frame, while their pose is
right. And some Odometry is not from wheels at all.
"""

from __future__ import annotations

import math

from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import Quat, conjugate, multiply, unrotate
from kf_fusion.geometry.vector import (
    ZERO,
    Vec3,
    add_scaled,
    blend,
    clip,
    norm,
    scale,
    smoothing,
    sub,
    take,
)
from kf_fusion.inertial.navigation import MEAN_TIME, Navigation
from kf_fusion.inertial.observed import is_accompanied
from kf_fusion.inertial.state import VELOCITY, attitude
from kf_fusion.jit.kernels import Record, kernel, record

_SMOOTHING_TIME = 0.15  # s; evens out jitter in the stamps
_LONGEST_INTERVAL = 1.0  # s between poses that can be differenced
_ARM = 0.3  # m; makes a yaw rate comparable with a speed
_LEAST_SPEED = 0.003  # m/s; slower, a pose is mostly the encoders' steps
_TOLERANCE = 0.15  # the share by which an honest twist may differ from the pose's
_EVIDENCE = 0.25  # s of total disagreement; a twist that is merely smoothed gathers less
_REPAYMENT_TIME = 0.5  # s in which the distance that the twist has lost is made up
_GREATEST_CHANGE = 10.0  # m/s between samples; more is a reset of the pose
_STRANGE_SAMPLES = 3
_BEND = 0.1  # rad that the twist must claim, to show that an orientation is never filled in
_CORNER = 1.0  # rad over which the two yaw rates are compared...
_TURN_TOLERANCE = 0.1  # ...and the share by which they may differ
_PREFERENCE = 2.0  # times as far from a witness as the twist that the pose must be...
_MISFIT = 0.04  # ...until that adds up to so many metres or radians
_SPEED_MEMORY = 1.0  # s for which an accelerometer knows a change of speed
_TURNING = 0.1  # rad/s; slower, the sign of a yaw rate is its noise's


@record
class TwistCheck(Record):
    time: float  # s, of the last pose; zero before the first
    position: Vec3
    orientation: Quat
    from_pose: Vec3  # the last twist that the pose gave
    mean_from_pose: Vec3
    mean_reported: Vec3
    evidence: float
    lost: Vec3  # the distance and angle that the twist has missed while the evidence grew
    uses_pose: bool
    has_twist: bool  # it has been other than zero
    has_turned: bool  # the pose's orientation has changed
    # Leaky integrals of the yaw rates, each signed as the reported one.
    reported_turn: float
    pose_turn: float
    turns_differ: bool
    strange: int  # samples, up to a limit, whose pose has moved as no wheels would move it


@record
class Verdict(Record):
    speeds: Vec3  # smoothed: the pose's and the twist's
    changes: Vec3  # smoothed: their departures from that, and the accelerometer's
    misfit: float  # m and rad by which the pose has been further from the witnesses than the twist
    begun: bool


@kernel
def _misfit(pose: float, twist: float, witness: float) -> float:
    differ = abs(pose - twist) > _MISFIT
    return differ * (abs(pose - witness) - _PREFERENCE * abs(twist - witness))


@kernel
def _weighted(twist: Vec3) -> float:
    return norm((twist[0], twist[1], _ARM * twist[2]))


@kernel
def is_not_wheels(check: TwistCheck) -> bool:
    return check.strange >= _STRANGE_SAMPLES


@kernel
def has_no_orientation(check: TwistCheck) -> bool:
    return not check.has_turned and check.reported_turn > _BEND


@kernel
def _compare_turns(check: TwistCheck, turn: float, rate: float, dt: float) -> None:
    if abs(rate) > _TURNING:
        keep = 1 - smoothing(abs(rate) * dt, 4 * _CORNER)
        check.reported_turn = keep * check.reported_turn + abs(rate) * dt
        check.pose_turn = keep * check.pose_turn + turn * math.copysign(1.0, rate)
    share = _TURN_TOLERANCE / (2 if check.turns_differ else 1)
    differ = abs(check.pose_turn - check.reported_turn) > share * check.reported_turn
    check.turns_differ = differ and check.has_turned and check.reported_turn > _CORNER


@kernel
def _watch_motion(check: TwistCheck, step: Vec3, turn: Vec3) -> None:
    """With no twist to go by, wheels neither climb straight up nor wander without ever turning."""
    check.has_turned = check.has_turned or norm(turn) > 0
    sideways = abs(step[1]) > 0.1 * abs(step[0]) and not check.has_turned and step[0] != 0
    if (check.uses_pose or not check.has_twist) and (sideways or abs(step[2]) > 0.5 * norm(step)):
        check.strange = min(check.strange + 1, 10 * _STRANGE_SAMPLES)
    elif norm(step) > 0 and (check.has_twist or (check.has_turned and check.uses_pose)):
        check.strange = max(check.strange - 1, 0)


@kernel
def _gather(check: TwistCheck, from_pose: Vec3, reported: Vec3, dt: float) -> None:
    gain = smoothing(dt, _SMOOTHING_TIME)
    check.mean_from_pose = blend(check.mean_from_pose, from_pose, gain)
    check.mean_reported = blend(check.mean_reported, reported, gain)
    # A pose that stands, or that moves by fits, proves nothing.
    smooth = _weighted(sub(from_pose, check.from_pose)) < 0.7 * _weighted(from_pose)
    size = max(_weighted(check.mean_from_pose), _weighted(check.mean_reported), _LEAST_SPEED)
    mismatch = min(_weighted(sub(check.mean_from_pose, check.mean_reported)) / size, 1.0)
    if smooth or mismatch < _TOLERANCE:
        check.evidence = max(check.evidence + (mismatch - _TOLERANCE) * min(dt, _EVIDENCE / 2), 0.0)
    else:
        check.evidence *= 1 - smoothing(dt, _LONGEST_INTERVAL)
    moving = smooth or check.evidence > 0.01
    check.lost = (
        add_scaled(check.lost, sub(from_pose, reported), dt)
        if moving and mismatch > _TOLERANCE
        else ZERO
    )
    check.uses_pose = check.evidence > _EVIDENCE


@kernel
def best_twist(check: TwistCheck, time: float, reported: Vec3, position: Vec3, q: Quat) -> Vec3:
    """Return the forward speed, leftward speed and yaw rate to use, given a message's own."""
    dt, check.has_twist = time - check.time, check.has_twist or norm(reported) > 0
    twist = check.from_pose if check.uses_pose else reported
    if 0 < dt < _LONGEST_INTERVAL:
        turn = quaternion.log(multiply(conjugate(check.orientation), q))
        middle = multiply(check.orientation, quaternion.exp(scale(turn, 0.5)))
        step = unrotate(middle, sub(position, check.position))
        _watch_motion(check, step, turn)
        # What was lost stays put in odom.
        check.lost = unrotate(quaternion.about_vertical(turn[2]), check.lost)
        from_pose = step[0] / dt, step[1] / dt, turn[2] / dt
        _compare_turns(check, turn[2], reported[2], dt)
        # Of a pose that never turns, only the position can be compared.
        if not check.has_turned and check.reported_turn > 0:
            from_pose = math.copysign(norm(from_pose), reported[0]), reported[1], reported[2]
        if check.turns_differ and abs(from_pose[2] - reported[2]) < _GREATEST_CHANGE:
            twist = twist[0], twist[1], from_pose[2]
        if norm(sub(from_pose, twist)) < _GREATEST_CHANGE:
            # A pose that has never changed is not filled in.
            if not check.uses_pose and (step != ZERO or check.has_turned):
                _gather(check, from_pose, reported, dt)
            check.from_pose = from_pose
        if check.uses_pose:
            repaid = (
                scale(check.lost, smoothing(dt, _REPAYMENT_TIME))
                if norm(check.lost) > 1e-4
                else check.lost
            )
            twist, check.lost = add_scaled(check.from_pose, repaid, 1 / dt), sub(check.lost, repaid)
    check.time, check.position, check.orientation = time, position, q
    return twist


@kernel
def speed_changes(verdict: Verdict, nav: Navigation, pose: float, twist: float, dt: float) -> Vec3:
    """Return the late change of speed by the pose, by the twist and by the accelerometer.

    The last is from the raw force, since a wrong speed soon bends the estimate's tilt to suit it.
    """
    speeds, begun, verdict.begun = (pose, twist, 0.0), verdict.begun, nav.time > _SPEED_MEMORY
    verdict.speeds = blend(verdict.speeds, speeds, smoothing(dt, MEAN_TIME) if begun else 1.0)
    changes = pose - verdict.speeds[0], twist - verdict.speeds[1], MEAN_TIME * nav.mean_force[0]
    gain = smoothing(dt, _SPEED_MEMORY) if begun else 1.0  # this takes out gravity's share
    verdict.changes = blend(verdict.changes, changes, gain)
    return sub(changes, verdict.changes)


@kernel
def denies_pose(
    verdict: Verdict,
    nav: Navigation,
    index: int,
    from_pose: Vec3,
    reported: Vec3,
    changes: Vec3,
    rate: float,
    dt: float,
) -> bool:
    """Tell whether the other inputs overrule the guess that the pose is the half to believe.

    The gyroscope judges the yaw rates. Another source of motion judges the speeds, or else the
    accelerometer judges how they change.
    """
    pose, twist, witness = changes if nav.has_force else ZERO
    if is_accompanied(nav.observed, index, nav.time):
        pose, twist, witness = (
            from_pose[0],
            reported[0],
            unrotate(attitude(nav.x), take(nav.x, VELOCITY))[0],
        )
    misfit = _misfit(pose, twist, witness) + nav.has_rate * _misfit(from_pose[2], reported[2], rate)
    verdict.misfit = clip(verdict.misfit + misfit * dt, -2 * _MISFIT, 4 * _MISFIT)
    return verdict.misfit > _MISFIT
