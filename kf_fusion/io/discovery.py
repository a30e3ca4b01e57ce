"""Which of a bag's topics plays which role."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Collection, Mapping
from typing import Any

from kf_fusion import interface
from kf_fusion.errors import InputError
from kf_fusion.fusion.inputs import Input, all_inputs, find_input, own_input, roles_of
from kf_fusion.inertial.settings import Pace
from kf_fusion.interface import KALMAN_FILTERS
from kf_fusion.io import wheel_topics
from kf_fusion.io.bag import Bag
from kf_fusion.io.message_types import ODOMETRY
from kf_fusion.io.topic_names import Origin, origin
from kf_fusion.sources.registry import SENSORS, Role

_BODY_VELOCITY = re.compile(r"dvl|doppler|flow|radar|wheel|cmd_|^/?twist$")
# Commands, requests and an estimator's outputs have the types of sensors.
_NO_SENSOR = re.compile(
    r"cmd_|command|setpoint|goal|initialpose|set_pose|clicked_point|filtered|odometry/(local|global)"
)
# Words in a topic's name that make a role likelier than the others of its type.
_HINTS = {
    Role.IMU: r"imu_?\d|raw$",
    Role.MAG: "mag",
    Role.WHEEL: "wheel|encoder",
    Role.GNSS_VELOCITY: "gps|gnss|navsat|fix",
    Role.ATTITUDE: "star|tracker",
    Role.ODOMETRY: "visual|camera|stereo|lidar|laser|vio|zed|t265",
    Role.POSE: "gps|gnss|navsat|amcl|slam|map|mocap|vicon|uwb|truth|^/pose$",
    Role.TWIST: "dvl|doppler|flow|radar|^/twist$",
    Role.HEADING: "heading|yaw|compass",
    Role.RANGE: "uwb|beacon|anchor|lbl|transponder",
}


def _is(topic: str, name: str) -> bool:
    return f"/{topic}".endswith(f"/{name.lstrip('/')}")


def _named(topics: Collection[str], name: str) -> list[str]:
    exact = [topic for topic in topics if topic.lstrip("/") == name.lstrip("/")]
    return exact or [topic for topic in topics if _is(topic, name)]


def _find(bag: Bag, role: Input, taken: Collection[str], in_space: bool) -> str | None:
    name, kinds = role.source.topic, role.source.types
    typed = [
        t
        for t, info in bag.topics.items()
        if info.type in kinds and info.messages and t not in taken
    ]
    # Only the usual type is guessed at. A bag may hold an estimator's outputs, which are no
    # sensors, though imu/data often is one.
    usual = [topic for topic in typed if bag.topics[topic].type == kinds[0]]
    sensors = [t for t in usual if not any(_is(t, output.name) for output in interface.OUTPUTS)]
    candidates = _named(typed, name)
    if not candidates and role.role == Role.WHEEL:
        candidates = list(wheel_topics.among(bag, sensors))
    elif not candidates and role.role == Role.ATTITUDE:  # on Earth it is likelier a heading
        candidates = sensors if in_space else []
    elif not candidates and role.role == Role.GNSS_VELOCITY:  # a Doppler log has the same type
        candidates = [topic for topic in sensors if not _BODY_VELOCITY.search(topic.lower())]
    elif not candidates:
        candidates = sensors or (usual if role.role == Role.IMU else [])
    if len(candidates) > 1:
        raise InputError(
            f"several topics could be {role.label}: {', '.join(sorted(candidates))}; "
            f"choose with --topic {role.label}=TOPIC, or leave TOPIC empty for none"
        )
    return candidates[0] if candidates else None


def _heading(bag: Bag, taken: Collection[str | None]) -> str | None:
    """Return the only quaternion topic whose name says that it is a heading."""
    found = [
        topic
        for topic, info in bag.topics.items()
        if info.type in Role.ATTITUDE.source.types and info.messages and topic not in taken
        if re.search(_HINTS[Role.HEADING], topic.lower()) and not _NO_SENSOR.search(topic)
    ]
    return found[0] if len(found) == 1 else None


def _checked(bag: Bag, role: Input, topic: str) -> str:
    found, wanted = bag.topics[topic].type, role.source.types
    if found not in wanted:
        raise InputError(f"{topic} is a {found}, and {role.label} needs a {' or '.join(wanted)}")
    return topic


def _chosen(
    bag: Bag, role: Input, choices: Mapping[str, str], parameters: Mapping[str, Any]
) -> str | None:
    """Return the topic that the user has named, "" for none, or None if it is for us to find."""
    name = choices.get(role.label, parameters.get(f"{role.label}.topic", ""))
    is_usual = role.label == role.role.label and bool(role.source.topic)
    if not name or (is_usual and role.label not in choices and name == role.source.topic):
        return None if name else ""
    if matches := _named(bag.topics, name):
        if len(matches) > 1:
            raise InputError(
                f"several topics could be {role.label}: {', '.join(sorted(matches))}; "
                f"choose with --topic {role.label}=TOPIC"
            )
        return _checked(bag, role, matches[0])
    if role.label in choices:
        raise InputError(f"the bag has no topic {name}; it has {', '.join(sorted(bag.topics))}")
    note = f"{role.label}.topic is {name}, which the bag does not have"
    note += "; a topic of its type is looked for instead" if is_usual else ""
    bag.notes += [] if note in bag.notes else [note]
    return None if is_usual else ""


def find_topics(
    bag: Bag,
    choices: Mapping[str, str],
    parameters: Mapping[str, Any],
    roles: Collection[Role] = SENSORS,
) -> dict[Input, str]:
    """Return each input's topic: as chosen or configured, else by usual name, else by type.

    A star tracker is found by its type only for the roles of the MEKF. For other filters such a
    topic may be the heading, unless the user has said anything about either role.
    """
    inputs = all_inputs(parameters)
    for label in choices:
        find_input(inputs, label)
    chosen = {
        each: _chosen(bag, each, choices, parameters) for each in inputs if each.role in roles
    }
    taken = {topic for topic in chosen.values() if topic}
    in_space = set(roles) == set(roles_of("mekf"))
    topics = {
        each: _find(bag, each, taken, in_space) if topic is None else topic
        for each, topic in chosen.items()
    }
    heading = own_input(Role.HEADING)
    has_heading = any(topic for each, topic in topics.items() if each.role == Role.HEADING)
    is_open = chosen.get(own_input(Role.ATTITUDE), "") is None and heading.label not in choices
    if heading in topics and is_open and not has_heading:
        topics[heading] = _heading(bag, set(topics.values()))
    return {each: topic for each, topic in topics.items() if topic}


def require(bag: Bag, topics: Mapping[Input, str], role: Role) -> None:
    if own_input(role) not in topics:
        present = ", ".join(sorted(bag.topics)) or "no messages"
        damage = "".join(f"; {note}" for note in bag.notes)
        kind = role.source.types[0]
        raise InputError(
            f"{bag.path} has no {kind} topic for {role.label}; it has {present}{damage}"
        )


def require_clock(bag: Bag, topics: Mapping[Input, str], filter_name: str = "eskf") -> None:
    """Raise `InputError` unless there are the inputs without which a filter cannot start."""
    if filter_name not in KALMAN_FILTERS or all(each.source.pace != Pace.STARTS for each in topics):
        require(bag, topics, Role.IMU)
    if filter_name == "mekf" and all(each.role != Role.ATTITUDE for each in topics):
        require(bag, topics, Role.ATTITUDE)


def transform_topics(bag: Bag, which: interface.Topic) -> list[str]:
    return [
        t
        for t, info in bag.topics.items()
        if _is(t, which.name) and info.type.endswith("/TFMessage")
    ]


def _roles_for(topic: str, kind: str, could_be_wheels: bool, filter_name: str) -> list[Role]:
    """Return the roles that take a topic's type, the likeliest first."""
    roles = [role for role in SENSORS if kind in role.source.types]
    if Role.RANGE in roles and not re.search(_HINTS[Role.RANGE], topic.lower()):
        return []  # most are a sonar's or an altimeter's
    if kind == ODOMETRY and not could_be_wheels:
        roles.remove(Role.WHEEL)
        if origin(topic) is not Origin.VELOCIMETER:
            roles.remove(Role.TWIST)
    unlikely = (Role.IMU,) if filter_name == "mekf" else (Role.IMU, Role.ATTITUDE)

    def rank(role: Role) -> tuple[bool, bool]:
        return not re.search(_HINTS.get(role, "$^"), topic.lower()), role in unlikely

    return sorted(roles, key=rank)


def _option(role: Role, topic: str, taken: Collection[int], parameters: Mapping[str, Any]) -> str:
    if role not in taken:
        return f"--topic {role.label}={topic}"
    extras = parameters["extra_inputs"] or []
    name = next(n for i in itertools.count(2) if (n := f"{role.label}{i}") not in extras)
    listed = ",".join([*extras, name])
    return f"-p 'extra_inputs:=[{listed}]' -p {name}.role:={role.label} --topic {name}={topic}"


def unused(
    bag: Bag,
    topics: Mapping[Input, str],
    choices: Mapping[str, str],
    parameters: Mapping[str, Any],
    filter_name: str,
) -> list[str]:
    """Say of each sensor topic that a filter leaves unused why that is, or how to use it."""
    usable, lines, taken = roles_of(filter_name), [], set(topics.values())
    for role in (role for role in SENSORS if role not in usable):
        with contextlib.suppress(InputError):  # which topic it would be does not matter here
            for each, topic in find_topics(bag, choices, parameters, [role]).items():
                if topic not in taken:
                    taken.add(topic)
                    lines.append(
                        f"{topic} ({each.label}) is left unused, since the {filter_name} filter "
                        f"does not take the role {role.label}; eskf does"
                    )
    spare = {
        topic: info.type
        for topic, info in sorted(bag.topics.items())
        if topic not in taken and info.messages and not _NO_SENSOR.search(topic)
    }
    wheels = wheel_topics.among(bag, [topic for topic in spare if spare[topic] == ODOMETRY])
    for topic, kind in spare.items():
        if roles := _roles_for(topic, kind, topic in wheels, filter_name):
            others = " or ".join(role.label for role in roles[1:])
            lines.append(
                f"{topic} could have the role {roles[0].label}"
                + (f" (or {others})" if others else "")
                + f": {_option(roles[0], topic, topics, parameters)}"
                + ("" if roles[0] in usable else " --filter eskf")
            )
    return [*lines, *bag.left_out]
