"""The nodes in robot_localization's files, of ROS 2 or ROS 1, and the topics that they fuse."""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import yaml

from kf_fusion.errors import InputError
from kf_fusion.io.parameter_blocks import blocks_in, naming, raw, read

Node = dict[str, Any]  # a node's parameters; each is removed as it is dealt with

_POSE = ("x", "y", "z", "roll", "pitch", "yaw")
AXES = (*_POSE, *(f"v{axis}" for axis in _POSE), "ax", "ay", "az")  # the switches of a `_config`
POSITION = {"x", "y", "z"}
_OFF_THE_PLANE = {"z", "roll", "pitch", "vz", "vroll", "vpitch", "az"}  # unused in two_d_mode
# The switches that robot_localization heeds, for each kind of input.
_HEEDED = {"odom": AXES[:12], "pose": _POSE, "twist": AXES[6:12], "imu": AXES[3:6] + AXES[9:]}
_SENSOR = re.compile(rf"({'|'.join(_HEEDED)})\d+")
_NAVSAT = {
    "magnetic_declination_radians", "yaw_offset", "wait_for_datum", "zero_altitude", "datum",
    "use_odometry_yaw", "publish_filtered_gps",
}  # fmt: skip
_EVERY_NODE = "/**"


@dataclasses.dataclass
class Sensor:
    """A topic, as all the filters that list it use it."""

    name: str  # such as odom0
    topic: str
    own_name: str = ""  # less the filter's namespace; a topic outside that starts with a slash
    axes: set[str] = dataclasses.field(default_factory=set)
    absolute: set[str] = dataclasses.field(default_factory=set)  # neither differential nor relative
    # The world frames, map or odom, of the filters that fuse it at all, of those that take its
    # position as it is, and of those that so take its yaw.
    worlds: set[str] = dataclasses.field(default_factory=set)
    placed: set[str] = dataclasses.field(default_factory=set)
    headed: set[str] = dataclasses.field(default_factory=set)
    has_gravity: bool = False

    @property
    def kind(self) -> str:
        return self.name.rstrip("0123456789")

    def __str__(self) -> str:
        return f"{self.name} ({self.topic})"


def is_filter(node: Node) -> bool:
    return any(_SENSOR.fullmatch(name) for name in node)


def is_navsat(name: str, node: Node) -> bool:
    is_so_named = "navsat_transform" in name.rpartition("/")[2] and not is_filter(node)
    return is_so_named or not _NAVSAT.isdisjoint(node)


def world(node: Node) -> str:
    """Return which of map and odom a filter's world frame is."""
    frames = {str(node.get(f"{name}_frame", name)).lstrip("/"): name for name in ("map", "odom")}
    given = str(node.get("world_frame", node.get("odom_frame", "odom"))).lstrip("/")
    if given not in frames:
        raise InputError(f"world_frame must be {' or '.join(frames)}, not {given!r:.60}")
    return frames[given]


def _switches(name: str, value: Any) -> set[str]:
    if (
        not isinstance(value, list)
        or len(value) != len(AXES)
        or any(v not in (True, False) for v in value)
    ):
        raise InputError(f"{name}_config needs a list of {len(AXES)} of true or false")
    return set(itertools.compress(AXES, value))


def take_unread(node: Node) -> Iterator[str]:
    """Remove the inputs that follow a gap in their numbering, and say why each is left out."""
    for kind in _HEEDED:
        gap = next(i for i in itertools.count() if f"{kind}{i}" not in node)
        numbered = [name for name in node if re.fullmatch(rf"{kind}\d+", name)]
        for name in sorted(set(numbered) - {f"{kind}{i}" for i in range(gap)}):
            topic = node.pop(name)
            for detail in [each for each in node if each.startswith(f"{name}_")]:
                del node[detail]
            yield (
                f"{name} ({topic}) is left out, since robot_localization did not read it: "
                f"it stops at {kind}{gap}, which is missing."
            )


def namespace_of(name: str) -> str:
    """Return a node's namespace, with a slash at each end. One that is not given is the root."""
    parts = name.partition(" in ")[0].split("/")[:-1]
    return "/" + "".join(f"{part}/" for part in parts if part and "*" not in part)


def take_sensors(filters: Sequence[Node], namespace: str) -> list[Sensor]:
    """Remove the inputs' parameters from some filters, and return what they say."""
    found: dict[str, Sensor] = {}
    for node in filters:
        for name in [name for name in node if _SENSOR.fullmatch(name)]:
            topic = str(node.pop(name) or "")
            own_name = topic.removeprefix(namespace)
            sensor = found.setdefault(own_name, Sensor(name, topic, own_name))
            axes = _switches(name, node.pop(f"{name}_config", [False] * len(AXES)))
            axes &= set(_HEEDED[name.rstrip("0123456789")])
            axes -= _OFF_THE_PLANE if node.get("two_d_mode") else set()
            moves = [node.pop(f"{name}_{how}", False) for how in ("differential", "relative")]
            sensor.axes |= axes
            sensor.worlds |= {world(node)} if axes else set()
            sensor.has_gravity |= bool(node.get(f"{name}_remove_gravitational_acceleration"))
            if not any(moves):
                sensor.absolute |= axes
                sensor.placed |= {world(node)} if axes & POSITION else set()
                sensor.headed |= {world(node)} if "yaw" in axes else set()
    return [sensor for sensor in found.values() if sensor.topic]


def _value(node: yaml.Node) -> Any:
    """Return a value, or None for a table, which only other nodes have."""
    items = node.value if isinstance(node, yaml.SequenceNode) else []
    return raw(node) if all(isinstance(item, yaml.ScalarNode) for item in items) else None


def _nodes_in(path: Path) -> dict[str, Node]:
    nodes: dict[str, Node] = {}
    with naming(path):
        for owner, block in blocks_in(read(path), may_repeat=True).items():
            for dotted, node in block.items():
                # ROS 1 has a node's parameters right under its name, and none of theirs has a dot.
                group, _, name = (
                    dotted.rpartition(".") if owner == _EVERY_NODE else ("", "", dotted)
                )
                nodes.setdefault(f"/{group.lstrip('/')}" if group else owner, {})[name] = _value(
                    node
                )
    return nodes


def read_nodes(paths: Sequence[Path]) -> dict[str, Node]:
    """Return each node's parameters. A later file adds to an earlier one, as in a launch file."""
    nodes: dict[str, Node] = {}
    for path in paths:
        for owner, values in _nodes_in(path).items():
            # Files with no node name, or the same one, may each hold a whole node.
            is_another = is_filter(nodes.get(owner, {})) and "world_frame" in values
            is_bare = (
                owner.endswith("*")
                and owner in nodes
                and not _NAVSAT.isdisjoint({*values, *nodes[owner]})
            )
            name = f"{owner} in {path}" if is_another or is_bare else owner
            nodes.setdefault(name, {}).update(values)
    shared = nodes.get(_EVERY_NODE, {})
    if is_filter(shared) or not _NAVSAT.isdisjoint(shared):
        return nodes
    nodes.pop(_EVERY_NODE, None)
    return {name: {**shared, **node} if is_filter(node) else node for name, node in nodes.items()}
