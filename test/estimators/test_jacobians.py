"""Every analytic derivative against central differences, and the models against oracles."""

import itertools
import typing

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import kf_fusion.sources.registry  # noqa: F401  (for its models)
from kf_fusion.aiding.position import local_map
from kf_fusion.aiding.position.fix_model import Fix
from kf_fusion.aiding.priors.ground import Grade
from kf_fusion.estimators import ekf, eskf
from kf_fusion.estimators.model import jacobian, residual
from kf_fusion.estimators.update import Method, linearise
from kf_fusion.filters import mekf
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.vector import Vec3, skew
from kf_fusion.inertial import motion, state
from kf_fusion.inertial.navigation import Navigation, covariance

SIZE = state.CORE + 12
RATE, FORCE, EARTH = (0.7, -1.1, 0.9), (2.0, -3.0, 9.0), (0.0, 5e-5, 5e-5)
pytestmark = pytest.mark.parametrize("seed", range(3))
SCALES = state.CORE + 2
with_and_without_scales = pytest.mark.parametrize("scales", [0, SCALES])


def random_state(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=SIZE + 1) * 0.05
    x[: state.VELOCITY.stop] *= 100
    x[state.GRAVITY] += (0, 0, -9.8)
    state.set_attitude(x, quaternion.normalise(tuple(rng.normal(size=4))))
    return x


def increment(x, rate=RATE, force=FORCE, scales=0):
    step = motion.Increment()
    step.scales, step.usual_force = scales, (0.5, -0.4, 9.7)
    motion.begin(step, x, EARTH, (0.0, 0.0, 0.0))
    for _ in range(8):
        motion.integrate(step, rate, force, 0.005)
    return step


def plus(x, error):
    result = x.copy()
    state.plus(x, error, result)
    return result


def minus(x, reference):
    error = np.zeros(SIZE)
    state.minus(x, reference, error)
    return error


def advanced(x, step):
    x = x.copy()
    motion.advance(x, step)
    return x


def differentiate(function, size, h=1e-6):
    return np.column_stack([(function(h * e) - function(-h * e)) / (2 * h) for e in np.eye(size)])


def some_model(kind, x, seed):
    """Fill a model's fields by their types. An index points to an added state."""
    rng, indices = np.random.default_rng([seed, 1]), iter(range(state.CORE, SIZE, 3))

    def value(name, hint):
        if hint is int:
            return next(indices)
        if hint == tuple[int, int, int]:
            return next(indices), next(indices), next(indices)
        if hint is float or hint == Vec3:
            return rng.normal() if hint is float else tuple(rng.normal(size=3))
        # A measured rotation is linearised where it agrees with the estimate.
        return quaternion.exp((0.3, 1.0, -0.4)) if name == "mounting" else state.attitude(x)

    return kind(*(value(*each) for each in typing.get_type_hints(kind).items()))


@with_and_without_scales
def test_error_state_transition(scales, seed):
    x = random_state(seed)
    step = increment(x, scales=scales)
    numeric = differentiate(lambda e: minus(advanced(plus(x, e), step), advanced(x, step)), SIZE)
    assert np.allclose(np.eye(SIZE)[state.MOVING :], numeric[state.MOVING :], atol=1e-8)
    assert np.allclose(eskf.transition(x, step, SIZE), numeric[: state.MOVING], atol=1e-8)


@with_and_without_scales
def test_total_state_transition_on_the_unit_sphere(scales, seed):
    x = random_state(seed)
    step = increment(x, scales=scales)
    numeric = differentiate(lambda e: advanced(plus(x, e), step), SIZE)
    assert np.allclose(ekf.transition(x, step, SIZE) @ ekf.lift(x, SIZE), numeric, atol=1e-8)


def test_lift_and_lower(seed):
    x = random_state(seed)
    assert np.allclose(ekf.lift(x, SIZE), differentiate(lambda e: plus(x, e), SIZE), atol=1e-8)
    assert np.allclose(
        ekf.lower(x, SIZE), differentiate(lambda d: minus(x + d, x), SIZE + 1), atol=1e-8
    )


def test_reset_jacobian(seed):
    x, error = random_state(seed), np.random.default_rng(seed).normal(size=SIZE) * 1e-3
    numeric = differentiate(lambda e: minus(plus(x, error + e), plus(x, error)), SIZE)
    assert np.allclose(eskf.reset_jacobian(error), numeric[state.ATTITUDE], atol=3e-6)
    assert not np.allclose(np.eye(SIZE), numeric, atol=3e-6)


@pytest.mark.parametrize("kind", residual.implementations, ids=lambda kind: kind.__name__)
def test_measurement_jacobian_and_the_sigma_points_agree(kind, seed):
    x = random_state(seed)
    model, analytic = some_model(kind, x, seed), np.zeros((3, SIZE))
    numeric = -differentiate(lambda e: np.array(residual(model, plus(x, e))), SIZE)
    jacobian(model, x, analytic)
    assert np.allclose(analytic, numeric, atol=1e-7)
    nav, root = Navigation(), np.random.default_rng(seed).normal(size=(SIZE, 2 * SIZE)) * 1e-5
    nav.method, nav.size, nav.x[:SIZE], nav.x[-1] = Method.UKF, SIZE, x[:-1], x[-1]
    covariance(nav)[:] = root @ root.T
    assert np.allclose(linearise(model, nav)[1], numeric, atol=1e-5)


def test_the_models_of_lasting_errors_are_among_those(seed):
    assert {Fix, Grade} <= set(residual.implementations)


@pytest.mark.parametrize("has", itertools.product((0, 1), repeat=3), ids=str)
def test_a_fix_with_any_of_its_delay_its_wander_and_its_map(has, seed):
    x, rng = random_state(seed), np.random.default_rng([seed, 2])
    delay, wander, origin = (int(i) for i in (state.CORE + np.array([0, 1, 4])) * has)
    x[state.CORE + 4 : state.CORE + 8] = rng.uniform(-3, 3, 4)
    value, arm = rng.normal(size=(2, 3)) * [[20], [1]]
    model, analytic = (
        Fix(tuple(value), tuple(arm), 0.03, delay, wander, origin),
        np.zeros((3, SIZE)),
    )
    jacobian(model, x, analytic)
    numeric = -differentiate(lambda e: np.array(residual(model, plus(x, e))), SIZE)
    assert np.allclose(analytic, numeric, atol=1e-7)

    expected = x[state.POSITION] + Rotation.from_quat(state.attitude(x)).apply(arm)
    expected -= x[state.VELOCITY] * (x[delay] - 0.03) * has[0]
    expected += x[wander : wander + 3] * has[1]
    if origin:
        value = x[origin : origin + 3] + Rotation.from_euler("z", x[origin + 3]).apply(value)
    assert np.allclose(residual(model, x), value - expected)


def test_the_pose_in_a_localisers_map(seed):
    x, frame, nav = random_state(seed), local_map.LocalMap(), Navigation()
    x[state.CORE : state.CORE + 4] = np.random.default_rng([seed, 3]).uniform(-3, 3, 4)
    frame.first, frame.centre = state.CORE, (7.0, -4.0, 1.0)
    nav.size, nav.x[:SIZE], nav.x[-1] = SIZE, x[:-1], x[-1]

    def pose(x):
        back = Rotation.from_euler("z", -x[state.CORE + 3])
        position = back.apply(x[state.POSITION] - x[state.CORE : state.CORE + 3]) + frame.centre
        return position, back * Rotation.from_quat(state.attitude(x))

    def change(error):
        (position, rotation), (first_position, first_rotation) = pose(plus(x, error)), pose(x)
        return np.r_[position - first_position, (rotation * first_rotation.inv()).as_rotvec()]

    J = np.vstack([np.eye(SIZE)[state.POSITION], np.eye(SIZE)[state.ATTITUDE]])
    local_map.fill_jacobian(frame, nav, J)
    assert np.allclose(J, differentiate(change, SIZE), atol=1e-7)


def test_the_columns_of_the_scale_errors_are_what_integrating_again_gives(seed):
    x = random_state(seed)
    x[SCALES : SCALES + 6] /= 5  # a percent
    step = increment(x, scales=SCALES)

    def again(change):
        moved = x.copy()
        moved[SCALES : SCALES + 6] += change
        return minus(advanced(moved, increment(moved, scales=SCALES)), advanced(x, step))

    numeric = differentiate(again, 6)[: state.MOVING]
    error = eskf.transition(x, step, SIZE)[:, SCALES : SCALES + 6] - numeric
    for rows in (state.POSITION, state.VELOCITY, state.ATTITUDE):
        assert np.abs(error[rows]).max() < 0.03 * np.abs(numeric[rows]).max()


def test_a_bias_change_acts_as_integrating_again_would(seed):
    x, change = random_state(seed), np.zeros(SIZE)
    change[state.ACCELEROMETER_BIAS.start : state.GYROSCOPE_BIAS.stop] = 1e-2
    moved = plus(x, change)
    exact = advanced(moved, increment(moved))
    effect = minus(exact, advanced(x, increment(x))) - change
    assert np.abs(minus(advanced(moved, increment(x)), exact)).max() < 0.01 * np.abs(effect).max()


def test_the_process_model_solves_the_navigation_equations(seed):
    x = random_state(seed)
    rate, force = RATE - x[state.GYROSCOPE_BIAS], FORCE - x[state.ACCELEROMETER_BIAS]

    def derivative(t, y):
        v, R = y[3:6], y[6:].reshape(3, 3)
        turning = R @ skew(rate) - np.array(skew(EARTH)) @ R
        return np.r_[v, R @ force + x[state.GRAVITY] - 2 * np.cross(EARTH, v), turning.ravel()]

    start = np.r_[x[:6], Rotation.from_quat(state.attitude(x)).as_matrix().ravel()]
    true = solve_ivp(derivative, (0, 0.04), start, rtol=1e-12, atol=1e-12).y[:, -1]
    ours = advanced(x, increment(x))
    assert np.allclose(ours[:6], true[:6], atol=3e-6, rtol=0)
    assert np.allclose(np.ravel(quaternion.matrix(state.attitude(ours))), true[6:], atol=1e-10)


@pytest.mark.parametrize("speed", [0, 1e-7, 0.3, 5.0])
def test_mekf_discretisation_is_van_loans(speed, seed):
    rate, T, sigma_v, sigma_u = np.random.default_rng(seed).normal(size=3) * speed, 0.7, 0.2, 0.5
    A = np.block([[-np.array(skew(rate)), -np.eye(3)], [np.zeros((3, 6))]])
    noise = np.diag([sigma_v**2] * 3 + [sigma_u**2] * 3)
    E = expm(np.block([[-A, noise], [np.zeros((6, 6)), A.T]]) * T)
    F, Q = mekf.discretise(tuple(rate), T, sigma_v, sigma_u)
    assert np.allclose(F, expm(A * T), atol=1e-12)
    assert np.allclose(Q, E[6:, 6:].T @ E[:6, 6:], atol=1e-12)
