"""What an inertial filter believes, and how states are added to it."""

from __future__ import annotations

import enum
import math

import numpy as np

from kf_fusion.geometry import quaternion
from kf_fusion.geometry.earth import STANDARD_GRAVITY, Site, copy_site
from kf_fusion.geometry.vector import Vec3, norm, put, variances
from kf_fusion.inertial.faults import Faults
from kf_fusion.inertial.health import Health
from kf_fusion.inertial.observed import FRESH, NEVER, Observed
from kf_fusion.inertial.state import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    CAPACITY,
    CORE,
    GRAVITY,
    GYROSCOPE_BIAS,
    POSITION,
    TILT,
    VELOCITY,
    YAW,
    plus,
    set_attitude,
)
from kf_fusion.jit.kernels import Array, Integers, Record, array, kernel, number, record
from kf_fusion.kalman.matrix import add_product, copy_start, transposed
from kf_fusion.kalman.steps import reset_variance

# Standard deviations at the start.
TILT_STDDEV = 0.3  # rad; one accelerometer sample, taken in motion
_CALM_TILT_STDDEV = 0.1  # rad; the same, if it shows plain gravity and no turning
_CALM_TIME = 1.0  # s; a turn at 0.1 rad/s and 10 m/s leans the force by 0.1 rad
GYROSCOPE_BIAS_STDDEV = 0.01  # rad/s; most MEMS gyroscopes, as their drivers publish them
RAW_BIAS_STDDEV = 0.05  # rad/s; the others, once they have given themselves away
ACCELEROMETER_BIAS_STDDEV = 0.07  # m/s²; 10 mg
SPEED_STDDEV = 1.0  # m/s; a hand or a walker. A source of velocity replaces it.
_GRAVITY_STDDEV = 0.02  # m/s²; from pole to equator
DEFLECTION_STDDEV = 3e-4  # m/s²; gravity's departure from normal at a known place


class Kind(enum.IntEnum):
    """What a state is, to the updates that may correct only some."""

    OTHER = 0
    HEADING = enum.auto()  # yaw, and what turns with it
    CALIBRATION = enum.auto()  # an error of one source, which only a better source can show
    FAULT = enum.auto()  # the offset of an input that is held to be faulty
    SPARE = enum.auto()  # one that has ended, and whose place is free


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
    integrals: Integers = array(CAPACITY, dtype=np.int64)  # the state that each is the rate of
    pending_noise: Array = array(CAPACITY)  # variances that the next step adds
    inflation: Array = array(CAPACITY)  # variances added since the last step
    noise_factor: float  # on the IMU's noise, from the innovations
    site: Site
    health: Health
    observed: Observed
    faults: Faults
    speaker: int  # the input whose sample is being fused, or the IMU for none

    time: float  # s since the first sample
    period: float  # s, of the IMU
    has_rate: bool  # a gyroscope measured the last step
    has_force: bool
    rate: Vec3  # rad/s in base axes, without bias, over the last step
    rate_reading: Vec3  # the same, with the bias
    acceleration: Vec3  # m/s² in map, without gravity, over the last step
    recent_acceleration: Vec3  # the same over the last few
    # The same, and what the scale errors multiply, smoothed for as long as vibration calls for.
    smooth_acceleration: Vec3
    smooth_rate: Vec3
    smooth_force: Vec3
    manoeuvre: float  # its mean square over the last second
    mean_up: Vec3  # the vertical in base axes, over the last seconds

    # Sums since the start, whose differences are of use.
    gained: Vec3  # the velocity in base axes that the IMU alone has added
    travel: Vec3  # the displacement in map that it has added
    reading_total: float  # the gyroscope's reading about z
    odom_shift: Vec3  # corrections that odom is to take up, in base axes
    odom_turn: float

    upset_until: float  # the IMU has had a blow or a gap, or the robot may have been moved
    rest_bias: Vec3  # of the gyroscope, when last at rest
    rested_at: float  # zero for never
    pivot: Vec3  # from the IMU to the point whose position was last measured
    turned: float  # rad by which resets have turned the heading
    scales: int  # the first of the gyroscope's and the accelerometer's scale errors, or zero
    usual_force: Vec3  # in base axes, when those were added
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
def _resize(nav: Navigation, size: int) -> None:
    kept, before = min(size, nav.size), covariance(nav).copy()
    nav.size = size
    P = covariance(nav)
    P.fill(0.0)
    for row in range(kept):
        copy_start(P[row], before[row], kept)


@kernel
def _define(nav: Navigation, i: int, stddev: float, walk: float, kind: Kind) -> None:
    reset_variance(covariance(nav), i, stddev**2)
    nav.x[i], nav.walks[i], nav.kinds[i] = 0.0, walk**2, number(kind)
    nav.first_variances[i], nav.integrals[i] = stddev**2, 0


@kernel
def add_state(nav: Navigation, stddev: float, walk: float, kind: Kind = Kind.OTHER) -> int:
    """Add a state that starts at zero and walks by this much per √s, and return its index."""
    _resize(nav, nav.size + 1)
    _define(nav, nav.size - 1, stddev, walk, kind)
    return nav.size - 1


@kernel
def add_fault_states(nav: Navigation, stddev: float, walk: float) -> int:
    """Add three states, in a free place if there is one, and return the first."""
    first = CORE
    while first < nav.size and int(nav.kinds[first]) != Kind.SPARE:
        first += 1
    if first == nav.size:
        _resize(nav, first + 3)
    for i in range(first, first + 3):
        _define(nav, i, stddev, walk, Kind.FAULT)
    return first


@kernel
def remove_fault_states(nav: Navigation, first: int) -> None:
    """Marginalise three states. Others keep their indices, so a place may be left free."""
    for i in range(first, first + 3):
        _define(nav, i, 1.0, 0.0, Kind.SPARE)
    size = nav.size
    while int(nav.kinds[size - 1]) == Kind.SPARE:
        size -= 1
    _resize(nav, size)
    nav.was_reset = True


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
    reset_block(nav, VELOCITY, SPEED_STDDEV**2)
    upset = abs(norm(force) / STANDARD_GRAVITY - 1) + norm(rate) * _CALM_TIME
    reset_block(nav, TILT, min(_CALM_TILT_STDDEV + upset, TILT_STDDEV) ** 2)
    reset_state(nav, YAW, 1e-6)
    reset_block(nav, ACCELEROMETER_BIAS, ACCELEROMETER_BIAS_STDDEV**2)
    reset_block(nav, GYROSCOPE_BIAS, GYROSCOPE_BIAS_STDDEV**2)
    reset_block(nav, GRAVITY, DEFLECTION_STDDEV**2)
    if not site.known:
        reset_state(nav, GRAVITY.stop - 1, _GRAVITY_STDDEV**2)
    nav.kinds[YAW], nav.noise_factor = number(Kind.HEADING), 1.0
    observed = nav.observed
    observed.map_motion_at = observed.body_motion_at = observed.height_at = NEVER
    observed.position_at = observed.geodetic_at = NEVER
    observed.climb_at = observed.frozen_at = observed.motion_at = observed.other_motion_at = NEVER
    observed.unaided = True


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
def earth_rate(nav: Navigation) -> Vec3:
    """Return the part of the Earth's rate, in map, that can be told from bias."""
    return nav.site.earth_rate if nav.observed.heading_known else (0.0, 0.0, nav.site.earth_rate[2])


@kernel
def without_prior(nav: Navigation, i: int) -> tuple[float, float]:
    """Return what the measurements alone say of a constant: its value, and their information."""
    variance = float(covariance(nav)[i, i])
    information = 1 / variance - 1 / nav.first_variances[i]
    return (
        (float(nav.x[i]) / (variance * information), information)
        if information > 1e-6
        else (0.0, 0.0)
    )
