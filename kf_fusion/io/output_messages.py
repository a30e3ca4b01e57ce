"""An estimate as the serialised messages that nodes publish and `replay` records."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from kf_fusion import interface
from kf_fusion.compiled import Array
from kf_fusion.filters import protocol
from kf_fusion.fusion import output
from kf_fusion.fusion.mounting import Transform
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.earth import Datum
from kf_fusion.interface import Topic
from kf_fusion.io import wire

_FLAT_VARIANCE = 1e-6  # of what two_d_mode pins to zero
_OUT_OF_PLANE = slice(2, 5)  # z, roll and pitch in a 6×6 covariance
_COVARIANCE_KNOWN = 3


class OutputMessages:
    """Call `load` with an estimate, then ask for the messages that somebody wants."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        self._parameters, self._flat = parameters, parameters["two_d_mode"]
        map_frame, odom, base = (
            parameters[f"{name}_frame"] for name in ("map", "odom", "base_link")
        )
        self._filtered, self._local = wire.Stamped(map_frame, base), wire.Stamped(odom, base)
        self._imu = wire.Stamped(base)
        self._both = wire.Transforms((map_frame, odom), (odom, base))
        self._upper, self._lower = wire.Transforms((map_frame, odom)), wire.Transforms((odom, base))
        self._description = np.zeros(output.DESCRIPTION)
        self._key = b""
        self._covariances: dict[str, bytes] = {}

    def describe(self, description: Array) -> None:
        """Take the description that holds from now on."""
        if (key := description.tobytes()) != self._key:
            self._key, self._description, self._covariances = key, description, {}

    def load(self, stamp: int, row: list[float]) -> None:
        values: Any = row
        self.stamp, self._row, self._twist = stamp, values, b""
        q = values[output.ORIENTATION]
        flat = quaternion.about_vertical(quaternion.yaw(q)) if self._flat else q
        self.pose = Transform(values[output.POSITION], flat)

    def _noise(self, sensor: str, bias_variance: slice) -> Array:
        period = max(self._description[output.PERIOD], 1e-6)
        white = self._parameters[f"imu.{sensor}_noise_density"] ** 2 / period
        return np.diag(white + self._description[bias_variance])

    def _pose_matrix(self) -> Array:
        return self._description[protocol.POSE_COVARIANCE].reshape(6, 6).copy()

    def _local_matrix(self) -> Array:
        tilt = self._pose_matrix().diagonal()[3:5].max()
        drift, yaw = self._description[[output.LOCAL_POSITION_STDDEV, output.LOCAL_YAW_STDDEV]] ** 2
        least = _FLAT_VARIANCE
        return np.diag([drift + least] * 3 + [tilt, tilt, min(yaw + least, output.UNKNOWN_HEADING)])

    def _twist_matrix(self) -> Array:
        matrix = np.zeros((6, 6))
        matrix[:3, :3] = self._description[protocol.VELOCITY_COVARIANCE].reshape(3, 3)
        matrix[3:, 3:] = self._noise("gyroscope", protocol.GYROSCOPE_BIAS_VARIANCE)
        return matrix

    def _covariance(self, make: Any) -> bytes:
        """Return a 6×6 covariance, made at most once for each description."""
        if make.__name__ not in self._covariances:
            matrix = make()
            if self._flat:
                matrix[_OUT_OF_PLANE] = matrix[:, _OUT_OF_PLANE] = 0
                matrix[_OUT_OF_PLANE, _OUT_OF_PLANE] = _FLAT_VARIANCE * np.eye(3)
            self._covariances[make.__name__] = matrix.astype("<f8").tobytes()
        return self._covariances[make.__name__]

    def _twist_with_covariance(self) -> bytes:
        if not self._twist:
            row, rate = self._row, self._row[output.RATE]
            if self._flat:
                rate = 0.0, 0.0, quaternion.rotate(row[output.ORIENTATION], rate)[2]
            velocity = quaternion.unrotate(self.pose.rotation, row[output.VELOCITY])
            self._twist = wire.doubles((*velocity, *rate)) + self._covariance(self._twist_matrix)
        return self._twist

    def filtered(self) -> bytes:
        pose = wire.doubles((*self.pose.translation, *self.pose.rotation))
        return self._filtered(
            self.stamp, pose, self._covariance(self._pose_matrix), self._twist_with_covariance()
        )

    def _local_pose(self) -> Any:
        return self._row[output.LOCAL_POSITION.start : output.LOCAL_ORIENTATION.stop]

    def local(self) -> bytes:
        pose = wire.doubles(self._local_pose())
        return self._local(
            self.stamp, pose, self._covariance(self._local_matrix), self._twist_with_covariance()
        )

    def imu(self) -> bytes:
        row = self._row
        return self._imu(
            self.stamp,
            wire.doubles(row[output.ORIENTATION]),
            self._pose_matrix()[3:, 3:].astype("<f8").tobytes(),
            wire.doubles(row[output.RATE]),
            self._noise("gyroscope", protocol.GYROSCOPE_BIAS_VARIANCE).astype("<f8").tobytes(),
            wire.doubles(row[output.FORCE]),
            self._noise("accelerometer", protocol.ACCELEROMETER_BIAS_VARIANCE)
            .astype("<f8")
            .tobytes(),
        )

    def fix(self, datum: Datum | None) -> bytes | None:
        """Return the base frame's place on the Earth, once that is known."""
        if datum is None or not self._description[protocol.POSITION_KNOWN]:
            return None
        R = np.array(quaternion.matrix(quaternion.about_vertical(datum.yaw)))
        covariance = (R @ self._pose_matrix()[:3, :3] @ R.T).astype("<f8").tobytes()
        place = datum.to_geodetic(self._row[output.POSITION]).tolist()
        frame = self._parameters["base_link_frame"]
        return wire.encode_fix(self.stamp, frame, 0, place, covariance, _COVARIANCE_KNOWN)

    def transforms(self, map_from_odom: Transform | None = None) -> bytes | None:
        """Return what the `tf` parameter asks for. With `map_to_odom`, the caller knows that."""
        mode, local = self._parameters["tf"], self._local_pose()
        if mode == "odom_to_base":
            return self._lower(self.stamp, local)
        if mode == "both":
            translation, rotation = self.pose.then(Transform(local[:3], local[3:]).inverse())
            return self._both(self.stamp, (*translation, *rotation), local)
        if map_from_odom is None:
            return None
        return self._upper(self.stamp, (*map_from_odom.translation, *map_from_odom.rotation))

    def wanted(
        self, topics: Iterable[Topic], datum: Datum | None, map_from_odom: Transform | None = None
    ) -> Iterator[tuple[Topic, bytes]]:
        """Yield the message for each of these outputs that has one."""
        data: bytes | None
        for topic in topics:
            if topic is interface.FILTERED:
                data = self.filtered()
            elif topic is interface.TF:
                data = self.transforms(map_from_odom)
            elif topic is interface.LOCAL:
                data = self.local()
            else:
                data = self.imu() if topic is interface.IMU_DATA else self.fix(datum)
            if data is not None:
                yield topic, data
