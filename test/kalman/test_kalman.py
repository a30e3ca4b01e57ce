import numpy as np
import pytest

from kf_fusion import ExtendedKalmanFilter, KalmanFilter, MovingAverage, UnscentedKalmanFilter

filterpy = pytest.importorskip("filterpy.kalman")

F = np.array([[1, 0.5, 0], [0, 1, 0], [0, 0, 1.0]])
Q, X, P = np.diag([0.01, 0.1, 0.02]), np.array([-30.0, 4.0, 50.0]), np.diag([9.0, 4.0, 16.0])
R = np.array([[0.5, 0.001], [0.001, 1e-3]])


def move(x):
    return F @ x + (0, -0.01 * np.sin(x[0]), 0)


def radar(x):
    return np.array([np.hypot(x[0], x[2]), np.arctan2(x[2], x[0])])


def radar_jacobian(x):
    r = np.hypot(x[0], x[2])
    return np.array([[x[0] / r, 0, x[2] / r], [-x[2] / r**2, 0, x[0] / r**2]])


def measurements():
    rng = np.random.default_rng(0)
    return [radar((-28 + 2 * k, 0, 52)) + rng.normal(size=2) * (0.7, 0.03) for k in range(30)]


def assert_same(ours, theirs):
    assert np.allclose(ours.x, theirs.x, rtol=1e-9, atol=1e-10)
    assert np.allclose(ours.P, theirs.P, rtol=1e-8, atol=1e-11)


def test_linear_filter_matches_filterpy():
    ours, theirs = KalmanFilter(X, P), filterpy.KalmanFilter(3, 2)
    theirs.x, theirs.P, H, B = X.copy(), P.copy(), np.eye(3)[::2], np.array([[0.1], [0.5], [0]])
    for z in measurements():
        ours.predict(F, Q, B @ [0.3])
        theirs.predict(np.array([0.3]), B, F, Q)
        nis = ours.update(z, H, R)
        theirs.update(z, R, H)
        assert_same(ours, theirs)
        assert nis == pytest.approx(theirs.mahalanobis**2)


def test_extended_filter_matches_filterpy():
    ours, theirs = ExtendedKalmanFilter(X, P), filterpy.ExtendedKalmanFilter(3, 2)
    theirs.x, theirs.P, theirs.F, theirs.Q = X.copy(), P.copy(), F, Q
    for z in measurements():
        ours.predict(lambda x: F @ x, lambda x: F, Q)
        theirs.predict()
        ours.update(z, radar, radar_jacobian, R)
        theirs.update(z, radar_jacobian, radar, R)
        assert_same(ours, theirs)


@pytest.mark.parametrize(("alpha", "kappa"), [(1.0, 0.0), (0.3, 1.0)])
def test_unscented_filter_matches_filterpy(alpha, kappa):
    ours = UnscentedKalmanFilter(X, P, alpha=alpha, kappa=kappa)
    points = filterpy.MerweScaledSigmaPoints(3, alpha, 2.0, kappa)
    theirs = filterpy.UnscentedKalmanFilter(3, 2, 0.5, radar, lambda x, dt: move(x), points)
    theirs.x, theirs.P, theirs.Q = X.copy(), P.copy(), Q
    for z in measurements():
        ours.predict(move, Q)
        theirs.predict()
        theirs.sigmas_f = points.sigma_points(theirs.x, theirs.P)  # so that they include Q
        ours.update(z, radar, R)
        theirs.update(z, R)
        assert_same(ours, theirs)


def test_an_angle_is_averaged_across_its_wrap():
    def wrap(angle):
        return (angle + np.pi) % (2 * np.pi) - np.pi

    ukf = UnscentedKalmanFilter([3.1], [[0.04]])
    ukf.update(-3.1, wrap, 0.04, residual=lambda a, b: wrap(a - b))
    assert ukf.x[0] == pytest.approx(np.pi)


def test_a_matrix_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"shape \(3, 3\)"):
        KalmanFilter(X, P).predict(F, 0.1)


def test_moving_average_is_a_convolution():
    values, average = np.random.default_rng(0).normal(size=30), MovingAverage(5)
    found = [average.update(value) for value in values]
    assert np.allclose(found[4:], np.convolve(values, np.ones(5) / 5, "valid"))
    assert found[1] == pytest.approx(values[:2].mean())
