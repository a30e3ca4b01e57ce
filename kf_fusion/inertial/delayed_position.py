"""Where the body was a moment ago: three states that trail its position.

With only relative motion to go by, each small change of a scale or a bias revises the whole track,
and so shakes its far end by more the longer it is. Taking the delayed position's correction from
that of every place leaves the distant past alone, and keeps what an update says of the last
moments. Without it the error of a car's stereo odometry over a second doubles.
"""

from __future__ import annotations

from kf_fusion.geometry.vector import IDENTITY, XYZ, add_block, blend, put, smoothing, sub, take
from kf_fusion.inertial.error_states import ErrorState
from kf_fusion.inertial.navigation import Navigation, covariance, measured_in_map
from kf_fusion.inertial.observed import FRESH
from kf_fusion.inertial.operations import add_states
from kf_fusion.inertial.state import HEIGHT, POSITION
from kf_fusion.jit.kernels import Array, kernel
from kf_fusion.kalman import steps

_DELAY = 2.5  # s; about as long as an IMU is a match for odometry
DELAYED_POSITION = ErrorState("the position a moment ago", 1.0, size=3, clone_of=POSITION.start)


@kernel
def add_to(nav: Navigation) -> None:
    """Add them once relative motion is all there is, for until then they would only cost time."""
    if nav.delayed == 0 and nav.time > 0 and not measured_in_map(nav):
        nav.delayed = add_states(nav, DELAYED_POSITION)


@kernel
def carry(nav: Navigation, F: Array, restart: bool, settled: bool) -> None:
    """Draw it towards the present position, and write that into F. Keep only a settled past."""
    if nav.delayed == 0:
        return
    block = slice(nav.delayed, nav.delayed + 3)
    gain = 1.0 if restart or nav.delayed_at == 0 else smoothing(nav.time - nav.delayed_at, _DELAY)
    nav.delayed_at, nav.keeps_past = nav.time, settled
    put(nav.x, block, blend(take(nav.x, block), take(nav.x, POSITION), gain))
    G = F[block]
    add_block(G, XYZ, block, IDENTITY, -gain)
    add_block(G, XYZ, POSITION, IDENTITY, gain)
    steps.transform_rows(covariance(nav), nav.delayed, G)


@kernel
def keep_past(K: Array, nav: Navigation) -> None:
    """Take the delayed position's own gain from that of every place."""
    if not (nav.keeps_past and nav.time - nav.delayed_at < FRESH):
        return
    for axis in range(HEIGHT if nav.time - nav.observed.height_at < FRESH else POSITION.stop):
        common = take(K[nav.delayed + axis], XYZ)
        for i in range(nav.size):
            if i == axis or nav.originals[i] == axis + 1:
                put(K[i], XYZ, sub(take(K[i], XYZ), common))
