"""What the Python API promises: the rows of `fuse`, its warnings, and the ways in and out."""

import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from autopilots import px4, ulog
from helpers import SECOND, child_environment, delayed, drive, during, position_error, tilt_error

import kf_fusion
from kf_fusion import Engine, InputError, Samples, fuse
from kf_fusion.fusion.samples import of_role
from kf_fusion.inertial import sample
from kf_fusion.io import tables
from kf_fusion.sources.registry import Role

STAMPS = 1_700_000_000 * SECOND + np.arange(300) * SECOND // 50
AT_REST = Samples.imu(STAMPS, (0, 0, 0), (0, 0, 9.81))
WHEELS = Samples.wheel(STAMPS[::2] + 7_000_000, (0, 0, 0))
FLIP = (1, -1, -1)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("offset", [0.0, -0.013])
@pytest.mark.parametrize("gap", [slice(100, 200), slice(0, 100), slice(200, 300)])
def test_there_is_one_row_for_each_imu_sample_and_none_in_its_gaps(gap, offset, smooth):
    imu = AT_REST[np.delete(np.arange(300), gap)]
    samples, parameters = Samples.merge(imu, WHEELS), {"imu.time_offset": offset}
    paired, filled = (
        fuse(samples, "eskf", parameters, smooth=smooth, fill_gaps=on) for on in (False, True)
    )
    assert np.array_equal(paired.stamps, imu.stamps + round(offset * SECOND))
    assert len(filled) > len(paired) + 20
    assert np.array_equal(paired.position, filled[np.isin(filled.stamps, paired.stamps)].position)


def test_an_engine_gives_the_rows_in_the_gaps():
    samples = Samples.merge(AT_REST[:100], AT_REST[200:], WHEELS)
    assert np.array_equal(Engine().feed(samples).stamps, fuse(samples, fill_gaps=True).stamps)


@pytest.mark.parametrize("delay", [0.5, 2.0])
def test_imu_samples_that_the_wheels_overtook_have_their_rows(delay):
    samples = Samples.merge(AT_REST, WHEELS)
    start = STAMPS[100]
    stalled = (samples.roles == Role.IMU) & (samples.stamps >= start)
    arrival = np.maximum(samples.stamps, stalled * (start + round(delay * SECOND)))
    assert np.array_equal(fuse(samples[np.argsort(arrival, kind="stable")]).stamps, STAMPS)


def test_with_no_imu_the_rows_are_at_another_inputs_pace():
    assert len(fuse(WHEELS)) > 100


def restamped(samples, mask, divisor):
    stamps = np.where(mask, samples.stamps // divisor, samples.stamps)
    return Samples(stamps, samples.roles, samples.values)


BOTH = Samples.merge(AT_REST, WHEELS)
IN_G = Samples.imu(STAMPS, (0, 0, 0), (0, 0, 1))
FIXES = Samples.gnss(STAMPS[::10], (47, 8, 400))
FAULTS = {
    "in g": (IN_G, "imu: in_g"),
    "in g, beside wheels": (Samples.merge(IN_G, WHEELS), "imu: in_g"),
    "in g, too briefly to tell": (IN_G[:50], "imu: no_estimate"),
    "microseconds": (restamped(AT_REST, True, 1000), "imu: stamp_unit"),
    "microseconds at 10 Hz": (restamped(AT_REST[::5], True, 1000), "imu: stamp_unit"),
    "milliseconds": (restamped(AT_REST, True, 10**6), "imu: stamp_unit"),
    "seconds": (restamped(AT_REST, True, SECOND), "imu: stamp_unit"),
    "one input in microseconds": (
        restamped(BOTH, BOTH.roles == Role.WHEEL, 1000),
        "wheel: stamp_unit",
    ),
    "an input that is all NaN": (
        Samples.merge(AT_REST, Samples.wheel(STAMPS, (np.nan, 0, 0))),
        "wheel: invalid",
    ),
    "nothing that keeps time": (FIXES[:2], "imu: no_estimate"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_an_error_is_a_problem_and_a_warning(fault):
    samples, expected = FAULTS[fault]
    with pytest.warns(RuntimeWarning) as caught:
        estimates = fuse(samples)
    assert str(caught[0].message).startswith(expected)
    assert caught[0].filename == __file__
    assert str(estimates.problems[0]) == str(caught[0].message)
    assert estimates[:1].problems == estimates.problems


def test_sound_recordings_bring_no_warning():
    samples = drive().samples
    bursts = STAMPS[np.arange(300) // 4 * 4] + np.arange(300) % 4 * 10_000
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fuse(delayed(samples, during(samples, Role.GNSS), 0.2))
        fuse(Samples.imu(bursts, (0, 0, 0), (0, 0, 9.81)))
        fuse(Samples.imu(STAMPS[0] + np.arange(300) * 125_000, (0, 0, 0), (0, 0, 9.81)))
        assert fuse(AT_REST).problems == fuse(AT_REST[:0]).problems == []


@pytest.mark.parametrize("kind", ["datetime64[ns]", "datetime64[ms]", "timedelta64[us]"])
def test_stamps_may_be_numpys_times(kind):
    times = STAMPS.astype(kind.split("[")[0] + "[ns]").astype(kind)
    for given in (times, list(times)):
        assert np.array_equal(Samples.mag(given, (1, 0, 0)).stamps, STAMPS)
    assert Samples.mag(times[0], (1, 0, 0)).stamps.tolist() == [STAMPS[0]]


def test_a_missing_time_costs_its_sample():
    times = STAMPS.astype("datetime64[ns]")
    times[100] = np.datetime64("NaT")
    estimates = fuse(Samples.imu(times, (0, 0, 0), (0, 0, 9.81)))
    assert np.array_equal(estimates.stamps, np.delete(STAMPS, 100))
    assert [problem.name for problem in estimates.problems] == ["bad_stamp"]


def test_stamps_may_be_pandas_times_in_any_zone():
    times = pytest.importorskip("pandas").to_datetime(STAMPS, utc=True).tz_convert("Asia/Tokyo")
    for given in (times, times.to_series()):
        assert np.array_equal(Samples.mag(given, (1, 0, 0)).stamps, STAMPS)


def test_a_dataframe_has_what_the_csv_has(tmp_path):
    pandas, estimates = pytest.importorskip("pandas"), fuse(drive().samples[:500])
    with open(tmp_path / "a.csv", "w") as file:
        file.write(tables.CSV_HEADER)
        tables.write_csv(file, estimates)
    table, written = estimates.to_dataframe(), pandas.read_csv(tmp_path / "a.csv")
    assert list(table) == list(written)
    assert np.array_equal(table.pop("stamp"), estimates.stamps)
    assert np.allclose(table, written[list(table)], atol=1e-6, equal_nan=True)
    assert estimates[:0].to_dataframe().shape == (0, written.shape[1])


def test_only_the_dataframe_needs_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    estimates = fuse(AT_REST)
    with pytest.raises(InputError, match=r"pip install .*pandas"):
        estimates.to_dataframe()


def test_dir_lists_the_public_names_and_imports_nothing():
    public = {name for name in dir(kf_fusion) if not name.startswith("_")}
    assert public == {*kf_fusion.__all__, "geodesy", "rotations"}
    program = "import sys, kf_fusion as k; dir(k); assert 'numpy' not in sys.modules; k.rotations"
    assert subprocess.call([sys.executable, "-c", program], env=child_environment()) == 0


def run_example(file_name):
    page = (Path(__file__).resolve().parents[2] / "docs/python.md").read_text("utf-8")
    (code,) = (c for c in re.findall(r"```python\n(.*?)```", page, re.S) if file_name in c)
    exec(code, scope := {})
    return scope["estimates"]


def test_the_manuals_csv_is_read_the_right_way_up(tmp_path, monkeypatch):
    pandas, imu = pytest.importorskip("pandas", "2"), of_role(drive().samples, Role.IMU)
    rate, force = (imu.values[:, part] * FLIP for part in (sample.GYROSCOPE, sample.ACCELEROMETER))
    table = pandas.DataFrame(
        np.hstack([np.degrees(rate), force / 9.80665]), columns=["gx", "gy", "gz", "ax", "ay", "az"]
    )
    table["time"] = [time.isoformat() for time in pandas.to_datetime(imu.stamps, utc=True)]
    monkeypatch.chdir(tmp_path)
    table.to_csv("imu.csv")
    estimates = run_example("imu.csv")
    assert np.array_equal(estimates.stamps, imu.stamps)
    assert np.allclose(estimates.orientation, fuse(imu).orientation, atol=1e-6)


def test_the_manuals_px4_log_is_read_the_right_way_up(tmp_path, monkeypatch):
    pytest.importorskip("pyulog")
    s = drive()
    monkeypatch.chdir(tmp_path)
    Path("flight.ulg").write_bytes(ulog(px4(2025)))
    end = run_example("flight.ulg")[-100:]
    end.stamps[:] = s.stamps[-100:]  # the log's count from boot
    assert position_error(s, end).max() < 1.5
    assert tilt_error(s, end).max() < 2.0
