"""The aiding sources of the inertial filters: where each sample goes, and the order of updates."""

from __future__ import annotations

import enum

from kf_fusion.aiding import (
    alignment,
    compass,
    field,
    gnss,
    gnss_velocity,
    heading,
    nearby,
    rest,
    star_tracker,
    stillness,
    wheel,
)
from kf_fusion.aiding.alignment import Aligner
from kf_fusion.aiding.compass import Compass
from kf_fusion.aiding.gnss import Gnss
from kf_fusion.aiding.gnss_velocity import GnssVelocity
from kf_fusion.aiding.nearby import Nearby
from kf_fusion.aiding.observation import Observation, accepted
from kf_fusion.aiding.star_tracker import StarTracker
from kf_fusion.aiding.stillness import Stillness
from kf_fusion.aiding.wheel import Wheel
from kf_fusion.compiled import Array, Record, kernel, record
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import Quat
from kf_fusion.geometry.vector import ZERO, Vec3, cross, dot, norm, put, sub, take
from kf_fusion.inertial import navigation, sample
from kf_fusion.inertial.held import Held, glide, hold
from kf_fusion.inertial.navigation import Navigation
from kf_fusion.inertial.sample import Role
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import GYROSCOPE_BIAS, HEIGHT, POSITION, VELOCITY, attitude

# Sigmas of its prior, beyond which a gyroscope's bias is that of a raw one. Under the nearby
# prior the estimate swings more, with each stride.
_RAW, _RAW_WHILE_DRIFTING = 2.5, 5.0
_BATCH = 0.11  # s; fast sources and priors are fused about this often, as their errors are slow


class Update(enum.IntEnum):
    FIX = 0
    HEIGHT = enum.auto()
    VELOCITY = enum.auto()
    CLIMB = enum.auto()
    STAR_TRACKER = enum.auto()
    ZERO_RATE = enum.auto()
    ZERO_VELOCITY = enum.auto()
    WHEEL = enum.auto()
    WHEEL_TURN = enum.auto()
    NEARBY_VELOCITY = enum.auto()
    NEARBY_POSITION = enum.auto()
    COMPASS = enum.auto()


UPDATES = len(Update)


@record
class Sources(Record):
    gnss: Gnss
    gnss_velocity: GnssVelocity
    compass: Compass
    wheel: Wheel
    tracker: StarTracker
    still: Stillness
    nearby: Nearby
    aligner: Aligner
    held: Held
    curvature: Vec3  # at the last fix
    pose: Vec3  # x, y and yaw, from the user
    pose_variance: Vec3
    arrived: int  # the role of the sample that waits to be fused, or IMU for none
    gnss_used: bool  # the waiting sample is from GNSS, and has passed its gate
    fix_at: float
    velocity_at: float
    batch_at: float
    batch_due: bool


@kernel
def receive(
    s: Sources,
    nav: Navigation,
    role: int,
    values: Array,
    q: Quat,
    rate: Vec3,
    lead: float,
    time: float,
) -> None:
    """Keep a sample, given the attitude, rate and time of this very moment."""
    value, variance = take(values, sample.VALUE), take(values, sample.VARIANCE)
    if role == Role.MAG:
        field.collect(s.compass.field, q, value, rate, lead)
        return
    if role == Role.WHEEL:
        wheel.collect(s.wheel, value, variance, time + lead)
        if wheel.rolling(value):
            stillness.veto(s.still)
        return
    if role == Role.GNSS:
        s.gnss.position, s.gnss.variance = value, variance
        s.curvature = take(values, sample.CURVATURE)
    elif role == Role.GNSS_VELOCITY:
        s.gnss_velocity.velocity = quaternion.rotate(quaternion.exp(s.curvature), value)
        s.gnss_velocity.variance = variance
    elif role == Role.ATTITUDE:
        s.tracker.attitude = quaternion.take_quaternion(values, sample.QUATERNION)
    else:
        s.pose, s.pose_variance = value, variance
    s.arrived = role


@kernel
def follow(
    s: Sources, nav: Navigation, c: Settings, rate: Vec3, force: Vec3, map_force: Vec3, T: float
) -> None:
    """Account for a step, given its mean readings and its mean specific force in map."""
    stillness.watch(s.still, rate, force, T)
    rest.follow(s.still, nav)
    raw = _RAW_WHILE_DRIFTING if nav.drifting else _RAW
    if norm(take(nav.x, GYROSCOPE_BIAS)) > raw * navigation.GYROSCOPE_BIAS_STDDEV:
        navigation.doubt_gyroscope(nav)
    glide(s.held, T)
    nearby.follow(s.nearby, s.held, nav, c, map_force, T)
    heading.follow(s.aligner, nav, T)
    s.batch_due = nav.time - s.batch_at >= _BATCH


@kernel
def _set_pose(s: Sources, nav: Navigation, c: Settings) -> None:
    turn = s.pose[2] - quaternion.yaw(attitude(nav.x))
    navigation.align(nav, quaternion.wrap(turn), s.pose_variance[2])
    arm = quaternion.rotate(attitude(nav.x), c.imu_to_base)
    height = s.held.position[2] if nav.drifting else float(nav.x[HEIGHT]) + arm[2]
    hold(s.held, (s.pose[0], s.pose[1], height), ZERO, s.pose_variance[0])
    if not nav.drifting:
        put(nav.x, POSITION, sub(s.held.position, arm))
        navigation.reset_state(nav, POSITION.start, s.pose_variance[0])
        navigation.reset_state(nav, POSITION.start + 1, s.pose_variance[1])
    nav.placed, s.aligner.running = True, False


@kernel
def prepare(s: Sources, nav: Navigation, c: Settings) -> None:
    """Do what the waiting samples ask for before any update."""
    s.gnss_used = s.arrived == Role.GNSS_VELOCITY  # unless it is tested, and fails
    if s.arrived == Role.POSE:
        _set_pose(s, nav, c)
    if s.arrived == Role.GNSS:
        turn = c.site.magnetic_north - nav.site.magnetic_north
        if s.compass.in_use and not nav.site.known and not s.tracker.acquired:
            navigation.rotate_solution(nav, quaternion.about_vertical(turn))
            nav.turned += turn
        navigation.move_to_site(nav, c.site)
    wheels = s.batch_due and s.wheel.samples > 0 and wheel.upright(nav)
    if nav.drifting and (wheels or s.arrived == Role.GNSS or s.arrived == Role.GNSS_VELOCITY):
        nearby.release(s.held, nav, c, stillness.at_rest(s.still))
    if s.batch_due and s.compass.field.samples > 0:
        direction = quaternion.unrotate(attitude(nav.x), s.compass.field.total)
        if stillness.watch_field(s.still, direction, nav.time - s.batch_at):
            navigation.loosen(nav, GYROSCOPE_BIAS, dot(s.still.mean_rate, s.still.mean_rate))


@kernel
def propose(s: Sources, update: int, nav: Navigation, c: Settings, obs: Observation) -> bool:
    """Fill in the observation for one kind of update, if that is due."""
    if update == Update.FIX:
        return s.arrived == Role.GNSS and gnss.propose_horizontal(s.gnss, nav, c, obs)
    if update == Update.HEIGHT:
        return s.arrived == Role.GNSS and gnss.propose_height(s.gnss, nav, c, obs)
    if update == Update.VELOCITY:
        due = s.arrived == Role.GNSS_VELOCITY
        return due and gnss_velocity.propose_horizontal(s.gnss_velocity, nav, c, obs)
    if update == Update.CLIMB:
        due = s.arrived == Role.GNSS_VELOCITY
        return due and gnss_velocity.propose_climb(s.gnss_velocity, nav, c, obs)
    if update == Update.STAR_TRACKER:
        return s.arrived == Role.ATTITUDE and star_tracker.propose(s.tracker, nav, c, obs)
    if update == Update.ZERO_RATE:
        return rest.propose_rate(s.still, nav, c, obs)
    if update == Update.ZERO_VELOCITY:
        return rest.propose_velocity(s.still, nav, obs)
    if not s.batch_due:
        return False
    if update == Update.WHEEL:
        return wheel.propose(s.wheel, nav, c, obs)
    if update == Update.WHEEL_TURN:
        return wheel.propose_turn(s.wheel, nav, obs)
    if update == Update.NEARBY_VELOCITY:
        return nearby.propose_velocity(s.nearby, nav, obs)
    if update == Update.NEARBY_POSITION:
        return nearby.propose_position(s.nearby, nav, obs)
    return compass.propose(s.compass, nav, c, obs, stillness.at_rest(s.still))


@kernel
def conclude(s: Sources, update: int, nav: Navigation, c: Settings, obs: Observation) -> None:
    """Act on the outcome of an update."""
    if update == Update.FIX:
        s.gnss_used = accepted(obs)
        if gnss.conclude_horizontal(s.gnss, nav, c, obs):
            s.aligner.running = False
    elif update == Update.HEIGHT:
        gnss.conclude_height(s.gnss, nav, c, obs)
    elif update == Update.VELOCITY:
        s.gnss_used = accepted(obs)
        gnss_velocity.conclude_horizontal(s.gnss_velocity, nav, c, obs)
    elif update == Update.CLIMB:
        gnss_velocity.conclude_climb(s.gnss_velocity, nav, c, obs)
    elif update == Update.STAR_TRACKER:
        star_tracker.conclude(s.tracker, nav, obs)
    elif update == Update.ZERO_RATE:
        rest.conclude_rate(s.still, nav, obs)
    elif update == Update.WHEEL:
        wheel.conclude(s.wheel, nav, obs)
    elif update == Update.COMPASS:
        compass.conclude(s.compass, nav, obs)


@kernel
def finish(s: Sources, nav: Navigation, c: Settings, correction: Vec3) -> None:
    """After the updates, which have corrected the attitude by this much, show GNSS to its users."""
    alignment.note_correction(s.aligner, correction)
    is_fix = s.arrived == Role.GNSS
    if s.gnss_used:
        was_at_rest = stillness.at_rest(s.still)
        if is_fix:
            value, variance = s.gnss.position, gnss.trusted_variance(s.gnss)
            stillness.watch_fix(s.still, value, variance[0], nav.time - s.fix_at)
            s.fix_at = nav.time
        else:
            value, variance = (
                s.gnss_velocity.velocity,
                gnss_velocity.trusted_variance(s.gnss_velocity),
            )
            stillness.watch_velocity(s.still, value, variance[0], nav.time - s.velocity_at)
            s.velocity_at = nav.time
        if was_at_rest and not stillness.at_rest(s.still):
            navigation.loosen(nav, VELOCITY, 1.0)
        arm = c.imu_to_antenna if is_fix else cross(nav.rate, c.imu_to_antenna)
        alignment.measure(
            s.aligner, is_fix, value, variance, quaternion.rotate(attitude(nav.x), arm)
        )
        heading.consider(s.aligner, s.compass, nav, c)
    if s.batch_due:
        s.batch_at = nav.time
    s.arrived, s.batch_due, s.still.block_ready = 0, False, False
