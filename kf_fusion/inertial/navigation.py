"""What an inertial filter believes, and the ways in which part of that can start again."""

from __future__ import annotations

import enum
import math

import numpy as np

from kf_fusion.geometry import quaternion
from kf_fusion.geometry.earth import STANDARD_GRAVITY, Site, copy_site
from kf_fusion.geometry.quaternion import Quat
from kf_fusion.geometry.vector import (
    IDENTITY,
    UP,
    Vec3,
    add,
    add_block,
    cross,
    dot,
    norm,
    put,
    scale,
    sub,
    take,
    variances,
)
from kf_fusion.inertial.health import Health
from kf_fusion.inertial.observed import FRESH, NEVER, Observed
from kf_fusion.inertial.state import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    CAPACITY,
    CORE,
    GRAVITY,
    GYROSCOPE_BIAS,
    MOVING,
    POSITION,
    TILT,
    VELOCITY,
    YAW,
    attitude,
    plus,
    set_attitude,
)
from kf_fusion.jit.kernels import Array, Integers, Record, array, kernel, number, record
from kf_fusion.kalman.matrix import add_product, identity_rows, transposed
from kf_fusion.kalman.steps import reset_variance, transform_rows

# Standard deviations at the start.
TILT_STDDEV = 0.3  # rad; one accelerometer sample, taken in motion
_CALM_TILT_STDDEV = 0.1  # rad; the same, if it shows plain gravity and no turning
_CALM_TIME = 1.0  # s; a turn at 0.1 rad/s and 10 m/s leans the force by 0.1 rad
GYROSCOPE_BIAS_STDDEV = 0.01  # rad/s; most MEMS gyroscopes, as their drivers publish them
RAW_BIAS_STDDEV = 0.05  # rad/s; the others, once they have given themselves away
ACCELEROMETER_BIAS_STDDEV = 0.07  # m/s²; 10 mg
_UNLEARNT = 0.5  # of its first standard deviation; a bias so unsure is little more than its prior
_LINEAR = 0.3  # rad; the largest error of attitude that can be linearised
_SPEED_STDDEV = 1.0  # m/s; a hand or a walker. A source of velocity replaces it.
_GRAVITY_STDDEV = 0.02  # m/s²; from pole to equator
_DEFLECTION_STDDEV = 3e-4  # m/s²; gravity's departure from normal at a known place


class Kind(enum.IntEnum):
    """What a state is, to the updates that may correct only some."""

    OTHER = 0
    HEADING = enum.auto()  # yaw, and what turns with it
    CALIBRATION = enum.auto()  # an error of one source, which only a better source can show


@record
class Navigation(Record):
    method: int  # which Kalman filter estimates it
    size: int  # of the error
    x: Array = array(CAPACITY + 1)
    kinds: Integers = array(CAPACITY, dtype=np.int64)
    twins: Integers = array(
        CAPACITY, dtype=np.int64
    )  # one more than the state it moves with, in map
    walks: Array = array(CAPACITY)  # the squared density of each added state's random walk
    first_variances: Array = array(CAPACITY)  # of the added states
    decay_rates: Array = array(CAPACITY)  # 1/s, for those that are Gauss-Markov processes
    pending_noise: Array = array(CAPACITY)  # variances that the next step adds
    inflation: Array = array(CAPACITY)  # variances added since the last step
    noise_factor: float  # on the IMU's noise, from the innovations
    site: Site
    health: Health
    observed: Observed
    speaker: int  # the input whose sample is being fused, or the IMU for none

    time: float  # s since the first sample
    period: float  # s, of the IMU
    has_rate: bool  # a gyroscope measured the last step
    has_force: bool
    rate: Vec3  # rad/s in base axes, without bias, over the last step
    rate_reading: Vec3  # the same, with the bias
    acceleration: Vec3  # m/s² in map, without gravity, over the last step
    recent_acceleration: Vec3  # the same over the last few
    manoeuvre: float  # its mean square over the last second
    mean_up: Vec3  # the vertical in base axes, over the last seconds

    # Sums since the start, whose differences are of use.
    gained: Vec3  # the velocity in base axes that the IMU alone has added
    travel: Vec3  # the displacement in map that it has added
    reading_total: float  # the gyroscope's reading about z
    odom_shift: Vec3  # corrections that odom is to take up, in base axes
    odom_turn: float

    rest_bias: Vec3  # of the gyroscope, when last at rest
    rested_at: float  # zero for never
    pivot: Vec3  # from the IMU to the point whose position was last measured
    turned: float  # rad by which resets have turned the heading
    trail: int  # the first of the states of `inertial.trail`, or zero
    trail_at: float
    keeps_past: bool
    raw_gyroscope: bool  # its bias has outgrown the usual prior
    epoch: int  # counts the resets of position and attitude, from 1
    was_reset: bool  # x and P were edited directly since the last step

    # P, row after row. It comes last, so that a snapshot can leave out the part that is unused.
    storage: Array = array(CAPACITY * CAPACITY)


@kernel
def covariance(nav: Navigation) -> Array:
    """Return P, the covariance of the error. Adding a state moves it."""
    return nav.storage[: nav.size * nav.size].reshape((nav.size, nav.size))


@kernel
def add_state(nav: Navigation, stddev: float, walk: float, kind: Kind = Kind.OTHER) -> int:
    """Add a state that starts at zero and walks by this much per √s, and return its index."""
    i, before = nav.size, covariance(nav).copy()
    nav.size += 1
    P = covariance(nav)
    P.fill(0.0)
    for row in range(i):
        for column in range(i):
            P[row, column] = before[row, column]
    P[i, i], nav.walks[i], nav.kinds[i] = stddev**2, walk**2, number(kind)
    nav.first_variances[i] = stddev**2
    return i


@kernel
def add_markov_state(nav: Navigation, stddev: float, time_constant: float) -> int:
    """Add a state that wanders about zero, and return its index."""
    i = add_state(nav, stddev, 0.0)
    nav.walks[i], nav.decay_rates[i] = 2 * stddev**2 / time_constant, 1 / time_constant
    return i


@kernel
def add_twin(nav: Navigation, twin: int) -> int:
    """Add a state that is a place or a direction in map, and so shares the noise of a core state.

    It has to be set anew whenever `epoch` changes.
    """
    i = add_state(nav, 1.0, 0.0, Kind.HEADING if twin == YAW else Kind.OTHER)
    nav.twins[i] = twin + 1
    return i


@kernel
def reset_state(nav: Navigation, i: int, variance: float) -> None:
    """Forget all that is known of one component of the error."""
    reset_variance(covariance(nav), i, variance)
    nav.epoch += int(i < POSITION.stop or ATTITUDE.start <= i < ATTITUDE.stop)
    nav.was_reset = True


@kernel
def forget(nav: Navigation, first: int, count: int) -> None:
    """Start some added states again."""
    for i in range(first, first + count):
        nav.x[i] = 0.0
        reset_state(nav, i, float(nav.first_variances[i]))


@kernel
def reset_block(nav: Navigation, block: slice, variance: float) -> None:
    for i in range(block.start, block.stop):
        reset_state(nav, i, variance)


@kernel
def loosen(nav: Navigation, block: slice, variance: float) -> None:
    """Add uncertainty as process noise, with the next step."""
    for i in range(block.start, block.stop):
        nav.pending_noise[i] += variance


@kernel
def inflate(nav: Navigation, block: slice, variance: float) -> None:
    """Add uncertainty at once, as process noise that the last step lacked."""
    P = covariance(nav)
    for i in range(block.start, block.stop):
        P[i, i] += variance
        nav.inflation[i] += variance


@kernel
def revise(nav: Navigation, i: int, value: float, variance: float) -> None:
    """Give one state a new mean and variance, and carry along all that depends on it."""
    P = covariance(nav)
    slopes = (P[i : i + 1] / P[i, i]).copy()
    plus(nav.x, slopes[0] * (value - nav.x[i]), nav.x)
    add_product(P, transposed(slopes), slopes, variance - P[i, i])
    nav.was_reset = True


@kernel
def start(nav: Navigation, rate: Vec3, force: Vec3, site: Site) -> None:
    """Start level with the first sample, at the origin, with a yaw of zero by definition."""
    nav.size = CORE
    copy_site(nav.site, site)
    set_attitude(nav.x, quaternion.from_gravity(force))
    put(nav.x, GRAVITY, (0.0, 0.0, -site.gravity if site.known else -STANDARD_GRAVITY))
    reset_block(nav, POSITION, 1e-4)
    reset_block(nav, VELOCITY, _SPEED_STDDEV**2)
    upset = abs(norm(force) / STANDARD_GRAVITY - 1) + norm(rate) * _CALM_TIME
    reset_block(nav, TILT, min(_CALM_TILT_STDDEV + upset, TILT_STDDEV) ** 2)
    reset_state(nav, YAW, 1e-6)
    reset_block(nav, ACCELEROMETER_BIAS, ACCELEROMETER_BIAS_STDDEV**2)
    reset_block(nav, GYROSCOPE_BIAS, GYROSCOPE_BIAS_STDDEV**2)
    reset_block(nav, GRAVITY, _DEFLECTION_STDDEV**2)
    if not site.known:
        reset_state(nav, GRAVITY.stop - 1, _GRAVITY_STDDEV**2)
    nav.kinds[YAW], nav.noise_factor = number(Kind.HEADING), 1.0
    observed = nav.observed
    observed.map_motion_at = observed.body_motion_at = observed.height_at = NEVER
    observed.position_at = observed.geodetic_at = NEVER
    observed.unaided = True


@kernel
def doubt_gyroscope(nav: Navigation) -> None:
    """Widen the bias's prior, once: the spread of real gyroscopes has a heavy tail."""
    if not nav.raw_gyroscope:
        nav.raw_gyroscope = True
        P = covariance(nav)
        for i in range(GYROSCOPE_BIAS.start, GYROSCOPE_BIAS.stop):
            turned = norm(take(P[i], ATTITUDE)) / P[i, i] * RAW_BIAS_STDDEV
            if P[i, i] > (_UNLEARNT * GYROSCOPE_BIAS_STDDEV) ** 2 and turned < _LINEAR:
                revise(nav, i, float(nav.x[i]), P[i, i] + RAW_BIAS_STDDEV**2)  # in hindsight too
            else:
                nav.pending_noise[i] += RAW_BIAS_STDDEV**2
        loosen(nav, TILT, RAW_BIAS_STDDEV**2)


@kernel
def relearn(nav: Navigation, tilt: Vec3, variance: float) -> None:
    """Mend the tilt, and give up what the biases have taken on to fit an error now found."""
    set_attitude(nav.x, quaternion.multiply(quaternion.exp(tilt), attitude(nav.x)))
    reset_block(nav, TILT, variance)
    loosen(nav, VELOCITY, _SPEED_STDDEV**2)
    up = quaternion.matrix(attitude(nav.x))[2]  # about which a heading misleads nobody
    put(nav.x, ACCELEROMETER_BIAS, scale(up, dot(up, take(nav.x, ACCELEROMETER_BIAS))))
    reset_block(nav, ACCELEROMETER_BIAS, ACCELEROMETER_BIAS_STDDEV**2)
    bias = take(nav.x, GYROSCOPE_BIAS)
    doubt = norm(sub(bias, nav.rest_bias)) ** 2 + max(variances(covariance(nav), GYROSCOPE_BIAS))
    if norm(nav.rest_bias) == 0:
        doubt += GYROSCOPE_BIAS_STDDEV**2
    reset_block(nav, GYROSCOPE_BIAS, doubt)


@kernel
def measured_in_map(nav: Navigation) -> bool:
    """Tell whether something is measuring position or velocity in map."""
    return nav.time - nav.observed.map_motion_at < FRESH


@kernel
def measured_in_body(nav: Navigation) -> bool:
    """Tell whether something is measuring velocity or displacement in the body's frame."""
    return nav.time - nav.observed.body_motion_at < FRESH


@kernel
def speed_stddev(nav: Navigation) -> float:
    """Return the horizontal velocity's standard deviation, per axis."""
    east, north, _ = variances(covariance(nav), VELOCITY)
    return math.sqrt(max(east + north, 0.0) / 2)


@kernel
def _carries_velocity(nav: Navigation) -> bool:
    """Tell whether velocity is known in the body's frame, rather than measured in map."""
    return measured_in_body(nav) or not measured_in_map(nav)


@kernel
def rotate_solution(nav: Navigation, rotation: Quat) -> None:
    """Rotate the body about the pivot, with its errors."""
    arm = quaternion.rotate(attitude(nav.x), nav.pivot)
    put(nav.x, POSITION, add(take(nav.x, POSITION), sub(arm, quaternion.rotate(rotation, arm))))
    G = identity_rows(nav.size, MOVING, 0)
    R = quaternion.matrix(rotation)
    set_attitude(nav.x, quaternion.multiply(rotation, attitude(nav.x)))
    add_block(G, ATTITUDE, ATTITUDE, IDENTITY, -1.0)
    add_block(G, ATTITUDE, ATTITUDE, R, 1.0)
    if _carries_velocity(nav):
        put(nav.x, VELOCITY, quaternion.rotate(rotation, take(nav.x, VELOCITY)))
        add_block(G, VELOCITY, VELOCITY, IDENTITY, -1.0)
        add_block(G, VELOCITY, VELOCITY, R, 1.0)
    transform_rows(covariance(nav), 0, G)
    nav.was_reset, nav.epoch = True, nav.epoch + 1


@kernel
def align(nav: Navigation, angle: float, variance: float) -> None:
    """Turn the heading by an angle that a source has found, and trust it this far."""
    rotate_solution(nav, quaternion.about_vertical(angle))
    reset_state(nav, YAW, 0.0)
    along = np.zeros((1, nav.size))  # the error that a turn of the whole solution makes
    along[0, YAW] = 1.0
    put(along[0], POSITION, cross(quaternion.rotate(attitude(nav.x), nav.pivot), UP))
    if _carries_velocity(nav):
        put(along[0], VELOCITY, cross(UP, take(nav.x, VELOCITY)))
    add_product(covariance(nav), transposed(along), along, variance)
    if not nav.observed.heading_known:  # the Earth's rate was taken for bias
        loosen(nav, GYROSCOPE_BIAS, nav.site.earth_rate[0] ** 2 + nav.site.earth_rate[1] ** 2)
    nav.observed.heading_known = True
    nav.turned += angle


@kernel
def relevel(nav: Navigation, up: Vec3, variance: float) -> None:
    """Tilt the attitude so that this direction in map becomes the vertical."""
    set_attitude(
        nav.x, quaternion.multiply(quaternion.exp(quaternion.levelling(up)), attitude(nav.x))
    )
    reset_block(nav, TILT, variance)


@kernel
def earth_rate(nav: Navigation) -> Vec3:
    """Return the part of the Earth's rate, in map, that can be told from bias."""
    return nav.site.earth_rate if nav.observed.heading_known else (0.0, 0.0, nav.site.earth_rate[2])


@kernel
def move_to_site(nav: Navigation, site: Site) -> None:
    """Take up the place that a fix has revealed."""
    if not nav.site.known:
        vertical = GRAVITY.stop - 1
        loosen(nav, ACCELEROMETER_BIAS, (nav.x[vertical] + site.gravity) ** 2)
        loosen(nav, GYROSCOPE_BIAS, dot(site.earth_rate, site.earth_rate))
        nav.x[vertical] = -site.gravity
        reset_state(nav, vertical, _DEFLECTION_STDDEV**2)
    copy_site(nav.site, site)
