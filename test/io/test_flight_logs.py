"""PX4 and ArduPilot logs of several years, whole and damaged, through the commands."""

import re
import sys

import numpy as np
import pytest
from autopilots import BOOT, GEOID, ardupilot, dataflash, flight, px4, since_boot, ulog
from helpers import command, drive, read_csv, vehicle

for package in ("pyulog", "pymavlink", "rosbags", "tqdm"):
    pytest.importorskip(package)

from kf_fusion import geodesy, load_parameters, rotations
from kf_fusion.analysis import scoring
from kf_fusion.cli.common import open_recording
from kf_fusion.fusion.samples import of_role
from kf_fusion.io import discovery, recording
from kf_fusion.parameters import resolve
from kf_fusion.simulation.drive import road
from kf_fusion.sources.registry import Role

FIRMWARES = [("px4", year) for year in (2016, 2020, 2025, 2026)]
FIRMWARES += [("ardupilot", year) for year in (2014, 2018, 2024, 2025)]
PROMPT = {"EKF2_GPS_DELAY": 0, "GPS_DELAY_MS": 1}  # as the simulated receiver is


def log_of(autopilot, year=2025, parameters=PROMPT, f=None):
    if autopilot == "px4":
        return ulog(px4(year, f), parameters)
    return dataflash(ardupilot(year, f), parameters)


@pytest.fixture
def save(tmp_path):
    def save(data, name="flight.bin"):
        (tmp_path / name).write_bytes(data)
        return tmp_path / name

    return save


def samples_of(log):
    topics = discovery.find_topics(log, {}, resolve(log.completed({}, {})))
    return recording.read_all(log, topics)


@pytest.mark.parametrize(("autopilot", "year"), FIRMWARES)
def test_each_firmware_gives_the_samples_that_were_simulated(autopilot, year, save):
    log, s = open_recording(save(log_of(autopilot, year))), drive()
    samples, has_geoid = samples_of(log), autopilot == "px4" or year >= 2024
    assert log.notes == []
    assert any("sea level" in remark for remark in log.remarks) != has_geoid
    for role, tolerance in (
        (Role.IMU, 1e-5),
        (Role.GNSS, (2e-7, 2e-7, 0.01)),
        (Role.GNSS_VELOCITY, 1e-4),
    ):
        read, true = of_role(samples, role), of_role(s.samples, role)
        assert np.array_equal(read.stamps, since_boot(s, true.stamps) * 1000)
        width = 6 if role == Role.IMU else 3
        lowered = (0, 0, GEOID) if role == Role.GNSS and not has_geoid else 0
        assert (np.abs(read.values[:, :width] + lowered - true.values[:, :width]) < tolerance).all()
    variances = [of_role(samples, role).values[0, 3:6] for role in (Role.GNSS, Role.GNSS_VELOCITY)]
    assert np.allclose(variances, np.array([(2.25, 2.25, 9), (0.01,) * 3]) * (year > 2014))
    (mag_times, field), (baro_times, pressure) = flight().mag, flight().baro
    assert np.array_equal(of_role(samples, Role.MAG).stamps, mag_times * 1000)
    assert np.allclose(
        of_role(samples, Role.MAG).values[:, :3] * 1e4, field * (1, -1, -1), atol=1e-3
    )
    assert np.array_equal(of_role(samples, Role.PRESSURE).stamps, baro_times * 1000)
    assert np.allclose(of_role(samples, Role.PRESSURE).values[:, 0], pressure, rtol=0, atol=0.1)


@pytest.mark.parametrize(("autopilot", "year"), FIRMWARES)
def test_the_autopilots_estimate_is_moved_to_the_imu(autopilot, year, save):
    ahead = {"EKF2_IMU_POS_X": 0.5, "INS_POS1_X": 0.5}
    log, s = open_recording(save(log_of(autopilot, year, ahead))), drive()
    (estimate,) = scoring.read_topics(log, ["autopilot"], False)
    q = s.orientation[::5]
    turn = rotations.multiply(estimate.orientation, rotations.inverse(q))
    assert np.abs(rotations.to_rotation_vector(turn)).max() < 1e-5
    position = estimate.position
    if year > 2014:
        raised = (0, 0, GEOID * (autopilot == "ardupilot" and year < 2024))
        position = geodesy.geodetic_to_enu(estimate.geodetic + raised, s.origin)
    true = s.position[::5] + rotations.rotate(q, (0.5, 0, 0))
    assert np.abs(position - true[-len(position) :]).max() < 0.03


def test_ardupilots_estimate_follows_the_core_in_use_and_the_trim(save):
    times = BOOT + np.arange(20) * 100_000
    state = {"Roll": 0, "Pitch": 0, "Yaw": 90, "PN": 1, "PE": 0}
    cores = [
        ("XKF1", times, "QBffffff", {"TimeUS": times, "C": c, **state, "PD": c}) for c in (0, 1)
    ]
    status = ("XKF4", times, "QBb", {"TimeUS": times, "C": 0, "PI": np.arange(20) // 10})
    log = open_recording(
        save(dataflash([ardupilot(2025)[0], *cores, status], {"AHRS_TRIM_Y": 0.1}))
    )
    (estimate,) = scoring.read_topics(log, ["autopilot"], False)
    assert estimate.position[:, 2].tolist() == [0] * 10 + [-1] * 10
    assert rotations.to_euler(estimate.orientation[0]) == pytest.approx((0, -0.1, 0), abs=1e-6)


def test_the_rounding_of_ardupilots_places_does_not_count_as_rough_motion(save):
    times, north = BOOT + np.arange(200) * 100_000, 1 + np.arange(200) * 0.317
    state = ("XKF1", times, "Qfff", {"TimeUS": times, "PN": north, "PE": 0, "PD": 0})
    place = {"TimeUS": times, "Lat": 47 + north / 111318.845, "Lng": 8, "Alt": 400}
    log = open_recording(
        save(dataflash([ardupilot(2025)[0], state, ("POS", times, "QLLf", place)]))
    )
    (estimate,) = scoring.read_topics(log, ["autopilot"], False)
    track = geodesy.geodetic_to_enu(estimate.geodetic, estimate.geodetic[0])
    assert scoring.motion(estimate.stamps, track)["RMS acceleration (m/s²)"] < 0.01


@pytest.mark.parametrize(
    ("autopilot", "antenna", "imu", "delay"),
    [
        ("px4", "EKF2_GPS_POS_", "EKF2_IMU_POS_", "EKF2_GPS_DELAY"),
        ("px4", "SENS_GPS0_OFF", "EKF2_IMU_POS_", "SENS_GPS0_DELAY"),
        ("ardupilot", "GPS_POS1_", "INS_POS1_", "GPS_DELAY_MS"),
        ("ardupilot", "GPS1_POS_", "INS_POS1_", "GPS1_DELAY_MS"),
    ],
)
def test_a_log_sets_lever_arm_and_delay_unless_the_user_does(autopilot, antenna, imu, delay, save):
    stated = {f"{antenna}X": 0.3, f"{antenna}Y": 0.2, f"{antenna}Z": -0.5, f"{imu}Z": -0.1}
    log = open_recording(save(log_of(autopilot, 2025, stated | {delay: 200})))
    values = log.completed({}, {})
    assert values["gnss.lever_arm"] == [0.3, -0.2, 0.4]
    assert values["gnss.time_offset"] == values["gnss_velocity.time_offset"] == -0.2
    given = {"gnss.lever_arm": [0.0, 0.0, 1.0], "gnss.time_offset": 0.0, "pressure.topic": ""}
    assert given.items() <= log.completed(given, {}).items()
    assert "gnss_velocity.lever_arm" not in values  # it follows the receiver's, whoever sets that


@pytest.mark.parametrize("autopilot", ["px4", "ardupilot"])
def test_a_log_with_no_fixes_sets_the_declination_unless_the_user_does(autopilot, save):
    stated = {"EKF2_MAG_DECL": -15.0, "COMPASS_DEC": np.radians(-15.0)}
    f = flight()
    indoors = f._replace(gps=(f.gps[0], 0 * f.gps[1], f.gps[2]))
    log = open_recording(save(log_of(autopilot, 2025, stated, indoors)))
    assert log.completed({}, {})["mag.declination"] == pytest.approx(np.radians(-15), abs=1e-5)
    assert log.completed({"mag.declination": 0.1}, {})["mag.declination"] == 0.1
    outdoors = open_recording(save(log_of(autopilot, 2025, stated)))
    assert "mag.declination" not in outdoors.completed({}, {})
    assert "mag.declination" in outdoors.completed({"gnss.topic": ""}, {})


@pytest.mark.parametrize("year", [2014, 2018, 2025])
def test_further_sensors_are_offered_with_their_own_settings(year, save):
    times = flight().baro[0]
    rangefinder = ("RFND", times, "Qf", {"TimeUS": times, "Dist": 1.0})
    stated = {"GPS_POS2_X": -1, "GPS_DELAY_MS2": 50, "COMPASS_USE": 0}
    messages = [*ardupilot(year), *ardupilot(year, instance=1), rangefinder]
    log = open_recording(save(dataflash(messages, stated)))
    assert "/imu/mag is MAG[1]" in log.remarks[1]
    values = resolve(log.completed({}, {}))
    assert values["gnss.time_offset"] == -0.12
    unused = discovery.unused(log, discovery.find_topics(log, {}, values), {}, values, "eskf")
    assert {"/baro2", "/mag2", "/gps2/fix", "RFND[0]"} <= {line.split()[0] for line in unused}
    second = log.completed({}, {"gnss": "/gps2/fix"})
    assert (second["gnss.lever_arm"], second["gnss.time_offset"]) == ([-1, 0, 0], -0.05)


def test_a_mounting_that_is_given_to_the_imu_turns_the_compass_too(save, capsys):
    assert command("check", save(log_of("px4")), "-p", "imu.mounting_rpy:=[0, 0, 1]") == 0
    assert re.search(r"/imu/mag: .*\n.*rpy \[0.0, 0.0, 1.0\]", capsys.readouterr().out)


def test_a_second_imu_carries_on_when_the_first_stops(save, tmp_path, capsys):
    f = flight()
    first = ardupilot(2025, f._replace(imu=tuple(column[:500] for column in f.imu)))
    path = save(dataflash([*first, ardupilot(2025, instance=1)[0]], PROMPT | {"INS_POS2_Z": 0.01}))
    output = "--output", tmp_path / "a.csv"
    assert command("replay", path, "-p", "imu2.gyroscope_noise_density:=3e-4", *output) == 0
    assert "imu2.lever_arm:=[0.0, 0.0, -0.01]" in capsys.readouterr().out
    table = read_csv(tmp_path / "a.csv")
    assert np.sum(table["stamp"] > BOOT / 1e6 + 15) == 500
    assert np.hypot(*(drive().velocity[-1, :2] - (table["vx"][-1], table["vy"][-1]))) < 0.2
    for words in ("--topic", "imu=/imu2/data_raw"), ("-p", "extra_inputs:=[]"):
        assert command("replay", path, *words, *output) == 0
        assert "\n  imu2 " not in (out := capsys.readouterr().out)
    assert "-p imu2.role:=imu --topic imu2=/imu2/data_raw" in out


def test_a_submersibles_primary_barometer_is_in_water_and_a_disabled_compass_is_off(save):
    messages = [*ardupilot(2025)[:3], ardupilot(2025, instance=1)[2]]
    stated = {"BARO_PRIMARY": 1, "COMPASS_USE": 0}
    log = open_recording(save(dataflash(messages, stated, "ArduSub V4.1.0")))
    assert "/baro is BARO[1]" in log.remarks[1]
    assert log.completed({}, {})["pressure.medium"] == "water"
    assert "pressure.medium" not in log.completed({}, {"pressure": "/baro2"})
    assert not len(of_role(samples_of(log), Role.MAG))


def test_stale_samples_missing_fields_and_lost_fixes_are_passed_over(save):
    topics = px4(2020)
    for name in ("sensor_combined", "vehicle_magnetometer"):
        topics[name] = np.r_[5_000_000, topics[name][0][1:]], topics[name][1]
    gps = topics["vehicle_gps_position"][1]
    gps["fix_type"][:10], gps["alt_ellipsoid"][20:30] = 2, 0
    del gps["eph"], gps["vel_n_m_s"]
    log = open_recording(save(ulog(topics)))
    samples, true = samples_of(log), of_role(drive().samples, Role.GNSS)
    assert samples.stamps.min() > BOOT * 1000
    assert np.allclose(of_role(samples, Role.GNSS).values[:, 2], true.values[10:, 2], atol=0.01)
    (line,) = log.left_out
    assert line.endswith("(a receiver's velocity) is left unused, since it has no valid samples")


def test_records_with_no_time_take_the_imus(save):
    imu, (name, times, letters, columns) = ardupilot(2014)[:2]
    del columns["TimeMS"]
    samples = samples_of(
        open_recording(save(dataflash([imu, (name, times, letters[1:], columns)])))
    )
    assert np.array_equal(of_role(samples, Role.MAG).stamps, times * 1000)


def test_slow_imus_are_named(save):
    topics = px4(2025)
    times, imu = topics["sensor_combined"]
    topics["sensor_combined"] = times[::5], {name: column[::5] for name, column in imu.items()}
    for instance in (0, 1):
        device = np.full(len(times[::25]), 7 + instance, np.int32)
        steps = {"delta_angle": imu["gyro_rad"][::25], "delta_angle_dt": device}
        topics[f"vehicle_imu {instance}"] = times[::25], {"gyro_device_id": device, **steps}
    topics["sensor_selection"] = times[:1], {"gyro_device_id": np.int32([8])}
    log = open_recording(save(ulog(topics)))
    assert log.left_out == [
        "vehicle_imu[0] (an IMU, at 2 Hz) is left unused, since it was logged too slowly"
    ]
    assert log.notes[0].startswith("the IMU was logged at 10 Hz, too slowly")


@pytest.mark.parametrize("autopilot", ["px4", "ardupilot"])
def test_a_log_that_is_cut_or_damaged_gives_the_rest_with_one_warning(autopilot, save, capfd):
    data = log_of(autopilot)
    whole, half = samples_of(open_recording(save(data))), len(data) // 2
    spoilt = {
        "cut short": data[: half + 1],
        "damaged": data[:half] + bytes(999) + data[half + 999 :],
    }
    for words, content in spoilt.items():
        log = open_recording(save(content))
        (note,), samples = log.notes, samples_of(log)
        assert words in note
        assert (0.45 if words == "cut short" else 0.98) < len(samples) / len(whole) < 1
        assert np.array_equal(samples.values[:1000], whole.values[:1000])
    assert capfd.readouterr() == ("", "")


def test_ardupilots_own_way_of_ending_a_log_is_no_fault(save):
    for event, notes in (10, 1), (11, 0):  # armed, and disarmed
        data = dataflash([*ardupilot(2025), ("EV", [BOOT], "QB", {"TimeUS": BOOT, "Id": event})])
        assert len(open_recording(save(data[: 20 * 4096])).notes) == notes


def test_a_second_flight_in_one_file_is_not_mixed_with_the_first(save):
    late = [(n, t, f, {**c, "TimeUS": t + 1000}) for n, t, f, c in ardupilot(2018)]
    first = open_recording(save(dataflash(ardupilot(2018))))
    both = open_recording(save(dataflash(ardupilot(2018)) + dataflash(late)))
    assert np.array_equal(samples_of(both).stamps, samples_of(first).stamps)
    assert "starts again" in both.notes[0]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "is not a bag or a flight log"),
        (b"\x7fELF" * 1000, "is not a bag or a flight log"),
        (b"ULog\x01\x12\x35\x01", "too damaged"),
        (ulog({}), "no samples of an IMU; SDLOG_PROFILE"),
        (dataflash([]), "no samples of an IMU; LOG_BITMASK"),
        (dataflash([])[:100], "no samples of an IMU; flight.bin is cut short"),
    ],
    ids=range(6),
)
def test_a_file_that_is_of_no_use_gives_one_line(content, words, save, capfd):
    assert command("check", save(content)) == 1
    out, err = capfd.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert words in err


@pytest.mark.parametrize("autopilot", ["px4", "ardupilot"])
def test_a_missing_package_is_named(autopilot, save, monkeypatch, capsys):
    module = {"px4": "pyulog", "ardupilot": "pymavlink.DFReader"}[autopilot]
    monkeypatch.setitem(sys.modules, module, None)
    assert command("check", save(log_of(autopilot))) == 1
    assert module.partition(".")[0] in capsys.readouterr().err.partition("pip install")[2]


@pytest.mark.parametrize(("autopilot", "name"), [("px4", "a.ULG"), ("ardupilot", "00000083.BIN")])
def test_replay_follows_a_log_with_no_options_and_writes_every_form(
    autopilot, name, save, tmp_path, capsys
):
    pytest.importorskip("plotly")
    s = vehicle(road(wait=3), 20, lever_arm=(0.0, 0.0, 5.0))
    path = save(
        log_of(autopilot, 2025, PROMPT | {"EKF2_GPS_POS_Z": -5, "GPS1_POS_Z": -5}, flight(s)), name
    )
    outputs = [
        w for end in (".csv", ".tum", ".html", "") for w in ("--output", tmp_path / f"out{end}")
    ]
    assert command("replay", path, "--compare", "autopilot", *outputs) == 0
    assert "autopilot, as recorded:\n    largest jump" in capsys.readouterr().out
    table = read_csv(tmp_path / "out.csv")
    assert table["stamp"][-1] == np.loadtxt(tmp_path / "out.tum")[-1, 0] == BOOT / 1e6 + 20
    place = [table[-1][column] for column in ("latitude", "longitude", "altitude")]
    error = geodesy.geodetic_to_enu(place, s.origin) - s.position[-1]
    assert np.hypot(*error[:2]) < 0.5
    assert abs(error[2]) < 2.5  # half of the lever arm; the fixes' height wanders by the rest
    assert '"autopilot' in (tmp_path / "out.html").read_text("utf-8")
    assert open_recording(tmp_path / "out").topics["/odometry/filtered"].messages == len(table)


def test_check_writes_the_logs_parameters_and_never_over_a_log(save, tmp_path, capsys):
    path, other = save(log_of("px4", 2025, {"EKF2_GPS_DELAY": 5})), save(log_of("ardupilot"), "b")
    assert command("check", path, "--output", other) == 1
    assert "belongs to a recording" in capsys.readouterr().err
    assert command("check", path, "--output", tmp_path / "p.yaml") == 0
    assert "Nothing looks wrong" in capsys.readouterr().out
    assert "gnss.time_offset: -0.005" in (tmp_path / "p.yaml").read_text()


def test_calibrate_finds_a_compasss_offset_in_a_log(save, tmp_path):
    pytest.importorskip("matplotlib")
    field = np.random.default_rng(0).normal(size=flight().mag[1].shape)
    field = 0.5 * field / np.linalg.norm(field, axis=1, keepdims=True) + (0.1, 0.2, 0.0)
    path = save(log_of("ardupilot", f=flight()._replace(mag=(flight().mag[0], field))))
    assert command("calibrate", "mag", path, "--output", tmp_path / "mag.yaml") == 0
    found = load_parameters(tmp_path / "mag.yaml")["mag.hard_iron"]
    assert found == pytest.approx((1e-5, -2e-5, 0), abs=1e-7)


def test_real_logs_give_what_their_bags_hold(shared):
    for folder in sorted((shared / "recordings/flights").iterdir()):
        log, bag = open_recording(next(folder.glob("log.*"))), open_recording(folder / "bag")
        assert log.notes == []
        assert "/tf_static" in log.topics
        for topic, (kind, count) in bag.topics.items():
            assert log.topics[topic] == (kind, pytest.approx(count, abs=1))
