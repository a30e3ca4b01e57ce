"""Where map is on the Earth: in two_d_mode, at another site, and after a reset."""

import numpy as np
import pytest
from helpers import problem, problem_names, seconds
from sensors import ground

from kf_fusion import Engine, Samples, fuse, interface, parameters
from kf_fusion.fusion import flat_map, learnt
from kf_fusion.fusion.engine import core_of
from kf_fusion.fusion.estimates import parts
from kf_fusion.fusion.learnt import Learnt
from kf_fusion.fusion.learnt_states import Belief
from kf_fusion.fusion.messages import Severity
from kf_fusion.geometry.earth import Datum
from kf_fusion.io.output_messages import OutputMessages
from kf_fusion.simulation.ground import Leg
from kf_fusion.sources.registry import Role

PARKED = ground((Leg(3),)).samples
IMU = PARKED[PARKED.roles == Role.IMU]
ZURICH, BERLIN = (47.4, 8.5, 450.0), (52.5, 13.4, 80.0)
SAVED = Learnt(
    Datum(*ZURICH),
    Belief((12.0, -5.0, 0.0), (0.04,) * 3),
    Belief((2.0,), (1e-4,)),
    Belief((0.002, -0.001, 0.003), (1e-8,) * 3),
)


def parked_at(place, first_fix=0.0):
    stamps = IMU.stamps[seconds(IMU) >= first_fix][::10]
    return Samples.merge(PARKED, Samples.gnss(stamps, place, 1e-4))


def last_messages(estimates, **values):
    keys, rows, descriptions = parts(estimates)
    messages, (stamp, index) = OutputMessages(parameters.resolve(values)), keys[-1].tolist()
    messages.load(stamp, rows[-1].tolist(), descriptions[index].tolist(), estimates.datum)
    return messages


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("datum", [[47.41, 8.51], [48.3, 8.5, 1.0, 400.0]], ids=["1 km", "100 km"])
def test_two_d_mode_flattens_map_and_moves_no_place(datum, smooth):
    whole, flat = (
        fuse(parked_at(ZURICH), parameters={"datum": datum, "two_d_mode": mode}, smooth=smooth)
        for mode in (False, True)
    )
    assert np.array_equal(flat.geodetic, whole.geodetic, equal_nan=True)
    assert np.array_equal(flat.position[:, :2], whole.position[:, :2])
    assert not flat.position[:, 2].any()
    assert not flat.velocity[:, 2].any()
    messages = last_messages(flat, two_d_mode=True)
    assert messages.fix() == last_messages(whole).fix()
    x, y, z = messages.pose.translation
    assert (x, y, z) == tuple(flat.position[-1])
    back = flat_map.to_geodetic(flat.datum, x, y, messages.place()[2])
    assert back[:2] == pytest.approx(flat.geodetic[-1, :2], abs=1e-9)
    assert back[:2] == pytest.approx(ZURICH[:2], abs=1e-6)


def restored(name="eskf", **values):
    engine = Engine(name, values)
    learnt.restore(core_of(engine), SAVED, 10.0)
    return engine


@pytest.mark.parametrize("name", ["eskf", "complementary"])
@pytest.mark.parametrize("first_fix", [0.0, 1.0])
def test_a_saved_datum_far_from_the_first_fix_is_dropped(name, first_fix):
    engine = restored(name)
    estimates = engine.feed(parked_at(BERLIN, first_fix))
    assert estimates.datum == Datum(*BERLIN)
    assert estimates.position[-1] == pytest.approx((0, 0, 0), abs=0.1)
    assert estimates.pose_stddev[-1, 5] > 1  # the saved heading went with it
    after = np.flatnonzero(seconds(estimates) > first_fix + 0.05)[0]
    assert estimates.gyroscope_bias[after] == pytest.approx(SAVED.gyroscope_bias.values, abs=5e-4)
    told = problem(engine, Role.GNSS, "datum_dropped")
    assert (told.severity, told.count) == (Severity.WARNING, 1)
    assert "667 km" in told.message


def test_a_saved_datum_that_a_fix_has_been_near_stays():
    engine, near = restored(), (47.45, 8.5, 450.0)
    wild = Samples.gnss(IMU.stamps[75], BERLIN, 1e-4)
    assert engine.feed(Samples.merge(parked_at(near), wild)).datum == SAVED.datum
    assert not problem_names(engine) & {"datum_dropped", "far_datum"}


def test_a_configured_datum_that_is_far_off_stays_with_a_warning():
    engine = restored(datum=[47.4, 8.5, 0.0, 450.0])
    assert engine.feed(parked_at(BERLIN)[:60]).datum == SAVED.datum
    assert "667 km" in problem(engine, Role.GNSS, "far_datum").message
    engine.reset(datum=[52.51, 13.4])
    engine.feed(parked_at(BERLIN)[60:])
    assert not problem_names(engine) & {"datum_dropped", "far_datum"}


@pytest.mark.parametrize("keep", [False, True])
def test_keep_datum_holds_map_through_a_reset(keep):
    engine, moved = Engine("eskf", {"keep_datum": keep}), (47.4001, 8.5, 450.0)
    engine.feed(parked_at(ZURICH)[:60])
    engine.reset()
    estimates = engine.feed(parked_at(moved)[60:])
    assert estimates.position[-1] == pytest.approx((0, 11.12 * keep, 0), abs=0.05)
    engine.reset(datum=[47.5, 8.5])
    assert core_of(engine).datum == Datum(47.5, 8.5)


def test_keep_datum_does_not_hold_a_saved_datum_of_another_site():
    engine = restored(keep_datum=True)
    engine.reset()
    assert engine.feed(parked_at(BERLIN)).datum == Datum(*BERLIN)


@pytest.mark.parametrize("frame", ["map", "odom"])
def test_filtered_frame_chooses_what_odometry_filtered_holds(frame):
    messages = last_messages(restored().feed(PARKED[:20]), filtered_frame=frame)
    filtered, local = (messages.makers[topic]() for topic in (interface.FILTERED, interface.LOCAL))
    assert f"{frame}\0".encode() in filtered
    assert (filtered == local) == (frame == "odom")
