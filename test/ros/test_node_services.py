"""What can be asked of a real node: set_pose, reset, and robot_localization's services."""

import numpy as np
import pytest

from kf_fusion import fuse, interface

pytest.importorskip("rclpy")
pytest.importorskip("tf2_msgs")

from geometry_msgs.msg import PoseWithCovarianceStamped
from probe import IMU_ONLY, LAST, SAMPLES, xyz, xyzw
from std_srvs.srv import Empty


def test_set_pose_and_reset(probe, start):
    start()
    probe.send(IMU_ONLY[:40])
    message = PoseWithCovarianceStamped()
    message.header.frame_id, message.pose.pose.position.x, message.pose.pose.orientation.w = (
        "map",
        7.0,
        1.0,
    )
    probe.publisher(
        interface.Topic("set_pose", "geometry_msgs/msg/PoseWithCovarianceStamped")
    ).publish(message)
    probe.send(IMU_ONLY[40:80])
    assert probe.odometry(IMU_ONLY.stamps[79])[-1].pose.pose.position.x == 7.0
    assert probe.odometry(IMU_ONLY.stamps[79], interface.LOCAL)[-1].pose.pose.position.x == 0
    probe.call(Empty, "reset")
    probe.send(IMU_ONLY[80:])
    assert np.array_equal(
        xyzw(probe.odometry(LAST)[-1].pose.pose.orientation), fuse(IMU_ONLY[80:]).orientation[-1]
    )
    assert probe.odometry(LAST)[-1].pose.pose.position.x == 0


def test_robot_localizations_services(probe, start):
    types = pytest.importorskip(
        "robot_localization.srv", reason="robot_localization is not on PyPI"
    )
    from geographic_msgs.msg import GeoPoint, GeoPose

    start()
    north = GeoPoint(latitude=47.401, longitude=8.5, altitude=450.0)
    early = probe.node.create_client(types.FromLL, "fromLL")
    assert np.isnan(probe.call(types.ToLL, "toLL").ll_point.latitude)
    assert not early.service_is_ready()
    probe.call(
        types.SetDatum,
        "datum",
        geo_pose=GeoPose(position=GeoPoint(latitude=47.4, longitude=8.5, altitude=450.0)),
    )
    point = probe.call(types.FromLL, "fromLL", ll_point=north).map_point
    assert np.allclose(xyz(point), (0, 111.19, 0), atol=0.01)
    assert probe.call(types.ToLL, "toLL", map_point=point).ll_point.latitude == pytest.approx(
        47.401, abs=1e-9
    )


def test_in_two_d_mode_the_conversions_agree_with_the_outputs(probe, start):
    types = pytest.importorskip("robot_localization.srv", reason="it is not on PyPI")
    from geographic_msgs.msg import GeoPoint

    start(two_d_mode=True, datum=[48.3, 8.5])  # 100 km away, and 450 m lower
    probe.send(SAMPLES)
    here = probe.odometry(LAST)[-1].pose.pose.position
    fixes = probe.heard[interface.FILTERED_FIX]
    probe.until(lambda: fixes[-1].header.stamp == probe.odometry(LAST)[-1].header.stamp)
    place = {name: getattr(fixes[-1], name) for name in ("latitude", "longitude")}
    assert list(place.values()) == pytest.approx(fuse(SAMPLES).geodetic[-1, :2], abs=1e-5)
    goal = probe.call(types.FromLL, "fromLL", ll_point=GeoPoint(**place)).map_point
    assert np.allclose(xyz(goal), xyz(here), atol=1e-3, rtol=0)
    back = probe.call(types.ToLL, "toLL", map_point=here).ll_point
    assert [back.latitude, back.longitude] == pytest.approx(list(place.values()), abs=1e-8)


def test_nav2_never_gets_a_goal_that_is_not_a_number(probe, start):
    types = pytest.importorskip("robot_localization.srv", reason="it is not on PyPI")
    from geographic_msgs.msg import GeoPoint

    start()
    probe.send(IMU_ONLY[:20])
    probe.odometry(IMU_ONLY.stamps[19])
    pose = PoseWithCovarianceStamped()
    pose.pose.pose.position.x = 7.0
    probe.call(types.SetPose, "set_pose", pose=pose)
    probe.send(IMU_ONLY[20:40])
    assert probe.odometry(IMU_ONLY.stamps[39])[-1].pose.pose.position.x == 7.0

    probe.send(SAMPLES[SAMPLES.stamps > IMU_ONLY.stamps[39]])
    here = xyz(probe.odometry(LAST)[-1].pose.pose.position)
    north = GeoPoint(latitude=47.401, longitude=8.5, altitude=float("nan"))
    goal = xyz(probe.call(types.FromLL, "/fromLL", ll_point=north).map_point)
    assert np.allclose(goal, (0, 111.19, 0), atol=5)  # the datum is the first fix
    if hasattr(types, "FromLLArray"):
        places = [north, GeoPoint(latitude=float("nan")), GeoPoint(longitude=float("inf"))]
        points = probe.call(types.FromLLArray, "fromLLArray", ll_points=places).map_points
        assert np.array_equal([xyz(point) for point in points], [goal, here, here])
    client = probe.node.create_client(types.FromLL, "/fromLL")
    probe.until(client.service_is_ready)
    probe.call(Empty, "reset")
    probe.until(lambda: not client.service_is_ready())
