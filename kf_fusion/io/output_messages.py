"""An estimate as the serialised messages that nodes publish and `replay` records."""

from __future__ import annotations

import operator
import struct
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from kf_fusion import interface
from kf_fusion.filters import protocol
from kf_fusion.fusion import output
from kf_fusion.fusion.inputs import all_inputs, gives_position
from kf_fusion.fusion.mounting import Transform
from kf_fusion.fusion.output import LOCAL_POSE
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.earth import Datum
from kf_fusion.geometry.quaternion import multiply, rotate
from kf_fusion.geometry.vector import Mat3, Vec3, add, sandwich
from kf_fusion.interface import Topic
from kf_fusion.io import wire
from kf_fusion.io.wire import CDR

_FLAT_VARIANCE = 1e-6  # of what two_d_mode pins to zero
_TILT_VARIANCES = slice(21, 29, 7)  # those of roll and pitch, in a 6×6 covariance
_GYROSCOPE = "imu.gyroscope_noise_density", protocol.GYROSCOPE_BIAS_VARIANCE
_ACCELEROMETER = "imu.accelerometer_noise_density", protocol.ACCELEROMETER_BIAS_VARIANCE
_COVARIANCE_KNOWN = 3


def _matrix(*rows: str) -> struct.Struct:
    """Return the struct of a matrix whose cells are each given (#) or zero (.)."""
    return struct.Struct("<" + "".join(rows).replace("#", "d").replace(".", "8x"))


_POSE, _BLOCK, _DIAGONAL = _matrix("#" * 36), _matrix("#" * 9), _matrix("#..", ".#.", "..#")
_TWIST = _matrix("###...", "###...", "###...", "...#..", "....#.", ".....#")
_LOCAL_POSE = _matrix("#.....", ".#....", "..#...", "...#..", "....#.", ".....#")
# What two_d_mode keeps of a 6×6 covariance, and that with the variances which it pins.
_PLANAR = _matrix("##...#", "##...#", "......", "......", "......", "##...#")
_FLAT = _matrix("##...#", "##...#", "..#...", "...#..", "....#.", "##...#")


def _columns(*blocks: slice) -> Callable[[Any], Any]:
    return operator.itemgetter(*(i for block in blocks for i in range(block.start, block.stop)))


_MAP_POSE = _columns(output.POSITION, output.ORIENTATION)
_MOTION = _columns(output.ORIENTATION, output.VELOCITY, output.RATE)


def _levelled(row: Any) -> Any:
    """Return a row with the pose and the twist that two_d_mode publishes."""
    level, q = list(row), row[output.ORIENTATION]
    level[output.POSITION.stop - 1] = level[output.VELOCITY.stop - 1] = 0.0
    level[output.ORIENTATION] = quaternion.about_vertical(quaternion.yaw(q))
    level[output.RATE] = 0.0, 0.0, rotate(q, row[output.RATE])[2]
    return level


def _flattened(covariance: bytes) -> bytes:
    cells = _PLANAR.unpack(covariance)
    return _FLAT.pack(*cells[:6], _FLAT_VARIANCE, _FLAT_VARIANCE, _FLAT_VARIANCE, *cells[6:])


def _pose_block(description: Sequence[float], block: slice) -> Any:
    matrix, corner = description[protocol.POSE_COVARIANCE], block.start
    return tuple(matrix[6 * row + corner :][:3] for row in range(corner, corner + 3))


def _packed(matrix: Mat3) -> bytes:
    return _BLOCK.pack(*matrix[0], *matrix[1], *matrix[2])


class OutputMessages:
    """Call `load` with an estimate, then the `makers` of the messages that somebody wants.

    Nav2 trusts map→odom whatever the covariance. So once the position has been lost, that stays
    where it was; and in a map of the user's or a localiser's, there is none until it is known.
    """

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        self._parameters, self._flat = parameters, parameters["two_d_mode"]
        map_frame, odom, base = (
            parameters[f"{name}_frame"] for name in ("map", "odom", "base_link")
        )
        self._filtered = wire.packer(wire.ODOMETRY, map_frame, base)
        self._local = wire.packer(wire.ODOMETRY, odom, base)
        self._imu = wire.packer(wire.IMU, base)
        self._both = wire.Transforms((map_frame, odom), (odom, base))
        self._upper, self._lower = wire.Transforms((map_frame, odom)), wire.Transforms((odom, base))
        self._mode = parameters["tf"]
        # Covariances change only with the description, and each is made when it is first wanted.
        self._description: Sequence[float] = ()
        self._of_pose = self._of_local_pose = self._of_twist = b""
        self._of_imu: tuple[bytes, ...] = ()
        self.map_from_odom: Transform | None = None  # the caller's to set, for `map_to_odom`
        self.has_own_map = bool(parameters["datum"]) or any(
            gives_position(each, parameters) for each in all_inputs(parameters)
        )
        self._was_located = False
        self.locates = False  # the estimate says where odom is in map
        self._anchor: Any = None  # the row of the last that did
        self._datum: Datum | None = None
        in_map = parameters["filtered_frame"] == "map"
        self.makers: dict[Topic, Callable[[], bytes | None]] = {
            interface.FILTERED: self.filtered if in_map else self.local,
            interface.LOCAL: self.local,
            interface.IMU_DATA: self.imu,
            interface.FILTERED_FIX: self.fix,
            interface.TF: self.transforms,
        }

    def load(self, stamp: int, row: Any, description: Sequence[float], datum: Datum | None) -> None:
        if description is not self._description:
            self._describe(description)
        self._stamp, self._time, self._datum = stamp, wire.stamp_bytes(stamp), datum
        self._row = row
        self._shown = row = _levelled(row) if self._flat else row
        if self.locates:
            self._anchor = row

    def _describe(self, description: Sequence[float]) -> None:
        self._description, self._of_imu = description, ()
        self._of_pose = self._of_local_pose = self._of_twist = b""
        is_known = description[protocol.POSITION_KNOWN] > 0
        self._was_located |= is_known
        self.locates = is_known or not (self.has_own_map or self._was_located)

    @property
    def pose(self) -> Transform:
        """Of the base frame in map, as it is published."""
        return Transform(self._shown[output.POSITION], self._shown[output.ORIENTATION])

    def place(self) -> list[float] | None:
        """Return the base frame's latitude, longitude and altitude, once they are known."""
        if self._datum is None or not self._description[protocol.POSITION_KNOWN]:
            return None
        place: list[float] = self._datum.to_geodetic(self._row[output.POSITION]).tolist()
        return place

    def forget_map(self) -> None:
        """Publish no map→odom until the position is known again, since map has been moved."""
        self._anchor = self.map_from_odom = None

    def _noise(self, density: str, bias_variance: slice) -> Vec3:
        white = self._parameters[density] ** 2 / max(self._description[output.PERIOD], 1e-6)
        x, y, z = self._description[bias_variance]
        return white + x, white + y, white + z

    def _odometry(self, pack: Callable[..., bytes], pose: Any, covariance: bytes) -> bytes:
        if not self._of_twist:
            rate = self._noise(*_GYROSCOPE)
            made = _TWIST.pack(*self._description[protocol.VELOCITY_COVARIANCE], *rate)
            self._of_twist = _flattened(made) if self._flat else made
        qx, qy, qz, qw, east, north, up, roll, pitch, yaw = _MOTION(self._shown)
        forward, left, up = rotate((-qx, -qy, -qz, qw), (east, north, up))
        body = pack(*pose, covariance, forward, left, up, roll, pitch, yaw, self._of_twist)
        return self._time.join((CDR, body))

    def filtered(self) -> bytes:
        if not self._of_pose:
            made = _POSE.pack(*self._description[protocol.POSE_COVARIANCE])
            self._of_pose = _flattened(made) if self._flat else made
        return self._odometry(self._filtered, _MAP_POSE(self._shown), self._of_pose)

    def local(self) -> bytes:
        if not self._of_local_pose:
            facts = self._description
            tilt = max(facts[protocol.POSE_COVARIANCE][_TILT_VARIANCES])
            drift = facts[output.LOCAL_POSITION_STDDEV] ** 2 + _FLAT_VARIANCE
            yaw = min(facts[output.LOCAL_YAW_STDDEV] ** 2 + _FLAT_VARIANCE, output.UNKNOWN_HEADING)
            made = _LOCAL_POSE.pack(drift, drift, drift, tilt, tilt, yaw)
            self._of_local_pose = _flattened(made) if self._flat else made
        return self._odometry(self._local, self._row[LOCAL_POSE], self._of_local_pose)

    def imu(self) -> bytes:
        self._of_imu = self._of_imu or (
            _packed(_pose_block(self._description, protocol.ROTATION)),
            _DIAGONAL.pack(*self._noise(*_GYROSCOPE)),
            _DIAGONAL.pack(*self._noise(*_ACCELEROMETER)),
        )
        row, (of_orientation, of_rate, of_force) = self._row, self._of_imu
        q, rate, force = row[output.ORIENTATION], row[output.RATE], row[output.FORCE]
        body = self._imu(*q, of_orientation, *rate, of_rate, *force, of_force)
        return CDR + self._time + body

    def fix(self) -> bytes | None:
        """Return the base frame's place on the Earth, once that is known."""
        datum, place = self._datum, self.place()
        if datum is None or place is None:
            return None
        R = quaternion.matrix(quaternion.about_vertical(datum.yaw))
        east, north, up = sandwich(R, _pose_block(self._description, protocol.TRANSLATION))
        of_map = self._description[protocol.EARTH_VARIANCE]  # where that is a localiser's
        east, north = add(east, (of_map, 0.0, 0.0)), add(north, (0.0, of_map, 0.0))
        covariance = _packed((east, north, up))
        frame = self._parameters["base_link_frame"]
        return wire.encode_fix(self._stamp, frame, 0, place, covariance, _COVARIANCE_KNOWN)

    def transforms(self) -> bytes | None:
        """Return what the `tf` parameter asks for."""
        local = self._row[LOCAL_POSE]
        if self._anchor is not None and self._mode == "both":
            # `Transform.then` and `inverse`, without their objects at every sample.
            x, y, z, px, py, pz, pw = _MAP_POSE(self._anchor)
            odom_x, odom_y, odom_z, qx, qy, qz, qw = self._anchor[LOCAL_POSE]
            rotation = multiply((px, py, pz, pw), (-qx, -qy, -qz, qw))
            dx, dy, dz = rotate(rotation, (odom_x, odom_y, odom_z))
            upper, lower = self._both.packers
            links = self._both.start, upper(x - dx, y - dy, z - dz, *rotation), lower(*local)
            return self._time.join(links)
        if self._mode in ("both", "odom_to_base"):
            return self._lower(self._stamp, local)
        if self.map_from_odom is None:
            return None
        origin, rotation = self.map_from_odom
        return self._upper(self._stamp, (*origin, *rotation))
