"""What an inertial filter believes. Any module may read it, and `operations` changes it."""

from __future__ import annotations

import math

import numpy as np

from kf_fusion.geometry.earth import Site
from kf_fusion.geometry.quaternion import unrotate
from kf_fusion.geometry.vector import Vec3, add, take, variances
from kf_fusion.inertial.health import Health
from kf_fusion.inertial.observed import FRESH, Observed
from kf_fusion.inertial.state import CAPACITY, CORE, GYROSCOPE_BIAS, VELOCITY, attitude
from kf_fusion.jit.kernels import Array, Integers, Record, array, kernel, record
from kf_fusion.kalman import steps

# Standard deviations at the start.
TILT_STDDEV = 0.3  # rad; one accelerometer sample, taken in motion
GYROSCOPE_BIAS_STDDEV = 0.01  # rad/s; most MEMS gyroscopes, as their drivers publish them
MEAN_TIME = 2.0  # s, or a few strides, over which `mean_force` and `mean_up` are taken
RAW_BIAS_STDDEV = 0.05  # rad/s; the others, once they have given themselves away
ACCELEROMETER_BIAS_STDDEV = 0.07  # m/s²; 10 mg
SPEED_STDDEV = 1.0  # m/s; a hand or a walker. A source of velocity replaces it.
DEFLECTION_STDDEV = 3e-4  # m/s²; gravity's departure from normal at a known place


@record
class Navigation(Record):
    method: int  # which Kalman filter estimates it
    size: int  # of the error
    x: Array = array(CAPACITY + 1)
    kinds: Integers = array(CAPACITY, dtype=np.int64)
    originals: Integers = array(CAPACITY, dtype=np.int64)  # of a clone: its core state, plus one
    walks: Array = array(CAPACITY)  # the squared density of each added state's random walk
    first_variances: Array = array(CAPACITY)  # of the added states
    decay_rates: Array = array(CAPACITY)  # 1/s, for those that are Gauss-Markov processes
    integrals: Integers = array(CAPACITY, dtype=np.int64)  # the state that each is the rate of
    pending_noise: Array = array(CAPACITY)  # variances that the next step adds
    inflation: Array = array(CAPACITY)  # variances added since the last step
    unlearnt: Array = array(CAPACITY)  # the mean square of a dormant state, which P leaves out
    # Leaky sums of each state's corrections, and of the variance that they should have.
    corrections: Array = array(CORE)
    correction_variances: Array = array(CORE)
    noise_factor: float  # on the IMU's noise, from the innovations
    excess_noise: float  # (m/s²)²/Hz that a misbehaving IMU has beyond that, and that dies away
    site: Site
    health: Health
    observed: Observed
    current_input: int  # the input whose sample is being fused, or the IMU for none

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
    mean_force: Vec3  # in base axes, over the last seconds
    mean_up: Vec3  # the vertical in base axes, over the last seconds

    # Sums since the start, whose differences are of use.
    imu_delta_v: Vec3  # the velocity in base axes that the IMU alone has added
    travel: Vec3  # the displacement in map that it has added
    reading_total: float  # the gyroscope's reading about z
    odom_shift: Vec3  # corrections that odom is to take up, in base axes
    odom_turn: float

    suspect_until: float  # the IMU has had a gap, or the robot may have been moved
    rest_bias: Vec3  # of the gyroscope, when last at rest
    rested_at: float  # zero for never
    pivot: Vec3  # from the IMU to the point whose position was last measured
    turned: float  # rad by which resets have turned the heading
    scales: int  # the first of the gyroscope's and the accelerometer's scale errors, or zero
    usual_force: Vec3  # in base axes, when those were added
    delayed: int  # the first of the states of `inertial.delayed_position`, or zero
    delayed_at: float
    keeps_past: bool
    raw_gyroscope: bool  # its bias has outgrown the usual prior
    losses: int  # counts the times that it has been lost
    epoch: int  # counts the resets of position and attitude, from 1
    was_reset: bool  # x and P were edited directly since the last step

    # P, row after row. It comes last, so that a snapshot can leave out the part that is unused.
    storage: Array = array(CAPACITY * CAPACITY)


@kernel
def covariance(nav: Navigation) -> Array:
    """Return P, the covariance of the error. Adding a state moves it."""
    return nav.storage[: nav.size * nav.size].reshape((nav.size, nav.size))


@kernel
def variance_of(nav: Navigation, i: int) -> float:
    return float(nav.storage[i * nav.size + i])


@kernel
def variances_of(nav: Navigation, block: slice) -> Vec3:
    return variances(covariance(nav), block)


@kernel
def covariance_of(nav: Navigation, H: Array) -> Array:
    """Return H P Hᵀ, the covariance of a function of the error."""
    return steps.transform(covariance(nav), H)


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
def owe_odom(nav: Navigation, shift: Vec3, turn: float) -> None:
    """Have odom take up a correction, given in map."""
    nav.odom_shift = add(nav.odom_shift, unrotate(attitude(nav.x), shift))
    nav.odom_turn += turn


@kernel
def suspect_imu(nav: Navigation, seconds: float) -> None:
    """Say that the IMU may just have missed some motion, which would show within this long."""
    nav.suspect_until = max(nav.suspect_until, nav.time + seconds)


@kernel
def note_rest(nav: Navigation) -> None:
    nav.rest_bias, nav.rested_at = take(nav.x, GYROSCOPE_BIAS), nav.time


@kernel
def set_noise_factor(nav: Navigation, value: float) -> None:
    nav.noise_factor = value


def select_method(nav: Navigation, method: int) -> None:
    nav.method = method


@kernel
def select_input(nav: Navigation, index: int) -> None:
    nav.current_input = index


@kernel
def add_excess_noise(nav: Navigation, squared_density: float) -> None:
    nav.excess_noise += squared_density
