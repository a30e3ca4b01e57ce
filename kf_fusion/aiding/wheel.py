"""Wheel speed, and the constraint that a wheeled platform neither slides nor flies.

Both measure the velocity of the axle that does not steer, in the frame in which the wheels roll.
That frame's pitch and yaw from the base frame, the axle's place and the speed's scale are states.
"""

from __future__ import annotations

import math

from kf_fusion.aiding.lock_out import LockOut, locked_out
from kf_fusion.aiding.observation import GATE, Model, Observation, accepted, observe, record_outcome
from kf_fusion.compiled import Array, Record, kernel, record
from kf_fusion.geometry.quaternion import matrix, unrotate
from kf_fusion.geometry.vector import (
    FORWARD,
    UP,
    XYZ,
    ZERO,
    Mat3,
    Vec3,
    add,
    add_block,
    add_scaled,
    apply,
    cross,
    diagonal,
    dot,
    norm,
    product,
    put_column,
    scale,
    skew,
    sub,
    take,
    transpose,
)
from kf_fusion.inertial.health import Event, count_many, report
from kf_fusion.inertial.navigation import Navigation, earth_rate, has_gnss, has_wheels, loosen
from kf_fusion.inertial.sample import Role
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import (
    ATTITUDE,
    AXLE_OFFSET,
    GYROSCOPE_BIAS,
    MOUNT_PITCH,
    MOUNT_YAW,
    VELOCITY,
    WHEEL_SCALE,
    attitude,
)

_STEEPEST = math.radians(50.0)  # no wheel grips here; the IMU's mounting must be wrong
# Standard deviations of the axle's sideways and upward speed, per batch.
_SLIP = 0.05  # m/s; tyres and suspension
_SLIP_ANGLE = 0.003  # rad per m/s² of acceleration: cornering stiffness, and dive under braking
_SLIP_ARM = 0.5  # m; how far from the IMU the body's rolling and pitching may be centred
_BOUNCE = 0.1  # m/s
_LOOSE = 3.0  # factor on these, where the platform is not said to be wheeled
_SPIN = 0.01  # of the speed
_SPIN_TIME = 0.03  # s; timing and wheel slip, per m/s² of acceleration
# The wheels' yaw rate errs steadily, by unequal diameters, and by skidding in turns.
_TURN_ERROR = 0.005  # rad/s; it is used only while the gyroscope's bias is known worse than this
_TURN_NOISE = 0.03  # rad/s
_STOPPED = 0.01  # m/s and rad/s


@record
class Wheel(Record):
    total: Vec3  # forward speed, leftward speed and yaw rate, summed
    total_time: float
    variance: Vec3
    samples: int
    batch: int
    twist: Vec3  # the mean of the last batch
    lock: LockOut


@kernel
def _arm(x: Array, obs: Observation) -> Vec3:
    return add_scaled(obs.arm, FORWARD, x[AXLE_OFFSET])


@kernel
def _axle_velocity(x: Array, obs: Observation) -> Vec3:
    """In base axes."""
    rate = sub(obs.rate, take(x, GYROSCOPE_BIAS))
    return add(unrotate(attitude(x), take(x, VELOCITY)), cross(rate, _arm(x, obs)))


@kernel
def _rolling_from_base(x: Array) -> Mat3:
    pitch, yaw = float(x[MOUNT_PITCH]), float(x[MOUNT_YAW])
    return (1.0, -yaw, pitch), (yaw, 1.0, 0.0), (-pitch, 0.0, 1.0)


@kernel
def _scaling(x: Array) -> Mat3:
    return diagonal((1.0 + float(x[WHEEL_SCALE]), 1.0, 1.0))


@kernel
def residual(x: Array, obs: Observation) -> Vec3:
    return sub(obs.value, apply(_scaling(x), apply(_rolling_from_base(x), _axle_velocity(x, obs))))


@kernel
def jacobian(x: Array, obs: Observation, H: Array) -> None:
    u, D, C = _axle_velocity(x, obs), _scaling(x), _rolling_from_base(x)
    M = product(D, C)
    MRt = product(M, transpose(matrix(attitude(x))))
    add_block(H, XYZ, VELOCITY, MRt, 1.0)
    add_block(H, XYZ, ATTITUDE, product(MRt, skew(take(x, VELOCITY))), 1.0)
    add_block(H, XYZ, GYROSCOPE_BIAS, product(M, skew(_arm(x, obs))), 1.0)
    put_column(H, AXLE_OFFSET, apply(M, cross(sub(obs.rate, take(x, GYROSCOPE_BIAS)), FORWARD)))
    put_column(H, MOUNT_PITCH, apply(D, cross((0.0, 1.0, 0.0), u)))
    put_column(H, MOUNT_YAW, apply(D, cross(UP, u)))
    H[0, WHEEL_SCALE] = dot(C[0], u)


@kernel
def collect(wheel: Wheel, twist: Vec3, variance: Vec3, time: float) -> None:
    wheel.total, wheel.variance = add(wheel.total, twist), variance
    wheel.total_time += time
    wheel.samples += 1


@kernel
def rolling(twist: Vec3) -> bool:
    return norm(twist) > _STOPPED


@kernel
def upright(nav: Navigation) -> bool:
    return matrix(attitude(nav.x))[2][2] > math.cos(_STEEPEST)


@kernel
def propose(wheel: Wheel, nav: Navigation, c: Settings, obs: Observation) -> bool:
    wheel.batch = wheel.samples
    if wheel.batch > 0:
        wheel.twist = scale(wheel.total, 1 / wheel.batch)
        age = nav.time - wheel.total_time / wheel.batch
        wheel.total, wheel.total_time, wheel.samples = ZERO, 0.0, 0
    else:
        age = 0.0
        if not c.wheeled or nav.drifting or not (nav.heading_known or has_wheels(nav)):
            return False
    if not upright(nav):
        count_many(nav.health, Role.WHEEL, Event.NOT_UPRIGHT, wheel.batch)
        return False

    acceleration = unrotate(attitude(nav.x), nav.recent_acceleration)
    speed = norm(take(nav.x, VELOCITY))
    slip = (_SLIP_ANGLE * speed * norm(acceleration)) ** 2
    loose = 1.0 if c.wheeled else _LOOSE**2
    sideways = loose * (_SLIP**2 + slip + (_SLIP_ARM * nav.rate[0]) ** 2)
    upward = loose * (_BOUNCE**2 + slip + (_SLIP_ARM * nav.rate[1]) ** 2)
    forward, value = 0.0, ZERO
    if wheel.batch > 0:
        forward = wheel.variance[0] + (_SPIN * speed) ** 2 + (_SPIN_TIME * acceleration[0]) ** 2
        value = (wheel.twist[0] + acceleration[0] * age, 0.0 if c.wheeled else wheel.twist[1], 0.0)
    observe(obs, Model.WHEEL, value, (forward, sideways, upward), GATE)
    obs.arm = c.imu_to_base
    return True


@kernel
def conclude(wheel: Wheel, nav: Navigation, obs: Observation) -> None:
    if wheel.batch == 0:
        return
    record_outcome(nav, Role.WHEEL, obs, wheel.batch)
    if accepted(obs):
        nav.wheels_at = nav.time
    if locked_out(wheel.lock, not accepted(obs), nav.time) and not has_gnss(nav):
        report(nav.health, Role.WHEEL, Event.LOCK_OUT, norm(obs.innovation))
        loosen(nav, VELOCITY, dot(obs.innovation, obs.innovation))


@kernel
def propose_turn(wheel: Wheel, nav: Navigation, obs: Observation) -> bool:
    """Use the wheels' yaw rate to bound a gyroscope bias that no stop has yet revealed."""
    z = GYROSCOPE_BIAS.stop - 1
    if nav.wheels_at != nav.time or wheel.variance[2] == 0 or nav.P[z, z] < _TURN_ERROR**2:
        return False
    variance = wheel.variance[2] + _TURN_NOISE**2 + wheel.twist[2] ** 2
    reading = (0.0, 0.0, nav.rate[2] + float(nav.x[z]) - wheel.twist[2])
    observe(obs, Model.ZERO_RATE, reading, (0.0, 0.0, variance), GATE)
    obs.earth_rate = earth_rate(nav)
    return True
