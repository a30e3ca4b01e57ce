"""The role of each of robot_localization's inputs, from its fused axes and from its name."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from kf_fusion import interface
from kf_fusion.io.topic_names import Origin, origin
from kf_fusion.migration.nodes import AXES, POSITION, Sensor
from kf_fusion.sources.registry import Role

_PLANAR, _LINEAR = {"x", "y"}, {"vx", "vy", "vz"}
_RATES, ACCELERATIONS = {"vroll", "vpitch", "vyaw"}, {"ax", "ay", "az"}
_OFF_THE_PLANE = {"z", "roll", "pitch"}
_FROM_NAVSAT = re.compile(r"(^|/)odometry/(gps|navsat)")
_FROM_A_FILTER = re.compile(r"odometry/(filtered|local|global)")
# Names that a wheel driver often has, though a boat's or a drone's odometry may have them too.
_FROM_THE_BASE = re.compile(r"drive|controller|(^|/)odom(etry)?(_raw|/unfiltered)?$")
# Those of them that no scan matcher or camera has in a namespace of its own.
_FROM_THE_BASE_ALONE = re.compile(r"drive|controller|^/?odom(_raw|/unfiltered)?$")
_AFLOAT_OR_ALOFT = re.compile(
    r"dvl|boat|vessel|water|drone|airspeed|pitot|(?<![a-z])(ship|usv|asv|auv|rov|uav)(?![a-z])"
)


class Use(NamedTuple):
    role: Role | None  # None for an input that is left out
    remark: str = ""  # what the user should know about the choice
    axes: str = ""  # the value of its `axes`, unless it uses them all


def _is_named_for_fixes(sensor: Sensor) -> bool:
    has_no_speed = sensor.axes & _PLANAR and not sensor.axes & _LINEAR
    return bool(has_no_speed) and origin(sensor.topic) is Origin.RECEIVER


def _navsat_outputs(sensors: Sequence[Sensor], navsats: int) -> list[Sensor]:
    """Return the inputs that navsat_transform publishes: one of positions alone for each node."""
    fused = [s for s in sensors if s.kind == "odom" and s.axes]
    named = [
        s for s in fused if _FROM_NAVSAT.search(s.topic) or (navsats and _is_named_for_fixes(s))
    ]
    others = [
        s
        for s in fused
        if s not in named
        and s.axes <= POSITION
        and s.axes & _PLANAR
        and origin(s.topic) is not Origin.WHEELS
    ]

    def doubt(sensor: Sensor) -> tuple[bool, ...]:
        is_usual = _FROM_THE_BASE.search(sensor.topic) or _FROM_A_FILTER.search(sensor.topic)
        return origin(sensor.topic) is not None, bool(is_usual), "map" not in sensor.placed

    return named + sorted(others, key=doubt)[: max(navsats - len(named), 0)]


def _is_height(sensor: Sensor) -> bool:
    """Tell whether an input gives a height and no other position, as a depth sensor does."""
    return sensor.kind in ("odom", "pose") and sensor.axes & POSITION == {"z"}


def leaves_the_ground(sensors: Sequence[Sensor]) -> bool:
    """Tell whether any input suggests a robot that floats or flies."""
    return any(_is_height(s) or _AFLOAT_OR_ALOFT.search(s.topic.lower()) for s in sensors if s.axes)


def _could_be_wheels(sensor: Sensor, off_the_ground: bool) -> bool:
    axes, source = sensor.axes, origin(sensor.topic)
    telling = {"odom": {"x", "y", "vx", "vyaw"}, "twist": {"vx"}}.get(sensor.kind, set())
    if not axes & telling:
        return False
    if source is not None or _AFLOAT_OR_ALOFT.search(sensor.topic.lower()):
        return source is Origin.WHEELS
    # Any one sign of a Doppler log is common in the files of wheeled robots too, but two are not.
    if off_the_ground + ("vz" in axes) + ("vyaw" not in axes) >= 2:
        return False
    is_in_space = bool(axes & _OFF_THE_PLANE)
    if _FROM_THE_BASE_ALONE.search(sensor.own_name):
        return "vx" in axes or not is_in_space
    if _FROM_THE_BASE.search(sensor.topic):  # a scan matcher gives poses, and wheels give speeds
        return bool(axes & {"vx", "vyaw"}) and not is_in_space
    if sensor.kind == "twist":
        return "vz" not in axes
    return "vx" in axes and "map" not in sensor.placed and not is_in_space


def _wheels(sensors: Sequence[Sensor], off_the_ground: bool) -> list[Sensor]:
    """Return the inputs that are named for wheels, or else the one that is most like them.

    A robot has one set of wheels, and the roles odometry and twist assume less of an input.
    """
    candidates = [s for s in sensors if _could_be_wheels(s, off_the_ground)]

    def doubt(s: Sensor) -> tuple[bool, ...]:
        return "vx" not in s.axes, not _FROM_THE_BASE_ALONE.search(s.own_name), "x" in s.axes

    named = [s for s in candidates if origin(s.topic) is Origin.WHEELS]
    return named or sorted(candidates, key=doubt)[:1]


def _imu(sensor: Sensor, has_imu: bool) -> list[Use]:
    is_inertial = bool(sensor.axes & (_RATES | ACCELERATIONS))
    gives_only_yaw = not (is_inertial or sensor.axes & _OFF_THE_PLANE)
    is_compass = gives_only_yaw and re.search("heading|gps|gnss", sensor.topic.lower())
    if not (has_imu or is_compass):
        return [Use(Role.IMU)]
    uses = [Use(Role.IMU, "it takes over if the first IMU fails")] * is_inertial
    uses += [Use(Role.HEADING, "its yaw must be zero towards east")] * bool(sensor.headed)
    return uses or [Use(None, "it gives no rate, no acceleration and no heading from east")]


def _pose(sensor: Sensor) -> Use:
    axes = [axis for axis in AXES[:6] if axis in (sensor.absolute or sensor.axes)]
    remark = "its positions must be in map" if sensor.placed else "its zero is now that of map"
    if origin(sensor.topic) is Origin.RECEIVER and sensor.kind == "odom":
        remark += ", so if navsat_transform makes it, set gnss.topic in its place"
    return Use(Role.POSE, remark, " ".join(axes) if len(axes) < 6 else "")


def _twist(sensor: Sensor) -> Use:
    axes = [axis[1] for axis in AXES if axis in sensor.axes & _LINEAR]
    remark = ""
    if origin(sensor.topic) is Origin.RECEIVER:
        remark = "make it gnss_velocity if it is east and north, and not in the sensor's axes"
    return Use(Role.TWIST, remark, " ".join(axes) if len(axes) < 3 else "")


def _motion(sensor: Sensor, is_wheels: bool) -> list[Use]:
    """Return the uses of an odomN, poseN or twistN. Position and velocity may have one each."""
    source = origin(sensor.topic)
    if is_wheels:
        doubt = "make it odometry or a twist if it is not from wheels"
        return [Use(Role.WHEEL, "" if source is Origin.WHEELS else doubt)]
    twist = [_twist(sensor)] if sensor.kind != "pose" and sensor.axes & _LINEAR else []
    if sensor.kind == "twist":
        return twist or [Use(None, "a twist must have a linear velocity")]
    is_absolute = sensor.placed and (sensor.kind == "pose" or source is Origin.RECEIVER)
    if _is_height(sensor) or is_absolute or "map" in sensor.placed:
        return [_pose(sensor), *twist]
    if sensor.axes & _PLANAR and not (twist and source in (Origin.VELOCIMETER, Origin.NAVIGATOR)):
        doubt = "make it wheel if it is from wheels"
        return [Use(Role.ODOMETRY, doubt if sensor.kind == "odom" and source is None else "")]
    fused = ", ".join(axis for axis in AXES if axis in sensor.axes)
    return twist or [Use(None, f"no role measures only {fused}")]


def _is_from_a_filter(sensor: Sensor, filters: int) -> bool:
    """Tell whether an input is the output of a filter that this node replaces."""
    if filters > 1 and origin(sensor.topic) is None:  # a launch file gives them names of its own
        return bool(_FROM_A_FILTER.search(sensor.topic))
    return sensor.own_name in (interface.FILTERED.name, interface.LOCAL.name)


def assign(sensors: Sequence[Sensor], filters: int, navsats: int) -> Iterator[tuple[Sensor, Use]]:
    """Yield each input's uses, the main IMU's and wheels' first. navsat_transform's is `GNSS`."""
    fixes, has_imu = _navsat_outputs(sensors, navsats), False
    outputs = [s for s in sensors if _is_from_a_filter(s, filters)]
    wheels = _wheels([s for s in sensors if s not in fixes + outputs], leaves_the_ground(sensors))
    for sensor in sorted(sensors, key=lambda sensor: not sensor.axes & {"vyaw", "vx"}):
        if not sensor.axes:
            uses = [Use(None, "its _config selects nothing that was fused")]
        elif sensor in fixes:
            uses = [Use(Role.GNSS)]
        elif sensor.kind == "imu":
            uses = _imu(sensor, has_imu)
            has_imu = has_imu or uses[0].role == Role.IMU
        elif sensor in outputs:
            uses = [Use(None, "it is another filter's output, whose own inputs take its place")]
        else:
            uses = _motion(sensor, sensor in wheels)
        yield from ((sensor, use) for use in uses)
