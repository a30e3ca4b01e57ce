"""Every measurement model behind one pair of functions. A new model adds a branch to each."""

from __future__ import annotations

from kf_fusion.aiding import compass, gnss, gnss_velocity, rest, star_tracker, wheel
from kf_fusion.aiding.observation import Model, Observation
from kf_fusion.compiled import Array, kernel
from kf_fusion.geometry.vector import Vec3


@kernel
def residual(x: Array, obs: Observation) -> Vec3:
    """Return z − h(x)."""
    if obs.model == Model.POSITION:
        return gnss.residual(x, obs)
    if obs.model == Model.VELOCITY:
        return gnss_velocity.residual(x, obs)
    if obs.model == Model.ZERO_RATE:
        return rest.residual(x, obs)
    if obs.model == Model.COMPASS:
        return compass.residual(x, obs)
    if obs.model == Model.WHEEL:
        return wheel.residual(x, obs)
    return star_tracker.residual(x, obs)


@kernel
def jacobian(x: Array, obs: Observation, H: Array) -> None:
    """Add ∂h/∂error to H, which is zero."""
    if obs.model == Model.POSITION:
        gnss.jacobian(x, obs, H)
    elif obs.model == Model.VELOCITY:
        gnss_velocity.jacobian(x, obs, H)
    elif obs.model == Model.ZERO_RATE:
        rest.jacobian(x, obs, H)
    elif obs.model == Model.COMPASS:
        compass.jacobian(x, obs, H)
    elif obs.model == Model.WHEEL:
        wheel.jacobian(x, obs, H)
    else:
        star_tracker.jacobian(x, obs, H)
