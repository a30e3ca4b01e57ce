"""A filter's inputs: one for each role, and the extra ones that the parameters name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from kf_fusion.errors import InputError
from kf_fusion.interface import Topic
from kf_fusion.sources.registry import SENSORS, Role
from kf_fusion.sources.source import Source

IMU_HEADING = "imu_heading"  # the input that `imu.use_orientation` adds, which has no topic
_USED_BY = {
    "mekf": (Role.IMU, Role.ATTITUDE),
    "complementary": (
        Role.IMU,
        Role.MAG,
        Role.GNSS,
        Role.GNSS_VELOCITY,
        Role.ATTITUDE,
        Role.HEADING,
    ),
}


class Input(int):
    """An input's number, with its name and role. A role's own input equals that `Role`."""

    label: str
    role: Role

    def __new__(cls, number: int, label: str = "", role: Role = Role.IMU) -> Input:
        made = super().__new__(cls, number)
        made.label, made.role = label, role
        return made

    @property
    def source(self) -> Source:
        return self.role.source


def all_inputs(parameters: Mapping[str, Any]) -> list[Input]:
    """Return every input in the order of its number, whether or not it has a topic."""
    named = [(role.label, role) for role in Role]
    named += [
        (name, Role[parameters[f"{name}.role"].upper()])
        for name in parameters["extra_inputs"] or ()
    ]
    if parameters["imu.use_orientation"]:
        named.append((IMU_HEADING, Role.HEADING))
    return [Input(number, *each) for number, each in enumerate(named)]


def own_input(role: Role) -> Input:
    return Input(role, role.label, role)


def roles_of(filter_name: str) -> tuple[Role, ...]:
    """Return the roles that a filter has a use for."""
    return _USED_BY.get(filter_name, SENSORS)


def gives_position(each: Input, parameters: Mapping[str, Any]) -> bool:
    """Tell whether an input is of poses, is on, and is not kept from their x and y."""
    if each.role != Role.POSE or not parameters[f"{each.label}.topic"]:
        return False
    return {"x", "y"} <= set(parameters[f"{each.label}.axes"] or "xy")


def find_input(inputs: list[Input], label: str) -> Input:
    sensors = {
        each.label: each for each in inputs if each.source.types and each.label != IMU_HEADING
    }
    if label not in sensors:
        raise InputError(f"there is no input {label!r}; choose from {', '.join(sensors)}")
    return sensors[label]


def usual_topic(role: Role) -> Topic:
    """Return a role's usual topic and type. One that is off by default gives its own name."""
    return Topic(role.source.topic or role.label, role.source.types[0])
