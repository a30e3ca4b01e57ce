"""A second IMU takes over from one that fails, and does no harm when it fails itself."""

import functools

import numpy as np
import pytest
from helpers import (
    after,
    attitude_error,
    command,
    copied,
    counts,
    delayed,
    during,
    problem,
    problem_names,
    read_csv,
    run,
    seconds,
)
from sensors import LAP, assert_follows, distance, flight, ground

from kf_fusion import Engine, ParameterError, Samples, fuse, rotations
from kf_fusion.fusion import status
from kf_fusion.fusion.engine import core_of
from kf_fusion.interface import Topic
from kf_fusion.io import bag_writer, wire
from kf_fusion.sources.registry import Role

RATE, FORCE = slice(0, 3), slice(3, 6)
MOUNTING, ARM = [np.pi, 0.0, 0.5], np.array([0.3, -0.2, 0.1])
SPARE = {
    "extra_inputs": ["spare"],
    "spare": {"role": "imu", "mounting_rpy": MOUNTING, "lever_arm": ARM},
}
START, END = 10.5, 16.0  # s; a bend and a straight


def spare_of(s):
    """Another IMU at half the rate, elsewhere, upside down, and with other biases."""
    imu = s.samples[s.samples.roles == Role.IMU]
    rate, force = imu.values[:, RATE], imu.values[:, FORCE]
    slow = np.column_stack([np.convolve(axis, np.ones(9) / 9, "same") for axis in rate.T])
    spin_up = np.gradient(slow, seconds(imu), axis=0)
    both = np.hstack([rate, force + np.cross(spin_up, ARM) + np.cross(rate, np.cross(rate, ARM))])
    both = (both[1:-1:2] + both[2::2]) / 2 + (0.02, -0.01, 0.015, 0.2, -0.1, 0.15)
    both += np.random.default_rng(1).normal(size=both.shape) * np.repeat((1e-3, 1e-2), 3)
    back = rotations.inverse(rotations.from_euler(MOUNTING))
    readings = (rotations.rotate(back, both[:, block]) for block in (RATE, FORCE))
    return Samples.imu(imu.stamps[2::2] + 1000, *readings)


def spoiled(samples, fault, start=START, end=END):
    samples, mask = copied(samples), during(samples, Role.IMU, start, end)
    values, noise = samples.values, np.random.default_rng(2).normal(size=(mask.sum(), 6))
    if fault == "freezes":
        values[mask] = values[mask][0]
    elif fault == "reads nonsense":
        values[mask, :6] = 5 * noise
    elif fault == "reads no rate":
        values[mask, RATE] = 0
    elif fault == "reads NaN":
        values[mask, 0] = np.nan
    elif fault == "steps":
        values[mask, RATE] += (0.03, -0.03, 0.03)
    return samples[~mask] if fault == "falls silent" else samples


def both(first, spare):
    return Samples.merge(first, spare.named("spare"))


def in_use(engine):
    return status.imu_in_use(core_of(engine)).label


@functools.cache
def sound():
    return run("eskf", ground(), both(ground().samples, spare_of(ground())), **SPARE)


FAULTS = ("falls silent", "freezes", "reads nonsense", "reads no rate", "reads NaN", "steps")


def test_a_sound_spare_changes_nothing():
    engine, estimates = sound()
    assert np.array_equal(estimates.position, run("eskf", ground())[1].position)
    assert not [p for p in engine.problems() if p.severity]
    spare = counts(engine, len(Role))
    assert str(spare) == f"{spare.received} received, 0 used, {spare.received} on standby"


@pytest.mark.parametrize("latency", [0.0, 0.05])
def test_a_shock_that_both_feel_is_no_fault_of_the_one_that_reports_it_first(latency):
    s = ground(imu_rate=25.0)
    first = copied(s.samples)
    landing = np.flatnonzero(during(first, Role.IMU, START))[:2]
    first.values[landing, :6] += np.outer((1, -1), (0.7, 0.5, 0.1, 3.0, 5.0, 12.0))
    spare = copied(first[first.roles == Role.IMU])
    spare.values[:, :6] += np.random.default_rng(1).normal(size=(len(spare), 6)) * 1e-3
    samples = both(first, spare)
    samples = delayed(samples, samples.roles == len(Role), latency)
    engine, estimates = run("eskf", s, samples, extra_inputs=["spare"], spare={"role": "imu"})
    assert counts(engine, len(Role)).fused == 0
    assert np.array_equal(estimates.stamps, s.stamps)
    assert_follows(s, estimates, 0.1, 1.0)


@pytest.mark.parametrize("fault", FAULTS)
def test_the_spare_carries_on_until_the_first_recovers(fault):
    s = ground()
    samples = both(spoiled(s.samples, fault), spare_of(s))
    engine, early = run("eskf", s, samples[seconds(samples) < END], **SPARE)
    assert in_use(engine) == "spare"
    late = engine.feed(samples[seconds(samples) >= END])
    assert in_use(engine) == "imu"
    for estimates in (early, late):
        assert_follows(s, estimates, 0.1, 1.0)
    intervals = np.diff(np.r_[seconds(early), seconds(late)])
    assert 0 < intervals.min() <= intervals.max() < 0.07
    assert problem(engine, Role.IMU, "imu_fault")
    assert not problem_names(engine) & {"gap", "out_of_order", "imu_silent", "clock_step"}
    spare = counts(engine, len(Role))
    assert spare.fused > 130
    assert spare.received == spare.fused + sum(spare.rejected.values())


@pytest.mark.parametrize("fault", FAULTS)
def test_a_spare_that_fails_does_no_harm(fault):
    s = ground()
    engine, estimates = run("eskf", s, both(s.samples, spoiled(spare_of(s), fault)), **SPARE)
    assert distance(s, estimates).max() < distance(s, sound()[1]).max() + 0.02
    assert ("imu", "imu_fault") not in {(p.role, p.name) for p in engine.problems()}


def test_a_first_imu_that_comes_back_with_another_bias_is_used_again():
    s = ground(LAP + LAP)
    first = spoiled(spoiled(s.samples, "falls silent"), "steps", END, np.inf)
    engine, estimates = run("eskf", s, both(first, spare_of(s)), **SPARE)
    assert in_use(engine) == "imu"
    assert_follows(s, estimates, 0.15, 1.5)


@pytest.mark.parametrize("mistake", [{"mounting_rpy": [0, 0, 0]}, {"time_offset": 30.0}])
def test_a_spare_that_is_set_up_wrongly_is_named_and_never_used(mistake):
    s = ground()
    first, wrong = spoiled(s.samples, "falls silent"), {**SPARE, "spare": SPARE["spare"] | mistake}
    engine, estimates = run("eskf", s, both(first, spare_of(s)), **wrong)
    assert distance(s, estimates).max() < 1.1 * distance(s, run("eskf", s, first)[1]).max()
    assert ("spare", "imu_fault") in {(p.role, p.name) for p in engine.problems()}
    assert counts(engine, len(Role)).fused == 0


def test_a_robot_starts_on_its_spare_with_the_spares_noise():
    s = ground()
    samples = both(spoiled(s.samples, "falls silent", 0, 6), spare_of(s))
    noisy = {**SPARE, "spare.gyroscope_noise_density": 1e-3}
    engine, _ = run("eskf", s, samples[seconds(samples) < 6], **noisy)
    assert core_of(engine).settings.gyroscope_noise_density == 1e-3
    assert_follows(s, engine.feed(samples[seconds(samples) >= 6]), 0.15, 2)
    assert in_use(engine) == "imu"
    assert core_of(engine).settings.gyroscope_noise_density < 1e-3


@pytest.mark.parametrize("fault", ["falls silent", "freezes"])
def test_the_complementary_filter_has_a_spare_too(fault):
    s = flight()
    alone = fuse(s.samples, "complementary", s.parameters)
    samples = both(spoiled(s.samples, fault), spare_of(s))
    estimates = fuse(samples, "complementary", s.parameters | SPARE)
    assert len(after(estimates, START, END)) > 130
    errors = [np.abs(attitude_error(s, after(e, 22))).max() for e in (estimates, alone)]
    assert errors[0] < errors[1] + 0.03


def test_check_and_replay_take_a_spare(tmp_path, capsys):
    pytest.importorskip("rosbags")
    s = ground()
    samples = both(spoiled(s.samples, "reads nonsense"), spare_of(s))
    with bag_writer.open_bag(tmp_path / "bag") as write:
        for i, stamp in enumerate(samples.stamps.tolist()):
            if samples.roles[i] < len(Role):
                bag_writer.write_samples(write, samples[i : i + 1], {})
            else:
                data = wire.encode(Role.IMU.source, stamp, "camera", samples.values[i].tolist())
                write(Topic("camera/imu", Role.IMU.source.types[0]), stamp, data)
    given = ["extra_inputs:=[spare]", "spare.role:=imu", "spare.topic:=camera/imu"]
    given += [f"spare.mounting_rpy:={MOUNTING}", f"spare.lever_arm:={ARM.tolist()}"]
    words = [tmp_path / "bag", *(word for value in given for word in ("-p", value))]
    command("check", *words)
    assert "imu: imu_fault" in capsys.readouterr().out
    assert command("replay", *words, "--smooth", "--output", tmp_path / "a.csv") == 0
    end = read_csv(tmp_path / "a.csv")[-1]
    assert (end["x"], end["y"]) == pytest.approx(s.position[-1, :2], abs=0.1)


def test_only_the_first_imu_gives_its_own_heading():
    with pytest.raises(ParameterError, match="role heading"):
        Engine("eskf", {**SPARE, "spare.use_orientation": True})
