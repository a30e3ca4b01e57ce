"""Every parameter, once: nodes declare these, `replay` loads them, and the docs list them."""

from __future__ import annotations

import dataclasses
import difflib
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from kf_fusion.errors import ParameterError
from kf_fusion.sources.registry import SENSORS
from kf_fusion.sources.source import Parameter, Source

_MOST_EXTRAS = 8
_EXTRA_ROLES = {role.label: role for role in SENSORS}


def _vector(name: str, unit: str, effect: str, limit: float) -> Parameter:
    return Parameter(name, list, None, unit, effect, -limit, limit, lengths=(3,))


def of_input(name: str, source: Source) -> Iterator[Parameter]:
    """Yield the parameters of one input: those that all have, and those of its role."""
    effect = (
        "The topic; empty turns the input off."
        if source.topic
        else "The topic; the input is off until it has one."
    )
    yield Parameter(f"{name}.topic", str, source.topic, "", effect)
    effect = "Roll, pitch and yaw of the sensor in the base frame. Unset: from TF."
    yield _vector(f"{name}.mounting_rpy", "rad", effect, 2 * math.pi)
    effect = "Position of the sensor in the base frame. Unset: from TF."
    yield _vector(f"{name}.lever_arm", "m", effect, 1e3)
    effect = "Added to each stamp; negative for a sensor that is stamped late."
    yield Parameter(f"{name}.time_offset", float, 0.0, "s", effect, -4e9, 4e9)
    for parameter in source.parameters:
        yield dataclasses.replace(parameter, name=f"{name}.{parameter.name}")


def _time_constant(name: str, default: float, effect: str) -> Parameter:
    name = f"complementary.{name}_time_constant"
    return Parameter(name, float, default, "s", effect, 0.1, 1e4, live=True)


# fmt: off
_ALL = (
    Parameter("autostart", bool, True, "", "Configure and activate unaided. False under a lifecycle manager."),
    Parameter("platform", str, "generic", "", "`wheeled` neither slides nor flies, and points along its course or against it. It suits a mecanum base too, whose wheels report the sideways speed.", choices=("generic", "wheeled")),
    Parameter("map_frame", str, "map", "", "The frame that is fixed to the world, in which the estimate may jump."),
    Parameter("odom_frame", str, "odom", "", "The frame of `odometry/local`."),
    Parameter("base_link_frame", str, "base_link", "", "The frame whose pose is estimated."),
    Parameter("filtered_frame", str, "map", "", "The frame of `odometry/filtered`. With `odom` it repeats `odometry/local`, as robot_localization's does with `world_frame: odom`.", choices=("map", "odom")),
    Parameter("tf", str, "both", "", "Which transforms to publish. With `map_to_odom`, another node owns odom→base.", choices=("both", "map_to_odom", "odom_to_base", "none")),
    Parameter("datum", list, None, "°, °, rad, m", "The origin of map: latitude, longitude and, optionally, the yaw of its x axis from east, then its altitude. Unset: the first good fix.", -1e5, 1e5, lengths=(2, 3, 4)),
    Parameter("keep_datum", bool, False, "", "`reset` keeps a datum that a fix has set, so that map stays where it is. `nav2.launch.py` sets it."),
    Parameter("two_d_mode", bool, False, "", "Publish zero height, roll and pitch in map and odom. The filter still estimates them, and latitude, longitude and altitude do not change."),
    Parameter("publish_rate", float, 0.0, "Hz", "Cap on a node's output rate; 0 is every IMU sample.", 0.0, 1e5),
    Parameter("max_delay", float, 1.0, "s", "How far a stamp may be from the IMU's and still be fused.", 0.0, 10.0),
    Parameter("use_receive_time", bool, False, "", "Stamp every sample on arrival, for drivers whose stamps are unusable."),
    Parameter("adaptive_noise", bool, True, "", "Add noise for measured vibration, motion and innovations. False uses the configured and reported noise exactly.", live=True),
    Parameter("state_file", str, "", "", "Where a node keeps what it has learnt between runs. Empty keeps nothing."),
    Parameter("extra_inputs", tuple, None, "", f"Names of up to {_MOST_EXTRAS} further inputs. Each has `NAME.role`, `NAME.topic`, and its role's other parameters."),
    *(parameter for role in SENSORS for parameter in of_input(role.label, role.source)),
    Parameter("mag.declination", float, None, "rad", "Magnetic north, east of true north. Unset: the World Magnetic Model's once the place is known, and zero until then.", -math.pi, math.pi),
    _time_constant("tilt", 3.0, "Complementary filter: larger rides out longer accelerations, and more gyroscope drift shows."),
    _time_constant("heading", 12.0, "Complementary filter: larger rides out longer magnetic disturbances."),
    _time_constant("position", 1.5, "Complementary filter: larger smooths the fixes more."),
)
# fmt: on
DEFINITIONS: Mapping[str, Parameter] = {parameter.name: parameter for parameter in _ALL}

# Every ROS node has these, so a file written for a node may hold them.
_ROS_OWN = ("use_sim_time", "start_type_description_service", "qos_overrides.")


def is_ros_own(name: str) -> bool:
    return name.startswith(_ROS_OWN)


def _number(parameter: Parameter, value: Any) -> float:
    try:
        if isinstance(value, bool):
            raise TypeError
        number = float(value)  # text too: YAML 1.1 takes 1e-3 for that
    except (TypeError, ValueError, OverflowError):
        raise ParameterError(parameter.name, f"needs a number, not {value!r:.60}") from None
    if not parameter.low <= number <= parameter.high:
        span = f"{parameter.low:g} and {parameter.high:g}"
        raise ParameterError(parameter.name, f"must be between {span}, not {number:g}")
    return number


def _numbers(parameter: Parameter, value: Any) -> list[float]:
    listed = hasattr(value, "__len__") and not isinstance(value, str | bytes | Mapping)
    items: Sequence[Any] = value if listed else [value]
    if len(items) not in parameter.lengths:
        counts = " or ".join(map(str, parameter.lengths))
        raise ParameterError(parameter.name, f"needs a list of {counts} numbers, not {value!r:.60}")
    numbers = [_number(parameter, item) for item in items]
    return numbers * 3 if len(numbers) == 1 else numbers


def _fault(name: str, value: Any) -> str | None:
    """Return what is wrong with a value that has the right type and range."""
    if name == "datum" and (abs(value[0]) > 90 or abs(value[1]) > 180):
        return "needs a latitude within ±90° and a longitude within ±180°"
    if name == "datum" and len(value) > 2 and abs(value[2]) > 2 * math.pi:
        return "has a yaw in radians third, as in robot_localization; an altitude comes fourth"
    if name.endswith(("_scale", ".scale")) and value == 0:
        return "must not be zero"
    if name.endswith(".soft_iron"):
        a, b, c, d, e, f, g, h, i = value
        if a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g) == 0:
            return "must be an invertible matrix"
    if name.endswith(".use_orientation") and name != "imu.use_orientation" and value:
        return "is for the first IMU only; give this topic to an input with the role heading too"
    if name.endswith("_frame") and not value:
        return "must not be empty"
    return None


def _names(parameter: Parameter, value: Any) -> list[str]:
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise ParameterError(parameter.name, f"needs a list of names, not {value!r:.60}")
    names = [name for name in names if name]  # ROS cannot pass an empty list, but [""] it can
    taken = {name.partition(".")[0] for name in DEFINITIONS} | {
        "filter",
        "imu_heading",
        "initial_pose",
    }
    for name in names:
        if not (name.isascii() and name.isidentifier()) or name in taken or names.count(name) > 1:
            raise ParameterError(
                parameter.name,
                f"needs names that are new, and of letters, digits and _, not {name!r:.60}",
            )
    if len(names) > _MOST_EXTRAS:
        raise ParameterError(parameter.name, f"may have {_MOST_EXTRAS} names, not {len(names)}")
    return names


def _choices(parameter: Parameter, value: Any) -> list[str]:
    """Take a list, or words in one text. ROS's YAML reads a bare y as true."""
    words = value.replace(",", " ").split() if isinstance(value, str) else value
    words = ["y"] if value is True else words
    if isinstance(words, Sequence):
        words = ["y" if word is True else word for word in words]
        if all(word in (*parameter.choices, "") for word in words):
            return [choice for choice in parameter.choices if choice in words]
    wanted = " ".join(parameter.choices)
    raise ParameterError(parameter.name, f"needs some of {wanted}, not {value!r:.60}")


def definitions(given: Mapping[str, Any]) -> dict[str, Parameter]:
    """Return every parameter's definition, with those of the extra inputs that these values name."""
    found = dict(DEFINITIONS)
    for name in check("extra_inputs", given.get("extra_inputs")) or ():
        role = Parameter(
            f"{name}.role", str, "", "", "What it measures.", choices=tuple(_EXTRA_ROLES)
        )
        if given.get(role.name) is None:
            raise ParameterError(role.name, f"must be set, to one of {', '.join(role.choices)}")
        source = _EXTRA_ROLES[check(role.name, given[role.name], {role.name: role})].source
        found |= {p.name: p for p in (role, *of_input(name, dataclasses.replace(source, topic="")))}
    return found


def check(name: str, value: Any, known: Mapping[str, Parameter] = DEFINITIONS) -> Any:
    """Return a value in its parameter's type, or raise `ParameterError`."""
    if name not in known:
        if name.endswith(".role"):
            raise ParameterError(name, f"is unknown; list {name.partition('.')[0]} in extra_inputs")
        nearest = difflib.get_close_matches(name, known, n=1, cutoff=0.0)[0]
        raise ParameterError(name, f"is unknown; the nearest known name is {nearest}")
    parameter = known[name]
    if value is None and parameter.default is None:
        return None
    if parameter.kind is float:
        value = _number(parameter, value)
    elif parameter.kind is list:
        value = _numbers(parameter, value)
    elif parameter.kind is tuple:
        value = (_choices if parameter.choices else _names)(parameter, value)
    elif value is None and name.endswith(".topic"):
        value = ""
    elif not isinstance(value, parameter.kind):
        wanted = "true or false" if parameter.kind is bool else "text"
        raise ParameterError(name, f"needs {wanted}, not {value!r:.60}")
    elif parameter.choices and value not in parameter.choices:
        raise ParameterError(
            name, f"must be one of {', '.join(parameter.choices)}, not {value!r:.60}"
        )
    if isinstance(value, str) and not name.endswith((".topic", "_file")):
        value = value.lstrip("/")
    if fault := _fault(name, value):
        raise ParameterError(name, fault)
    return value


def _dotted(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in values.items():
        if isinstance(value, Mapping):
            yield from _dotted(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def resolve(given: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return every parameter's value, from some that are given under dotted or nested names."""
    dotted = dict(_dotted(given or {}))
    known = definitions(dotted)
    values = {name: parameter.default for name, parameter in known.items()}
    values.update({n: check(n, v, known) for n, v in dotted.items() if not is_ros_own(n)})
    if len({values["map_frame"], values["odom_frame"], values["base_link_frame"]}) < 3:
        raise ParameterError(
            "odom_frame", "must differ from map_frame and base_link_frame, and they from each other"
        )
    return values
