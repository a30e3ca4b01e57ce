import math

import numpy as np
import pymap3d
import pytest
from scipy.spatial.transform import Rotation

from kf_fusion import geodesy, rotations
from kf_fusion.geometry import earth, quaternion

RANDOM = Rotation.from_quat(np.random.default_rng(0).normal(size=(200, 4)))
Q = RANDOM.as_quat()
PLACES = [(0.0, 0.0, 0.0), (37.5, 127.0, 40.0), (-89.9, -179.99, 2800.0), (78.2, 180.0, -20.0)]


def same_rotation(a, b):
    return np.allclose(np.abs(np.sum(np.asarray(a) * b, axis=-1)), 1, atol=1e-13, rtol=0)


def test_conversions_agree_with_scipy():
    assert np.allclose(rotations.to_matrix(Q), RANDOM.as_matrix())
    assert np.allclose(rotations.to_rotation_vector(Q), RANDOM.as_rotvec())
    assert np.allclose(rotations.to_euler(Q), RANDOM.as_euler("xyz"))
    assert same_rotation(rotations.from_matrix(RANDOM.as_matrix()), Q)
    assert same_rotation(rotations.from_rotation_vector(RANDOM.as_rotvec()), Q)
    assert same_rotation(rotations.from_euler(RANDOM.as_euler("xyz")), Q)


def test_products_agree_with_scipy():
    assert same_rotation(rotations.multiply(Q, Q[0]), (RANDOM * RANDOM[0]).as_quat())
    assert same_rotation(rotations.inverse(Q), RANDOM.inv().as_quat())
    assert np.allclose(rotations.rotate(Q, (1, 2, 3)), RANDOM.apply((1, 2, 3)))


@pytest.mark.parametrize("pitch", [-math.pi / 2, math.pi / 2])
def test_euler_angles_survive_gimbal_lock(pitch):
    q = rotations.from_euler((0.3, pitch, -1.1))
    assert same_rotation(rotations.from_euler(rotations.to_euler(q)), q)


@pytest.mark.parametrize("angle", [0, 1e-9, 0.0316, 0.0317, 1, 3.14])
def test_kernel_exp_and_log_hold_at_every_size(angle):
    vector = np.array([2, -1, 2]) / 3 * angle
    q = quaternion.exp(tuple(vector))
    assert np.allclose(q, Rotation.from_rotvec(vector).as_quat(), atol=1e-15, rtol=0)
    assert np.allclose(quaternion.log(tuple(-np.array(q))), vector, atol=1e-14, rtol=0)


def test_euler_rates_match_finite_differences():
    angles, rate, dt = np.array([0.4, -0.9, 2.0]), np.array([0.3, -0.2, 0.5]), 1e-7
    later = (Rotation.from_euler("xyz", angles) * Rotation.from_rotvec(rate * dt)).as_euler("xyz")
    assert np.allclose(rotations.euler_rates(angles, rate), (later - angles) / dt, atol=1e-6)


def test_tilt_and_heading_recover_any_attitude():
    declination = 0.2
    force = RANDOM.inv().apply((0, 0, 9.8))
    field = RANDOM.inv().apply((20 * math.sin(declination), 20 * math.cos(declination), -44))
    found = np.column_stack([rotations.tilt(force), rotations.heading(force, field, declination)])
    assert np.allclose(found, RANDOM.as_euler("xyz"))


def test_ecef_has_the_known_axes():
    ecef = geodesy.geodetic_to_ecef([(0, 0, 0), (0, 90, 0), (90, 0, 0)])
    assert np.allclose(ecef, np.diag([6378137.0, 6378137.0, 6356752.314245]), atol=1e-5)


@pytest.mark.parametrize("origin", PLACES)
def test_local_frames_go_both_ways(origin):
    enu = np.array([[1e5, -2e4, 300.0], [0.0, 0.0, 5.0]])
    place = geodesy.enu_to_geodetic(enu, origin)
    assert np.allclose(geodesy.geodetic_to_enu(place, origin), enu, atol=1e-4)
    assert place[1, 2] == pytest.approx(origin[2] + 5, abs=1e-4)
    assert np.array_equal(geodesy.enu_to_ned(enu)[0], (-2e4, 1e5, -300))
    assert np.array_equal(geodesy.ned_to_enu(geodesy.enu_to_ned(enu)), enu)


@pytest.mark.parametrize("origin", PLACES)
def test_the_map_frame_is_pymap3ds_turned_by_the_datums_yaw(origin):
    place = pymap3d.enu2geodetic(3e4, 4e4, 10, *origin)
    datum = earth.Datum(*origin, yaw=math.pi / 2)
    assert np.allclose(datum.to_map(*place), (4e4, -3e4, 10), atol=1e-4)
    assert np.allclose(datum.to_geodetic(np.array([4e4, -3e4, 10])), place, atol=1e-5)


def test_normal_gravity_has_the_published_values():
    assert earth.normal_gravity(0, 0) == pytest.approx(9.7803253359)
    assert earth.normal_gravity(90, 0) == pytest.approx(9.8321849378)
    assert earth.normal_gravity(45, 0) - earth.normal_gravity(45, 1000) == pytest.approx(
        3.086e-3, rel=0.01
    )


def test_declination_has_the_right_sign_on_either_coast():
    pytest.importorskip("pygeomag")
    stamp = 1_767_225_600 * 10**9
    assert 14 < math.degrees(earth.magnetic_declination(47.6, -122.3, stamp)) < 16  # Seattle
    assert -15 < math.degrees(earth.magnetic_declination(42.4, -71.1, stamp)) < -13  # Boston
