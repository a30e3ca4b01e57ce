"""What a filter has learnt: how the next one takes it up, and the file that carries it."""

import dataclasses
import functools
import os

import numpy as np
import pytest
import yaml
from helpers import ALL, KALMAN, clean, command, delayed, read_csv, seconds, write_bag
from sensors import ground, yaw_of

from kf_fusion import Engine, Samples, parameters, rotations
from kf_fusion.fusion import learnt
from kf_fusion.fusion.engine import core_of
from kf_fusion.fusion.learnt import Learnt
from kf_fusion.fusion.learnt_states import Belief
from kf_fusion.geometry.earth import Datum
from kf_fusion.io.state_file import StateFile, StateFileError
from kf_fusion.simulation.ground import Leg
from kf_fusion.sources.registry import Role

PARKED = ground((Leg(3),)).samples
STATE = Learnt(
    Datum(47.4, 8.5, 450.0, 0.0),
    Belief((12.0, -5.0, 1.5), (0.04, 0.04, 0.1)),
    Belief((2.0,), (1e-4,)),
    Belief((0.002, -0.001, 0.003), (1e-8,) * 3),
    Belief((0.02, 0.01, -0.03), (1e-4,) * 3),
    Belief((47.4, 8.5, 450.0, 0.0), (1.0, 1.0, 4.0, 1e-3)),
    {"wheel": Belief((1.02,), (1e-5,)), "imu.gyroscope": Belief((1.0,) * 3, (1e-6,) * 3)},
)
RELEASED = """\
kf_fusion_state: 1
map_frame: map
base_link_frame: base_link
datum: {latitude: 47.4, longitude: 8.5, altitude: 450.0, yaw: 0.0}
position:
  values: [12.0, -5.0, 1.5]
  variances: [0.04, 0.04, 0.1]
heading:
  values: [2.0]
  variances: [0.0001]
gyroscope_bias:
  values: [0.002, -0.001, 0.003]
  variances: [1.0e-08, 1.0e-08, 1.0e-08]
accelerometer_bias:
  values: [0.02, 0.01, -0.03]
  variances: [0.0001, 0.0001, 0.0001]
localiser_map:
  values: [47.4, 8.5, 450.0, 0.0]
  variances: [1.0, 1.0, 4.0, 0.001]
scales:
  wheel:
    values: [1.02]
    variances: [1.0e-05]
  imu.gyroscope:
    values: [1.0, 1.0, 1.0]
    variances: [1.0e-06, 1.0e-06, 1.0e-06]
saved: 1700000000.0
"""


def restored(name="eskf", state=STATE, age=10.0, **values):
    engine = Engine(name, values)
    learnt.restore(core_of(engine), state, age)
    return engine


def planar(estimates, index):
    return (*estimates.position[index, :2], yaw_of(estimates.orientation)[index])


@pytest.mark.parametrize("name", [*KALMAN, "complementary"])
def test_the_first_estimate_has_the_pose_and_the_map(name):
    estimates = restored(name).feed(delayed(PARKED, PARKED.roles == Role.WHEEL, 0.2))
    assert estimates.datum == STATE.datum
    for index in (0, -1):
        assert planar(estimates, index) == pytest.approx((12, -5, 2), abs=0.05)
    assert (estimates.pose_stddev[0, [0, 5]] < 0.5).all()


@pytest.mark.parametrize("name", ALL)
def test_what_one_filter_gives_the_next_takes(name, file):
    engine = Engine(name, clean(name).parameters)
    assert learnt.take(core_of(engine), 0.0) is None
    last = engine.feed(clean(name).samples[:600])[-1:]
    file.write(learnt.take(core_of(engine), 0.0), 0.0)
    state, _ = file.read()
    assert state.position.values == pytest.approx(last.position[0])
    first = restored(name, state, **clean(name).parameters).feed(clean(name).samples[:30])
    assert first.gyroscope_bias[0] == pytest.approx(last.gyroscope_bias[0], abs=1e-5)


@pytest.mark.parametrize(
    ("leg", "known"), [(Leg(2), True), (Leg(2, 0.8), False), (Leg(2, 0.0, 0.3), False)]
)
def test_a_pose_that_was_saved_in_motion_is_not_known(leg, known):
    engine, samples = restored(), ground((Leg(1), leg)).samples
    before = engine.feed(samples[seconds(samples) < 2.5])
    estimates = restored(state=learnt.take(core_of(engine), 3.0)).feed(PARKED[:50])
    assert estimates.datum == STATE.datum
    assert planar(estimates, -1) == pytest.approx(planar(before, -1), abs=0.05)
    assert list(estimates.pose_stddev[-1, [0, 5]] < 1) == [known] * 2
    assert np.isfinite(estimates.geodetic[-1]).all() == known


def test_biases_widen_with_age_but_never_beyond_the_usual_prior():
    def variance(engine):
        engine.feed(PARKED[PARKED.roles == Role.IMU][:2])
        return learnt.take(core_of(engine), 0.0).gyroscope_bias.variances[2]

    fresh, later, ancient = (variance(restored(age=age)) for age in (1.0, 600.0, 1e9))
    assert 10 * fresh < later < ancient / 2
    assert ancient == pytest.approx(variance(Engine()), rel=0.01)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_the_first_poses_that_contradict_it_win(start):
    stamps = PARKED.stamps[(PARKED.roles == Role.IMU) & (seconds(PARKED) >= start)][::10]
    poses = Samples.pose(stamps, (1, 2, 0), rotations.from_euler((0, 0, -1)), 1e-3)
    estimates = restored().feed(Samples.merge(PARKED, poses))
    first = int(np.searchsorted(estimates.stamps, stamps[0]))
    assert planar(estimates, first + 1) == pytest.approx((1, 2, -1), abs=0.1)


def test_the_first_fix_that_contradicts_it_wins_in_the_same_map():
    fix = Samples.gnss(PARKED.stamps[70], (47.401, 8.5, 450), 0.01)
    assert restored().feed(Samples.merge(PARKED, fix)).position[-1] == pytest.approx(
        (0, 111.19, 0), abs=0.2
    )


def test_what_nothing_had_measured_comes_back_and_is_still_not_known():
    engine = Engine()
    before = engine.feed(ground((Leg(1), Leg(3, 0.5, 0.3), Leg(1))).samples)
    estimates = restored(state=learnt.take(core_of(engine), 3.0)).feed(PARKED)
    assert planar(estimates, -1) == pytest.approx(planar(before, -1), abs=0.02)
    assert (estimates.pose_stddev[-1, [0, 5]] > (100, 1)).all()


def test_another_datum_keeps_the_biases_alone():
    estimates = restored(datum=[47.5, 8.5]).feed(PARKED)
    assert (estimates.datum.latitude, estimates.position[0, 0]) == (47.5, 0)
    assert estimates.pose_stddev[0, 0] > 100
    assert estimates.gyroscope_bias[0] == pytest.approx(STATE.gyroscope_bias.values, abs=1e-4)


def test_it_outlives_a_late_mounting_but_not_a_reset():
    engine = restored()
    engine.name_frame("imu", "imu")
    engine.feed(PARKED[:50])
    engine.add_transform("base_link", "imu", (0, 0, 0), rotations.from_euler((0, 0, 1)))
    assert planar(engine.feed(PARKED[50:100]), 0) == pytest.approx((12, -5, 2), abs=0.05)
    engine.reset()
    assert learnt.take(core_of(engine), 0.0) is None
    assert planar(engine.feed(PARKED[100:]), 0) == pytest.approx((0, 0, 0), abs=0.01)


def file_at(path, node=None, **values):
    return StateFile(parameters.resolve({"state_file": str(path), **values}), node)


@pytest.fixture
def file(tmp_path):
    return file_at(tmp_path / "new" / "state.yaml")


def test_the_file_carries_all_of_it(file):
    assert file.read() is None
    for state in (STATE, Learnt()):
        file.write(state, 1.7e9)
        assert file.read() == (state, 1.7e9)
    assert yaml.safe_load(file.path.read_text())["kf_fusion_state"] == 1
    assert list(file.path.parent.iterdir()) == [file.path]
    file.write(None, 0.0)
    assert not file.path.exists()


def test_a_file_of_release_0_2_opens_whole(file):
    file.path.parent.mkdir()
    file.path.write_text(RELEASED)
    assert (file.read(), file.saved_by) == ((STATE, 1.7e9), None)


@pytest.mark.parametrize("exists", [False, True])
def test_a_second_node_neither_uses_nor_replaces_the_file_of_one_that_runs(exists, file):
    first, second = file_at(file.path, "/a"), file_at(file.path, "/b")
    if exists:
        file.write(STATE, 0.0)
        assert first.read() == (STATE, 0.0)
        with pytest.raises(StateFileError, match="state_shared"):
            second.read()
    else:
        assert first.read() is second.read() is None
    for now in (1.0, 2.0):
        first.write(STATE, now)
        with pytest.raises(StateFileError, match="state_shared"):
            second.write(Learnt(), now)
    first.release()
    with pytest.raises(StateFileError, match="state_shared"):
        second.write(None, 3.0)
    restarted = file_at(file.path, "/a")
    assert (restarted.read(), restarted.saved_by) == ((STATE, 2.0), "/a")
    restarted.release()


def test_a_node_does_not_lock_another_robots_file(file):
    file.write(STATE, 0.0)
    other, owner = file_at(file.path, "/b", map_frame="b/map"), file_at(file.path, "/a")
    with pytest.raises(StateFileError, match="state_foreign"):
        other.read()
    assert owner.read() == (STATE, 0.0)
    owner.release()


POWER_CUTS = {
    "zeros": lambda whole: bytes(len(whole)),
    "erased": lambda whole: b"\xff" * 4096,
    "first sector": lambda whole: bytes(512) + whole[512:],
    "later sectors": lambda whole: whole[:512] + bytes(len(whole) - 512),
    "first word": lambda whole: whole[:6],
}


@pytest.mark.parametrize("kind", POWER_CUTS)
def test_what_a_power_cut_leaves_is_replaced(kind, file):
    file.write(STATE, 0.0)
    file.path.write_bytes(POWER_CUTS[kind](file.path.read_bytes()))
    with pytest.raises(StateFileError, match="state_damaged"):
        file.read()
    file.write(STATE, 1.0)
    assert file.read() == (STATE, 1.0)


def test_a_file_that_is_cut_short_anywhere_is_never_believed(file):
    file.write(STATE, 1.7e9)
    whole = file.path.read_bytes()
    for length in range(len("kf_fusion_state:"), whole.index(b"saved: ") + 7, 7):
        file.path.write_bytes(whole[:length])
        with pytest.raises(StateFileError, match="state_damaged"):
            file.read()
    file.write(STATE, 0.0)
    assert file.read() == (STATE, 0.0)


@pytest.mark.parametrize(
    ("old", "new"),
    [("12.0", ".nan"), ("12.0", "1e300"), ("12.0, ", ""), ("0.04", "-1"), ("47.4,", "470,")]
    + [("12.0", text) for text in ("east", "[1]", "2001-13-45", "9" * 400, "[" * 600)],
    ids=lambda text: text[:10],
)
def test_impossible_values_are_damage(old, new, file):
    file.write(STATE, 0.0)
    file.path.write_text(file.path.read_text().replace(old, new, 1))
    with pytest.raises(StateFileError, match="state_damaged"):
        file.read()


FOREIGN = {
    "parameters": lambda path: path.write_text("/**:\n  ros__parameters: {kf_fusion_state: 1}\n"),
    "nested": lambda path: path.write_text("notes:\n  kf_fusion_state: 1\n"),
    "binary": lambda path: path.write_bytes(bytes(range(256))),
    "image": lambda path: path.write_bytes(bytes(1024) + b"a file system"),
    "blank lines": lambda path: path.write_text("\n" * 65_000 + "notes\n"),
    "huge": lambda path: path.write_text("kf_fusion_state: 1\n" + "#" * 10**5),
    "newer": lambda path: path.write_text("kf_fusion_state: 2\n"),
    "robot": lambda path: file_at(path, base_link_frame="b/base_link").write(STATE, 0.0),
    "folder": lambda path: path.mkdir(),
    "pipe": os.mkfifo,
}


@pytest.mark.parametrize("kind", FOREIGN)
def test_a_file_that_is_not_ours_is_never_touched(kind, file):
    file.write(STATE, 0.0)  # it takes the place of ours as we run
    file.path.unlink()
    FOREIGN[kind](file.path)
    before = file.path.stat()
    for action in (file.read, *(functools.partial(file.write, s, 0.0) for s in (STATE, None))):
        with pytest.raises(StateFileError, match="state_foreign"):
            action()
    assert (file.path.stat().st_ino, file.path.stat().st_size) == (before.st_ino, before.st_size)


def test_a_full_disk_leaves_the_former_file_whole(file):
    resource = pytest.importorskip("resource")
    file.write(STATE, 0.0)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        with pytest.raises(StateFileError, match="state_not_saved"):
            file.write(dataclasses.replace(STATE, datum=None), 1.0)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert file.read() == (STATE, 0.0)
    assert list(file.path.parent.iterdir()) == [file.path]


@pytest.mark.skipif(os.geteuid() == 0, reason="root can write anywhere")
@pytest.mark.parametrize("part", [".", "state.yaml"])
def test_a_read_only_file_is_used_and_left(part, file):
    file.write(STATE, 0.0)
    (file.path.parent / part).chmod(0o555)
    with pytest.raises(StateFileError, match="state_not_saved"):
        file.write(Learnt(), 1.0)
    assert file.read() == (STATE, 0.0)
    (file.path.parent / part).chmod(0o755)


def test_a_link_stays_a_link_and_drafts_are_cleared_away(tmp_path):
    (tmp_path / "link").symlink_to("real.yaml")
    (tmp_path / "real.yaml").touch()
    (tmp_path / ".real.yaml.kf_fusion-77").touch()
    (file := file_at(tmp_path / "link")).remove_drafts()
    assert file.read() is None
    file.write(STATE, 0.0)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["link", "real.yaml"]
    assert (tmp_path / "link").is_symlink()


def test_replay_neither_reads_nor_writes_it(file, tmp_path):
    file.write(STATE, 0.0)
    bag, given = write_bag(tmp_path / "bag", PARKED), f"state_file:={file.path}"
    assert command("replay", bag, "-p", given, "--output", tmp_path / "a.csv") == 0
    assert read_csv(tmp_path / "a.csv")["x"][0] == 0
    assert file.read() == (STATE, 0.0)
