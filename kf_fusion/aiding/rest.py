"""Zero-rate and zero-velocity updates, while `aiding.stillness` finds the body at rest."""

from __future__ import annotations

from kf_fusion.aiding import stillness
from kf_fusion.aiding.observation import GATE, Model, Observation, accepted, observe
from kf_fusion.aiding.stillness import Stillness
from kf_fusion.compiled import Array, kernel
from kf_fusion.geometry.quaternion import matrix, unrotate
from kf_fusion.geometry.vector import (
    IDENTITY,
    XYZ,
    ZERO,
    Vec3,
    add,
    add_block,
    dot,
    horizontal,
    norm,
    product,
    skew,
    sub,
    take,
    thrice,
    transpose,
    variances,
)
from kf_fusion.inertial.navigation import (
    Navigation,
    doubt_gyroscope,
    earth_rate,
    has_gnss,
    has_wheels,
    loosen,
    speed_stddev,
)
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import ATTITUDE, GYROSCOPE_BIAS, VELOCITY, attitude

_SWAY = 0.02  # m/s; how much a body at rest still moves, on its suspension or in a hand
_CREEP = 0.1  # m/s; an estimate that exceeds this by three sigma is motion
_UNSURE_SPEED = 1.0  # m/s of standard deviation; with GNSS there, wait until it knows better...
_STOP_TIME = 3.0  # ...and without, for readings that stay steady this many seconds
_DOUBT_TIME = 5.0  # s of rest that contradict the bias, after which the bias is doubted
_UNLEARNT = 0.003  # rad/s of standard deviation; a bias so unsure is little more than its prior
_RAW_TIME = 2.0  # s of steady readings before a large rate is put down to a raw gyroscope
_DRIFT = 0.002  # rad/s; a difference so small is thermal drift, since nothing turns so slowly


@kernel
def residual(x: Array, obs: Observation) -> Vec3:
    """The gyroscope of a body at rest reads its bias and the Earth's rate."""
    return sub(obs.value, add(take(x, GYROSCOPE_BIAS), unrotate(attitude(x), obs.earth_rate)))


@kernel
def jacobian(x: Array, obs: Observation, H: Array) -> None:
    add_block(H, XYZ, GYROSCOPE_BIAS, IDENTITY, 1.0)
    add_block(H, XYZ, ATTITUDE, product(transpose(matrix(attitude(x))), skew(obs.earth_rate)), 1.0)


@kernel
def follow(still: Stillness, nav: Navigation) -> None:
    """Veto rest if the filter knows that it is moving."""
    speed = norm(horizontal(take(nav.x, VELOCITY)))
    if not nav.drifting and still.steady_for > 0.5 and speed > _CREEP + 4 * speed_stddev(nav):
        stillness.veto(still)


@kernel
def _usable(still: Stillness, nav: Navigation) -> bool:
    doubt = 0.0 if nav.drifting else speed_stddev(nav)
    if has_gnss(nav):
        unsure = doubt > _UNSURE_SPEED
    else:
        unsure = doubt > _CREEP and still.steady_for < _STOP_TIME
    return still.block_ready and stillness.at_rest(still) and not unsure


@kernel
def propose_rate(still: Stillness, nav: Navigation, c: Settings, obs: Observation) -> bool:
    if not _usable(still, nav):
        return False
    variance = thrice(stillness.white_variance(c.gyroscope_noise_density))
    if c.adaptive:
        x, y, z = still.block_variance
        variance = max(variance[0], x), max(variance[1], y), max(variance[2], z)
    observe(obs, Model.ZERO_RATE, still.block_rate, variance, GATE)
    obs.earth_rate = earth_rate(nav)
    return True


@kernel
def conclude_rate(still: Stillness, nav: Navigation, obs: Observation) -> None:
    """A rate that contradicts the bias is a slow turn, unless the bias is the likelier culprit."""
    still.block_ready = accepted(obs)  # a body that turns gets no zero-velocity update either
    if accepted(obs):
        nav.rest_bias, still.taught = take(nav.x, GYROSCOPE_BIAS), True
    elif still.steady_for > _RAW_TIME and max(variances(nav.P, GYROSCOPE_BIAS)) > _UNLEARNT**2:
        doubt_gyroscope(nav)
    if accepted(obs) or still.steady_for < _DOUBT_TIME:
        return
    bias = take(nav.x, GYROSCOPE_BIAS)
    error = sub(still.mean_rate, bias)
    if has_wheels(nav) or norm(error) < _DRIFT or norm(still.mean_rate) < 0.5 * norm(bias):
        loosen(nav, GYROSCOPE_BIAS, dot(error, error))


@kernel
def propose_velocity(still: Stillness, nav: Navigation, obs: Observation) -> bool:
    observe(obs, Model.VELOCITY, ZERO, thrice(_SWAY**2), GATE)
    # With no measure of speed, smooth travel cannot be told from rest; the nearby prior serves.
    return _usable(still, nav) and not nav.drifting
