"""robot_localization's parameters as ours, with a comment on each that is dropped."""

from __future__ import annotations

import collections
import dataclasses
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from kf_fusion import interface, parameters
from kf_fusion.errors import InputError
from kf_fusion.io import parameter_file
from kf_fusion.sources.registry import Role

Node = dict[str, Any]  # a node's parameters; each is removed as it is dealt with

_SENSOR = re.compile(r"(odom|pose|twist|imu)\d+")
# The fifteen switches of a `_config`.
_AXES = ("x", "y", "z", "roll", "pitch", "yaw", "vx", "vy", "vz", "vroll", "vpitch", "vyaw", "ax", "ay", "az")  # fmt: skip
_POSITION, _LINEAR = {"x", "y", "z"}, {"vx", "vy", "vz"}
_INERTIAL = {"roll", "pitch", "vroll", "vpitch", "vyaw", "ax", "ay", "az"}
_NAVSAT = ("magnetic_declination_radians", "yaw_offset", "wait_for_datum", "zero_altitude", "datum", "use_odometry_yaw", "publish_filtered_gps")  # fmt: skip
_FROM_NAVSAT = re.compile(r"(^|/)odometry/(gps|navsat)")
_NOT_WHEELS = re.compile(r"visual|camera|stereo|lidar|laser|scan|slam|rtabmap|rf2o|dvl|(?<![a-z])(vio|vo|lio|icp|zed\w*|t265)(?![a-z])")  # fmt: skip
_WHEELS = re.compile(r"wheel|encoder|diff_|drive|controller|(^|/)odom(etry)?(_raw|/unfiltered)?$")
_SHARED = ("map_frame", "odom_frame", "base_link_frame", "two_d_mode")
# Why a parameter has no counterpart. The first pattern that matches its whole name gives the reason.
_DROPPED = {
    r".*_covariance|dynamic_process_noise.*|alpha|beta|kappa": "the noise is learnt from the data",
    r".*_threshold": "every input has a gate of its own, and recovers when it is locked out",
    r".*_(queue_size|nodelay)": "the queues need no setting",
    r".*_remove_gravitational_acceleration|gravitational_acceleration": "gravity is estimated",
    r".*_pose_use_child_frame": "a sensor's mounting always comes from TF or from its parameters",
    r".*control.*|(ac|de)celeration_(limits|gains)": "velocity commands are not used",
    r"sensor_timeout|predict_to_current_time": "estimates go on from whichever input is left",
    r"smooth_lagged_data|history_length|permit_corrected_publication": "late samples are always fused, up to max_delay",
    r"reset_on_time_jump": "the filter always restarts when the clock jumps",
    r"transform_(time_offset|timeout)": "transforms carry the estimate's own stamp",
    r"print_diagnostics|debug.*": "/diagnostics is always published",
    r"publish_(acceleration|filtered_gps)": "imu/data and gps/filtered are published to any subscriber",
    r"broadcast_.*|use_local_cartesian|earth_frame_id": "map is east-north-up at the datum, with no UTM frame",
    r"delay|use_odometry_yaw|frequency": "fixes are fused as they come, and heading is estimated",
    r"yaw_offset": "heading comes from the compass and from motion",
    r"zero_altitude": "two_d_mode publishes a height of zero",
    r"initial_state": "the set_pose topic and service give a starting pose",
}  # fmt: skip


@dataclasses.dataclass
class _Sensor:
    """A topic, as all the filters that list it use it."""

    name: str  # such as odom0
    topic: str
    axes: set[str] = dataclasses.field(default_factory=set)
    absolute: set[str] = dataclasses.field(default_factory=set)  # neither differential nor relative
    has_gravity: bool = False
    in_map: bool = False  # a filter whose world frame is map takes its position as it is


def _is_filter(node: Node) -> bool:
    return any(_SENSOR.fullmatch(name) for name in node)


def _switches(name: str, value: Any) -> set[str]:
    if (
        not isinstance(value, list)
        or len(value) != len(_AXES)
        or any(v not in (True, False) for v in value)
    ):
        raise InputError(f"{name}_config needs a list of {len(_AXES)} of true or false")
    return set(itertools.compress(_AXES, value))


def _world(node: Node) -> str:
    frames = {str(node.get(f"{name}_frame", name)).lstrip("/"): name for name in ("map", "odom")}
    world = str(node.get("world_frame", node.get("odom_frame", "odom"))).lstrip("/")
    if world not in frames:
        raise InputError(f"world_frame must be {' or '.join(frames)}, not {world!r:.60}")
    return frames[world]


def _sensors(filters: Sequence[Node]) -> list[_Sensor]:
    found: dict[str, _Sensor] = {}
    for node in filters:
        for name in [name for name in node if _SENSOR.fullmatch(name)]:
            topic = str(node.pop(name) or "")
            sensor = found.setdefault(topic.lstrip("/"), _Sensor(name, topic))
            axes = _switches(name, node.pop(f"{name}_config", [False] * len(_AXES)))
            moves = [node.pop(f"{name}_{how}", False) for how in ("differential", "relative")]
            sensor.axes |= axes
            sensor.has_gravity |= bool(node.get(f"{name}_remove_gravitational_acceleration"))
            if not any(moves):
                sensor.absolute |= axes
                sensor.in_map |= _world(node) == "map" and bool(axes & _POSITION)
    return [sensor for sensor in found.values() if sensor.topic]


def _role(sensor: _Sensor, has_imu: bool) -> tuple[Role | None, str]:
    """Return a sensor's role, and what the user should know about the choice."""
    axes, topic = sensor.axes, sensor.topic.lower()
    planar, ground = bool(axes & {"x", "y"}), "vx" in axes and not _NOT_WHEELS.search(topic)
    if not axes:
        return None, "its _config selects nothing"
    if sensor.name.startswith("imu"):
        if not has_imu and (axes & _INERTIAL or not re.search("heading|gps|gnss", topic)):
            return Role.IMU, ""
        if "yaw" in sensor.absolute:
            return Role.HEADING, "its yaw must be zero towards east"
        return None, "there can be only one IMU" if has_imu else "it gives no heading from east"
    if sensor.name.startswith("twist"):
        if ground and "vz" not in axes and ("vyaw" in axes or _WHEELS.search(topic)):
            return Role.WHEEL, "make it a twist if it is not from wheels"
        return (Role.TWIST, "") if axes & _LINEAR else (None, "a twist must have a linear velocity")
    is_odometry = sensor.name.startswith("odom")
    wheels = is_odometry and _WHEELS.search(topic) and not _NOT_WHEELS.search(topic)
    if (
        planar
        and (sensor.in_map or (not is_odometry and sensor.absolute & _POSITION))
        and not wheels
    ):
        return Role.POSE, "its positions must be in map"
    if is_odometry and (ground or (wheels and axes & {"x", "y", "vyaw"})):
        return (
            Role.WHEEL,
            "" if wheels and ground else "make it odometry or a twist if it is not from wheels",
        )
    if planar:
        return (
            Role.ODOMETRY,
            "make it wheel if it is from wheels"
            if is_odometry and not _NOT_WHEELS.search(topic)
            else "",
        )
    if is_odometry and axes & _LINEAR:
        return Role.TWIST, ""
    return None, f"no role measures only {', '.join(a for a in _AXES if a in axes)}"


class Migration:
    """`values` are our parameters, and `comments` say what became of theirs."""

    def __init__(self, nodes: Mapping[str, Node]) -> None:
        self.values: dict[str, Any] = {}
        self.comments: list[str] = []
        filters = [node for node in nodes.values() if _is_filter(node)]
        navsats = [
            n for n in nodes.values() if not _is_filter(n) and not set(_NAVSAT).isdisjoint(n)
        ]
        if not filters:
            raise InputError(
                "no node there has an input such as odom0 or imu0; give the files of the EKFs and of navsat_transform together"
            )
        if len({_world(node) for node in filters}) < len(filters):
            raise InputError(
                "two filters there have the same world_frame; give the files of one robot"
            )
        filters.sort(key=lambda node: _world(node) != "map")
        self._inputs(_sensors(filters), navsats)
        self._outputs(filters)
        for node in navsats:
            self._place(node)
        ours = [*filters, *navsats]
        if others := [name for name, node in nodes.items() if all(node is not n for n in ours)]:
            self.comments.append(f"Left out, as they are other nodes: {', '.join(others)}.")
        self.comments += _dropped([name for node in ours for name in node])
        parameters.resolve(self.values)

    def _add(self, role: Role, topic: str) -> str:
        name = role.label
        if f"{name}.topic" in self.values:
            extras = self.values.setdefault("extra_inputs", [])
            name = next(n for i in itertools.count(2) if (n := f"{role.label}{i}") not in extras)
            extras.append(name)
            self.values[f"{name}.role"] = role.label
        self.values[f"{name}.topic"] = topic
        return name

    def _inputs(self, sensors: Sequence[_Sensor], navsats: Sequence[Node]) -> None:
        say, has_navsat = self.comments.append, bool(navsats)
        roles: dict[Role, _Sensor] = {}
        fixes = [
            s
            for s in sensors
            if _FROM_NAVSAT.search(s.topic) or (has_navsat and s.in_map and "gps" in s.topic)
        ]
        for sensor in sorted(sensors, key=lambda sensor: not sensor.axes & {"vyaw", "vx"}):
            theirs = f"{sensor.name} ({sensor.topic})"
            if sensor in fixes:
                say(f"{theirs} is left out, since the fixes themselves are fused.")
                continue
            if re.search(r"odometry/(filtered|local|global)", sensor.topic):
                say(f"{theirs} is left out, since it is another filter's output.")
                continue
            role, remark = _role(sensor, Role.IMU in roles)
            if role is None:
                say(f"{theirs} is left out, since {remark}.")
                continue
            roles.setdefault(role, sensor)
            name = self._add(role, sensor.topic)
            say(f"{theirs} is the input {name}{'; ' * bool(remark)}{remark}.")
        if Role.IMU in roles:
            corrected = any(node.get(name) for node in navsats for name in _NAVSAT[:2])
            self._imu(
                roles[Role.IMU], has_navsat, is_from_east=not corrected and Role.POSE not in roles
            )
        if has_navsat or fixes:
            self._add(Role.GNSS, Role.GNSS.source.topic)
            say(
                "Set gnss.topic to the topic that you remapped navsat_transform's gps/fix to, if you did."
            )
        if Role.WHEEL in roles:
            say("Add platform: wheeled if the robot rolls on the ground.")
        if not (has_navsat or fixes):
            self.values["mag.topic"] = ""
            say("No compass was fused, so mag.topic is empty; name its topic to use one.")

    def _imu(self, sensor: _Sensor, has_navsat: bool, is_from_east: bool) -> None:
        if f"/{sensor.topic}".endswith(f"/{interface.IMU_DATA.name}"):
            self.comments.append(
                f"{sensor.topic} is also the name of one of this node's outputs, which it does not publish while it reads that topic. "
                "If an orientation filter makes it from imu/data_raw, stop that filter and remove imu.topic."
            )
        if sensor.axes & {"ax", "ay", "az"} and not sensor.has_gravity:
            self.comments.append(
                "Add imu.gravity_removed: true if the driver removes gravity; `kf_fusion check` will tell."
            )
        if "yaw" in sensor.absolute and is_from_east:
            self.values["imu.use_orientation"] = True
            self.comments.append(
                "The IMU's own yaw was fused as it is, so imu.use_orientation is true. Remove it unless that yaw is zero towards east."
            )
        elif "yaw" in sensor.absolute or has_navsat:
            self.comments.append(
                "The IMU's own yaw is not used. Add imu.use_orientation: true if it is zero towards true east, as a plain gyroscope's is not."
            )

    def _outputs(self, filters: Sequence[Node]) -> None:
        published = {_world(node) for node in filters if node.pop("publish_tf", True)}
        modes = {"map": "map_to_odom", "odom": "odom_to_base"}
        self.values["tf"] = "both" if len(published) > 1 else modes.get("".join(published), "none")
        if any(_world(node) == "odom" for node in filters):
            self.comments.append(
                "The estimate in odom is now on odometry/local; odometry/filtered is the one in map."
            )
        for name in _SHARED:
            if given := [node.pop(name) for node in filters if name in node]:
                self.values[name] = parameters.check(name, given[0])
                if any(value != given[0] for value in given):
                    self.comments.append(f"The filters differ in {name}; the map filter's is kept.")
        rates = [parameters.check("publish_rate", node.pop("frequency", 30.0)) for node in filters]
        self.values["publish_rate"] = max(rates)
        for node in filters:
            node.pop("world_frame", None)
            if "use_sim_time" in node:
                self.values["use_sim_time"] = bool(node.pop("use_sim_time"))

    def _place(self, navsat: Node) -> None:
        navsat.pop("use_sim_time", None)
        datum, waits = navsat.pop("datum", None), navsat.pop("wait_for_datum", False)
        if datum and waits:
            self.values["datum"] = parameters.check(
                "datum", datum[:3] if isinstance(datum, list) else datum
            )
        elif datum:
            self.comments.append("datum is left out, as it was unused without wait_for_datum.")
        elif waits:
            self.comments.append(
                "wait_for_datum is dropped: the first fix is the datum until the datum service is called."
            )
        if west := parameters.check(
            "mag.declination", navsat.pop("magnetic_declination_radians", 0)
        ):
            self.values["mag.declination"] = -west
            self.comments.append(
                "mag.declination has the opposite sign, since ours is positive to the east. Remove it to use the World Magnetic Model."
            )


def _dropped(names: Sequence[str]) -> Iterator[str]:
    grouped = collections.defaultdict(list)
    for name in dict.fromkeys(names):
        reasons = (why for pattern, why in _DROPPED.items() if re.fullmatch(pattern, name))
        grouped[next(reasons, "there is nothing like it here")].append(name)
    return (f"Dropped, since {why}: {', '.join(each)}." for why, each in grouped.items())


def migrate(paths: Sequence[Path]) -> Migration:
    """Read one EKF's parameters, or those of two and of navsat_transform, from any files."""
    nodes: dict[str, Node] = {}
    for path in paths:
        for owner, values in parameter_file.read_nodes(path).items():
            # Files with no node name, or the same one, may each hold a whole filter.
            is_another = _is_filter(nodes.get(owner, {})) and "world_frame" in values
            is_bare = (
                owner.endswith("*")
                and owner in nodes
                and not set(_NAVSAT).isdisjoint({*values, *nodes[owner]})
            )
            nodes.setdefault(f"{owner} in {path}" if is_another or is_bare else owner, {}).update(
                values
            )
    if "/**" in nodes and not _is_filter(nodes["/**"]) and set(_NAVSAT).isdisjoint(nodes["/**"]):
        shared = nodes.pop("/**")
        nodes = {
            name: {**shared, **node} if _is_filter(node) else node for name, node in nodes.items()
        }
    try:
        return Migration(nodes)
    except InputError as error:
        raise InputError(f"cannot migrate {', '.join(map(str, paths))}: {error}") from None
