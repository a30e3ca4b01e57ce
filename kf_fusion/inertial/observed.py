"""What is being measured, whichever input measures it. Shared logic asks here, not the sources."""

from __future__ import annotations

from kf_fusion.jit.kernels import Record, kernel, record

NEVER = -1e9  # s; the time of something that has not happened
FRESH = 2.5  # s for which an input counts as present: two missed fixes at 1 Hz


@record
class Observed(Record):
    # When each was last fused, on the filter's clock.
    map_motion_at: float  # position or velocity in map
    body_motion_at: float  # velocity or displacement in the body's frame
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
    reversal_chance: float  # the odds that one just taken from the course is backwards
    reversed: bool  # this hypothesis is the one that it is
    true_heading: bool  # it has been measured from true north
    magnetic_heading: bool  # it has been measured from magnetic north
    compass_distrusted: bool  # motion has shown that to be wrong
    dead_reckoning: bool  # one velocity in the body's frame is all that measures motion
    unaided: bool  # nothing measures velocity, so `aiding.priors.motion_prior` stands in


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
