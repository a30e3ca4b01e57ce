"""What every source has: mounting, late data, learnt noise, gating, recovery and a status."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
import sensors
from helpers import KALMAN, after, copied, counts, delayed, during, problem, rms, run, seconds
from sensors import Mount, assert_odom_is_continuous, distance, flight, height_error, yaw_error

from kf_fusion import Engine, Samples, fuse, rotations
from kf_fusion.sources.registry import Role

WATER = {"pressure.medium": "water"}


class Case(NamedTuple):
    role: Role
    sense: Callable
    error: Callable  # of what the source measures
    limit: float  # on that error, with the IMU and this source alone
    variances: list  # the columns that hold them
    fault: float  # a gross error, in the source's own unit
    first_yaw: float = 0.0
    mount: Mount = Mount((2.8, 0.4, -1.0), (0.8, -0.5, 0.4))

    @property
    def simulation(self):
        return flight(self.first_yaw)

    def spoilt(self, samples, start, end):
        samples, mask = copied(samples), during(samples, self.role, start, end)
        if self.role == Role.HEADING:
            return sensors.moved(samples, mask, (0, 0, 0), (0, 0, self.fault))
        samples.values[mask, 0] += self.fault
        return samples

    def run(self, name, *added, **parameters):
        samples = Samples.merge(self.simulation.samples, *added)
        return run(name, self.simulation, samples, **WATER, **parameters)

    def worst(self, estimates, start=2):
        return self.error(self.simulation, after(estimates, start)).max()


CASES = (
    Case(Role.ODOMETRY, sensors.odometry, distance, 0.15, [], 3.0),
    Case(Role.POSE, sensors.pose, distance, 0.08, [3, 4, 5, 10, 11, 12], 3.0, 2.0),
    Case(Role.TWIST, sensors.twist, distance, 0.2, [3, 4, 5], 2.0),
    Case(Role.HEADING, sensors.heading, yaw_error, 1.0, [10, 11, 12], 1.0, 2.0, Mount((0, 0, 1.5))),
    Case(Role.PRESSURE, sensors.pressure, height_error, 0.1, [1], 3e4),
)
every_filter = pytest.mark.parametrize("name", KALMAN)


def each_of(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.role.label)


@every_filter
@each_of(CASES)
def test_a_source_bounds_what_it_measures_and_has_its_own_status(case, name):
    samples = case.sense(case.simulation)
    engine, estimates = case.run(name, samples)
    assert case.worst(estimates) < case.limit < case.worst(case.run(name)[1]) / 10
    assert counts(engine, case.role).received == len(samples)
    assert counts(engine, case.role).fused >= len(samples) - 3
    assert [str(p) for p in engine.problems() if p.severity] == []
    assert_odom_is_continuous(case.simulation, estimates)


@every_filter
@each_of(CASES)
def test_the_mounting_and_the_lever_arm_are_used(case, name):
    samples, label = case.sense(case.simulation, case.mount), case.role.label
    given = {f"{label}.mounting_rpy": case.mount.rpy, f"{label}.lever_arm": case.mount.arm}
    for needless in ("heading.lever_arm", "pressure.mounting_rpy"):
        given.pop(needless, None)
    assert case.worst(case.run(name, samples, **given)[1]) < case.limit
    assert case.worst(case.run(name, samples)[1]) > 2 * case.limit


@each_of(CASES)
def test_a_static_transform_gives_the_mounting(case):
    s, engine = case.simulation, Engine("eskf", WATER)
    engine.add_transform("base_link", "sensor", case.mount.arm, case.mount.rotation)
    engine.name_frame(case.role.label, "sensor")
    assert case.worst(engine.feed(Samples.merge(s.samples, case.sense(s, case.mount)))) < case.limit


@every_filter
@each_of(CASES)
def test_late_samples_are_fused_at_their_stamps(case, name):
    s = case.simulation
    samples = Samples.merge(s.samples, case.sense(s))
    prompt = run(name, s, samples, **WATER)[1]
    engine, late = run(name, s, delayed(samples, during(samples, case.role, end=23), 0.4), **WATER)
    assert "too_late" not in counts(engine, case.role).rejected
    assert case.worst(late, 4) < 1.5 * case.limit
    assert np.allclose(late.position[-1], prompt.position[-1], atol=1e-6)
    assert np.allclose(late.orientation[-1], prompt.orientation[-1], atol=1e-6)
    assert_odom_is_continuous(s, late)


@every_filter
@pytest.mark.parametrize(
    ("case", "stddev", "limit"),
    [
        pytest.param(case, stddev, limit, id=case.role.label)
        for case, stddev, limit in zip(
            CASES, (0.02, 0.4, 0.2, 0.12, 0.25), (0.45, 0.25, 0.5, 2.5, 0.15), strict=True
        )
    ],
)
def test_noise_that_is_not_reported_is_learnt(case, stddev, limit, name):
    """Each source is at least four times noisier than its default."""
    samples = case.sense(case.simulation, stddev=stddev)
    samples.values[:, case.variances] = 0
    engine, estimates = case.run(name, samples)
    assert rms(case.error(case.simulation, after(estimates, 12))) < limit
    assert counts(engine, case.role).fused > 0.9 * len(samples)
    assert 0.3 < counts(engine, case.role).innovation_level < 2


@every_filter
@each_of(CASES)
def test_outliers_are_rejected_and_counted(case, name):
    samples = case.sense(case.simulation)
    for start in (8, 12, 16):
        samples = case.spoilt(samples, start - 0.01, start + 0.15)
    engine, estimates = case.run(name, samples)
    assert case.worst(estimates) < case.limit
    assert (
        problem(engine, case.role, "jumped" if case.role == Role.ODOMETRY else "outlier").count >= 3
    )


@every_filter
@each_of(CASES)
def test_a_source_is_taken_up_again_after_an_outage(case, name):
    samples = case.sense(case.simulation)
    engine, estimates = case.run(name, samples[~during(samples, case.role, 10, 14)])
    assert case.worst(estimates, 16) < 2 * case.limit
    assert counts(engine, case.role).fused >= len(samples) - 40 - 5
    assert_odom_is_continuous(case.simulation, estimates)


@every_filter
@each_of([case for case in CASES if case.role != Role.TWIST])
def test_the_filter_recovers_from_a_source_that_was_wrong_for_long(case, name):
    _, estimates = case.run(name, case.spoilt(case.sense(case.simulation), 6, 13))
    assert case.worst(estimates, 21) < 2 * case.limit
    assert_odom_is_continuous(case.simulation, estimates)


@every_filter
def test_the_velocity_recovers_from_a_twist_that_was_wrong_for_long(name):
    case, s = CASES[2], flight()
    _, estimates = case.run(name, case.spoilt(case.sense(s), 6, 13))
    assert np.abs(estimates.velocity - s.velocity)[seconds(s) > 15].max() < 0.1


@each_of([case for case in CASES if case.role != Role.HEADING])
def test_smoothing_improves_on_filtering_where_the_error_is_bounded(case):
    s = case.simulation
    samples = Samples.merge(s.samples, case.sense(s))
    filtered, smoothed = (fuse(samples, "eskf", WATER, smooth=smooth) for smooth in (False, True))
    if case.role in (Role.ODOMETRY, Role.TWIST):  # drift cannot be undone, and nothing places map
        tracks = [e.position - e.position[0] - s.position for e in (smoothed, filtered)]
        assert np.abs(smoothed.position[0]).max() < 0.01
        assert rms(tracks[0][:, :2]) < 1.1 * rms(tracks[1][:, :2])
    else:
        assert rms(case.error(s, smoothed)) < 0.8 * rms(case.error(s, filtered))
    assert np.array_equal(smoothed.stamps, filtered.stamps)


@every_filter
@each_of(CASES)
def test_a_second_source_of_a_kind_carries_on_when_the_first_dies(case, name):
    s, label = case.simulation, case.role.label
    first, second = case.sense(s), case.sense(s, case.mount, seed=1)[1:]
    parameters = {**WATER, "extra_inputs": ["spare"], "spare.role": label, "spare.topic": "spare"}
    engine = Engine(name, parameters | ({"spare.medium": "water"} if label == "pressure" else {}))
    engine.add_transform("base_link", "sensor", case.mount.arm, case.mount.rotation)
    engine.name_frame("spare", "sensor")
    samples = Samples.merge(s.samples, first[seconds(first) < 12], second.named("spare"))
    assert case.worst(engine.feed(samples)) < case.limit
    assert counts(engine, case.role).received == 120
    assert counts(engine, len(Role)).fused >= len(second) - 3


def test_smoothing_gives_named_samples_to_the_input_of_that_name():
    s = flight(2.0)
    parameters = {
        "extra_inputs": ["compass", "beacon"],
        **{"compass.role": "heading", "compass.topic": "compass"},
        **{"beacon.role": "pose", "beacon.topic": "beacon"},
    }
    samples = Samples.merge(s.samples, sensors.pose(s).named("beacon"))
    assert distance(s, after(fuse(samples, "eskf", parameters, smooth=True), 2)).max() < 0.05


@every_filter
def test_a_twist_with_two_axes_survives_a_glitch(name):
    s = sensors.ground()
    flow = sensors.twist(s)
    flow.values[:, [2, 5]] = 0
    flow.values[during(flow, Role.TWIST, 7, 7.15), 0] += 2
    engine, estimates = run(name, s, Samples.merge(s.samples[s.samples.roles == Role.IMU], flow))
    assert [str(p) for p in engine.problems() if p.severity] == []
    assert distance(s, estimates).max() < 0.2


@every_filter
def test_a_barometer_follows_a_climb(name):
    s = flight()
    samples = Samples.merge(s.samples, sensors.pressure(s, stddev=0.2, every=2, water=False))
    assert rms(height_error(s, run(name, s, samples)[1])) < 0.25 < np.ptp(s.position[:, 2]) / 10


@pytest.mark.parametrize("name", ["complementary", *KALMAN])
def test_the_imus_own_heading_is_used_only_when_asked(name):
    s = flight(2.0)
    samples = copied(s.samples)
    samples.values[:, 6:10], samples.values[:, 10:13] = s.orientation, 1e-4
    asked = run(name, s, samples, **{"imu.use_orientation": True})[1]
    assert yaw_error(s, after(asked, 2)).max() < 1.5
    assert yaw_error(s, run(name, s, samples)[1]).min() > 90


@every_filter
def test_the_imus_own_heading_passes_through_its_mounting(name):
    s, mount = flight(2.0), Mount((np.pi, 0, 0.7))
    back, read = rotations.inverse(mount.rotation), s.samples.values
    samples = Samples.imu(s.stamps, *(rotations.rotate(back, read[:, i : i + 3]) for i in (0, 3)))
    samples.values[:, 6:10] = rotations.multiply(s.orientation, mount.rotation)
    samples.values[:, 10:13] = 0
    parameters = {"imu.use_orientation": True, "imu.mounting_rpy": mount.rpy}
    assert yaw_error(s, after(run(name, s, samples, **parameters)[1], 2)).max() < 1.5


def test_the_complementary_filter_takes_a_heading_and_says_that_it_leaves_the_rest():
    s, others = flight(2.0), [case for case in CASES if case.role != Role.HEADING]
    added = [sensors.heading(s), *(case.sense(s) for case in others)]
    engine, estimates = run("complementary", s, Samples.merge(s.samples, *added), **WATER)
    assert yaw_error(s, after(estimates, 2)).max() < 2
    for case in others:
        assert problem(engine, case.role, "unused").count >= 249


@every_filter
@pytest.mark.parametrize("code", [0.0, -32.768])
def test_a_doppler_log_that_has_lost_its_lock_is_not_followed(code, name):
    s = flight()
    log = sensors.twist(s)
    log.values[during(log, Role.TWIST, 12, 17), :3] = code
    _, estimates = run(name, s, Samples.merge(s.samples, log))
    assert distance(s, estimates).max() < 0.6
    assert_odom_is_continuous(s, estimates)


@every_filter
def test_wheels_do_not_worsen_a_barometers_height(name):
    s = sensors.ground()
    samples = Samples.merge(s.samples, sensors.pressure(s, stddev=0.2, every=2, water=False))
    alone = samples[samples.roles != Role.WHEEL]
    both, one = (rms(height_error(s, run(name, s, each)[1])) for each in (samples, alone))
    assert both < max(one, 0.1)
