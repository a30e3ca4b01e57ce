"""What is being measured, whichever input measures it. Shared logic asks here, not the sources."""

from __future__ import annotations

from kf_fusion.jit.kernels import Record, record

NEVER = -1e9  # s; the time of something that has not happened
FRESH = 2.5  # s for which an input counts as present: two missed fixes at 1 Hz


@record
class Observed(Record):
    # When each was last fused, on the filter's clock.
    map_motion_at: float  # position or velocity in map
    body_motion_at: float  # velocity or displacement in the body's frame
    position_at: float  # in map
    geodetic_at: float  # a position on the Earth
    geodetic_input: int
    fix_delay: float  # s by which the fixes have been found to be stamped late
    height_at: float
    turn_rate_at: float  # a yaw rate that is not the gyroscope's; zero for never
    turn_rate: float
    turn_state: int  # the first of two states on which that depends, or zero
    turn_slopes: tuple[float, float]  # its derivatives by them

    position_known: bool  # in map
    altitude_known: bool  # height in map, rather than its changes
    maps_differ: bool  # a localiser's map is not that of the fixes
    own_north: bool  # a localiser has set the heading, and its map need not point east
    placed: bool  # by the user
    heading_known: bool
    reversal_odds: float  # the log odds against its being backwards, or zero if that is ruled out
    true_heading: bool  # it has been measured from true north
    magnetic_heading: bool  # it has been measured from magnetic north
    compass_distrusted: bool  # motion has shown that to be wrong
    dead_reckoning: bool  # one velocity in the body's frame is all that measures motion
    unaided: bool  # nothing measures velocity, so `aiding.motion_prior` stands in
