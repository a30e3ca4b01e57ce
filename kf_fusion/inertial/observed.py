"""What is being measured, whichever input measures it. Others ask or tell it, and never set it."""

from __future__ import annotations

import enum

from kf_fusion.jit.kernels import Record, kernel, record

NEVER = -1e9  # s; the time of something that has not happened
FRESH = 2.5  # s for which an input counts as present: two missed fixes at 1 Hz


class Observable(enum.IntEnum):
    """What a measurement observes. Position and velocity are the horizontal ones."""

    POSITION = 0  # in map
    LOCAL_POSITION = enum.auto()  # in a localiser's map, which may lie anywhere in the filter's
    DISPLACEMENT = enum.auto()  # since the last sample
    OWN_HEIGHT = enum.auto()  # a source's own zero of height, while something else holds the body
    HEIGHT = enum.auto()
    VELOCITY = enum.auto()  # in map
    CLIMB = enum.auto()
    BODY_VELOCITY = enum.auto()
    RECKONED_VELOCITY = enum.auto()  # the same, with nothing else that measures motion
    HEADING = enum.auto()  # from true north
    LOCAL_HEADING = enum.auto()
    MAGNETIC_HEADING = enum.auto()
    ATTITUDE = enum.auto()
    ROTATION = enum.auto()  # since the last sample


class Quantity(enum.IntEnum):
    """What an innovation is of, which decides the jumps that could explain it."""

    POSITION = 0
    VELOCITY = enum.auto()
    BEARING = enum.auto()
    ROTATION = enum.auto()
    RATE = enum.auto()


@record
class Observed(Record):
    # When each was last fused, on the filter's clock.
    map_motion_at: float  # position or velocity in map
    body_motion_at: float  # velocity or displacement in the body's frame
    displacement_at: float  # the second of those
    motion_input: int  # the last to have measured horizontal motion in any way
    motion_at: float
    other_input: int  # the one before it
    other_motion_at: float
    position_at: float  # in map
    geodetic_at: float  # a position on the Earth
    frozen_at: float  # when a position was last found to be frozen
    fix_delay: float  # s by which the fixes have been found to be stamped late
    height_at: float
    climb_at: float  # a vertical speed or step
    turn_rate_at: float  # a yaw rate that is not the gyroscope's; zero for never
    turn_rate: float
    turn_state: int  # the first of two states on which that depends, or zero
    turn_slopes: tuple[float, float]  # its derivatives by them

    position_known: bool  # in map
    altitude_known: bool  # height in map, rather than its changes
    localised: bool  # a localiser has given the position
    own_north: bool  # a localiser has set the heading, and its map need not point east
    placed: bool  # by the user, or by an earlier run
    restored: bool  # the pose is an earlier run's, and the robot has not yet driven to confirm it
    heading_known: bool
    true_heading: bool  # it has been measured from true north
    magnetic_heading: bool  # it has been measured from magnetic north
    compass_distrusted: bool  # motion has shown that to be wrong
    dead_reckoning: bool  # one velocity in the body's frame is all that measures motion
    unaided: bool  # nothing measures velocity, so `aiding.priors.motion_prior` stands in


@kernel
def begin_unobserved(observed: Observed) -> None:
    observed.map_motion_at = observed.body_motion_at = observed.height_at = NEVER
    observed.position_at = observed.geodetic_at = observed.displacement_at = NEVER
    observed.climb_at = observed.frozen_at = observed.motion_at = observed.other_motion_at = NEVER
    observed.unaided = True


@kernel
def is_angular(quantity: Quantity) -> bool:
    return quantity >= Quantity.BEARING


@kernel
def is_relative(what: Observable) -> bool:
    """Tell whether it shows how the body moves, and not where it is in the filter's frame."""
    placed = Observable.LOCAL_POSITION <= what <= Observable.DISPLACEMENT
    return placed or Observable.BODY_VELOCITY <= what <= Observable.RECKONED_VELOCITY


@kernel
def note(observed: Observed, what: Observable, time: float, believed: bool) -> None:
    """Note a measurement that was fused. One that is not `believed` has a fault allowed for."""
    if is_relative(what):
        observed.body_motion_at = time
        observed.dead_reckoning = what == Observable.RECKONED_VELOCITY
        observed.displacement_at = (
            time if what == Observable.DISPLACEMENT else observed.displacement_at
        )
    elif what == Observable.POSITION or (what == Observable.VELOCITY and believed):
        observed.map_motion_at = time
    elif what == Observable.HEIGHT:
        observed.height_at = time
    elif what in (Observable.HEADING, Observable.ATTITUDE):
        observed.true_heading = observed.heading_known = True
    elif what == Observable.MAGNETIC_HEADING:
        observed.magnetic_heading = True
    if what <= Observable.LOCAL_POSITION and believed:
        observed.position_at, observed.position_known = time, True


@kernel
def set_aiding(observed: Observed, unaided: bool) -> None:
    """Say that nothing measures motion any more, or that more than dead reckoning is about to."""
    observed.unaided, observed.dead_reckoning = unaided, False


@kernel
def note_frame(observed: Observed, geodetic: bool, time: float) -> None:
    """Say whether a position that was believed is on the Earth, or else a localiser's."""
    observed.geodetic_at = time if geodetic else observed.geodetic_at
    observed.localised = observed.localised or not geodetic


@kernel
def set_own_north(observed: Observed, own: bool) -> None:
    """Say whether the heading is that of a localiser's map."""
    observed.own_north = own


@kernel
def leave_own_north(observed: Observed) -> None:
    """Say that the heading has been turned from a localiser's map to the Earth."""
    observed.own_north = observed.true_heading = False


@kernel
def note_placed(observed: Observed, restored: bool) -> None:
    """Say that the user has given the pose, or that an earlier run has given the heading."""
    observed.placed, observed.restored = (
        observed.placed or not restored,
        observed.restored or restored,
    )


@kernel
def confirm_restored(observed: Observed) -> None:
    observed.restored = False


@kernel
def lose_heading(observed: Observed) -> None:
    observed.heading_known = False


@kernel
def lose_pose(observed: Observed) -> None:
    """Say that map has become another frame, in which nothing is known yet."""
    observed.position_known = observed.altitude_known = False
    observed.heading_known = observed.true_heading = observed.magnetic_heading = False


@kernel
def distrust_compass(observed: Observed) -> None:
    observed.compass_distrusted = observed.magnetic_heading


@kernel
def note_climb(observed: Observed, time: float) -> None:
    observed.climb_at = time


@kernel
def note_frozen(observed: Observed, time: float) -> None:
    observed.frozen_at = time


@kernel
def note_delay(observed: Observed, delay: float) -> None:
    observed.fix_delay = delay


@kernel
def note_turn_rate(
    observed: Observed, rate: float, time: float, state: int, slopes: tuple[float, float]
) -> None:
    observed.turn_rate, observed.turn_rate_at = rate, time
    observed.turn_state, observed.turn_slopes = state, slopes


@kernel
def note_motion(observed: Observed, index: int, time: float) -> None:
    if index != observed.motion_input:
        observed.other_input, observed.other_motion_at = observed.motion_input, observed.motion_at
        observed.motion_input = index
    observed.motion_at = time


@kernel
def is_accompanied(observed: Observed, index: int, time: float) -> bool:
    """Tell whether another input than this is measuring motion."""
    last = observed.other_motion_at if index == observed.motion_input else observed.motion_at
    return time - last < FRESH


@kernel
def companion(observed: Observed, index: int) -> int:
    """Return that other input."""
    return observed.other_input if index == observed.motion_input else observed.motion_input
