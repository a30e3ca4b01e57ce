"""A flight log as the bag that its sensors would have made, with the parameters that it states."""

from __future__ import annotations

import collections
import contextlib
import importlib
import io
import itertools
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kf_fusion import interface, packages, parameters
from kf_fusion.errors import InputError, ParameterError
from kf_fusion.io import discovery, message_types, wire
from kf_fusion.io.bag import Bag, TopicInfo
from kf_fusion.io.flight_logs import Format
from kf_fusion.io.flight_logs.contents import Contents, Sensor
from kf_fusion.io.flight_logs.tables import rate, restart
from kf_fusion.io.salvage import Message
from kf_fusion.jit.kernels import Array, Integers
from kf_fusion.sources.registry import Role
from kf_fusion.sources.source import Source, components

AUTOPILOT = "autopilot"  # the name of its own estimate
# For each role: what the sensor is, the first one's topic, and the others' by their number.
_ROLES = {
    Role.IMU: ("an IMU", "imu/data_raw", "imu{}/data_raw"),
    Role.MAG: ("a compass", "imu/mag", "mag{}"),
    Role.PRESSURE: ("a barometer", "baro", "baro{}"),
    Role.GNSS: ("a receiver", "gps/fix", "gps{}/fix"),
    Role.GNSS_VELOCITY: ("a receiver's velocity", "gps/vel", "gps{}/vel"),
}
# All sensors are logged in the autopilot's axes, so a mounting that is given to one IMU turns all.
_FRAME, _STATIC = "autopilot", interface.TF_STATIC.name
# Hz. An airframe turns at up to about 10 Hz, and a log skips samples where it should average them.
_SLOWEST_IMU = 19.0
_BATCH = 4096  # messages that are serialised at a time


def _read(path: Path, kind: Format) -> Contents:
    reader = importlib.import_module(f"{__package__}.{kind.reader}")
    try:
        # Both libraries print of damage, and the numbers in a damaged record may overflow.
        with (
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()),
            np.errstate(all="ignore"),
        ):
            return reader.read(path)
    except OSError:
        raise
    except Exception as error:  # damage surfaces as almost any error
        raise InputError(f"{path} is too damaged to be read ({packages.reason(error)})") from None


def _serialised(source: Source, stamps: Integers, values: Array) -> list[bytes]:
    """Do what `wire.encode` does, for many samples at once."""
    kind, fields = source.types[0], components(source.fields)
    names = message_types.BODIES[kind]
    blank = wire.encode(source, 0, _FRAME, [float("position_variance" in name) for name in fields])
    table = np.tile(np.frombuffer(blank, np.uint8), (len(stamps), 1))

    def put(start: int, columns: Any) -> None:
        table[:, start : start + 8] = columns.view(np.uint8)

    put(len(wire.CDR), np.column_stack(np.divmod(stamps, 10**9)).astype("<u4"))
    body = len(blank) - 8 * len(names) - (kind == message_types.FIX)  # a fix ends in one more byte
    for name, column in zip(fields, values.T, strict=False):
        put(body + 8 * names.index(name), column[:, None].astype("<f8"))
    return [row.tobytes() for row in table]


class FlightLog(Bag):
    def __init__(self, path: Path, kind: Format) -> None:
        contents = _read(path, kind)
        self.path, self.ros1, self.notes = path, False, list(_damage(path, contents))
        self.estimates = {AUTOPILOT: contents.estimate} if contents.estimate else {}
        self._sensors: dict[str, Sensor] = {}
        self._declination = round(contents.declination, 6)
        self.inputs: dict[str, Any] = {}
        self.left_out = self._give_topics(contents.sensors)
        self.left_out += [
            f"{table.name} ({what}, at {rate(table.stamps):.3g} Hz) is left unused"
            for table, what in contents.others
            if len(table.stamps) > 1
        ]
        self._require_imu(contents)
        self.topics = {
            topic: TopicInfo(sensor.role.source.types[0], len(sensor.stamps))
            for topic, sensor in self._sensors.items()
        }
        self.topics[_STATIC] = TopicInfo(interface.TF_STATIC.type, 1)
        origins = (f"{topic} is {sensor.origin}" for topic, sensor in self._sensors.items())
        self.remarks = [f"written by {contents.log.firmware}", ", ".join(origins)]
        if contents.geoid_height is None and f"/{_ROLES[Role.GNSS][1]}" in self._sensors:
            self.remarks.append("altitudes are above sea level, since it has no others")

    def _give_topics(self, sensors: list[Sensor]) -> list[str]:
        """Give a topic to each sensor that could be fused, and say why the others have none."""
        left_out, counts = [], collections.Counter[Role]()
        start = next((s.stamps[0] for s in sensors if s.role == Role.IMU and len(s.stamps)), 0)
        for sensor in sorted(sensors, key=lambda sensor: not sensor.enabled):
            what, first, later = _ROLES[role := sensor.role]
            fresh = sensor.stamps >= start
            sensor = sensor._replace(stamps=sensor.stamps[fresh], values=sensor.values[fresh])
            if not len(sensor.stamps):
                lack = "3D fix" if role == Role.GNSS else "valid samples"
                left_out.append(f"{sensor.origin} ({what}) is left unused, since it has no {lack}")
            elif role == Role.IMU and counts[role] and rate(sensor.stamps) < _SLOWEST_IMU:
                left_out.append(
                    f"{sensor.origin} ({what}, at {rate(sensor.stamps):.3g} Hz) is left unused, "
                    "since it was logged too slowly"
                )
            else:
                counts[role] += 1
                topic = first if counts[role] == 1 else later.format(counts[role])
                self._sensors[f"/{topic}"] = sensor
                is_on = sensor.enabled or role == Role.IMU
                if counts[role] == 1 and is_on != bool(role.source.topic):
                    self.inputs[f"{role.label}.topic"] = topic if is_on else ""
                elif counts[role] == 2 and role == Role.IMU and sensor.enabled:
                    self.inputs |= {
                        "extra_inputs": ["imu2"],
                        "imu2.role": "imu",
                        "imu2.topic": topic,
                    }
        return left_out

    def _require_imu(self, contents: Contents) -> None:
        if not (imu := self._sensors.get(f"/{_ROLES[Role.IMU][1]}")):
            why = f"{self.path.name} is cut short or damaged" if self.notes else contents.faster
            raise InputError(f"{self.path} has no samples of an IMU; {why}")
        if rate(imu.stamps) < _SLOWEST_IMU:
            self.notes.append(
                f"the IMU was logged at {rate(imu.stamps):.3g} Hz, too slowly to follow a vehicle "
                f"that manoeuvres; {contents.faster}"
            )

    def completed(self, given: Mapping[str, Any], choices: Mapping[str, str]) -> dict[str, Any]:
        known = parameters.definitions({**self.inputs, **given})
        named = [*choices.values(), *(v for n, v in given.items() if n.endswith(".topic"))]
        taken = {topic.lstrip("/") for topic in named}  # so that no sensor is fused twice
        values = {
            name: "" if name.endswith(".topic") and value in taken else value
            for name, value in self.inputs.items()
            if name in known
        } | dict(given)
        topics = discovery.find_topics(self, choices, parameters.resolve(values))
        sensors = {each.label: self._sensors[topic] for each, topic in topics.items()}
        logged = {}
        for each, topic in topics.items():
            sensor, partner = self._sensors[topic], sensors.get(each.source.shares_mounting_with)
            for setting, value in sensor.settings.items():
                if not (setting == "lever_arm" and partner and partner.origin == sensor.origin):
                    logged[f"{each.label}.{setting}"] = value
        roles = {each.role for each in topics}
        if self._declination and Role.MAG in roles and Role.GNSS not in roles:
            logged["mag.declination"] = self._declination  # the magnetic model needs a fix
        stated = {}
        for name, value in logged.items():
            if name not in given:
                with contextlib.suppress(ParameterError):  # the log's value is absurd
                    stated[name] = parameters.check(name, value, known)
        remark = "it sets " + ", ".join(f"{name}:={value}" for name, value in stated.items())
        if stated and remark not in self.remarks:
            self.remarks = [*self.remarks, remark]
        return values | stated

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        """Return the messages of some topics in the order of their stamps."""
        chosen = [(topic, sensor) for topic, sensor in self._sensors.items() if topic in topics]
        stamps = np.sort(np.concatenate([np.zeros(0, np.int64), *(s.stamps for _, s in chosen)]))
        if _STATIC in topics:
            start = min(int(sensor.stamps[0]) for sensor in self._sensors.values())
            data = wire.Transforms(("base_link", _FRAME))(start, (0, 0, 0, 0, 0, 0, 1))
            yield _STATIC, interface.TF_STATIC.type, start, data
        edges = [*stamps[::_BATCH].tolist(), np.iinfo(np.int64).max]
        for span in itertools.pairwise(edges):
            batch: list[Message] = []
            for topic, sensor in chosen:
                rows = slice(*np.searchsorted(sensor.stamps, span))
                source, own = sensor.role.source, sensor.stamps[rows]
                pairs = zip(
                    own.tolist(), _serialised(source, own, sensor.values[rows]), strict=True
                )
                batch += [(topic, source.types[0], *pair) for pair in pairs]
            yield from sorted(batch, key=lambda message: message[2])


def _damage(path: Path, contents: Contents) -> Iterator[str]:
    log = contents.log
    if log.is_damaged:
        yield f"{path.name} is damaged; all that could be read of it is used"
    elif log.is_cut:
        yield f"{path.name} is cut short; all that it holds is used"
    if any(restart(table.stamps) < len(table.stamps) for table in log.tables):
        yield f"the clock of {path.name} starts again; what follows that is left out"
