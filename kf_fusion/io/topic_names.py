"""What a topic's name tells of the sensor behind it."""

from __future__ import annotations

import enum
import re


def _words(within: str, whole: str = "$^") -> str:
    """Return a pattern for words that may be part of longer ones, and short ones that may not."""
    return f"{within}|(?<![a-z])(?:{whole})(?![a-z])"


class Origin(enum.Enum):
    WHEELS = _words("wheel|encoder|diff_?drive|diff_cont|skid_steer|ackermann|mecanum")
    VELOCIMETER = _words("dvl|doppler|flow|radar")
    TRACKER = _words(
        "visual|camera|stereo|lidar|laser|scan|slam|rtabmap|rf2o|mocap|vicon|uwb|truth"
        "|mapping|mapped|loam|cartographer|velodyne|ouster|livox|hesai|realsense",
        r"[a-z]*(?:vio|lio|livo|icp|vins)|vo|ndt|kiss|glim|mola|oakd?|zed[a-z0-9]*|t265",
    )
    # An autopilot or an INS, whose estimate is of a vehicle that may fly or float.
    NAVIGATOR = _words(
        "mavros|autopilot|ardupilot|pixhawk|local_position|novatel|vectornav|microstrain|oxts",
        "ins|px4|fcu|fmu|sbg",
    )
    RECEIVER = _words("gps|gnss|navsat|ublox", "rtk|utm")


_ANY = re.compile("|".join(f"(?P<{each.name}>{each.value})" for each in Origin))


def origin(topic: str) -> Origin | None:
    """Return what the last telling word says, so that mavros/wheel_odometry/odom is wheels."""
    found = [match.lastgroup for match in _ANY.finditer(topic.lower()) if match.lastgroup]
    return Origin[found[-1]] if found else None
