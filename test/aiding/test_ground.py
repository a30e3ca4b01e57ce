"""A ground robot is never worse off than with its wheels and a gyroscope, in map or in odom."""

import dataclasses

import numpy as np
import pytest
import sensors
from helpers import KALMAN, after, copied, delayed, during, problem, problem_names, run, seconds
from sensors import LAP, Mount, assert_follows, assert_odom_is_continuous, distance, ground

from benchmarks import ground as benchmark
from kf_fusion import Engine, Samples, geodesy, rotations
from kf_fusion.fusion.samples import of_role
from kf_fusion.simulation.ground import Leg
from kf_fusion.sources.registry import Role

pytestmark = pytest.mark.parametrize("name", KALMAN)

# The columns of an IMU's sample, and of the wheels'.
RATE, FORCE, ORIENTATION = slice(0, 3), slice(3, 6), slice(6, 10)
RATE_VARIANCE, FORCE_VARIANCE = 13, 14
TWIST, WHEEL_POSITION = slice(0, 3), slice(10, 13)

THERE_AND_BACK = (Leg(2), Leg(4, 0.5), Leg(3, 0.3, 0.5), Leg(1), Leg(5, -0.4), Leg(3, -0.3, 0.4))


def split(s):
    """Return copies of the IMU's samples and of the wheels'."""
    return of_role(s.samples, Role.IMU), of_role(s.samples, Role.WHEEL)


def with_wheels_of(s, other):
    return Samples.merge(split(s)[0], split(other)[1])


def assert_keeps_publishing(estimates, longest=0.25):
    assert np.diff(seconds(estimates)).max() < longest


@pytest.mark.parametrize("platform", ["generic", "wheeled"])
def test_a_plain_lap_is_followed_without_a_warning(platform, name):
    engine, estimates = run(name, ground(), platform=platform)
    assert_follows(ground(), estimates, 0.06, 0.5)
    assert [str(p) for p in engine.problems() if p.severity] == []


@pytest.mark.parametrize(("ramp", "imu_rate"), [(0.0, 100.0), (0.08, 10.0)])
def test_starts_that_the_accelerometer_misses_are_taken_from_the_wheels(ramp, imu_rate, name):
    s = ground(ramp=ramp, imu_rate=imu_rate, imu_window=0.0)
    engine, estimates = run(name, s)
    baseline = np.abs(benchmark.dead_reckon(s.samples) - s.position[:, :2] @ (1, 1j)).max()
    assert_follows(s, estimates, benchmark.FACTOR * baseline + benchmark.MARGIN, 3)
    assert ramp > 0 or problem(engine, Role.WHEEL, "overruled")


def test_wheels_and_a_twist_together_outvote_the_accelerometer(name):
    s = ground(ramp=0.0, imu_window=0.0)
    for seed in range(3):
        _, estimates = run(name, s, Samples.merge(s.samples, sensors.twist(s, seed=seed)))
        assert_follows(s, estimates, 1.0, 1)  # it may take a second to settle who is right
        assert distance(s, estimates)[-1] < 0.2


@pytest.mark.parametrize("witness", ["gnss", "camera"])
def test_true_slip_is_caught_where_another_source_shows_it(witness, name):
    """A wall stops the robot for 4 s, in which the wheels spin on for 2 m."""
    before = (Leg(2), Leg(6, 0.5), Leg(3, 0.5, 0.3), Leg(4, 0.5))
    s, spinning = (ground((*before, Leg(4, v), Leg(4)), ramp=0.2) for v in (0.0, 0.5))
    fixes = geodesy.enu_to_geodetic(
        sensors.pose(s, stddev=0.02, every=10).values[:, :3], (47, 8, 0)
    )
    added = (
        Samples.gnss(s.stamps[::10], fixes, 0.02**2) if witness == "gnss" else sensors.odometry(s)
    )
    engine, estimates = run(name, s, Samples.merge(with_wheels_of(s, spinning), added))
    assert distance(s, after(estimates, 10)).max() < 0.3
    assert distance(s, estimates, "odom").max() < 0.4
    assert_odom_is_continuous(s, estimates)
    assert problem(engine, Role.WHEEL, "slip")


def test_a_parked_robot_stays_while_its_gyroscope_warms(name):
    s = ground((Leg(120),), imu_rate=20.0, wheel_rate=10.0, gyroscope_drift=1e-4)
    _, estimates = run(name, s)
    assert_follows(s, estimates, 0.01, 0.3)
    assert estimates.gyroscope_bias[-1, 2] == pytest.approx(s.gyroscope_bias[-1, 2], abs=0.002)


def test_a_parked_robot_stays_while_its_body_shakes(name):
    s = ground((Leg(40),))
    imu, wheels = split(s)
    shaking = np.random.default_rng(1).normal(size=(len(imu), 6)) * np.repeat((0.03, 1.0), 3)
    imu.values[:, :6] += shaking * (seconds(imu) > 3)[:, None]
    assert_follows(s, run(name, s, Samples.merge(imu, wheels))[1], 0.02, 1)


@pytest.mark.parametrize("rate", [0.8, 0.1])
def test_a_robot_that_is_lifted_and_turned_is_followed(rate, name):
    s, rolled = (
        ground((Leg(2), Leg(3, 0.5), Leg(3), Leg(1.5 / rate, 0, turn), Leg(3), Leg(4, 0.5)))
        for turn in (rate, 0.0)
    )
    assert_follows(s, run(name, s, with_wheels_of(s, rolled))[1], 0.1, 4)


def test_creeping_is_not_taken_for_rest(name):
    s = ground((Leg(3), Leg(30, 0.008), Leg(2)), wheel_noise=0.0005, vibration=0.0)
    assert_follows(s, run(name, s)[1], 0.01, 0.5)


@pytest.mark.parametrize("wait", [0.8, 3.0])
def test_a_skid_steer_yaw_rate_is_not_learnt_as_bias(wait, name):
    s = ground((Leg(wait), *LAP[1:]), turn_scale=1.6, veer=0.04)
    _, estimates = run(name, s)
    assert_follows(s, estimates, 0.2, 2)
    ours, true = (np.linalg.norm(p[-1] - p[-250]) for p in (estimates.position, s.position))
    assert ours == pytest.approx(true, rel=0.003)
    assert np.abs(after(estimates, 2).gyroscope_bias[:, 2] - s.gyroscope_bias[0, 2]).max() < 0.002


def test_the_wheels_yaw_rate_shows_the_bias_of_a_robot_that_never_rests(name):
    legs = (Leg(8, 0.5, 0.2), Leg(10, 0.5), Leg(6, 0.5, -0.3), Leg(16, 0.5))
    s = ground(legs, gyroscope_bias=(0.0, 0.0, 0.015))
    _, estimates = run(name, s)
    assert estimates.gyroscope_bias[-1, 2] == pytest.approx(0.015, abs=0.004)
    assert sensors.yaw_error(s, estimates).max() < np.degrees(0.015 * 40) / 4


def test_a_mecanum_base_goes_sideways(name):
    s = ground((Leg(2), Leg(4, left=0.4), Leg(4, 0.3, 0.3, -0.3), Leg(3, 0.4), Leg(3, left=-0.3)))
    assert_follows(s, run(name, s)[1], 0.08, 1)


@pytest.mark.parametrize("fault", ["zero", "unsigned", "in odom"])
def test_the_pose_stands_in_for_a_twist_that_is_unusable(fault, name):
    s = ground(THERE_AND_BACK)
    imu, wheels = split(s)
    twist = wheels.values[:, TWIST]
    if fault == "in odom":
        twist[:, :2] = rotations.rotate(wheels.values[:, ORIENTATION], twist * (1, 1, 0))[:, :2]
    else:
        twist[:] = 0 if fault == "zero" else np.column_stack([np.abs(twist[:, 0]), twist[:, 1:]])
    engine, estimates = run(name, s, Samples.merge(imu, wheels))
    assert_follows(s, estimates, 0.2, 2)
    assert distance(s, estimates)[-1] < 0.08
    assert "twist" in problem(engine, Role.WHEEL, "bad_twist").message


def test_the_twist_is_that_of_the_child_frame(name):
    s, mount = ground(), Mount((0, 0, np.pi), (-0.4, 0.2, 0))
    imu, wheels = split(s)
    forward, left, turn = wheels.values[:, TWIST].T
    x, y, _ = mount.arm
    twist = np.column_stack([turn * y - forward, -left - turn * x, turn])
    engine = Engine(name, s.parameters)
    engine.add_transform("base_link", "axle", mount.arm, mount.rotation)
    engine.name_frame("wheel", "axle")
    samples = Samples.merge(imu, Samples.wheel(wheels.stamps, twist, 1e-3))
    assert_follows(s, engine.feed(samples), 0.1, 1)


@pytest.mark.parametrize(
    "has", ["rate", "rate orientation", "force", "force orientation", "orientation", "rate force"]
)
def test_what_is_left_of_an_imu_is_used(has, name):
    """Both readings have a variance of −1, as some drivers give to good ones."""
    s = ground(turn_scale=1.0 if has == "force" else 1.3)
    imu, wheels = split(s)
    imu.values[:, [RATE_VARIANCE, FORCE_VARIANCE]] = -1
    imu.values[:, RATE] *= "rate" in has
    imu.values[:, FORCE] *= "force" in has
    if "orientation" in has:
        imu.values[:, ORIENTATION], imu.values[:, 10:13] = s.orientation, 1e-4
    engine, estimates = run(name, s, Samples.merge(imu, wheels))
    assert_follows(s, estimates, *((0.3, 4) if has == "force" else (0.15, 2)))
    said = problem_names(engine) & {"no_rate", "no_force"}
    assert said == {f"no_{part}" for part in ("rate", "force") if part not in has}


@pytest.mark.parametrize(("start", "end"), [(9.5, 9.8), (8, 11), (8, 21), (12, np.inf)])
def test_the_wheels_carry_on_through_a_dropout_of_the_imu(start, end, name):
    s = ground()
    engine, estimates = run(name, s, s.samples[~during(s.samples, Role.IMU, start, end)])
    assert_follows(s, estimates, 0.2, 3)
    assert_keeps_publishing(estimates)
    assert seconds(estimates)[-1] > 27.8
    assert problem(engine, Role.IMU, "imu_silent")
    assert "clock_jump" not in problem_names(engine)


@pytest.mark.parametrize("gap", [0.5, 1.5, 4.0])
def test_the_imu_carries_on_through_a_dropout_of_the_wheels(gap, name):
    s = ground()
    _, estimates = run(name, s, s.samples[~during(s.samples, Role.WHEEL, 7, 7 + gap)])
    assert_follows(s, estimates, 0.1 + 0.1 * gap, 1)


def test_wheels_that_fall_silent_at_rest_do_not_pin_the_robot(name):
    s = ground()
    _, estimates = run(name, s, s.samples[~during(s.samples, Role.WHEEL, 2.8, 5)])
    assert_follows(s, estimates, 0.2, 1)


@pytest.mark.parametrize("delay", [0.04, 0.4])
def test_late_wheels_leave_no_lasting_error(delay, name):
    s = ground((*LAP, *LAP[1:]))
    _, estimates = run(name, s, delayed(s.samples, s.samples.roles == Role.WHEEL, delay))
    assert_follows(s, estimates, 0.2, 2)


def test_wheels_with_no_imu_are_as_good_as_their_own_pose(name):
    s = ground()
    wheels = split(s)[1]
    own = dataclasses.replace(
        s,
        stamps=wheels.stamps,
        position=wheels.values[:, WHEEL_POSITION],
        orientation=wheels.values[:, ORIENTATION],
    )
    _, estimates = run(name, s, wheels)
    assert_follows(own, estimates, 0.08, 2)
    assert_keeps_publishing(estimates)


def test_an_imu_that_starts_late_takes_over_from_the_wheels(name):
    s = ground()
    engine, estimates = run(name, s, s.samples[~during(s.samples, Role.IMU, end=5)])
    assert_follows(s, estimates, 0.3, 4)
    assert_keeps_publishing(estimates)
    assert "clock_jump" not in problem_names(engine)


@pytest.mark.parametrize("delay", [0.05, 0.3])
def test_an_imu_that_arrives_late_loses_nothing(delay, name):
    s = ground(turn_scale=1.5)
    samples = delayed(s.samples, s.samples.roles == Role.IMU, delay)
    assert_follows(s, run(name, s, samples)[1], 0.08, 1)


@pytest.mark.parametrize("burst", [0.1, 0.3])
def test_an_imu_that_comes_in_bursts_loses_nothing(burst, name):
    s = ground(turn_scale=1.5)
    samples, times = copied(s.samples), seconds(s.samples)
    arrivals = np.where(samples.roles == Role.IMU, np.ceil(times / burst) * burst, times)
    _, estimates = run(name, s, samples[np.argsort(arrivals, kind="stable")])
    assert_follows(s, estimates, 0.15, 4)
    assert max(sensors.yaw_error(s, estimates, frame)[-1] for frame in ("map", "odom")) < 1


@pytest.mark.parametrize("seed", range(len(benchmark.DRIVES)))
def test_a_random_robot_is_no_worse_than_dead_reckoning(seed, name):
    score = benchmark.score(seed, name)
    assert score.holds, score


@pytest.mark.parametrize("witness", [sensors.odometry, sensors.twist])
def test_a_robot_that_is_towed_slowly_is_followed_where_another_source_shows_it(witness, name):
    before = (Leg(2), Leg(4, 0.5), Leg(4))
    s, rolled = (ground((*before, Leg(6, v), Leg(6), Leg(3, 0.5)), ramp=2.0) for v in (0.15, 0.0))
    engine, estimates = run(name, s, Samples.merge(with_wheels_of(s, rolled), witness(s)))
    assert_follows(s, estimates, 0.25, 1)  # of a tow of 0.9 m
    assert problem(engine, Role.WHEEL, "slip")


@pytest.mark.parametrize("rate", [0.9, 2.0])
def test_slow_wheels_move_the_robot(rate, name):
    s = ground(wheel_rate=rate)
    _, estimates = run(name, s)
    baseline = np.abs(benchmark.dead_reckon(s.samples) - s.position[:, :2] @ (1, 1j)).max()
    for frame in ("map", "odom"):
        assert distance(s, estimates, frame).max() < benchmark.FACTOR * baseline + benchmark.MARGIN


def test_a_later_rest_does_not_turn_the_map(name):
    s = ground((Leg(2), Leg(40, 0.5), Leg(5)), gyroscope_drift=5e-5)
    parked = after(run(name, s)[1], 43)
    assert np.ptp(sensors.yaw_of(parked.orientation)) < np.radians(0.1)
    assert np.ptp(parked.position[:, :2], axis=0).max() < 0.01


def test_worn_tyres_are_allowed_for_in_turns_with_no_imu(name):
    """Their size, which the poses show on the straight, scales the yaw rate as well."""
    legs = (Leg(2), Leg(15, 1.0), Leg(1), Leg(2 * np.pi, 0.0, 0.5), Leg(1))
    s = ground(legs, wheel_scale=1.04, turn_scale=1.04, wheel_noise=0.002)
    poses = sensors.pose(s, stddev=0.02, every=10)
    samples = Samples.merge(split(s)[1], poses[seconds(poses) < 17])
    assert sensors.yaw_error(s, after(run(name, s, samples)[1], 10)).max() < 3


def test_an_abrupt_stop_beside_a_camera_is_no_slip(name):
    s = ground((Leg(2), Leg(4, 1.0), Leg(3)), ramp=0.2, wheel_rate=5.0)
    engine, _ = run(name, s, Samples.merge(s.samples, sensors.odometry(s)))
    assert "slip" not in problem_names(engine)


def test_a_robot_that_says_it_has_no_imu_is_not_warned_of_it(name):
    wheels = split(ground())[1]
    for topic, severity in (("imu/data_raw", "WARNING"), ("", "NOTE")):
        engine = Engine(name, {"imu.topic": topic})
        engine.feed(wheels)
        assert problem(engine, Role.IMU, "imu_silent").severity.name == severity
