"""References as people have them, and errors against them."""

import gzip
import re

import numpy as np
import pytest
from helpers import drive, run

from kf_fusion import InputError, geodesy, rotations
from kf_fusion.analysis.comparison import Comparison
from kf_fusion.analysis.truth import Truth
from kf_fusion.fusion.engine import core_of
from kf_fusion.io import tables
from kf_fusion.simulation.ground import Leg, Robot, simulate_ground
from kf_fusion.sources.registry import Role

CLEAN = (
    "stamp,x,y,z,qx,qy,qz,qw\n"
    "1700000000.25,1.5,-2.5,3.5,0.0,0.0,0.6,0.8\n"
    "1700000000.75,2.5,-3.5,4.5,0.0,0.6,0.0,0.8\n"
)
HEADER, ROWS = CLEAN.split("\n", 1)
EUROC = (
    "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], "
    "q_RS_z [], v_RS_R_x [m s^-1]\n"
    "1700000000250000000,1.5,-2.5,3.5,0.8,0,0,0.6,9\n"
    "1700000000750000000,2.5,-3.5,4.5,0.8,0,0.6,0,9\n"
)
FORMS = {
    "tum": ROWS.replace(",", " "),
    "commented tum": "# a walk\n# timestamp tx ty tz qx qy qz qw\n" + ROWS.replace(",", "  "),
    "euroc": EUROC,
    "nanoseconds": CLEAN.replace(".25,", "250000000,").replace(".75,", "750000000,"),
    "milliseconds": CLEAN.replace(".25,", "250,").replace(".75,", "750,"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "header": " Time (s) , X [m],Y , Z,Q X,q_y,QZ,Qw\n" + ROWS,
    "title": f"Survey 3, by the river\n\n{CLEAN},,,,,,,\n",
    "row of units": f"{HEADER}\ns,m,m,m,-,-,-,-\n{ROWS}",
    "iso": CLEAN.replace("1700000000", "2023-11-14T22:13:20").replace("25,", "25Z,"),
    "iso with an offset": CLEAN.replace("1700000000", "2023-11-14 17:43:20")
    .replace(".25,", ".25-04:30,")
    .replace(".75,", ".75-0430,"),
    "iso among spaces": CLEAN.replace(",", " ").replace("1700000000", "2023/11/14 22:13:20"),
    "iso with decimal commas": CLEAN.replace(",", ";")
    .replace(".", ",")
    .replace("1700000000", "2023-11-14 22:13:20"),
    "gzip": gzip.compress(CLEAN.encode()),
}


def read(tmp_path, content):
    path = tmp_path / "truth"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return Truth(path)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_files_values(form, tmp_path):
    truth = read(tmp_path, FORMS[form])
    assert truth.stamps.tolist() == [1700000000250000000, 1700000000750000000]
    assert truth.position.tolist() == [[1.5, -2.5, 3.5], [2.5, -3.5, 4.5]]
    assert np.allclose(truth.orientation, [[0, 0, 0.6, 0.8], [0, 0.6, 0, 0.8]])


@pytest.mark.parametrize(("first", "second"), [("5000000000", "5100000000"), ("5", "5.1")])
def test_a_simulators_stamps_in_either_unit(first, second, tmp_path):
    truth = read(tmp_path, f"time,x,y\n{first},1,2\n{second},1,3\n")
    assert truth.stamps.tolist() == [5_000_000_000, 5_100_000_000]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace(".", ","), "line 2: there are 16 values for 8 columns; decimal commas"),
        (CLEAN.replace("stamp", "frame"), "line 1: the header has no columns for stamp"),
        (CLEAN.replace("-3.5", "west"), "line 3: y is 'west'"),
        (CLEAN.replace("1700000000.25", "2023-11-14 22:13"), "not a number of seconds"),
        (
            CLEAN.replace("1700000000.25", "2023-11-14T22:13:20"),
            "line 3: .*not a time like the first",
        ),
        (CLEAN.replace("1700000000", "2023-02-30T22:13:20"), "line 2: stamp is '2023-02-30"),
        (CLEAN.replace("1700000000", "01/02/2023 22:13:20"), "such as 2025-01-31T"),
        ("time (CET),x,y\n2023-11-14 22:13:20,1,2\n", "give UTC, or an offset"),
        (
            "% GPST latitude(deg) longitude(deg) height(m)\n2288 252818.0 47.5\n",
            "line 2: .*not a time and",
        ),
        (ROWS, "a file with no header must be in the TUM format"),
        (HEADER, "no rows"),
        (CLEAN.replace("qw", "w"), "line 1: the header has no column for qw"),
        (CLEAN.replace("1700000000.75", "#VALUE!"), "line 3: stamp is '#VALUE!'"),
        (CLEAN.replace("-2.5", '"1,234"'), "line 2: y is '1,234'.*one decimal mark"),
        (HEADER + "\n" + "1.7E+09,1,2,3,0,0,0,1\n" * 9, "a spreadsheet has rounded"),
        ("stamp,lat,lon\n1,474000000,85000000\n", "not in degrees"),
        (b"PK\x03\x04\x14\0\0\0\x08", "not a text file"),
    ],
)
def test_a_bad_reference_names_the_cause(content, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


POS = (
    "% program   : RTKPOST ver.2.4.3\n"
    "% (lat/lon/height=WGS84/ellipsoidal,Q=1:fix,2:float,5:single,ns=# of satellites)\n"
    "%  GPST                  latitude(deg) longitude(deg)  height(m)   Q  ns   sdn(m)\n"
    "2023/11/14 22:13:38.250   47.500000000   -0.250000000   400.0000   1  12   0.0100\n"
)
ECEF = " ".join(f"{value:.4f}" for value in geodesy.geodetic_to_ecef((47.5, -0.25, 400)))
PLACE = "47.500000000   -0.250000000   400.0000"
SOLUTIONS = {
    "gps time": POS,
    "utc": POS.replace("GPST", "UTC").replace(":38.", ":20."),
    "japan": POS.replace("GPST", "JST").replace("14 22:13:38", "15 07:13:20"),
    "weeks": POS.replace("2023/11/14 22:13:38.250", "2288 252818.250"),
    "commas": re.sub("  +", ",", POS).replace("%,", "% "),
    "minutes": POS.replace("(deg)", "(d'\")").replace(PLACE, "47 30 00.0 -0 15 00.0 400.0"),
    "ecef": POS.replace("latitude(deg)", "x-ecef(m)").replace(PLACE, ECEF),
}


@pytest.mark.parametrize("form", SOLUTIONS)
def test_each_form_of_an_rtklib_solution_gives_utc_and_a_place(form, tmp_path):
    truth = read(tmp_path, SOLUTIONS[form])
    assert truth.stamps.tolist() == [1700000000250000000]
    assert truth.geodetic[0, :2] == pytest.approx((47.5, -0.25), abs=1e-8)
    assert truth.geodetic[0, 2] == pytest.approx(400, abs=1e-3)


def test_rtklibs_baselines_heights_above_the_geoid_and_older_leap_seconds(tmp_path):
    baseline = read(tmp_path, POS.replace("latitude(deg)", "e-baseline(m)"))
    assert baseline.position.tolist() == [[47.5, -0.25, 400]]
    assert np.isnan(read(tmp_path, POS.replace("ellipsoidal", "geodetic")).geodetic[0, 2])
    older = read(tmp_path, POS.replace("2023/11/14 22:13:38", "2014/05/13 16:53:36"))
    assert older.stamps.tolist() == [1400000000250000000]


@pytest.mark.parametrize(
    ("megabyte", "count", "cause"),
    [
        (b"1" * 10**6, 16_000, "may hold 500 MB of text"),
        (b"\n" * 10**6, 4, "may have 3,000,000 lines"),
        (b" (" * 500_000, 1, "line 1: a line may have 10,000 characters"),
    ],
    ids=["size", "lines", "title"],
)
def test_a_reference_beyond_the_limits_is_refused(megabyte, count, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, gzip.compress(megabyte) * count + gzip.compress(CLEAN.encode()))


def compare(tmp_path, result, stamps, header, *columns):
    engine, estimates = result
    rows = zip(stamps.tolist(), np.hstack(columns).tolist(), strict=True)
    lines = [",".join(map(repr, [stamp, *values])) for stamp, values in rows]
    comparison = Comparison(read(tmp_path, "\n".join([f"stamp,{header}", *lines])))
    for part in (estimates[:500], estimates[500:]):
        comparison.add(part)
    errors = comparison.errors(core_of(engine))
    return {name: figure.error for name, figure in errors.figures().items()}, errors.remark


def in_frame(tmp_path, result, s, rpy, shift):
    q = rotations.from_euler(rpy)
    pose = rotations.rotate(q, s.position) + shift, rotations.multiply(q, s.orientation)
    return compare(tmp_path, result, s.stamps, HEADER[6:], *pose)


def test_an_error_from_before_the_heading_was_found_is_told_apart(tmp_path):
    s = drive(40)
    engine, estimates = run("eskf", s, s.samples[s.samples.roles != Role.MAG])
    tables.write_truth(tmp_path / "truth.csv", s)
    comparison = Comparison(Truth(tmp_path / "truth.csv"))
    comparison.add(estimates)
    figure = comparison.errors(core_of(engine)).figures()["heading (°)"]
    assert figure.claimed_error < 3 < 10 < figure.error
    assert str(figure).endswith("once measured)")


def test_a_place_needs_no_altitude(tmp_path):
    s = drive()
    result, place = run("eskf", s), geodesy.enu_to_geodetic(s.position, s.origin)
    whole, _ = compare(tmp_path, result, s.stamps, "lat,lon,alt", place)
    flat, _ = compare(tmp_path, result, s.stamps, "lat,lon", place[:, :2])
    assert flat == pytest.approx({"horizontal (m)": whole["horizontal (m)"]}, rel=1e-3)
    assert compare(tmp_path, result, s.stamps + 10**12, "lat,lon", place[:, :2])[1].startswith(
        "the reference and the bag share no time: its stamps run from 1767226600.0"
    )


@pytest.mark.parametrize("rpy", [(0, 0, 2.0), (np.pi / 2, 0, 1.0)])
def test_a_frame_of_its_own_is_fitted_to_an_anchored_track(rpy, tmp_path):
    figures, remark = in_frame(tmp_path, run("eskf", drive()), drive(), rpy, (100, -50, 3))
    assert "aligned with the whole track" in remark
    assert figures["horizontal (m)"] < 1.0
    assert figures["tilt (°)"] < 1.0


def test_aligning_does_not_hide_the_drift_of_dead_reckoning(tmp_path):
    s = simulate_ground([Leg(2), Leg(20, 0.5)], Robot(imu_rate=50, wheel_scale=1.05))
    result = run("eskf", s)
    same, silence = in_frame(tmp_path, result, s, (0, 0, 0), 0.0)
    moved, remark = in_frame(tmp_path, result, s, (0, 0, 1.0), (3, 4, 0))
    assert (silence, same["horizontal (m)"] > 0.15) == ("", True)
    assert "aligned with the first pose: turned by 57.3° and moved by 5.00 m" in remark
    assert moved == pytest.approx(same, abs=0.01)


def test_a_first_pose_that_was_not_filled_in_does_not_set_the_frame(tmp_path):
    s, turn = simulate_ground([Leg(2), Leg(8, 0.5)], Robot(imu_rate=50)), (0, 0, 1.0)
    frame = rotations.from_euler(turn)
    q = rotations.multiply(frame, s.orientation)
    q[:2] = (0, 0, 0, 1)  # the first has no estimate to be compared with
    _, remark = compare(
        tmp_path, run("eskf", s), s.stamps, HEADER[6:], rotations.rotate(frame, s.position), q
    )
    assert "turned by 57.3°" in remark
