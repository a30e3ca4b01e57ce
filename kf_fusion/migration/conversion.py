"""robot_localization's parameters as ours, with what became of each, and what is left to do."""

from __future__ import annotations

import collections
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from kf_fusion import interface, parameters
from kf_fusion.errors import InputError
from kf_fusion.inertial.settings import Pace
from kf_fusion.io.topic_names import Origin, origin
from kf_fusion.migration import roles as migration_roles
from kf_fusion.migration.nodes import (
    Node,
    Sensor,
    is_filter,
    is_navsat,
    namespace_of,
    read_nodes,
    take_sensors,
    take_unread,
    world,
)
from kf_fusion.migration.roles import ACCELERATIONS, Use
from kf_fusion.sources.registry import SENSORS, Role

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


class Migration:
    """`values` are our parameters, and `comments` say what became of theirs.

    `changes` are what the user must still do for the robot to behave as it did.
    """

    def __init__(self, nodes: Mapping[str, Node]) -> None:
        self.values: dict[str, Any] = {}
        self.comments: list[str] = []
        self.changes: list[str] = []
        self._uses: list[tuple[Sensor, Use]] = []
        filters = [node for node in nodes.values() if is_filter(node)]
        navsats = [node for name, node in nodes.items() if is_navsat(name, node)]
        if not filters:
            raise InputError(
                "no node there has an input such as odom0 or imu0; give the files of the EKFs and of navsat_transform together"
            )
        if len({world(node) for node in filters}) < len(filters):
            raise InputError(
                "two filters there have the same world_frame; give the files of one robot"
            )
        filters.sort(key=lambda node: world(node) != "map")
        namespace = namespace_of(next(name for name, node in nodes.items() if node is filters[0]))
        self.comments += dict.fromkeys(why for node in filters for why in take_unread(node))
        self._inputs(take_sensors(filters, namespace), len(filters), len(navsats))
        corrections = [self._place(node) for node in navsats]
        self._outputs(filters)
        self._heading(any(corrections))
        self._platform()
        ours = [*filters, *navsats]
        if others := [name for name, node in nodes.items() if all(node is not n for n in ours)]:
            self.comments.append(f"Left out, as they are other nodes: {', '.join(others)}.")
        self.comments += _dropped([name for node in ours for name in node])
        if unfilled := [name for name, value in self.values.items() if "$(" in str(value)]:
            self.changes.append(f"Fill in what your launch file put into {', '.join(unfilled)}.")
        parameters.resolve(self.values)

    def _having(self, *roles: Role) -> list[Sensor]:
        return [sensor for sensor, use in self._uses if use.role in roles]

    def _add(self, role: Role, topic: str) -> str:
        name = role.label
        if f"{name}.topic" in self.values:
            extras = self.values.setdefault("extra_inputs", [])
            name = next(n for i in itertools.count(2) if (n := f"{role.label}{i}") not in extras)
            extras.append(name)
            self.values[f"{name}.role"] = role.label
        self.values[f"{name}.topic"] = topic
        return name

    def _inputs(self, sensors: Sequence[Sensor], filters: int, navsats: int) -> None:
        for sensor, use in migration_roles.assign(sensors, filters, navsats):
            if use.role is None:
                self.comments.append(f"{sensor} is left out, since {use.remark}.")
                continue
            self._uses.append((sensor, use))
            if use.role == Role.GNSS:
                self.comments.append(f"{sensor} is left out, since the fixes themselves are fused.")
                continue
            name = self._add(use.role, sensor.topic)
            if use.axes:
                self.values[f"{name}.axes"] = use.axes
            remark = f"; {use.remark}" if use.remark else ""
            self.comments.append(f"{sensor} is the input {name}{remark}.")
            if use.role == Role.IMU:
                self._imu(name, sensor)
        self._fixes(navsats)
        unused = [r.label for r in SENSORS if r.source.topic and not self._having(r)]
        self.values |= {f"{name}.topic": "" for name in unused}
        self.comments.append(f"Turned off, as they were not fused: {', '.join(unused)}.")
        if not self._having(Role.IMU, *(r for r in SENSORS if r.source.pace == Pace.STARTS)):
            self.changes.append(
                "Name an IMU, wheels, odometry, a pose or a twist, for the node cannot start without one."
            )

    def _fixes(self, navsats: int) -> None:
        if receivers := len(self._having(Role.GNSS)):
            self._add(Role.GNSS, Role.GNSS.source.topic)
            self.changes.append(
                "Set gnss.topic to the topic that you remapped navsat_transform's gps/fix to, if you did."
            )
        elif navsats:
            self.changes.append(
                "No filter there fused navsat_transform's output. Set gnss.topic if you need fromLL or gps/filtered."
            )
        if receivers > 1:
            self.changes.append("Add each further receiver to extra_inputs, with the role gnss.")

    def _place(self, navsat: Node) -> float:
        """Take navsat_transform's datum, and return the angle that it added to every yaw."""
        navsat.pop("use_sim_time", None)
        west = _angle("magnetic_declination_radians", navsat.pop("magnetic_declination_radians", 0))
        correction = west + _angle("yaw_offset", navsat.get("yaw_offset", 0))
        datum, waits = navsat.pop("datum", None), navsat.pop("wait_for_datum", False)
        if datum and waits:
            datum = datum[:3] if isinstance(datum, list) else [datum]  # ROS 1 has frames after it
            yaw = _angle("datum's yaw", datum[2] if len(datum) > 2 else 0) + correction
            place = parameters.check("datum", datum[:2])
            self.values["datum"] = [*place, math.remainder(yaw, math.tau)]
            if correction:
                navsat.pop("yaw_offset", None)
                self.comments.append(
                    "The datum's yaw includes the declination and yaw_offset, which navsat_transform added to it."
                )
        elif datum:
            self.comments.append("datum is left out, as it was unused without wait_for_datum.")
        elif waits:
            added = f" Add {correction:.4f} to the yaw that you send, as navsat_transform did."
            self.changes.append(
                "wait_for_datum is dropped: the first fix is the datum until the datum service is called."
                + added * bool(correction)
            )
        if west:
            self.values["mag.declination"] = -math.remainder(west, math.tau)
            self.comments.append(
                "mag.declination has the opposite sign, since ours is positive to the east. Remove it to use the World Magnetic Model."
            )
        return correction

    def _outputs(self, filters: Sequence[Node]) -> None:
        for name in _SHARED:
            if given := [node.pop(name) for node in filters if name in node]:
                self.values[name] = parameters.check(name, given[0])
                if any(value != given[0] for value in given):
                    self.comments.append(f"The filters differ in {name}; the map filter's is kept.")
        self._frames({world(node): bool(node.pop("publish_tf", True)) for node in filters})
        rates = [parameters.check("publish_rate", node.pop("frequency", 30.0)) for node in filters]
        self.values["publish_rate"] = max(rates)
        for node in filters:
            node.pop("world_frame", None)
            if "use_sim_time" in node:
                self.values["use_sim_time"] = bool(node.pop("use_sim_time"))

    def _frames(self, publishes: Mapping[str, bool]) -> None:
        """Choose the transforms, given whether the filter in each world frame published its own."""
        map_, odom = (self.values.get(f"{name}_frame", name) for name in ("map", "odom"))
        # Positions correct only our map, so it must be published if they corrected their odom.
        anchors = [s for s in self._having(Role.GNSS, Role.POSE) if "odom" in s.worlds]
        lower = publishes.get("odom", False)
        upper = publishes.get("map", False) or (lower and bool(anchors))
        self.values["tf"] = (("none", "odom_to_base"), ("map_to_odom", "both"))[upper][lower]
        # Readers of an absolute position must not be given one that drifts under the same name.
        is_placed = any(s.placed or s in self._having(Role.GNSS) for s in anchors)
        if "map" not in publishes and not is_placed:
            self.values["filtered_frame"] = "odom"
        in_map = "odometry/filtered" + " with filtered_frame: map" * (
            "filtered_frame" in self.values
        )
        if anchors and "map" not in publishes:
            self.changes.append(
                f"{anchors[0]} corrected your {odom}, but ours never jumps, so the corrected estimate, {in_map}, is now in {map_}. "
                + f"Stop any other publisher of {map_} to {odom}. " * upper
                + f"Use {map_} where you relied on those corrections, or keep the old name with map_frame: {odom} and a new odom_frame."
            )
        elif len(publishes) == 2:
            self.changes.append(
                f"The estimate in {odom} is now on odometry/local, and that in {map_} on odometry/filtered. Remap them to the names that you used."
            )
        compasses = [s for s in self._having(Role.IMU, Role.HEADING) if "odom" in s.headed]
        if compasses:
            self.changes.append(
                f"Your {odom} pointed east, or wherever the yaw of {compasses[0]} is zero. Ours points where the robot does at the start, "
                f"so take a compass heading from the estimate in {map_}, which is {in_map}."
            )

    def _heading(self, is_corrected: bool) -> None:
        imu, has_fixes = next(iter(self._having(Role.IMU)), None), bool(self._having(Role.GNSS))
        has_own_north = any(s.absolute & {"x", "y", "yaw"} for s in self._having(Role.POSE))
        is_from_east = bool(imu and imu.headed) and not (is_corrected or has_own_north)
        if is_from_east:
            self.values["imu.use_orientation"] = True
            self.comments.append(
                "The IMU's own yaw was fused as it is, so imu.use_orientation is true. Remove it unless that yaw is zero towards east."
            )
        elif imu and (imu.headed or has_fixes):
            self.comments.append(
                "The IMU's own yaw is not used. Add imu.use_orientation: true if it is zero towards true east, as a plain gyroscope's is not."
            )
        if has_fixes and not (is_from_east or self._having(Role.HEADING)):
            self.changes.append(
                "Name the compass in mag.topic, or drive a few metres after each start, for heading is not known until then."
            )
        if has_fixes and not is_from_east and "datum" not in self.values:
            self.changes.append(
                "Our map points east, and yours pointed wherever your filter's yaw was zero. Set datum, with that direction as its yaw, to keep maps and waypoints."
            )

    def _platform(self) -> None:
        """Wheels show a ground vehicle, and so does a forward speed that is all its velocity."""
        is_free = migration_roles.leaves_the_ground([sensor for sensor, _ in self._uses])
        wheels = self._having(Role.WHEEL)
        rolls = [s for s in wheels if origin(s.topic) is Origin.WHEELS or "vz" not in s.axes]
        speeds = [s for s, use in self._uses if (use.role, use.axes) == (Role.TWIST, "x")]
        if signs := rolls or (speeds if not is_free else []):
            self.values["platform"] = "wheeled"
            self.comments.append(
                f"platform is wheeled, as {signs[0]} suggests. Remove it if the robot does not roll on the ground."
            )
        elif wheels or not is_free:
            self.changes.append("Add platform: wheeled if the robot rolls on the ground.")

    def _imu(self, name: str, imu: Sensor) -> None:
        if imu.own_name == interface.IMU_DATA.name:
            self.comments.append(
                f"{imu.topic} is also the name of one of this node's outputs, which it does not publish while it reads that topic. "
                f"If an orientation filter makes it from imu/data_raw, stop that filter and set {name}.topic to that."
            )
        if not imu.axes & ACCELERATIONS:
            self.values[f"{name}.use_accelerometer"] = False
            self.comments.append(
                f"{name}.use_accelerometer is false, as no acceleration was fused. Remove it if the accelerometer is sound, for it shows tilt and wheel slip, and bridges outages."
            )
        elif not imu.has_gravity:
            self.changes.append(
                f"Add {name}.gravity_removed: true if the driver removes gravity; `kf_fusion check` will tell."
            )


def _angle(name: str, value: Any) -> float:
    try:
        if math.isfinite(angle := float(value)):
            return angle
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} needs a number of radians, not {value!r:.60}")


def _dropped(names: Sequence[str]) -> Iterator[str]:
    grouped = collections.defaultdict(list)
    for name in dict.fromkeys(names):
        reasons = (why for pattern, why in _DROPPED.items() if re.fullmatch(pattern, name))
        grouped[next(reasons, "there is nothing like it here")].append(name)
    return (f"Dropped, since {why}: {', '.join(each)}." for why, each in grouped.items())


def migrate(paths: Sequence[Path]) -> Migration:
    """Read one EKF's parameters, or those of two and of navsat_transform, from any files."""
    nodes = read_nodes(paths)
    try:
        return Migration(nodes)
    except InputError as error:
        raise InputError(f"cannot migrate {', '.join(map(str, paths))}: {error}") from None
