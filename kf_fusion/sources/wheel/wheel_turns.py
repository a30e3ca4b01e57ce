"""The wheels' yaw rate, which is compared with the gyroscope's, or stands in for it."""

from __future__ import annotations

from typing import NamedTuple

from kf_fusion.aiding.noise import adaptation
from kf_fusion.aiding.noise.adaptation import Adaptation
from kf_fusion.estimators.model import jacobian, residual
from kf_fusion.estimators.update import Reach, accepted, update
from kf_fusion.geometry.quaternion import unrotate
from kf_fusion.geometry.vector import ZERO, Vec3, add_scaled, scale, take
from kf_fusion.inertial.error_states import ErrorState, Kind
from kf_fusion.inertial.navigation import Navigation, earth_rate
from kf_fusion.inertial.observed import note_turn_rate
from kf_fusion.inertial.operations import add_noise, add_states, one, set_state, set_walk, transform
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import GYROSCOPE_BIAS, attitude
from kf_fusion.jit.dispatch import implements
from kf_fusion.jit.kernels import Array, Record, kernel, record
from kf_fusion.kalman.matrix import identity_rows

# Where each state is, from the first.
_TURN_SCALE = 0  # the yaw rate's relative error
_VEER = 1  # rad/m that the wheels claim to turn on the straight

# A skid-steer base turns far less than its wheels say, and by how much depends on the floor.
TURN_SCALE = ErrorState("the scale error of the wheels' yaw rate", 0.3, 0.01, kind=Kind.CALIBRATION)
# From diameters that differ by 0.2%, 0.4 m apart.
VEER = ErrorState("the turn that the wheels claim per metre", 0.005, 2e-4, kind=Kind.CALIBRATION)
_UNCHECKED_SHARE = 0.05  # of that scale error: a robot built with no gyroscope does not skid
_TURN_WINDOW = 0.5  # s over which yaw rates are compared; their timing hardly matters then
_TURN_NOISE = 0.01  # rad/s over such a window, until it is learnt
_LEAST_TURN_GAIN = 0.3
_TURN_GATE = 16.0
_SKID = 0.1  # of the yaw rate
_TURN_TIMING = 0.2  # of its change from one window to the next


@record
class Turns(Record):
    first: int  # of its states
    unchecked: bool  # its yaw rate has been trusted for want of a gyroscope
    discredited: bool  # its yaw rate has been further off than any gyroscope's
    # The window of yaw rates.
    window_total: Vec3  # of the wheels' twist
    reading_total: float  # the estimate's, when the window began
    reading_at: float
    window: float
    last_turn: float
    taught: float  # rad/s that it has added to the gyroscope's bias since the last rest
    noise: Adaptation


class YawRate(NamedTuple):
    """The wheels' yaw rate, which errs by a factor in turns and veers on the straight."""

    value: float
    speed: float
    reading: float  # the gyroscope's, without the Earth's rate
    first: int


@implements(residual, YawRate)
def _residual(model: YawRate, x: Array) -> Vec3:
    rate = model.reading - take(x, GYROSCOPE_BIAS)[2]
    predicted = (1 + x[model.first + _TURN_SCALE]) * rate + x[model.first + _VEER] * model.speed
    return model.value - predicted, 0.0, 0.0


@implements(jacobian, YawRate)
def _jacobian(model: YawRate, x: Array, H: Array) -> None:
    H[0, GYROSCOPE_BIAS.stop - 1] = -1 - x[model.first + _TURN_SCALE]
    H[0, model.first + _TURN_SCALE] = model.reading - take(x, GYROSCOPE_BIAS)[2]
    H[0, model.first + _VEER] = model.speed


@kernel
def add_to(turns: Turns, nav: Navigation, speed_scale: int) -> None:
    """Add the states. `speed_scale` is the state of the speed's relative error."""
    turns.unchecked = not nav.has_rate
    share = _UNCHECKED_SHARE if turns.unchecked else 1.0
    turns.first = add_states(nav, TURN_SCALE, share)
    add_states(nav, VEER)
    if turns.unchecked:  # without skidding, the tyres' size is most of the yaw rate's error
        G = identity_rows(nav.size, 1, turns.first + _TURN_SCALE)
        G[0, speed_scale] = 1.0
        transform(nav, turns.first + _TURN_SCALE, G)
    open_window(turns, nav)


@kernel
def notice_gyroscope(turns: Turns, nav: Navigation) -> None:
    if turns.unchecked and nav.has_rate:  # there is a gyroscope after all
        turns.unchecked = False
        set_walk(nav, one(turns.first + _TURN_SCALE), TURN_SCALE.walk**2)
        add_noise(nav, one(turns.first + _TURN_SCALE), TURN_SCALE.stddev**2)


@kernel
def offer(turns: Turns, nav: Navigation, twist: Vec3, time: float) -> None:
    """Say what yaw rate the wheels stand for, in case there is no gyroscope."""
    error, veer, _ = take(nav.x, slice(turns.first, turns.first + 3)) if turns.first else ZERO
    gain = max(1 + error, _LEAST_TURN_GAIN)
    rate = (twist[2] - veer * twist[0]) / gain
    note_turn_rate(nav.observed, rate, time, turns.first, (-rate / gain, -twist[0] / gain))


@kernel
def open_window(turns: Turns, nav: Navigation) -> None:
    turns.reading_total, turns.reading_at = nav.reading_total, nav.time
    turns.window_total, turns.window = ZERO, 0.0


@kernel
def compare(turns: Turns, nav: Navigation, settings: Settings, twist: Vec3, dt: float) -> None:
    turns.window_total, turns.window = add_scaled(turns.window_total, twist, dt), turns.window + dt
    if min(turns.window, nav.time - turns.reading_at) < _TURN_WINDOW:
        return
    speed, _, turn = scale(turns.window_total, 1 / turns.window)
    reading = (nav.reading_total - turns.reading_total) / (nav.time - turns.reading_at)
    reading -= unrotate(attitude(nav.x), earth_rate(nav))[2]
    variance = _TURN_NOISE**2 * adaptation.factor(turns.noise)
    if settings.adaptive:
        variance += (_SKID * turn) ** 2 + (_TURN_TIMING * (turn - turns.last_turn)) ** 2
    # Any rest knows the bias better than wheels do.
    reach = Reach.CALIBRATION if nav.rested_at or turns.discredited else Reach.ALL
    z = GYROSCOPE_BIAS.stop - 1
    bias = float(nav.x[z])
    innovation = update(
        YawRate(turn, speed, reading, turns.first),
        nav,
        settings,
        (variance, 0.0, 0.0),
        _TURN_GATE,
        reach,
    )
    if settings.adaptive and abs(turn) * _SKID < _TURN_NOISE:
        adaptation.learn_size(turns.noise, innovation, 0.1)
    turns.taught = turns.taught + float(nav.x[z]) - bias if reach == Reach.ALL else 0.0
    if not accepted(innovation):  # wheels can be that wrong, and a gyroscope cannot
        set_state(nav, z, nav.x[z] - turns.taught)
        add_noise(nav, one(z), turns.taught**2)
        surprise, turns.taught = innovation.value[0] ** 2, 0.0
        turns.discredited = turns.discredited or abs(reading) < abs(innovation.value[0])
        add_noise(nav, one(turns.first + _VEER), surprise / (speed**2 + 0.1))
        add_noise(nav, one(turns.first + _TURN_SCALE), min(surprise / (reading**2 + 0.01), 1.0))
    turns.last_turn = turn
    open_window(turns, nav)
