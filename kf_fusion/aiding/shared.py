"""What all sources share, and the updates that follow from what is observed."""

from __future__ import annotations

from kf_fusion.aiding import levelling
from kf_fusion.aiding.heading import alignment, course, search
from kf_fusion.aiding.heading.alignment import Aligner
from kf_fusion.aiding.heading.course import Course
from kf_fusion.aiding.position import local_map
from kf_fusion.aiding.position.local_map import LocalMap
from kf_fusion.aiding.priors import ground, motion_prior, nonholonomic, speed_prior
from kf_fusion.aiding.priors.ground import Ground
from kf_fusion.aiding.priors.motion_prior import MotionPrior
from kf_fusion.aiding.priors.nonholonomic import Chassis
from kf_fusion.aiding.priors.speed_prior import SpeedPrior
from kf_fusion.aiding.rest import standstill, stillness, zero_updates
from kf_fusion.aiding.rest.standstill import Standstill
from kf_fusion.aiding.rest.stillness import Stillness
from kf_fusion.estimators.update import GATE
from kf_fusion.faults.evidence import Faults
from kf_fusion.geometry.quaternion import rotate, unrotate
from kf_fusion.geometry.vector import Vec3, norm, take
from kf_fusion.inertial.navigation import (
    GYROSCOPE_BIAS_STDDEV,
    Navigation,
    measured_in_body,
    speed_stddev,
    suspect_imu,
    variance_of,
)
from kf_fusion.inertial.noise import imu_grade
from kf_fusion.inertial.observed import FRESH, confirm_restored, lose_heading
from kf_fusion.inertial.operations import add_noise, forget
from kf_fusion.inertial.position_hold import PositionHold, glide
from kf_fusion.inertial.restarts import doubt_gyroscope
from kf_fusion.inertial.scale_errors import Scales, add_scale_errors, review_scale_errors
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import GYROSCOPE_BIAS, POSITION, VELOCITY, attitude
from kf_fusion.jit.kernels import Record, kernel, record

_RAW = 2.5  # sigmas of its prior, beyond which a gyroscope's bias is that of a raw one
_REVERSING_TIME = 5.0  # s
_CONFIRMING = 10.0  # m of travel, which would have shown a wrong heading
_BATCH = 0.11  # s; fast sources and priors are fused about this often, as their errors are slow


@record
class MapMotion(Record):
    """A position or velocity in map that has passed its gate, for alignment and rest to see."""

    offered: bool
    index: int  # of the input
    is_position: bool
    value: Vec3
    variance: Vec3
    arm: Vec3  # what the sensor's place on the body adds to the value, in base axes
    position_at: float
    velocity_at: float


@record
class Aiding(Record):
    still: Stillness
    prior: MotionPrior
    aligner: Aligner
    course: Course
    usual_velocity: SpeedPrior
    chassis: Chassis
    ground: Ground
    frame: LocalMap
    scales: Scales
    held: PositionHold
    motion: MapMotion
    standstill: Standstill
    up: Vec3  # in base axes: where the vertical is taken to be while there is no accelerometer
    curvature: Vec3  # the rotation from the datum's level frame to the local one
    slow_variance: Vec3  # of the position: the part of its source's error that does not average out
    best_input: int  # the best of the sources of position that are being fused
    best_variance: float
    best_at: float
    reckoner: int  # the relative input that odom follows, which is the first
    reckoned_at: float
    batch_at: float
    batch_due: bool
    urgent: bool  # a batched source has news that should not wait
    faults: Faults
    nav: Navigation  # last, for the sake of its own last field


@kernel
def follow(aiding: Aiding, settings: Settings, force: Vec3, map_force: Vec3, T: float) -> None:
    """Account for a step, given its mean specific force in base axes and in map."""
    nav = aiding.nav
    stillness.watch(aiding.still, nav.rate_reading, force, T)
    zero_updates.follow(aiding.still, nav)
    raw = norm(take(nav.x, GYROSCOPE_BIAS)) > _RAW * GYROSCOPE_BIAS_STDDEV
    # While unaided, the velocity swings with each stride.
    if raw and nav.rested_at == 0 and not nav.observed.unaided:
        doubt_gyroscope(nav)
    if nav.observed.restored:
        suspect_imu(nav, T)
        if norm(nav.travel) > _CONFIRMING and not nav.observed.unaided:
            confirm_restored(nav.observed)
    glide(aiding.held, T)
    local_map.remember(aiding.frame, nav)
    motion_prior.follow(aiding.prior, aiding.held, nav, settings, map_force, T)
    search.follow(aiding.aligner, aiding.course, nav, T)
    if settings.adaptive and not nav.observed.unaided:
        speed_prior.follow(aiding.usual_velocity, nav, force, T)
    aiding.batch_due = aiding.urgent or nav.time - aiding.batch_at >= _BATCH


@kernel
def rank_source(aiding: Aiding, variance: float, steady: Vec3) -> None:
    """Keep track of the best source of position, given this one's whole and steady errors."""
    nav = aiding.nav
    if (
        nav.current_input == aiding.best_input
        or variance < aiding.best_variance
        or nav.time - aiding.best_at > FRESH
    ):
        aiding.best_input, aiding.best_variance, aiding.best_at, aiding.slow_variance = (
            nav.current_input,
            variance,
            nav.time,
            steady,
        )


@kernel
def offer_motion(aiding: Aiding, is_position: bool, value: Vec3, variance: Vec3, arm: Vec3) -> None:
    motion = aiding.motion
    motion.offered, motion.index, motion.is_position = True, aiding.nav.current_input, is_position
    motion.value, motion.variance, motion.arm = value, variance, arm


@kernel
def constrain(aiding: Aiding, settings: Settings, T: float) -> None:
    """Apply the updates that come from no sensor, after a step of T seconds, if there was one."""
    nav = aiding.nav
    if T > 0:
        standstill.apply_updates(aiding.standstill, nav, aiding.faults, settings, T)
    if not aiding.standstill.standing:
        zero_updates.apply_updates(aiding.still, nav, settings)
    if not aiding.batch_due:
        return
    if not nav.has_force:
        levelling.hold_tilt(nav, settings, aiding.up, nav.time - aiding.batch_at)
    speed_prior.apply_update(aiding.usual_velocity, nav, settings)
    nonholonomic.constrain(aiding.chassis, nav, aiding.faults, settings)
    if not (aiding.chassis.measured and nonholonomic.upright(nav)):
        motion_prior.apply_updates(aiding.prior, nav, settings)


@kernel
def _use_motion(aiding: Aiding, settings: Settings) -> None:
    nav, motion, was_at_rest = aiding.nav, aiding.motion, stillness.at_rest(aiding.still)
    if motion.is_position:
        dt, motion.position_at = nav.time - motion.position_at, nav.time
        stillness.watch_fix(aiding.still, motion.value, motion.variance[0], dt)
    else:
        dt, motion.velocity_at = nav.time - motion.velocity_at, nav.time
        stillness.watch_velocity(aiding.still, motion.value, motion.variance[0], dt)
    if was_at_rest and not (stillness.at_rest(aiding.still) or aiding.standstill.standing):
        add_noise(nav, VELOCITY, 1.0)
    felt = nav.has_force or measured_in_body(nav)
    if not felt and (nav.observed.heading_known or not settings.wheeled):
        forget_course(aiding)
        return
    if nav.time == 0:  # the aligner has not yet been told how far to trust the gyroscope
        return
    arm = rotate(attitude(nav.x), motion.arm)
    alignment.measure(aiding.aligner, motion.is_position, motion.value, motion.variance, arm)
    if settings.wheeled and motion.is_position and not nav.observed.heading_known:
        course.measure(aiding.course, motion.value, motion.variance[0])
    known, turned = nav.observed.heading_known, nav.turned
    search.consider(aiding.aligner, aiding.course, nav, aiding.faults, settings, motion.index)
    if known and nav.turned != turned and aiding.chassis.first:  # it was fitted to a wrong heading
        forget(nav, aiding.chassis.first, 3)


@kernel
def finish(aiding: Aiding, settings: Settings, correction: Vec3) -> None:
    """Close a round of updates, which have corrected the attitude by this much."""
    alignment.note_correction(aiding.aligner, correction)
    if (
        aiding.nav.scales == 0
        and aiding.nav.observed.heading_known
        and not aiding.nav.observed.unaided
    ):
        # Only now can anything show them.
        add_scale_errors(aiding.scales, aiding.nav, imu_grade(settings))
    if aiding.motion.offered:
        _use_motion(aiding, settings)
    if aiding.nav.epoch != aiding.frame.epoch:
        local_map.place_again(aiding.frame, aiding.nav)
    if aiding.batch_due and aiding.nav.scales:
        review_scale_errors(aiding.nav, imu_grade(settings))
    if aiding.batch_due:
        ground.follow(
            aiding.ground,
            aiding.chassis.first,
            aiding.nav,
            settings,
            aiding.nav.time - aiding.batch_at,
        )
        aiding.batch_at, aiding.chassis.measured, aiding.urgent = aiding.nav.time, False, False
    aiding.motion.offered = aiding.batch_due = aiding.still.block_ready = False


@kernel
def check_restored(nav: Navigation, squared_error: float, variance: float) -> None:
    """A robot that is not where an earlier run left it has been moved, and may face any way."""
    observed = nav.observed
    moved = squared_error > GATE * (variance_of(nav, POSITION.start) + variance)
    if observed.restored and moved and not (observed.true_heading or observed.magnetic_heading):
        lose_heading(observed)


@kernel
def forget_course(aiding: Aiding) -> None:
    """Say that the estimate has jumped, so that its past shows no heading."""
    aiding.aligner.running = aiding.course.running = False


@kernel
def cost_of_reversing(aiding: Aiding, settings: Settings) -> float:
    """Return what driving backwards costs, in nats a second: it is seldom done for long."""
    nav = aiding.nav
    unsigned = settings.wheeled and nav.observed.heading_known and not measured_in_body(nav)
    backwards = unsigned and unrotate(attitude(nav.x), take(nav.x, VELOCITY))[
        0
    ] < -2 * speed_stddev(nav)
    return 1 / _REVERSING_TIME if backwards else 0.0
