"""Heading from the magnetometer. The update may move heading, never tilt."""

from __future__ import annotations

import math

from kf_fusion.aiding import field as magnetic
from kf_fusion.aiding.field import Field
from kf_fusion.aiding.lock_out import LockOut, locked_out
from kf_fusion.aiding.observation import Model, Observation, accepted, observe, record_outcome
from kf_fusion.compiled import Array, Record, kernel, record
from kf_fusion.geometry.quaternion import rotate, unrotate, wrap
from kf_fusion.geometry.vector import Vec3, dot, put
from kf_fusion.inertial.health import Event, count_many, report
from kf_fusion.inertial.navigation import Navigation, align
from kf_fusion.inertial.sample import Role
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import ATTITUDE, COMPASS_ERROR, attitude

_GATE = 16.0  # four sigma, for one component
# Errors of the field's direction, as densities in rad·√s.
_NOISE = 0.02  # the sensor's own, and the quick part of small disturbances
_TIMING = 0.006  # per rad/s: its filter's delay, and calibration errors swept through by turning
_DEVIATION = 0.25  # per relative deviation of strength and dip: heading is disturbed as much
_CHANGE = 0.05  # share of a change in strength and dip that is taken to have turned the field
_OWN_BLAME = 0.3  # after a lock-out, how much less likely it is the heading that is wrong


@record
class Compass(Record):
    field: Field
    lock: LockOut
    used_at: float
    in_use: bool
    distrusted: bool  # motion has shown its heading to be wrong


@kernel
def residual(x: Array, obs: Observation) -> Vec3:
    m = rotate(attitude(x), obs.value)
    return wrap(obs.north + x[COMPASS_ERROR] - math.atan2(m[1], m[0])), 0.0, 0.0


@kernel
def jacobian(x: Array, obs: Observation, H: Array) -> None:
    m = rotate(attitude(x), obs.value)
    dip = m[2] / (m[0] * m[0] + m[1] * m[1])
    put(H[0], ATTITUDE, (-m[0] * dip, -m[1] * dip, 1.0))
    H[0, COMPASS_ERROR] = -1.0


@kernel
def propose(
    compass: Compass, nav: Navigation, c: Settings, obs: Observation, at_rest: bool
) -> bool:
    field = compass.field
    if field.samples == 0:
        return False
    dt = min(max(nav.time - compass.used_at, 0.01), 1.0)
    compass.used_at = nav.time
    sound = magnetic.assess(field, dt, at_rest)
    if compass.distrusted or not sound:
        event = magnetic.rejection(compass.distrusted, nav.time)
        count_many(nav.health, Role.MAG, event, field.batch)
        return False
    steepness = magnetic.steepness(field) ** 2
    density = _NOISE**2
    if c.adaptive:
        density += _TIMING**2 * dot(nav.rate, nav.rate) + (_DEVIATION * field.deviation) ** 2
        nav.pending_noise[COMPASS_ERROR] += (_CHANGE * field.change) ** 2 * steepness
    variance = (density * steepness / dt, 0.0, 0.0)
    observe(obs, Model.COMPASS, unrotate(attitude(nav.x), field.mean), variance, _GATE)
    obs.north = nav.site.magnetic_north
    if not nav.heading_known:
        align(nav, residual(nav.x, obs)[0], 1.0)
    compass.in_use = True
    return True


@kernel
def conclude(compass: Compass, nav: Navigation, obs: Observation) -> None:
    record_outcome(nav, Role.MAG, obs, compass.field.batch)
    if locked_out(compass.lock, not accepted(obs), nav.time):
        report(nav.health, Role.MAG, Event.LOCK_OUT, abs(obs.innovation[0]))
        nav.pending_noise[COMPASS_ERROR] += obs.innovation[0] ** 2
        nav.pending_noise[ATTITUDE.stop - 1] += _OWN_BLAME * obs.innovation[0] ** 2
