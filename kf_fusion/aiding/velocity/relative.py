"""What a source of relative motion corrects in map is real motion, and so belongs in odom too."""

from __future__ import annotations

from typing import NamedTuple

from kf_fusion.aiding.shared import Aiding
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import Quat
from kf_fusion.geometry.vector import ZERO, Vec3, add_scaled, clip, horizontal, limited, sub, take
from kf_fusion.inertial.navigation import Navigation, owe_odom
from kf_fusion.inertial.observed import FRESH
from kf_fusion.inertial.state import POSITION, VELOCITY, attitude
from kf_fusion.jit.kernels import kernel


class Snapshot(NamedTuple):
    position: Vec3
    velocity: Vec3
    attitude: Quat


@kernel
def snapshot(nav: Navigation) -> Snapshot:
    return Snapshot(take(nav.x, POSITION), take(nav.x, VELOCITY), attitude(nav.x))


@kernel
def pass_to_odom(nav: Navigation, before: Snapshot, distance: float, angle: float) -> None:
    """Owe odom the correction since a snapshot, up to the size of the innovation behind it.

    Anything more revises the distant past, which odom has driven by and keeps.
    """
    shift = limited(sub(take(nav.x, POSITION), before.position), distance)
    # Odom integrates the velocity's correction over half a sample by itself.
    shift = add_scaled(shift, sub(take(nav.x, VELOCITY), before.velocity), -nav.period / 2)
    owe_odom(
        nav, shift, clip(quaternion.between(before.attitude, attitude(nav.x))[2], -angle, angle)
    )


@kernel
def is_map_aided(nav: Navigation) -> bool:
    """Tell whether fixes or poses correct the velocity, so that its integral is not for odom."""
    return nav.time - max(nav.observed.map_motion_at, nav.observed.position_at) < FRESH


@kernel
def steer_odom(aiding: Aiding, shortfall: Vec3) -> None:
    """Keep odom to one relative input, given how much further than the estimate that has gone."""
    nav = aiding.nav
    if nav.current_input <= aiding.reckoner or nav.time - aiding.reckoned_at > FRESH / 2:
        aiding.reckoner, aiding.reckoned_at = nav.current_input, nav.time
        owe_odom(nav, horizontal(shortfall) if is_map_aided(nav) else ZERO, 0.0)
