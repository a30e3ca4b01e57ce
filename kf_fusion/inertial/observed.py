"""What is being measured, whichever input measures it. Shared logic asks here, not the sources."""

from __future__ import annotations

from kf_fusion.kernels import Record, record

NEVER = -1e9  # s; the time of something that has not happened
FRESH = 2.5  # s for which an input counts as present: two missed fixes at 1 Hz


@record
class Observed(Record):
    # When each was last fused, on the filter's clock.
    map_motion_at: float  # position or velocity in map
    body_motion_at: float  # velocity or displacement in the body's frame
    height_at: float

    position_known: bool  # in map
    placed: bool  # by the user
    heading_known: bool
    true_heading: bool  # it has been measured from true north
    magnetic_heading: bool  # it has been measured from magnetic north
    compass_distrusted: bool  # motion has shown that to be wrong
    unaided: bool  # nothing measures velocity, so `aiding.motion_prior` stands in
