"""While the wheels read zero the heading is held, and the gyroscope's readings are its bias.

That holds however the body shakes. A turn that outgrows the shaking is real, as when the robot is
lifted: what was withheld of it is then given back, and the gyroscope is followed again.
"""

from __future__ import annotations

import math

from kf_fusion.aiding.models import ZeroRate
from kf_fusion.estimators.update import GATE, Reach, Terms, accepted, linearise
from kf_fusion.faults.evidence import Faults
from kf_fusion.faults.measurement import measure
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import matrix
from kf_fusion.geometry.vector import (
    ZERO,
    Vec3,
    add_scaled,
    blend,
    dot,
    scale,
    smoothing,
    squares,
    sub,
    take,
)
from kf_fusion.inertial.navigation import (
    RAW_BIAS_STDDEV,
    Navigation,
    earth_rate,
    measured_in_body,
    measured_in_map,
    note_rest,
    owe_odom,
    select_input,
    variances_of,
)
from kf_fusion.inertial.observed import FRESH, Quantity
from kf_fusion.inertial.operations import add_noise, note_reset, set_block
from kf_fusion.inertial.restarts import doubt_gyroscope, turn_back
from kf_fusion.inertial.sample import IMU
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import GYROSCOPE_BIAS, attitude
from kf_fusion.jit.kernels import Record, kernel, record

_SETTLING = 0.2  # s for which the wheels must read zero; the IMU's filters may trail them
_BLOCK = 0.095  # s; readings are used in blocks, one block late, so the onset of motion is left out
_SCATTER_BLOCKS = 20
_MEMORY = 1.0  # s in which a withheld turn is forgotten
_LEAST_TURN = 0.02  # rad; a body on its wheels twists less
_ROCKING_TIME = 0.3  # s; the angle through which it rocks, over the scatter of its rate
_QUIET_TIME = 1.0  # s over which a turn is seen to have ended
_UNLEARNT = 0.003  # rad/s of standard deviation; a bias so unsure is little more than its prior
_SLOW_TURN = 0.035  # rad/s; nobody turns a robot by hand so slowly, and no bias steps further


@record
class Standstill(Record):
    rolled_at: float  # when the wheels last moved, or could not be trusted; zero for never
    stopped_at: float  # when they last read zero
    lasts: float  # s for which that reading can stand
    index: int  # of the wheels
    standing: bool
    turning: bool  # although they read zero
    knew_bias: bool  # from an earlier rest
    first_bias: float  # about the vertical, as soon as it was known in this rest
    # Leaky integrals of the reading about the vertical, and of time.
    angle: float
    duration: float

    block_sum: Vec3
    block_duration: float
    pending: Vec3
    blocks: int
    scatter: Vec3  # the variance of a block's mean


@kernel
def note_wheels(still: Standstill, time: float, stopped: bool, lasts: float) -> None:
    if stopped:
        still.stopped_at, still.lasts = max(time, 1e-9), lasts
    else:
        still.rolled_at = max(time, 1e-9)


@kernel
def holds_heading(still: Standstill) -> bool:
    return still.standing and not still.turning


@kernel
def holds_place(still: Standstill, nav: Navigation) -> bool:
    """Odometry needs the place to be free, or it could never show that the robot is towed."""
    witnessed = nav.time - nav.observed.displacement_at < FRESH and not measured_in_map(nav)
    return still.standing and not witnessed


@kernel
def _vertical(nav: Navigation) -> tuple[Vec3, float, float]:
    """Return the vertical in base axes, what the gyroscope reads about it at rest, and its σ."""
    up = matrix(attitude(nav.x))[2]
    variance = dot(squares(up), variances_of(nav, GYROSCOPE_BIAS))
    return up, dot(up, take(nav.x, GYROSCOPE_BIAS)) + earth_rate(nav)[2], math.sqrt(variance)


@kernel
def _give_back(still: Standstill, nav: Navigation) -> None:
    turn_back(nav, still.angle - _vertical(nav)[1] * still.duration)
    still.angle = still.duration = 0.0


@kernel
def _close_block(still: Standstill, nav: Navigation, faults: Faults, settings: Settings) -> None:
    """Close a block, and use the one before it."""
    T, reading = still.block_duration, still.pending
    still.pending, still.block_sum, still.block_duration = scale(still.block_sum, 1 / T), ZERO, 0.0
    still.blocks += 1
    if still.blocks == 1:
        return
    change = scale(squares(sub(still.pending, reading)), 0.5)
    still.scatter = blend(still.scatter, change, 1 / min(still.blocks - 1, _SCATTER_BLOCKS))
    if not still.turning:
        _learn_bias(still, nav, faults, settings, reading, T)


@kernel
def _learn_bias(
    still: Standstill, nav: Navigation, faults: Faults, settings: Settings, reading: Vec3, T: float
) -> None:
    white = settings.gyroscope_noise_density**2 / T
    x, y, z = still.scatter if settings.adaptive else ZERO
    if still.blocks < 4 and settings.adaptive:  # too few to trust each axis's own
        x = y = z = max(x, y, z)
    variance = max(x, white), max(y, white), max(z, white)
    before = attitude(nav.x)
    reach = Reach.ALL_BUT_YAW if still.knew_bias and not measured_in_map(nav) else Reach.ALL
    linear = linearise(ZeroRate(reading, earth_rate(nav)), nav)
    select_input(nav, still.index)
    innovation = measure(
        nav, faults, settings, linear, Quantity.RATE, Terms(variance, 0.0, GATE, reach, -1.0)
    )
    select_input(nav, IMU)
    if still.rolled_at == 0:  # what the bias had turned before the heading was held
        owe_odom(nav, ZERO, quaternion.between(before, attitude(nav.x))[2])
    if accepted(innovation):
        note_rest(nav)
    elif _vertical(nav)[2] > _UNLEARNT:
        doubt_gyroscope(nav)


@kernel
def _watch_turn(still: Standstill, nav: Navigation, T: float) -> None:
    up, bias, doubt = _vertical(nav)
    rate, rocking = dot(up, nav.rate_reading), math.sqrt(dot(squares(up), still.scatter))
    if still.blocks < (2 if still.knew_bias else _SCATTER_BLOCKS):
        still.first_bias = bias
    elif abs(bias - still.first_bias) > _SLOW_TURN:  # those steps were a turn that began gently
        set_block(
            nav,
            GYROSCOPE_BIAS,
            add_scaled(take(nav.x, GYROSCOPE_BIAS), up, still.first_bias - bias),
        )
        add_noise(nav, GYROSCOPE_BIAS, _UNLEARNT**2)
        note_reset(nav, False)
        bias, still.turning = still.first_bias, True
    doubt = max(doubt, RAW_BIAS_STDDEV) if doubt > _UNLEARNT else doubt
    if not still.turning:
        keep = 1 - smoothing(T, _MEMORY)
        still.angle, still.duration = keep * still.angle + rate * T, keep * still.duration + T
        limit = _LEAST_TURN + _ROCKING_TIME * rocking + 3 * doubt * still.duration
        if (
            abs(still.angle - bias * still.duration) > limit
            and abs(rate - bias) > _SLOW_TURN + 3 * rocking
        ):
            _give_back(still, nav)
            still.turning = True
        return
    # The same integrals now measure the turn, over windows of a second.
    still.angle, still.duration = still.angle + (rate - bias) * T, still.duration + T
    if still.duration > _QUIET_TIME:
        still.turning = abs(still.angle) > (_SLOW_TURN / 2 + doubt) * still.duration
        still.angle = still.duration = 0.0


@kernel
def apply_updates(
    still: Standstill, nav: Navigation, faults: Faults, settings: Settings, T: float
) -> None:
    """Account for a step of T seconds, which `holds_heading` was true of or not throughout."""
    if still.stopped_at == 0:
        return
    if still.standing and nav.has_rate:
        _watch_turn(still, nav, T)
    settled = still.rolled_at == 0 or still.stopped_at - still.rolled_at > _SETTLING
    standing = settled and nav.time - still.stopped_at < still.lasts and measured_in_body(nav)
    if not standing:
        if holds_heading(still):
            if nav.rested_at == 0 and still.blocks > 0:  # a start in haste: this is all there is
                _learn_bias(still, nav, faults, settings, still.pending, _BLOCK)
            _give_back(still, nav)
        still.angle = still.duration = still.block_duration = 0.0
        still.block_sum, still.blocks, still.turning = ZERO, 0, False
        still.knew_bias = nav.rested_at > 0
    elif nav.has_rate:
        still.block_sum = add_scaled(still.block_sum, nav.rate_reading, T)
        still.block_duration += T
        if still.block_duration >= _BLOCK:
            _close_block(still, nav, faults, settings)
    still.standing = standing
