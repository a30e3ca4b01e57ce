"""A restart keeps the scales and a localiser's map, and gives them up if they are contradicted."""

import dataclasses
import functools

import numpy as np
import pytest
from helpers import after, during, seconds
from sensors import LAP, distance, ground, yaw_error, yaw_of

from kf_fusion import Engine, Samples, geodesy, interface, parameters, rotations
from kf_fusion.fusion import learnt
from kf_fusion.fusion.engine import core_of
from kf_fusion.fusion.learnt import Learnt
from kf_fusion.fusion.learnt_states import Belief
from kf_fusion.geometry.earth import Datum
from kf_fusion.io import wire
from kf_fusion.io.output_messages import OutputMessages
from kf_fusion.simulation.ground import Leg, localise
from kf_fusion.sources.registry import Role

ORIGIN = (47.4, 8.5, 450.0)
DATUM = [47.4, 8.5, 0.0, 450.0]
SHIFT, TURN = (12.0, -7.0, 0.0), 2.5  # from east-north-up to the localiser's map
PARKED = ground((Leg(3),))


def moved(s, shift, turn):
    q = rotations.from_euler((0, 0, turn))
    position, orientation = rotations.rotate(q, s.position), rotations.multiply(q, s.orientation)
    return dataclasses.replace(s, position=position + shift, orientation=orientation)


def fixes(s, stddev=0.05, start=0.0):
    noisy = s.position[::10].copy()
    noisy += np.random.default_rng(2).normal(size=noisy.shape) * stddev
    made = Samples.gnss(s.stamps[::10], geodesy.enu_to_geodetic(noisy, ORIGIN), stddev**2)
    return made[~during(made, Role.GNSS, end=start)] if start else made


def poses(s, start=0.0, shift=SHIFT, turn=TURN):
    made = localise(moved(s, shift, turn), 10, 0.03)
    return made[seconds(made) >= start]


def restarted(state, *samples, **values):
    engine = Engine("eskf", values)
    learnt.restore(core_of(engine), state, 10.0)
    estimates = engine.feed(Samples.merge(*samples))
    return estimates, learnt.take(core_of(engine), 0.0)


@functools.cache
def first_run(has_datum):
    """Return what a lap with both inputs teaches, and the robot parked where that ends."""
    s = ground((*LAP, Leg(2)), wheel_scale=1.04)
    values = {"datum": DATUM} if has_datum else {}
    _, state = restarted(Learnt(), s.samples, fixes(s), poses(s), **values)
    return state, moved(PARKED, s.position[-1], yaw_of(s.orientation)[-1]), values


def earth_error(s, estimates):
    return np.linalg.norm(
        (geodesy.geodetic_to_enu(estimates.geodetic[-1], ORIGIN) - s.position[-1])[:2]
    )


def test_the_wheels_scale_is_learnt_and_carries_the_next_run():
    state, s = first_run(False)[0], ground((Leg(1), Leg(10, 1.0)), wheel_scale=1.04)
    assert state.scales["wheel"].values == pytest.approx([1.04], abs=0.01)
    state = Learnt(scales=state.scales)
    assert distance(s, restarted(Learnt(), s.samples)[0])[-1] > 0.3
    for given in (1.0, 1 / 1.04):  # the user may since have put the scale in the parameters
        assert distance(s, restarted(state, s.samples, **{"wheel.scale": given})[0])[-1] < 0.1


def test_the_gyroscopes_scale_carries_the_next_run():
    s = ground((Leg(2), Leg(6, 0.3, 0.5)))
    samples = Samples.merge(s.samples)
    samples.values[samples.roles == Role.IMU, :3] *= 1.02
    state = Learnt(heading=Belief((0.0,), (1e-6,)))
    assert yaw_error(s, restarted(state, samples)[0])[-1] > 2
    scales = {"imu.gyroscope": Belief((1.02,) * 3, (1e-7,) * 3)}
    assert yaw_error(s, restarted(dataclasses.replace(state, scales=scales), samples)[0])[-1] < 0.5


@pytest.mark.parametrize("has_datum", [False, True])
def test_a_run_that_learns_nothing_hands_it_all_on(has_datum):
    state, s, values = first_run(has_datum)
    assert set(state.scales) == {"wheel", "imu.gyroscope", "imu.accelerometer"}
    _, again = restarted(state, s.samples[s.samples.roles == Role.IMU], **values)
    for name, scale in state.scales.items():
        assert again.scales[name].values == pytest.approx(scale.values)
    assert again.localiser_map.values == pytest.approx(state.localiser_map.values, abs=1e-7)
    x, y, z, turn = state.localiser_map.variances
    assert again.localiser_map.variances == pytest.approx((max(x, y), max(x, y), z, turn))


@pytest.mark.parametrize("values", [(0.0,), (57.3,), (1.04, 1.04), (-1.0,)])
def test_an_impossible_scale_is_left_out(values):
    scales = {"wheel": Belief(values, (1e-8,) * len(values)), "gone": Belief((1.1,), (1e-8,))}
    _, state = restarted(Learnt(scales=scales), PARKED.samples)
    assert state.scales["wheel"].values == pytest.approx([1.0], abs=1e-3)


@pytest.mark.parametrize("has_datum", [False, True])
@pytest.mark.parametrize("carried", [False, True])
@pytest.mark.parametrize("first", ["one pose", "one later pose", "poses", "fixes"])
def test_the_localisers_map_is_where_it_was(first, carried, has_datum):
    state, s, values = first_run(has_datum)
    s = moved(s, (3, 2, 0), 1.0) if carried else s
    added = {
        "one pose": [poses(s)[:1]],  # at the filter's very first stamp
        "one later pose": [poses(s, 0.5)[:1]],
        "poses": [poses(s, 0.1), fixes(s, start=1.0)],
        "fixes": [poses(s, 1.0), fixes(s)],
    }[first]
    estimates, again = restarted(state, s.samples, *added, **values)
    in_map = s if has_datum else moved(s, SHIFT, TURN)
    assert distance(in_map, after(estimates, 1.5)).max() < 0.15
    assert yaw_error(in_map, after(estimates, 1.5)).max() < 2
    assert earth_error(s, estimates) < 0.15
    assert again.localiser_map.values[3] == pytest.approx(-TURN, abs=0.03)


@pytest.mark.parametrize("has_datum", [False, True])
@pytest.mark.parametrize("first", ["poses", "fixes"])
def test_a_localiser_with_a_new_map_overrules_the_saved_one(first, has_datum):
    state, parked, values = first_run(has_datum)
    s = moved(ground(), parked.position[0], yaw_of(parked.orientation)[0])
    added = (
        poses(s, 1.0 * (first == "fixes"), (-20, 5, 0), 0.7),
        fixes(s, start=1.0 * (first == "poses")),
    )
    estimates, again = restarted(state, s.samples, *added, **values)
    in_map = s if has_datum else moved(s, (-20, 5, 0), 0.7)
    assert distance(in_map, after(estimates, 1.5)).max() < 0.3
    assert earth_error(s, estimates) < 0.15
    assert again.localiser_map.values[3] == pytest.approx(-0.7, abs=0.05)


@pytest.mark.parametrize("east", [10.0, 0.0], ids=["carried", "turned on the spot"])
@pytest.mark.parametrize("heading", [1.0, 3.0])
@pytest.mark.parametrize("start", [0.0, 0.1])
def test_fixes_overrule_a_saved_heading(east, heading, start):
    s = ground()
    position = Belief((east, 0.0, 0.0), (0.01,) * 3)
    state = Learnt(Datum(*ORIGIN), position, Belief((heading,), (1e-4,)))
    estimates, _ = restarted(state, s.samples, fixes(s, start=start))
    if east:
        assert after(estimates, 0.5, 1).pose_stddev[:, 5].min() > 1
    later = after(estimates, 10)
    fresh = after(restarted(Learnt(), s.samples, fixes(s, start=start))[0], 10)
    assert yaw_error(s, later).max() < yaw_error(s, fresh).max() + 1
    assert (yaw_error(s, later) < 3 * np.degrees(later.pose_stddev[:, 5])).all()
    assert distance(s, after(estimates, 10)).max() < 0.2


@pytest.mark.parametrize("localised", [False, True])
def test_gps_filtered_owns_up_to_where_the_map_is_on_the_earth(localised, tmp_path):
    pytest.importorskip("rosbags")
    from kf_fusion.io import bag_writer
    from kf_fusion.io.bag import Bag

    state, s, _ = first_run(False)
    rough = state.localiser_map._replace(variances=(4.0, 4.0, 9.0, 1e-4))
    added = [poses(s)] if localised else []
    estimates, _ = restarted(dataclasses.replace(state, localiser_map=rough), s.samples, *added)
    with bag_writer.open_bag(tmp_path / "bag") as write:
        bag_writer.write_estimates(write, OutputMessages(parameters.resolve({})), estimates)
    with Bag(tmp_path / "bag") as bag:
        *_, (*_, data) = bag.messages([f"/{interface.FILTERED_FIX.name}"])
    decode = wire.decoder(interface.FILTERED_FIX.type, ("position_variance",), False)
    assert estimates.pose_stddev[-1, 0] < 0.1
    assert decode(data)[2][:2] == pytest.approx((4, 4), rel=0.05)
