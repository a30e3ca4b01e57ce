import functools

import numpy as np
import pytest
import sensors
from helpers import ALL, KALMAN, clean, copied, problem_names
from hypothesis import given, settings
from hypothesis import strategies as st

from kf_fusion import Engine, Samples
from kf_fusion.filters.bank.copies import Bank, nav_of
from kf_fusion.fusion.engine import core_of
from kf_fusion.fusion.estimates import join, parts
from kf_fusion.fusion.samples import concatenate
from kf_fusion.inertial.navigation import covariance
from kf_fusion.inertial.sample import WIDTH
from kf_fusion.simulation.ground import Leg
from kf_fusion.simulation.result import START
from kf_fusion.sources.registry import SENSORS, Role

values = st.one_of(st.floats(), st.floats(-100, 100), st.sampled_from([0.0, 1.0, 9.8, 1e-300, 1e5]))
stamps = st.one_of(st.integers(-(2**63), 2**63 - 1), st.integers(START - 10**9, START + 8 * 10**9))
arbitrary = st.tuples(
    stamps, st.sampled_from(SENSORS), st.lists(values, min_size=WIDTH, max_size=WIDTH)
)


def assert_sound(engine, estimates):
    _, rows, descriptions = parts(estimates)
    assert np.isfinite(rows).all()
    assert np.isfinite(descriptions).all()
    assert np.allclose(np.linalg.norm(estimates.orientation, axis=1), 1)
    f = core_of(engine).filter
    copies = [nav_of(f, slot) for slot in range(f.others + 1)] if isinstance(f, Bank) else []
    covariances = [*estimates.pose_covariance, *([covariance(nav) for nav in copies if nav.time])]
    for P in covariances:
        correlation = P / np.sqrt(np.outer(P.diagonal(), P.diagonal()))
        assert np.allclose(correlation, correlation.T, atol=1e-9)
        assert np.linalg.eigvalsh(correlation)[0] > -1e-9
    restarts = sum(p.count for p in engine.problems() if p.name == "clock_jump")
    assert np.sum(np.diff(estimates.stamps) <= 0) <= restarts


@pytest.mark.parametrize("name", ALL)
@given(st.lists(arbitrary, min_size=1, max_size=40), st.booleans())
def test_arbitrary_samples_do_no_harm(name, rows, running):
    good = clean(name).samples[: 60 * running]
    junk = Samples(*(np.array(column) for column in zip(*rows, strict=True)))
    engine = Engine(name)
    assert_sound(engine, engine.feed(concatenate(good, junk, clean(name).samples[60:100])))


@pytest.mark.parametrize("name", ALL)
@given(
    st.lists(st.tuples(st.integers(0, 199), st.integers(0, 5), values), max_size=40),
    st.integers(0, 2**32 - 1),
    st.sampled_from([0, 3, 200]),
)
def test_arbitrary_floats_in_any_order_do_no_harm(name, edits, seed, disorder):
    samples = copied(clean(name).samples[:200])
    for row, column, value in edits:
        samples.values[row, column] = value
    order = np.argsort(np.arange(200) + np.random.default_rng(seed).normal(size=200) * disorder)
    engine = Engine(name, {"platform": "wheeled" if seed % 2 else "generic"})
    assert_sound(engine, engine.feed(samples[order]))


ADDED = ("odometry", "pose", "twist", "heading", "pressure")


@functools.cache
def every_source():
    """Three seconds in which a ground robot pulls away, as each role reads them."""
    s = sensors.ground((Leg(0.5), Leg(2.5, 0.5, 0.3)))
    return Samples.merge(s.samples, *(getattr(sensors, role)(s) for role in ADDED))


subsets = st.sets(st.sampled_from(["imu", "wheel", *ADDED]), min_size=1)


def only(samples, labels):
    return samples[np.isin(samples.roles, [Role[label.upper()] for label in labels])]


@pytest.mark.parametrize("name", ALL)
@settings(max_examples=25)
@given(
    subsets,
    st.lists(st.tuples(st.integers(0, 999), st.integers(0, WIDTH - 1), values), max_size=40),
    st.integers(0, 2**32 - 1),
    st.sampled_from([0, 3, 200]),
)
def test_any_sources_with_arbitrary_floats_in_any_order_do_no_harm(
    name, labels, edits, seed, disorder
):
    samples = only(every_source(), labels)
    for row, column, value in edits:
        samples.values[row % len(samples), column] = value
    shuffle = np.random.default_rng(seed).normal(size=len(samples)) * disorder
    engine = Engine(name, {"pressure.medium": "water", "odometry.metric": seed % 2 == 0})
    assert_sound(engine, engine.feed(samples[np.argsort(np.arange(len(samples)) + shuffle)]))


@pytest.mark.parametrize("name", KALMAN)
@settings(max_examples=20)
@given(subsets, st.integers(0, 2**32 - 1))
def test_sound_samples_that_are_lost_or_late_never_restart_the_filter(name, labels, seed):
    samples, rng = only(every_source(), labels), np.random.default_rng(seed)
    samples = samples[rng.random(len(samples)) < 0.8]
    delays = rng.choice([0, 0.03, 0.3], len(Role)) * 1e9
    samples = samples[np.argsort(samples.stamps + delays[samples.roles].astype(int), kind="stable")]
    engine, whole = (Engine(name, {"pressure.medium": "water"}) for _ in range(2))
    cut = rng.integers(len(samples))
    estimates = join([engine.feed(samples[:cut]), engine.feed(samples[cut:])])
    assert_sound(engine, estimates)
    assert not problem_names(engine) & {"numerical", "clock_jump"}
    assert np.array_equal(parts(estimates)[1], parts(whole.feed(samples))[1])


def test_a_flood_that_overruns_the_history_is_counted():
    simulation, engine = clean("eskf"), Engine("complementary")
    flood = Samples.mag(simulation.stamps[60] + np.arange(1, 6000), (0, 2e-5, -4e-5))
    estimates = engine.feed(concatenate(simulation.samples[:60], flood, simulation.samples[60:200]))
    assert_sound(engine, estimates)
    assert any(p.name == "ahead" and p.count > 1000 for p in engine.problems())
