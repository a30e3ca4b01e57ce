"""An estimate as the serialised messages that nodes publish and `replay` records."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from kf_fusion import interface
from kf_fusion.filters import protocol
from kf_fusion.fusion import output
from kf_fusion.fusion.inputs import all_inputs, gives_position
from kf_fusion.fusion.mounting import Transform
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.earth import Datum
from kf_fusion.geometry.vector import Mat3, diagonal, sandwich, sub, thrice
from kf_fusion.interface import Topic
from kf_fusion.io import wire

_FLAT_VARIANCE = 1e-6  # of what two_d_mode pins to zero
_OUT_OF_PLANE = (2, 3, 4)  # z, roll and pitch in a 6×6 covariance
_COVARIANCE_KNOWN = 3


def _block(matrix: Sequence[float], width: int, corner: int) -> Any:
    """Return a 3×3 block on the diagonal of a matrix that is stored row after row."""
    starts = (row * width + corner for row in range(corner, corner + 3))
    return tuple(matrix[start : start + 3] for start in starts)


def _block_diagonal(upper: Mat3, lower: Mat3) -> list[float]:
    gap = (0.0, 0.0, 0.0)
    return [*upper[0], *gap, *upper[1], *gap, *upper[2], *gap,
            *gap, *lower[0], *gap, *lower[1], *gap, *lower[2]]  # fmt: skip


def _packed(matrix: Mat3) -> bytes:
    return wire.doubles((*matrix[0], *matrix[1], *matrix[2]))


class _Covariances:
    """The serialised covariances of one description, each made when it is first wanted."""

    def __init__(self, parameters: Mapping[str, Any], description: Sequence[float]) -> None:
        self._parameters, self.description = parameters, description

    def _noise(self, sensor: str, bias_variance: slice) -> Mat3:
        period = max(self.description[output.PERIOD], 1e-6)
        white = self._parameters[f"imu.{sensor}_noise_density"] ** 2 / period
        x, y, z = self.description[bias_variance]
        return diagonal((white + x, white + y, white + z))

    def _six_by_six(self, matrix: Sequence[float]) -> bytes:
        if self._parameters["two_d_mode"]:
            matrix = list(matrix)
            for i, j in itertools.product(_OUT_OF_PLANE, range(6)):
                matrix[6 * i + j] = matrix[6 * j + i] = _FLAT_VARIANCE if i == j else 0.0
        return wire.doubles(matrix)

    def pose_block(self, block: slice) -> Mat3:
        return _block(self.description[protocol.POSE_COVARIANCE], 6, block.start)

    @functools.cached_property
    def pose(self) -> bytes:
        return self._six_by_six(self.description[protocol.POSE_COVARIANCE])

    @functools.cached_property
    def local_pose(self) -> bytes:
        turning = self.pose_block(protocol.ROTATION)
        tilt = max(turning[0][0], turning[1][1])
        drift = self.description[output.LOCAL_POSITION_STDDEV] ** 2 + _FLAT_VARIANCE
        yaw = self.description[output.LOCAL_YAW_STDDEV] ** 2 + _FLAT_VARIANCE
        rotation = diagonal((tilt, tilt, min(yaw, output.UNKNOWN_HEADING)))
        return self._six_by_six(_block_diagonal(diagonal(thrice(drift)), rotation))

    @functools.cached_property
    def twist(self) -> bytes:
        velocity = _block(self.description[protocol.VELOCITY_COVARIANCE], 3, 0)
        rate = self._noise("gyroscope", protocol.GYROSCOPE_BIAS_VARIANCE)
        return self._six_by_six(_block_diagonal(velocity, rate))

    @functools.cached_property
    def imu(self) -> tuple[bytes, bytes, bytes]:
        """Of the orientation, the rate and the force."""
        return (
            _packed(self.pose_block(protocol.ROTATION)),
            _packed(self._noise("gyroscope", protocol.GYROSCOPE_BIAS_VARIANCE)),
            _packed(self._noise("accelerometer", protocol.ACCELEROMETER_BIAS_VARIANCE)),
        )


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
        self._filtered = wire.writer(wire.ODOMETRY, map_frame, base)
        self._local = wire.writer(wire.ODOMETRY, odom, base)
        self._imu = wire.writer(wire.IMU, base)
        self._both = wire.Transforms((map_frame, odom), (odom, base))
        self._upper, self._lower = wire.Transforms((map_frame, odom)), wire.Transforms((odom, base))
        self._covariances = _Covariances(parameters, ())
        self.map_from_odom: Transform | None = None  # the caller's to set, for `map_to_odom`
        self.has_own_map = bool(parameters["datum"]) or any(
            gives_position(each, parameters) for each in all_inputs(parameters)
        )
        self.was_located = False  # in this map
        self.locates = False  # the estimate says where odom is in map
        self._anchor: Any = None  # the position, orientation and row of the last that did
        self.makers: dict[Topic, Callable[[], bytes | None]] = {
            interface.FILTERED: self.filtered,
            interface.LOCAL: self.local,
            interface.IMU_DATA: self.imu,
            interface.FILTERED_FIX: self.fix,
            interface.TF: self.transforms,
        }

    def load(self, stamp: int, row: Any, description: Sequence[float], datum: Datum | None) -> None:
        if description is not self._covariances.description:
            self._covariances = _Covariances(self._parameters, description)
        self._stamp, self._row, self._datum = stamp, row, datum
        q = row[output.ORIENTATION]
        self.position = row[output.POSITION]
        self.orientation = quaternion.about_vertical(quaternion.yaw(q)) if self._flat else q
        if description[protocol.POSITION_KNOWN]:
            self.locates = self.was_located = True
        else:
            self.locates = not (self.has_own_map or self.was_located)
        if self.locates:
            self._anchor = self.position, self.orientation, row

    def forget_map(self) -> None:
        """Publish no map→odom until the position is known again, since map has been moved."""
        self._anchor = self.map_from_odom = None

    def _twist(self) -> tuple[Any, ...]:
        """Return the velocity and rate in base axes, and their covariance."""
        row, rate = self._row, self._row[output.RATE]
        if self._flat:
            rate = 0.0, 0.0, quaternion.rotate(row[output.ORIENTATION], rate)[2]
        velocity = quaternion.unrotate(self.orientation, row[output.VELOCITY])
        return *velocity, *rate, self._covariances.twist

    def filtered(self) -> bytes:
        return self._filtered(
            self._stamp, *self.position, *self.orientation, self._covariances.pose, *self._twist()
        )

    def local(self) -> bytes:
        pose = self._row[output.LOCAL_POSE]
        return self._local(self._stamp, *pose, self._covariances.local_pose, *self._twist())

    def imu(self) -> bytes:
        row, (of_orientation, of_rate, of_force) = self._row, self._covariances.imu
        return self._imu(
            self._stamp,
            *row[output.ORIENTATION],
            of_orientation,
            *row[output.RATE],
            of_rate,
            *row[output.FORCE],
            of_force,
        )

    def fix(self) -> bytes | None:
        """Return the base frame's place on the Earth, once that is known."""
        datum = self._datum
        if datum is None or not self._covariances.description[protocol.POSITION_KNOWN]:
            return None
        R = quaternion.matrix(quaternion.about_vertical(datum.yaw))
        covariance = _packed(sandwich(R, self._covariances.pose_block(protocol.TRANSLATION)))
        place = datum.to_geodetic(self.position).tolist()
        frame = self._parameters["base_link_frame"]
        return wire.encode_fix(self._stamp, frame, 0, place, covariance, _COVARIANCE_KNOWN)

    def transforms(self) -> bytes | None:
        """Return what the `tf` parameter asks for."""
        mode, row = self._parameters["tf"], self._row
        if mode == "odom_to_base" or (mode == "both" and self._anchor is None):
            return self._lower(self._stamp, row[output.LOCAL_POSE])
        if mode == "both":  # `Transform.then` and `inverse`, without their objects at every sample
            position, orientation, then = self._anchor
            base_from_odom = quaternion.conjugate(then[output.LOCAL_ORIENTATION])
            rotation = quaternion.multiply(orientation, base_from_odom)
            origin = sub(position, quaternion.rotate(rotation, then[output.LOCAL_POSITION]))
            return self._both(self._stamp, (*origin, *rotation), row[output.LOCAL_POSE])
        if self.map_from_odom is None:
            return None
        origin, rotation = self.map_from_odom
        return self._upper(self._stamp, (*origin, *rotation))
