"""Sensors that are not turned or placed as they are said to be, as calibration finds them."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from kf_fusion import rotations
from kf_fusion.analysis.evidence import Evidence
from kf_fusion.analysis.findings import SYMPTOMS, Cure, Suspect
from kf_fusion.calibration.estimate import ARM, Estimate, angles_of
from kf_fusion.calibration.survey import LEANING, lean
from kf_fusion.fusion.inputs import IMU_HEADING, Input
from kf_fusion.fusion.messages import Severity
from kf_fusion.jit.kernels import Array
from kf_fusion.sources.registry import Role

_SQUARE = 0.2  # rad; a tilt this near to a right angle is taken to be one
_SLIGHT = 0.05  # rad; so is a mounting this near
_HARMFUL_TURN = 0.2  # rad; the filter learns or bears less
_HARMFUL_ARM, _SLIGHT_ARM = 0.3, 0.1  # m
_TILTED_WORLD = 0.1  # rad; ten times what an accelerometer's bias would mimic


def _mounted(each: Input, rotation: Array) -> Cure:
    return {f"{each.label}.mounting_rpy": (np.round(angles_of(rotation), 4) + 0.0).tolist()}


def _found(turn: Estimate) -> Array:
    """Return an estimate's rotation, square about each axis on which it may well be."""
    return turn.rotation(np.where(turn.differs & (np.abs(turn.value) > _SLIGHT), turn.value, 0.0))


def _change(run: Evidence, each: Input, rotation: Array) -> float:
    given = rotations.inverse(run.core.mountings.of(each).rotation)
    return float(np.linalg.norm(rotations.to_rotation_vector(rotations.multiply(rotation, given))))


def _choices(run: Evidence, turn: Estimate) -> list[Cure]:
    """Return the mounting that was found, and those that only the filter can tell from it."""
    return [_mounted(turn.each, q) for q in (_found(turn), *run.survey.rivals(turn.each))]


def _not_level(run: Evidence, tilt: float) -> Suspect:
    survey = run.survey
    on_wheels = run.parameters["platform"] == "wheeled" or any(
        each.role == Role.WHEEL for each in run.streams
    )
    inverted = tilt > math.pi - 2 * _SQUARE
    cause = f"the base frame is mostly {'upside down' if inverted else 'on its side'}"
    cause += "" if on_wheels else ", which is wrong if the robot was level"
    advice = "publish the IMU's mounting on /tf_static, or give it in imu.mounting_rpy"
    severity = Severity.WARNING if on_wheels or inverted else Severity.NOTE
    unsure = " (the IMU's yaw on the robot is for you to confirm)"
    if lean(_found(survey.imu), survey.force) < LEANING:
        cures = _choices(run, survey.imu)
        cause += unsure if len(cures) > 1 else ""
        return Suspect("imu", "not_level", severity, cause, cures, advice, ["not_upright"])
    angles = rotations.tilt(survey.force)
    nearest = np.round(angles / (math.pi / 2)) * math.pi / 2
    square = np.abs(angles - nearest) < _SQUARE
    square[0] |= abs(nearest[1]) > 0 and square[1]  # with x vertical, gravity shows no roll
    roll, pitch = np.where(square, nearest, angles)
    if severity == Severity.NOTE and not square.all():  # as a device in a hand or a pocket is
        cause, advice = "the base frame is mostly on its side", f"if the robot was level, {advice}"
        return Suspect("imu", "not_level", severity, cause, [], advice, ["not_upright"])
    level = rotations.from_euler((roll if abs(pitch) < math.pi / 2 else 0.0, pitch, 0.0))
    cures = [_mounted(run.imu, level)]
    return Suspect("imu", "not_level", severity, cause + unsure, cures, advice, ["not_upright"])


def imu(run: Evidence) -> Iterator[Suspect]:
    if run.imu not in run.streams or run.core.name == "mekf":
        return
    survey = run.survey
    if (tilt := lean(np.array(run.core.mountings.of(run.imu).rotation), survey.force)) > LEANING:
        yield _not_level(run, tilt)
    elif (angle := _change(run, run.imu, _found(survey.imu))) > _HARMFUL_TURN:
        guide = f"the {survey.reference.label} input" if survey.reference else "the robot's course"
        cause = f"{guide} shows the IMU to be turned by {math.degrees(angle):.0f}°"
        if survey.reference and angle > math.pi - _SQUARE:
            cause += ", unless it is that input whose speed has the wrong sign"
        advice = "check the transforms of both" if survey.reference else ""
        yield Suspect("imu", "turned", Severity.WARNING, cause, _choices(run, survey.imu), advice)


def conventions(run: Evidence) -> Iterator[Suspect]:
    """Suspect a world that is not the one of REP 103, whose z axis is up."""
    for each in run.survey.tracks:
        if each.role not in (Role.HEADING, Role.POSE) or (up := run.survey.up(each)) is None:
            continue
        tilt = math.atan2(math.hypot(up[0], up[1]), up[2]) if up.any() else 0.0
        planar = not np.asarray(run.survey.tracks[each].orientation)[:, :2].any()
        if each.role == Role.HEADING and tilt > math.pi - LEANING:
            cause = "it runs clockwise, as a heading from north in NMEA or NED does"
            advice = (
                "no parameter cures that: publish 90° less this angle, which is anticlockwise "
                f"from east, or set {each.label}.topic: '' to do without"
            )
            yield Suspect(each.label, "clockwise", Severity.WARNING, cause, [], advice)
        elif each.role == Role.POSE and tilt > (LEANING if planar else _TILTED_WORLD):
            cause = f"its world is not level: gravity is tilted by {math.degrees(tilt):.0f}° in it"
            if not run.survey.rotation(each).shown[:2].all():
                cause += f", unless it is {each.label}.mounting_rpy that is wrong"
            advice = "give this topic the role odometry, which may have any world, or level its map"
            yield Suspect(each.label, "tilted_world", Severity.WARNING, cause, [], advice)


def _upside_down(run: Evidence) -> set[str]:
    """Return the inputs whose worlds have z down, so that they only seem to be turned over."""
    ups = {
        each.label: run.survey.up(each)
        for each in run.survey.tracks
        if each.role in (Role.HEADING, Role.POSE)
    }
    return {label for label, up in ups.items() if up is not None and up[2] < 0}


def _with_imu(run: Evidence, cure: Cure) -> Cure:
    """Add the IMU's slight turn, since the other estimates allow for it."""
    rotation = _found(run.survey.imu)
    slight = 0 < round(_change(run, run.imu, rotation), 3) <= _HARMFUL_TURN
    return {**cure, **_mounted(run.imu, rotation)} if slight else cure


def turned(run: Evidence) -> Iterator[Suspect]:
    survey = run.survey
    if _change(run, run.imu, _found(survey.imu)) > _HARMFUL_TURN:
        return  # the IMU's own turn has not been cured
    for each, track in survey.tracks.items():
        if not track.has_axes or each.role == Role.WHEEL or each.label in _upside_down(run):
            continue
        angle = _change(run, each, _found(turn := survey.rotation(each)))
        if angle > _HARMFUL_TURN:
            cause = f"the motion shows it to be turned by {math.degrees(angle):.0f}°"
            if len(cures := _choices(run, turn)) > 1 and not turn.shown[2]:
                cause += " (its yaw is for you to confirm)"
            cures = [_with_imu(run, cure) for cure in cures]
            advice = "check its transform, and the order and signs of its axes"
            if np.linalg.norm(turn.settled) > _SQUARE:
                advice = (
                    ""  # if it is no right angle, and brings no gain, it is the sensor's own error
                )
            yield Suspect(
                each.label, "turned", Severity.WARNING, cause, cures, advice, ["no_transform"]
            )


def lever_arms(run: Evidence) -> Iterator[Suspect]:
    """Suspect a sensor's distance from the IMU. The filter learns the axle's by itself."""
    arms = [e for e in run.survey.estimates() if e.kind == ARM]
    for arm in arms:
        distance = float(np.linalg.norm(np.where(arm.differs, arm.value - arm.assumed, 0.0)[:2]))
        if arm.each.role == Role.WHEEL or distance < _HARMFUL_ARM:
            continue
        cure = {
            e.name: (e.settled.round(2) + 0.0).tolist()
            for e in run.survey.placed(arms)
            if np.abs(e.settled - e.assumed).max() > _SLIGHT_ARM
        }
        cause = f"the turns show it to be {distance:.2f} m from its given place relative to the IMU"
        yield Suspect(
            arm.each.label,
            "lever_arm",
            Severity.WARNING,
            cause,
            [_with_imu(run, cure)],
            explains=["no_transform"],
        )


def quarter_turns(run: Evidence) -> Iterator[Suspect]:
    """When inputs disagree, suspect the mountings that the IMU cannot tell from those given."""
    troubled = {
        p.role
        for p in run.engine.problems()
        if p.severity > Severity.NOTE and p.name in SYMPTOMS | {"disturbed"}
    }
    inputs = [
        e for e in run.streams if troubled and e.label not in {IMU_HEADING, *_upside_down(run)}
    ]
    for each in sorted(inputs, key=lambda each: each.label not in troubled):
        if cures := [_mounted(each, q) for q in run.survey.rivals(each)]:
            cause = "it agrees with the other inputs only when it is mounted another way round"
            yield Suspect(each.label, "turned", Severity.WARNING, cause, cures, is_guess=True)
