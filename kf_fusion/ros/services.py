"""What users and Nav2 can ask of a node: reset, set_pose, datum, and conversions of places."""

from __future__ import annotations

import math
from typing import Any

from geometry_msgs.msg import Point, PoseWithCovarianceStamped
from std_srvs.srv import Empty

from kf_fusion.errors import InputError
from kf_fusion.fusion import flat_map
from kf_fusion.fusion.engine import Engine, core_of
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.earth import Datum
from kf_fusion.ros import optional
from kf_fusion.ros.pipeline import Pipeline
from kf_fusion.ros.state_keeper import StateKeeper

_NOWHERE = (math.nan,) * 3
_HIGHEST = 1e8  # m; an altitude beyond it, or NaN, is taken to be the robot's
_FOLLOWERS_NAME = "/fromLL"  # what Nav2's waypoint follower calls, whatever its namespace


def _yaw(q: Any) -> float:
    return quaternion.yaw((q.x, q.y, q.z, q.w))


class Services:
    def __init__(
        self, node: Any, engine: Engine, pipeline: Pipeline, keeper: StateKeeper | None
    ) -> None:
        self._log, self._engine, self._core = node.get_logger(), engine, core_of(engine)
        self._node, self._pipeline, self._keeper = node, pipeline, keeper
        self._subscription = node.create_subscription(
            PoseWithCovarianceStamped, "set_pose", self._set_pose, 1
        )
        self._services = [node.create_service(Empty, "reset", self._reset)]
        self._conversions: list[Any] = []  # the services that need a datum
        self._types = types = optional.find("robot_localization.srv")
        if types:
            self._services += [
                node.create_service(types.ToLL, "toLL", self._to_ll),
                node.create_service(types.SetDatum, "datum", self._set_datum),
                node.create_service(types.SetPose, "set_pose", self._request_pose),
            ]
            if self._core.datum is None:
                self._log.info("fromLL is offered once a fix has come, or a datum is set")
        self.follow_datum()

    def follow_datum(self) -> None:
        """Offer fromLL only while there is a datum.

        Its answer cannot say that it has failed, and Nav2 would drive to whatever it held.
        Nav2 does wait for a service that is not there yet.
        """
        node, types = self._node, self._types
        if self._core.datum is None:
            while self._conversions:
                node.destroy_service(self._conversions.pop())
        elif types and not self._conversions:
            names = {node.resolve_service_name(n): n for n in (_FOLLOWERS_NAME, "fromLL")}
            self._conversions = [
                node.create_service(types.FromLL, name, self._from_ll) for name in names.values()
            ]
            if hasattr(types, "FromLLArray"):  # older releases of robot_localization lack it
                self._conversions.append(
                    node.create_service(types.FromLLArray, "fromLLArray", self._from_ll_array)
                )
            if len(names) > 1:
                self._log.info(
                    f"fromLL also answers as {_FOLLOWERS_NAME}, for Nav2; robots that share a "
                    "network need the same datum, or that name remapped"
                )

    def destroy(self) -> None:
        self._node.destroy_subscription(self._subscription)
        for service in (*self._services, *self._conversions):
            self._node.destroy_service(service)

    def _follow_reset(self, moved: bool = False) -> None:
        self._pipeline.review_map(moved)
        self.follow_datum()
        if self._keeper is not None:
            self._keeper.forget()

    def _reset(self, request: Any, response: Any) -> Any:
        self._engine.reset()
        self._follow_reset()
        self._log.info("reset: the filter starts again")
        return response

    def _request_pose(self, request: Any, response: Any) -> Any:
        self._set_pose(request.pose)
        return response

    def _set_pose(self, message: Any) -> None:
        frame, pose = self._core.parameters["map_frame"], message.pose.pose
        try:
            if not self._pipeline.active:
                raise InputError("the node is not active")
            if message.header.frame_id.lstrip("/") not in ("", frame):
                raise InputError(f"the pose is in {message.header.frame_id}, not {frame}")
            variance = [message.pose.covariance[i] for i in (0, 7, 35)]
            self._engine.set_pose(
                pose.position.x, pose.position.y, _yaw(pose.orientation), variance
            )
        except InputError as error:
            self._log.warning(f"set_pose is ignored: {error}")

    def _ground(self, datum: Datum) -> float:
        """Return the altitude of a place that has none, as all have in two_d_mode.

        It is the robot's, so that the conversions agree with the outputs.
        """
        altitude = self._pipeline.altitude
        return datum.altitude if altitude is None else altitude

    def _to_map(self, place: Any) -> Any:
        """Return a place in map. For no place on Earth it is the robot's, so that it stays put."""
        datum, flat = self._core.datum, self._core.parameters["two_d_mode"]
        if datum and abs(place.latitude) <= 90 and abs(place.longitude) <= 360:
            has_altitude = abs(place.altitude) < _HIGHEST and not flat
            altitude = place.altitude if has_altitude else self._ground(datum)
            x, y, z = datum.to_map(place.latitude, place.longitude, altitude)
        else:
            self._log.error(
                f"fromLL cannot convert latitude {place.latitude} and longitude "
                f"{place.longitude}, so it answers with the robot's own position"
            )
            x, y, z = map(float, self._pipeline.position)
        return Point(x=x, y=y, z=0.0 if flat else z)

    def _from_ll(self, request: Any, response: Any) -> Any:
        response.map_point = self._to_map(request.ll_point)
        return response

    def _from_ll_array(self, request: Any, response: Any) -> Any:
        response.map_points = [self._to_map(place) for place in request.ll_points]
        return response

    def _to_ll(self, request: Any, response: Any) -> Any:
        point, place, datum = request.map_point, response.ll_point, self._core.datum
        values = _NOWHERE
        if datum is None:
            self._log.warning("toLL answers NaN: there is no datum until a fix comes or one is set")
        elif self._core.parameters["two_d_mode"]:
            values = flat_map.to_geodetic(datum, point.x, point.y, self._ground(datum))
        else:
            values = datum.to_geodetic((point.x, point.y, point.z)).tolist()
        place.latitude, place.longitude, place.altitude = values
        return response

    def _set_datum(self, request: Any, response: Any) -> Any:
        place, yaw = request.geo_pose.position, _yaw(request.geo_pose.orientation)
        before = self._core.datum
        try:
            self._engine.reset(datum=[place.latitude, place.longitude, yaw, place.altitude])
            self._follow_reset(moved=self._core.datum != before)
        except InputError as error:
            self._log.warning(f"the datum is not set: {error}")
        return response
