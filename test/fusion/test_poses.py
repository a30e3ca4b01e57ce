"""Poses as localisers send them: in a frame of their own, and latched long ago."""

import numpy as np
import pytest
import sensors
from helpers import SECOND, after, command, counts, problem, problem_names, read_csv, seconds
from sensors import distance, ground, yaw_error, yaw_of

from kf_fusion import Engine, Samples, interface, rotations
from kf_fusion.fusion.engine import core_of
from kf_fusion.fusion.inputs import usual_topic
from kf_fusion.fusion.samples import concatenate
from kf_fusion.io import wire
from kf_fusion.simulation.ground import Leg
from kf_fusion.simulation.result import START
from kf_fusion.sources.registry import Role

LEGS = (Leg(2), Leg(4, 0.5, 0.2))
PARKED = ground((Leg(3),)).samples
PLANAR = (0.01, 0.01, 0, 0, 0, 0.001)
ROOM = (30.0, -10.0, 0.0), (0.0, 0.0, 0.8)


def in_frame(poses, translation, rpy, mask=...):
    """The same poses, seen from a frame that lies so in map."""
    back = rotations.inverse(rotations.from_euler(rpy))
    shift = -rotations.rotate(back, translation)
    return sensors.moved(poses, mask, shift, rotations.to_euler(back))


def engine_in(frame):
    engine = Engine("eskf", {"pose.topic": "pose"})
    core_of(engine).name_world(core_of(engine).inputs[Role.POSE], frame)
    return engine


def place(engine, translation, rpy):
    engine.add_transform("map", "room", translation, rotations.from_euler(rpy))


def latched(age):
    turn = rotations.from_euler((0, 0, 1.0))
    return Samples.pose(START - round(age * SECOND), (7, -3, 0), turn, PLANAR)


@pytest.mark.parametrize("rpy", [ROOM[1], (np.pi, 0, np.pi / 2), (0.3, -0.5, 2.0)])
def test_poses_in_another_frame_give_what_they_give_in_map(rpy):
    s, engine = ground(LEGS), engine_in("room")
    place(engine, ROOM[0], rpy)
    estimates = engine.feed(Samples.merge(s.samples, in_frame(sensors.pose(s), ROOM[0], rpy)))
    expected = Engine().feed(Samples.merge(s.samples, sensors.pose(s)))
    assert np.allclose(estimates.position, expected.position, atol=1e-6)
    assert np.allclose(estimates.pose_stddev, expected.pose_stddev, atol=1e-6)
    assert "no_world_transform" not in problem_names(engine)


def test_variances_turn_with_the_frame_and_what_is_not_measured_stays_so():
    engine = engine_in("room")
    place(engine, (0, 0, 5), (0, 0, np.pi / 2))
    point = Samples.pose(START + SECOND, (1, 0, 0), variance=(4, 0.01, 0, 0, 0, 0))
    last = engine.feed(Samples.merge(PARKED, point))[-1:]
    assert last.position[0] == pytest.approx((0, 1, 0), abs=0.01)
    x, y, z, _, _, yaw = last.pose_stddev[0]
    assert (x < 0.5, y > 1.5, z > 100, yaw > 1) == (True,) * 4


def test_with_no_transform_they_are_taken_for_map_until_one_comes():
    s, engine = ground(LEGS), engine_in("room")
    poses = in_frame(sensors.pose(s), *ROOM)
    samples = Samples.merge(s.samples, poses)
    early = seconds(samples) < 2.5
    assert engine.feed(samples[early]).position[-1] == pytest.approx(poses.values[24, :3], abs=0.2)
    said = problem(engine, Role.POSE, "no_world_transform").message
    assert "come in room, and there is no transform to it from map" in said
    place(engine, *ROOM)
    estimates = after(engine.feed(samples[~early]), 2.8)
    assert distance(s, estimates).max() < 0.15
    assert problem_names(engine) >= {"remounted"}
    assert not problem_names(engine) & {"no_world_transform", "lock_out"}


def test_our_own_estimate_is_no_transform_for_a_pose():
    engine = engine_in("odom")
    core_of(engine).watch_transform(START, "map", "odom", (5, 0, 0, 0, 0, 0, 1))
    estimates = engine.feed(Samples.merge(PARKED, latched(-1)))
    assert estimates.position[-1, 0] == pytest.approx(7, abs=0.02)
    assert problem(engine, Role.POSE, "no_world_transform")


@pytest.mark.parametrize("kind", ["geometry_msgs/msg/PoseStamped", "nav_msgs/msg/Odometry"])
@pytest.mark.parametrize("smooth", [[], ["--smooth"]])
def test_replay_follows_a_frame_that_moves_on_tf(kind, smooth, tmp_path):
    pytest.importorskip("rosbags")
    from kf_fusion.io import bag_writer

    s, second = ground(LEGS), ((31.0, -8.0, 0.0), (0.0, 0.0, 0.5))
    poses = sensors.pose(s)
    poses = in_frame(in_frame(poses, *ROOM, seconds(poses) < 4), *second, seconds(poses) >= 4)
    samples, links = Samples.merge(s.samples, poses), wire.Transforms(("site", "room"))
    with bag_writer.open_bag(tmp_path / "bag") as write:
        site = wire.Transforms(("site", "map"))(START, (0, 0, 0, 0, 0, 0, 1))
        write(interface.TF_STATIC, START - 2, site)
        for stamp, role, row in zip(
            samples.stamps.tolist(), samples.roles, samples.values, strict=True
        ):
            topic = interface.Topic("pose", kind) if role == Role.POSE else usual_topic(Role(role))
            if role == Role.POSE:
                translation, rpy = ROOM if stamp < START + 4 * SECOND else second
                pose = (*translation, *rotations.from_euler(rpy))
                write(interface.TF, stamp - 1, links(stamp, pose))
            data = wire.encode(Role(role).source, stamp, "base_link", row, topic.type, "room")
            write(topic, stamp, data)
    output = ["--output", tmp_path / "a.csv", *smooth]
    assert command("replay", tmp_path / "bag", "-p", "pose.topic:=pose", *output) == 0
    table = read_csv(tmp_path / "a.csv")
    assert len(table) == len(s.stamps)
    assert np.hypot(table["x"] - s.position[:, 0], table["y"] - s.position[:, 1]).max() < 0.15


@pytest.mark.parametrize("age", [0.2, 30.0, 1e7])
@pytest.mark.parametrize("before", [0, 1, 20, 100])
def test_a_latched_pose_is_taken_however_old(age, before):
    engine = Engine()
    last = engine.feed(concatenate(PARKED[:before], latched(age), PARKED[before:]))[-1:]
    assert (*last.position[0, :2], *yaw_of(last.orientation)) == pytest.approx((7, -3, 1), abs=0.02)
    assert last.pose_stddev[0, 0] < 1
    assert (counts(engine, Role.POSE).fused, counts(engine, Role.POSE).rejected) == (1, {})


def test_a_latched_pose_outlives_late_transforms_but_not_a_reset():
    engine = engine_in("room")
    engine.name_frame("imu", "imu")
    engine.feed(concatenate(latched(60), PARKED[:60]))
    engine.add_transform("base_link", "imu", (0, 0, 0), rotations.from_euler((0, 0, 1)))
    engine.feed(PARKED[60:70])
    place(engine, (1, 1, 0), (0, 0, 0))
    assert engine.feed(PARKED[70:140]).position[-1, :2] == pytest.approx((8, -2), abs=0.02)
    engine.reset()
    assert engine.feed(PARKED[140:]).pose_stddev[-1, 0] > 100


def test_an_old_pose_gives_way_to_a_newer_one_and_to_motion():
    s = ground(LEGS)
    estimates = Engine().feed(concatenate(latched(60), Samples.merge(s.samples, sensors.pose(s))))
    assert distance(s, estimates).max() < 0.15
    assert yaw_error(s, estimates).max() < 3
    moving = s.samples[seconds(s.samples) > 3]
    assert Engine().feed(concatenate(latched(60), moving)).pose_stddev[-1, 0] > 100


def test_poses_on_a_clock_that_lags_are_not_taken_for_latched():
    s, engine = ground(LEGS), Engine()
    samples = Samples.merge(s.samples, sensors.pose(s))
    samples.stamps[samples.roles == Role.POSE] -= 3 * SECOND
    engine.feed(samples)
    assert "pose.time_offset: 3.0" in problem(engine, Role.POSE, "too_late").message
    assert counts(engine, Role.POSE).fused == 0
