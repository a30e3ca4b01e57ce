"""What users and Nav2 can ask of a node: reset, set_pose, fromLL, toLL and datum."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from std_srvs.srv import Empty

from kf_fusion.errors import InputError
from kf_fusion.fusion.engine import Engine, core_of
from kf_fusion.geometry import quaternion
from kf_fusion.ros import optional

_NOWHERE = (math.nan,) * 3  # zeros would send a robot to the origin


def _yaw(q: Any) -> float:
    return quaternion.yaw((q.x, q.y, q.z, q.w))


class Services:
    def __init__(self, node: Any, engine: Engine, is_active: Callable[[], bool]) -> None:
        self._log, self._engine, self._core = node.get_logger(), engine, core_of(engine)
        self._is_active = is_active
        self.subscription = node.create_subscription(
            PoseWithCovarianceStamped, "set_pose", self._set_pose, 1
        )
        self.services = [node.create_service(Empty, "reset", self._reset)]
        if types := optional.find("robot_localization.srv"):
            self.services += [
                node.create_service(types.FromLL, "fromLL", self._from_ll),
                node.create_service(types.ToLL, "toLL", self._to_ll),
                node.create_service(types.SetDatum, "datum", self._set_datum),
            ]

    def _reset(self, request: Any, response: Any) -> Any:
        self._engine.reset()
        self._log.info("reset: the filter starts again")
        return response

    def _set_pose(self, message: Any) -> None:
        frame, pose = self._core.parameters["map_frame"], message.pose.pose
        try:
            if not self._is_active():
                raise InputError("the node is not active")
            if message.header.frame_id.lstrip("/") not in ("", frame):
                raise InputError(f"the pose is in {message.header.frame_id}, not {frame}")
            variance = [message.pose.covariance[i] for i in (0, 7, 35)]
            self._engine.set_pose(
                pose.position.x, pose.position.y, _yaw(pose.orientation), variance
            )
        except InputError as error:
            self._log.warning(f"set_pose is ignored: {error}")

    def _has_datum(self, service: str) -> bool:
        if self._core.datum is None:
            self._log.warning(
                f"{service} answers NaN: there is no datum until a fix comes or one is set"
            )
        return self._core.datum is not None

    def _from_ll(self, request: Any, response: Any) -> Any:
        place, point, datum = request.ll_point, response.map_point, self._core.datum
        altitude = place.altitude if math.isfinite(place.altitude) or not datum else datum.altitude
        x, y, z = _NOWHERE
        if self._has_datum("fromLL") and datum and math.isfinite(place.latitude + place.longitude):
            x, y, z = datum.to_map(place.latitude, place.longitude, altitude)
        point.x, point.y, point.z = x, y, 0.0 if self._core.parameters["two_d_mode"] else z
        return response

    def _to_ll(self, request: Any, response: Any) -> Any:
        point, place, datum = request.map_point, response.ll_point, self._core.datum
        values = _NOWHERE
        if self._has_datum("toLL") and datum:
            values = datum.to_geodetic(np.array([point.x, point.y, point.z])).tolist()
        place.latitude, place.longitude, place.altitude = values
        return response

    def _set_datum(self, request: Any, response: Any) -> Any:
        place, yaw = request.geo_pose.position, _yaw(request.geo_pose.orientation)
        try:
            self._engine.reset(datum=[place.latitude, place.longitude, yaw, place.altitude])
        except InputError as error:
            self._log.warning(f"the datum is not set: {error}")
        return response
