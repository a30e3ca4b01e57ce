"""Strapdown integration: IMU samples into an increment, and the state across that increment.

Every sample is integrated, but the state and its covariance move once a step, by the increment.
A sample stands for the interval that ends at its stamp.
"""

from __future__ import annotations

from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import NO_ROTATION, Quat, multiply, rotate
from kf_fusion.geometry.vector import (
    IDENTITY,
    ZERO,
    Mat3,
    Vec3,
    add,
    add_scaled,
    apply,
    cross,
    dot,
    outer,
    product,
    put,
    scale,
    sub,
    take,
    times_each,
)
from kf_fusion.inertial.state import (
    ACCELEROMETER_BIAS,
    GRAVITY,
    GYROSCOPE_BIAS,
    POSITION,
    VELOCITY,
    attitude,
    set_attitude,
)
from kf_fusion.jit.kernels import Array, Record, kernel, record

# s; 25 Hz follows any vehicle's error dynamics. Just under 40 ms, so that the common sample
# periods, which divide it, do not leave the length of a step to rounding.
STEP = 0.039


@record
class Increment(Record):
    """The motion since the start of a step, without gravity, in the body axes of that start."""

    duration: float
    rotation: Quat
    velocity: Vec3
    position: Vec3
    # The rows of J = ∫ ΔR dt, which says how a change of either bias changes the increment.
    jacobian_x: Vec3
    jacobian_y: Vec3
    jacobian_z: Vec3
    # The integrals of what each scale error multiplies.
    rate_total: Vec3
    force_total: Vec3
    unfelt: float  # s without an accelerometer, in which neither force nor gravity acts
    # What the step assumes.
    scales: int  # the first of the six states for scale errors, or zero
    gyroscope_scale: Vec3
    accelerometer_scale: Vec3
    usual_force: Vec3  # at which the accelerometer's bias is defined
    gyroscope_bias: Vec3
    accelerometer_bias: Vec3
    earth_rate: Vec3
    gravity_variation: Vec3
    held: Vec3  # a unit vector in base axes about which the body does not turn, or zero


@kernel
def scale_errors(x: Array, first: int) -> tuple[Vec3, Vec3]:
    """Return the gyroscope's and the accelerometer's."""
    if first == 0:
        return ZERO, ZERO
    return take(x, slice(first, first + 3)), take(x, slice(first + 3, first + 6))


@kernel
def begin(step: Increment, x: Array, earth_rate: Vec3, gravity_variation: Vec3) -> None:
    step.duration, step.rotation = 0.0, NO_ROTATION
    step.velocity = step.position = step.rate_total = step.force_total = ZERO
    step.gyroscope_scale, step.accelerometer_scale = scale_errors(x, step.scales)
    step.unfelt = 0.0
    step.jacobian_x = step.jacobian_y = step.jacobian_z = ZERO
    step.gyroscope_bias = take(x, GYROSCOPE_BIAS)
    step.accelerometer_bias = take(x, ACCELEROMETER_BIAS)
    step.earth_rate, step.gravity_variation = earth_rate, gravity_variation


@kernel
def turning(step: Increment, reading: Vec3) -> Vec3:
    """Return the rate that is integrated for a gyroscope's reading."""
    rate, held = sub(reading, step.gyroscope_bias), step.held
    if step.scales:
        rate = sub(rate, times_each(step.gyroscope_scale, rate))
    return rate if held == ZERO else add_scaled(rate, held, step.earth_rate[2] - dot(rate, held))


@kernel
def projection(step: Increment) -> Mat3:
    """Return the derivative of `turning` by the reading."""
    x, y, z = outer(step.held, step.held)
    return sub(IDENTITY[0], x), sub(IDENTITY[1], y), sub(IDENTITY[2], z)


@kernel
def integrate(step: Increment, rate: Vec3, force: Vec3, dt: float) -> None:
    """Add dt seconds of these readings, by the midpoint rule."""
    half_turn = quaternion.exp(scale(turning(step, rate), dt / 2))
    middle = multiply(step.rotation, half_turn)
    R = quaternion.matrix(middle)
    if step.scales:
        change = sub(force, step.usual_force)
        force = sub(force, times_each(step.accelerometer_scale, change))
        step.rate_total = add_scaled(step.rate_total, sub(rate, step.gyroscope_bias), dt)
        step.force_total = add_scaled(step.force_total, change, dt)
    dv = scale(apply(R, sub(force, step.accelerometer_bias)), dt)
    step.position = add_scaled(step.position, add_scaled(step.velocity, dv, 0.5), dt)
    step.velocity = add(step.velocity, dv)
    step.rotation = multiply(middle, half_turn)
    step.jacobian_x = add_scaled(step.jacobian_x, R[0], dt)
    step.jacobian_y = add_scaled(step.jacobian_y, R[1], dt)
    step.jacobian_z = add_scaled(step.jacobian_z, R[2], dt)
    step.duration += dt


@kernel
def bias_jacobian(step: Increment) -> Mat3:
    return step.jacobian_x, step.jacobian_y, step.jacobian_z


@kernel
def gyroscope_jacobian(step: Increment) -> Mat3:
    J = bias_jacobian(step)
    return J if step.held == ZERO else product(J, projection(step))


@kernel
def earth_turn(step: Increment) -> Quat:
    """Return the rotation that undoes the Earth's during the step."""
    return quaternion.exp(scale(step.earth_rate, -step.duration))


@kernel
def attitude_after(x: Array, step: Increment, rotation: Quat) -> Quat:
    return quaternion.normalise(multiply(earth_turn(step), multiply(attitude(x), rotation)))


@kernel
def translation_after(x: Array, step: Increment, dp: Vec3, dv: Vec3) -> tuple[Vec3, Vec3]:
    """Return position and velocity after these increments, gravity and the Coriolis force."""
    T, q, v = step.duration, attitude(x), take(x, VELOCITY)
    g = add_scaled(add(take(x, GRAVITY), step.gravity_variation), cross(step.earth_rate, v), -2.0)
    if step.unfelt:
        g = scale(g, 1 - step.unfelt / T)
    position = add_scaled(add(take(x, POSITION), rotate(q, dp)), add_scaled(v, g, T / 2), T)
    return position, add_scaled(add(v, rotate(q, dv)), g, T)


@kernel
def advance(x: Array, step: Increment) -> None:
    """Do x ← f(x), the process model. Other biases and scales than the step's count linearly."""
    T, J = step.duration, bias_jacobian(step)
    rate = sub(step.gyroscope_bias, take(x, GYROSCOPE_BIAS))
    force = sub(step.accelerometer_bias, take(x, ACCELEROMETER_BIAS))
    if step.scales:  # over one step a scale error acts as a bias
        gyroscope, accelerometer = scale_errors(x, step.scales)
        rate = add_scaled(
            rate, times_each(sub(step.gyroscope_scale, gyroscope), step.rate_total), 1 / T
        )
        force = add_scaled(
            force, times_each(sub(step.accelerometer_scale, accelerometer), step.force_total), 1 / T
        )
    turn, push = apply(gyroscope_jacobian(step), rate), apply(J, force)
    swing = cross(turn, step.velocity)
    dv = add_scaled(add(step.velocity, push), swing, 0.5)
    dp = add_scaled(add_scaled(step.position, push, T / 2), swing, T / 6)
    position, velocity = translation_after(x, step, dp, dv)
    set_attitude(x, attitude_after(x, step, multiply(quaternion.exp(turn), step.rotation)))
    put(x, POSITION, position)
    put(x, VELOCITY, velocity)
