"""Odometry, whose frame may jump without effect, and poses, which define map."""

import dataclasses

import numpy as np
import pytest
import sensors
from helpers import (
    KALMAN,
    after,
    command,
    counts,
    drive,
    during,
    position_error,
    problem,
    problem_names,
    read_csv,
    rms,
    run,
    seconds,
)
from sensors import assert_follows, assert_odom_is_continuous, distance, flight, ground, yaw_error

from kf_fusion import Samples, fuse, interface, rotations
from kf_fusion.fusion.samples import of_role
from kf_fusion.simulation.ground import localise
from kf_fusion.sources.registry import Role

every_filter = pytest.mark.parametrize("name", KALMAN)
WORN = {"wheel_scale": 1.03, "turn_scale": 1.05, "gyroscope_drift": 1e-4}
ELSEWHERE = (12.0, -7.0, 0.0), (0.0, 0.0, 2.5)


def in_another_map(s, translation, rpy):
    q = rotations.from_euler(rpy)
    position = rotations.rotate(q, s.position) + translation
    return dataclasses.replace(
        s, position=position, orientation=rotations.multiply(q, s.orientation)
    )


def with_added(name, s, *added, **parameters):
    return run(name, s, Samples.merge(s.samples, *added), **parameters)


MISHAPS = {
    "restart": lambda o: sensors.restarted(o, 12),
    "loop closure": lambda o: sensors.moved(o, seconds(o) >= 12, (0.3, -0.2, 0.1), (0, 0, 0.02)),
    "silence": lambda o: o[~during(o, Role.ODOMETRY, 12, 14)],
    "silent restart": lambda o: sensors.restarted(o[~during(o, Role.ODOMETRY, 12, 12.6)], 12),
}


@every_filter
@pytest.mark.parametrize("mishap", MISHAPS)
@pytest.mark.parametrize("simulate", [flight, ground])
def test_a_mishap_of_the_odometry_moves_neither_map_nor_odom(simulate, mishap, name):
    s = simulate()
    engine, estimates = with_added(name, s, MISHAPS[mishap](sensors.odometry(s)))
    assert_follows(s, estimates, 0.2, 1.5)
    assert ("jumped" in problem_names(engine)) == (mishap != "silence")


def test_smoothing_leaves_a_restart_out_too():
    s = flight()
    samples = Samples.merge(s.samples, sensors.restarted(sensors.odometry(s), 12))
    assert distance(s, fuse(samples, smooth=True)).max() < 0.2


@every_filter
@pytest.mark.parametrize("scale", [0.2, 3.0])
def test_the_scale_of_a_single_camera_is_found(scale, name):
    s = flight()
    camera = sensors.odometry(s, scale=scale)
    _, estimates = with_added(name, s, camera, **{"odometry.metric": False})
    ours, true = (p[-1] - p[-500] for p in (estimates.position, s.position))
    assert np.linalg.norm(ours - true) < 0.05 * np.linalg.norm(true)


@every_filter
def test_odometry_with_an_imu_is_no_worse_than_it_is_alone(name):
    """The odometry has a jitter of 2 mm, and does not drift."""
    s = ground()
    samples = Samples.merge(of_role(s.samples, Role.IMU), sensors.odometry(s, every=2))
    assert_follows(s, run(name, s, samples)[1], 0.05, 0.5)


@every_filter
def test_odometry_that_freezes_does_not_overrule_the_wheels(name):
    s = ground()
    camera = sensors.odometry(s)
    lost = during(camera, Role.ODOMETRY, 5, 8)
    camera.values[lost] = camera.values[lost][0]
    assert_follows(s, with_added(name, s, camera)[1], 0.1, 1)


@every_filter
def test_odometry_alone_is_followed_with_no_imu(name):
    s = ground()
    assert_follows(s, run(name, s, sensors.odometry(s, every=2))[1], 0.15, 4)


@every_filter
def test_a_planar_localiser_sets_map_and_leaves_height_and_tilt(name):
    s = ground(**WORN)
    truth = in_another_map(s, *ELSEWHERE)
    _, estimates = with_added(name, s, localise(truth, 25, 0.03))
    assert distance(truth, after(estimates, 1)).max() < 0.1
    assert yaw_error(truth, after(estimates, 1)).max() < 2
    assert estimates.pose_stddev[-1, 0] < 0.05
    assert estimates.pose_stddev[-1, 2] > 100
    assert distance(s, estimates, "odom").max() < 0.4
    assert_odom_is_continuous(s, estimates)


@every_filter
def test_a_planar_localiser_does_not_flatten_a_body_that_rolls(name):
    s = flight()
    level = rotations.from_rotation_vector(np.outer(sensors.yaw_of(s.orientation), (0, 0, 1)))
    flat = dataclasses.replace(s, position=s.position * (1, 1, 0), orientation=level)
    _, estimates = with_added(name, s, localise(flat, 5, 0.03), sensors.twist(s))
    error = rotations.multiply(estimates.orientation, rotations.inverse(s.orientation))
    assert np.abs(rotations.to_rotation_vector(error)[100:]).max() < 0.03
    assert sensors.height_error(s, estimates).max() < 0.3


@every_filter
@pytest.mark.parametrize("jump", [((2, -1, 0), (0, 0, 0)), ((2, -1, 0), (0, 0, 1.0))])
def test_a_localiser_that_jumps_for_good_moves_map_only(jump, name):
    s = ground()
    poses = localise(s, 10, 0.03)
    engine, estimates = with_added(name, s, sensors.moved(poses, seconds(poses) >= 10, *jump))
    truth = in_another_map(s, *jump)
    # A mere shift looks like a fault for a while, but a turn shows in how the poses go on.
    held, followed = (10.3, 11) if jump[1][2] else (11.5, 21)
    assert distance(s, after(estimates, 1, held)).max() < 0.1
    assert distance(truth, after(estimates, followed)).max() < 0.1
    assert yaw_error(truth, after(estimates, followed)).max() < 2
    assert distance(s, estimates, "odom").max() < 0.15
    assert yaw_error(s, estimates, "odom").max() < 1.5
    assert problem(engine, Role.POSE, "lock_out")


@every_filter
def test_a_localiser_that_publishes_only_after_motion_is_followed(name):
    s = ground(**WORN)
    truth = in_another_map(s, *ELSEWHERE)
    travel = np.cumsum(np.linalg.norm(s.velocity, axis=1)) / 50
    _, updates = np.unique(travel // 0.25, return_index=True)
    _, estimates = with_added(name, s, localise(truth, 1, 0.03)[updates])
    assert distance(truth, after(estimates, 1)).max() < 0.12
    assert yaw_error(truth, after(estimates, 1)).max() < 2.5


@every_filter
def test_a_parked_robot_does_not_leap_between_its_first_poses(name):
    s = ground(**WORN)
    samples = Samples.merge(of_role(s.samples, Role.IMU), localise(s, 25, 0.03))
    assert distance(s, after(run(name, s, samples)[1], 0, 3)).max() < 0.15


@every_filter
def test_points_with_no_orientation_give_the_heading_by_motion(name):
    s = ground(**WORN)
    truth = in_another_map(s, *ELSEWHERE)
    points = localise(truth, 5, 0.05)
    _, estimates = with_added(name, s, Samples.pose(points.stamps, points.values[:, :3]))
    assert after(estimates, 1, 3).pose_stddev[:, 5].min() > 1
    assert distance(truth, after(estimates, 10)).max() < 0.12
    assert yaw_error(truth, after(estimates, 10)).max() < 3
    assert_odom_is_continuous(s, estimates)


@every_filter
@pytest.mark.parametrize("first_fix", [0, 4])
def test_a_pose_in_another_map_is_fused_beside_gnss(first_fix, name):
    s = drive(40, mag_rate=0, velocity_rate=0, fix_stddev=0.3)
    samples = s.samples[~during(s.samples, Role.GNSS, end=first_fix)]
    poses = sensors.moved(sensors.pose(s, every=10), ..., (30, 10, 0), (0, 0, 1.5))
    engine, estimates = run(name, s, Samples.merge(samples, poses))
    assert counts(engine, Role.POSE).fused > 0.9 * len(poses)
    assert position_error(s, after(estimates, 25)).max() < 0.7


@every_filter
def test_a_pose_that_agrees_with_gnss_improves_on_it(name):
    s = drive(mag_rate=0, velocity_rate=0)
    latitude, longitude, altitude = s.origin
    datum = [latitude, longitude, 0.0, altitude]
    engine, estimates = with_added(name, s, sensors.pose(s, every=10), datum=datum)
    assert rms(distance(s, after(estimates, 2))) < 0.05
    assert "other_map" not in problem_names(engine)
    assert counts(engine, Role.GNSS).fused > 120


@every_filter
@pytest.mark.parametrize("kind", ["navsat_transform", "camera"])
def test_odometry_that_is_not_wheels_is_not_taken_for_them(kind, name):
    s = drive(mag_rate=0)
    impostor = Samples.wheel(s.stamps[::5], 0.0)
    optical = sensors.odometry(s, sensors.Mount((-np.pi / 2, 0, -np.pi / 2)))
    impostor.values[:, 10:13] = optical.values[:, :3] if kind == "camera" else s.position[::5]
    impostor.values[:, 6:10] = optical.values[:, 6:10] if kind == "camera" else (0, 0, 0, 1)
    engine, estimates = with_added(name, s, impostor)
    assert "role odometry" in problem(engine, Role.WHEEL, "not_wheels").message
    assert position_error(s, after(estimates, 20)).max() < 1.5
    assert yaw_error(s, after(estimates, 20)).max() < 4


@pytest.mark.parametrize("moves", [False, True])
def test_a_transform_on_tf_is_a_mounting_only_if_it_never_changes(moves, tmp_path):
    pytest.importorskip("rosbags")
    from kf_fusion.io import bag_writer, wire

    s, mount = ground(), sensors.Mount((0, 0, 1.0))
    samples = Samples.merge(of_role(s.samples, Role.IMU), sensors.twist(s, mount))[:600]
    with bag_writer.open_bag(tmp_path / "bag") as write:
        for start in range(0, len(samples), 10):
            stamp, x = int(samples.stamps[start]), 1e-4 * start * moves
            link = wire.Transforms(("base_link", "log"))(stamp, (x, 0, 0, *mount.rotation))
            write(interface.TF, stamp, link)
            bag_writer.write_samples(write, samples[start : start + 10], {Role.TWIST: "log"})
    output = tmp_path / "out.csv"
    assert command("replay", tmp_path / "bag", "--topic", "twist=/twist", "--output", output) == 0
    end = read_csv(output)[-1]
    assert np.arctan2(end["y"], end["x"]) == pytest.approx(-1.0 if moves else 0.0, abs=0.1)


@every_filter
@pytest.mark.parametrize("wheels", [False, True])
def test_the_scale_of_odometry_does_not_wander_over_a_long_drive(wheels, name):
    """The drive is 50 m long."""
    s = ground((*sensors.LAP, *sensors.LAP[1:] * 4), imu_rate=25.0)
    own = s.samples if wheels else of_role(s.samples, Role.IMU)
    _, estimates = run(name, s, Samples.merge(own, sensors.odometry(s, every=2)))
    assert_follows(s, estimates, 0.2, 1)


@every_filter
def test_poses_that_come_seconds_apart_still_bound_the_error(name):
    s = ground((*sensors.LAP, *sensors.LAP[1:]), **WORN)
    _, estimates = with_added(name, s, localise(s, 250, 0.03))
    assert distance(s, estimates).max() < 0.25
