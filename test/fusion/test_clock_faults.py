"""Stamps are wrong, late or on another clock, for every filter."""

import numpy as np
import pytest
from helpers import (
    ALL,
    SECOND,
    after,
    aiding_role,
    assert_accurate,
    copied,
    counts,
    delayed,
    during,
    fresh,
    problem,
    problem_names,
    run,
    seconds,
)
from sensors import ground

from kf_fusion import Samples, fuse
from kf_fusion.fusion.samples import concatenate
from kf_fusion.sources.registry import Role

every_filter = pytest.mark.parametrize("name", ALL)


@every_filter
@pytest.mark.parametrize(
    ("shift", "event"),
    [
        (None, "zero_stamp"),
        (-0.02, "duplicate"),
        (-0.05, "out_of_order"),
        (-1e6, "out_of_order"),
        (0.5, "bad_stamp"),
        (1e8, "bad_stamp"),
    ],
)
def test_one_bad_stamp_costs_one_sample(name, shift, event):
    simulation, samples = fresh(name)
    samples, bad = samples[: len(samples) // 5], np.flatnonzero(samples.roles == Role.IMU)[101]
    samples.stamps[bad] = 0 if shift is None else samples.stamps[bad] + round(shift * SECOND)
    engine, estimates = run(name, simulation, samples)
    assert problem(engine, Role.IMU, event).count == 1
    assert np.array_equal(estimates.stamps, np.delete(simulation.stamps, 101)[: len(estimates)])
    assert len(estimates) == np.sum(samples.roles == Role.IMU) - 1


@every_filter
@pytest.mark.parametrize(
    ("offset", "event"), [(3.0, "ahead"), (-3.0, "too_late"), (0.6, "clock_offset")]
)
def test_a_sensor_on_another_clock(name, offset, event):
    (simulation, samples), role = fresh(name), aiding_role(name)
    samples.stamps[samples.roles == role] += round(offset * SECOND)
    message = problem(run(name, simulation, samples)[0], role, event).message
    cure = float(message.split(f"{role.label}.time_offset: ")[1].split()[0])
    assert cure == pytest.approx(-offset, abs=0.05)
    assert_accurate(
        name,
        simulation,
        run(name, simulation, samples, **{f"{role.label}.time_offset": -offset})[1],
    )


@every_filter
@pytest.mark.parametrize("delay", [0.05, 0.3, 0.9])
def test_late_samples_give_the_state_that_punctual_ones_give(name, delay):
    simulation, samples = fresh(name)
    slow = np.isin(samples.roles, (Role.GNSS, Role.GNSS_VELOCITY, Role.ATTITUDE))
    keep = ~slow | ((seconds(samples) > 1) & (seconds(samples) < 10))
    samples, slow = samples[keep & (seconds(samples) < 12)], slow[keep & (seconds(samples) < 12)]
    (on_time, punctual), (engine, late) = (
        run(name, simulation, s) for s in (samples, delayed(samples, slow, delay))
    )
    for quantity in ("position", "orientation", "velocity", "pose_covariance"):
        assert np.array_equal(
            getattr(after(late, 11), quantity), getattr(after(punctual, 11), quantity)
        )
    assert counts(engine, aiding_role(name)).fused == counts(on_time, aiding_role(name)).fused
    assert counts(engine, aiding_role(name)).delay == pytest.approx(delay, abs=0.03)


@every_filter
def test_a_looping_bag_restarts_cleanly(name):
    simulation, samples = fresh(name)
    engine, _ = run(name, simulation)
    again = engine.feed(samples)
    assert "-25.0 s" in problem(engine, Role.IMU, "clock_jump").message
    assert len(again) > len(simulation.stamps) - 15
    assert_accurate(name, simulation, again)


@every_filter
def test_a_clock_that_steps_forward_restarts_cleanly(name):
    simulation, samples = fresh(name)
    past = samples[:200]
    engine, estimates = run(
        name,
        simulation,
        concatenate(Samples(past.stamps - 3600 * SECOND, past.roles, past.values), samples),
    )
    assert problem(engine, Role.IMU, "clock_jump").count == 1
    assert (np.diff(estimates.stamps) > 0).all()
    assert_accurate(name, simulation, estimates)


@pytest.mark.parametrize(("pause", "event"), [(3, "gap"), (109, "clock_jump")])
def test_a_pause_in_logging_is_blamed_on_neither_a_looping_bag_nor_an_offset(pause, event):
    simulation, samples = fresh("eskf")
    first_after = np.flatnonzero(during(samples, Role.MAG, 2))[0]
    samples.stamps[first_after:] += pause * SECOND
    engine, _ = run("eskf", simulation, samples[: first_after + 200])
    assert f"{pause}.0" in problem(engine, Role.IMU, event).message
    assert not any("loops" in p.message or "time_offset" in p.message for p in engine.problems())
    ahead = problem(engine, Role.MAG, "ahead")
    assert ahead.severity == 0
    assert "around a pause" in ahead.message


def set_back(samples, step, start, end=np.inf):
    samples = copied(samples)
    samples.stamps[(seconds(samples) >= start) & (seconds(samples) < end)] -= round(step * SECOND)
    return samples


def assert_parks_as_it_should(estimates):
    true = run("eskf", ground())[1]
    assert (np.diff(estimates.stamps) > 0).all()
    for name in ("position", "local_position", "orientation", "local_orientation"):
        assert np.allclose(getattr(estimates, name)[-1], getattr(true, name)[-1], atol=0.02), name


@pytest.mark.parametrize("step", [0.093, 0.5, 0.905])
@pytest.mark.parametrize("smooth", [False, True])
def test_a_clock_that_is_set_back_in_a_bend_loses_no_motion(step, smooth):
    samples = set_back(ground().samples, step, 11)
    estimates = fuse(samples, "eskf", ground().parameters, smooth=smooth)
    assert_parks_as_it_should(estimates)
    said = {p.name: p.message for p in estimates.problems if p.severity}
    assert said.keys() == {"clock_step", "out_of_order"}
    assert f"{-step:+.2f} s" in said["clock_step"]


def test_a_clock_that_is_set_back_and_then_right_again_gains_no_motion():
    assert_parks_as_it_should(run("eskf", ground(), set_back(ground().samples, 0.5, 11, 11.2))[1])


@pytest.mark.parametrize("are_copies", [False, True])
def test_old_samples_that_come_late_or_again_are_no_step_of_the_clock(are_copies):
    samples = ground().samples
    old = during(samples, Role.IMU, 10.5, 10.6)
    if are_copies:
        cut = np.searchsorted(seconds(samples), 11)
        samples = concatenate(samples[:cut], samples[old], samples[cut:])
    engine, estimates = run("eskf", ground(), samples if are_copies else delayed(samples, old, 0.4))
    assert "clock_step" not in problem_names(engine)
    assert_parks_as_it_should(estimates)


@pytest.mark.parametrize(("start", "is_silence"), [(0.5, False), (3.0, False), (9.0, True)])
def test_an_imu_may_start_a_little_after_the_wheels(start, is_silence):
    samples = ground().samples
    engine, _ = run("eskf", ground(), samples[~during(samples, Role.IMU, 0, start)])
    assert ("imu_silent" in problem_names(engine)) == is_silence
