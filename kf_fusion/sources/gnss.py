"""GNSS position. The first good fix places map on the Earth."""

from __future__ import annotations

from kf_fusion.aiding import shared
from kf_fusion.aiding.models import Position
from kf_fusion.aiding.position import local_map, position_fix
from kf_fusion.aiding.position.position_fix import PositionFix
from kf_fusion.aiding.shared import Aiding
from kf_fusion.estimators.model import residual
from kf_fusion.faults.jump import Change, Jump, When
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.earth import ecef, ecef_from_enu
from kf_fusion.geometry.quaternion import about_vertical, multiply, rotate
from kf_fusion.geometry.vector import norm, put, scale, sub, take
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import Event, Health, count
from kf_fusion.inertial.navigation import variance_of
from kf_fusion.inertial.observed import lose_pose, note_frame, set_own_north
from kf_fusion.inertial.restarts import move_to_site
from kf_fusion.inertial.settings import Pace, Sensor, Settings
from kf_fusion.inertial.state import POSITION, YAW, attitude
from kf_fusion.jit.kernels import Array, Record, kernel, record
from kf_fusion.sources.screening import (
    NOT_MEASURED,
    OK,
    VERTICAL_DILUTION,
    put_in_map,
    usable_variances,
)
from kf_fusion.sources.source import Parameter, Source, noise

STATUS = 6
CURVATURE = slice(7, 10)  # once screened: the rotation from the datum's level frame to the fix's

_GREATEST_ALTITUDE = 1e5  # m
_LEAST_STDDEV = 0.005  # m
_STATUS_UNKNOWN = -2
_SITE_RADIUS = 5000.0  # m; declination and the meridian's direction hold to 0.1° within it


@record
class Config(Record):
    sensor: Sensor
    accept_unknown_status: bool
    height: float  # of the last fix that had an altitude, above the datum


@record
class Receiver(Record):
    fix: PositionFix
    status: float  # of the last fix


@kernel
def verdict(accept_unknown_status: bool, row: Array) -> Event:
    """Judge a fix without changing it."""
    latitude, longitude, _ = take(row, sample.VALUE)
    if row[STATUS] == _STATUS_UNKNOWN:
        if not accept_unknown_status:
            return Event.UNKNOWN_STATUS
    elif not row[STATUS] >= 0:
        return Event.NO_FIX
    if not (abs(latitude) <= 90 and abs(longitude) <= 360):
        return Event.INVALID
    if latitude == 0 and longitude == 0:  # what receivers send before they know
        return Event.NO_FIX
    east, north, _ = take(row, sample.VARIANCE)
    return Event.NOT_MEASURED if east >= NOT_MEASURED or north >= NOT_MEASURED else OK


@kernel
def has_altitude(row: Array) -> bool:
    altitude, variance = take(row, sample.VALUE)[2], take(row, sample.VARIANCE)[2]
    return abs(altitude) <= _GREATEST_ALTITUDE and not variance >= NOT_MEASURED


@kernel
def screen(config: Config, settings: Settings, health: Health, row: Array) -> Event:
    found, index = verdict(config.accept_unknown_status, row), config.sensor.index
    if found != OK:
        return found
    latitude, longitude, altitude = take(row, sample.VALUE)
    if norm(sub(ecef(latitude, longitude, 0.0), settings.place)) > _SITE_RADIUS:
        return Event.ELSEWHERE
    default = scale((1.0, 1.0, VERTICAL_DILUTION), config.sensor.stddev)
    east, north, up = usable_variances(health, index, row, default, _LEAST_STDDEV)
    if has_altitude(row):
        config.height = altitude - settings.altitude
    else:
        count(health, index, Event.NO_ALTITUDE)
        altitude, up = settings.altitude + config.height, 0.0
    position = rotate(
        settings.map_from_ecef, sub(ecef(latitude, longitude, altitude), settings.origin)
    )
    map_from_enu = multiply(settings.map_from_ecef, ecef_from_enu(latitude, longitude))
    put(row, CURVATURE, quaternion.between(about_vertical(-settings.map_yaw), map_from_enu))
    put_in_map(row, settings, position, (east, north, up))
    return OK


@kernel
def _leave_local_map(aiding: Aiding, settings: Settings, sensor: Sensor, row: Array) -> None:
    """At the first fix, what the filter has had from a localiser becomes a map of its own.

    It has one already if an earlier run placed it, and the fix may show that to be wrong.
    """
    nav, oriented = aiding.nav, aiding.nav.observed.heading_known
    variance, yaw_variance = variance_of(nav, POSITION.start), variance_of(nav, YAW)
    error = residual(Position(take(row, sample.VALUE), sensor.arm), nav.x)
    if local_map.is_as_expected(aiding.frame, settings, nav, error, row[sample.VARIANCE.start]):
        if aiding.frame.first == 0:
            local_map.begin_as_expected(aiding.frame, nav, settings)
    else:
        if aiding.frame.first == 0:
            local_map.begin(
                aiding.frame, nav, take(nav.x, POSITION), attitude(nav.x), variance, yaw_variance
            )
        lose_pose(nav.observed)
        shared.forget_course(aiding)
    aiding.frame.oriented, aiding.frame.unchecked = oriented, False
    set_own_north(nav.observed, False)


@kernel
def fuse(
    receiver: Receiver, config: Config, aiding: Aiding, settings: Settings, row: Array
) -> None:
    nav = aiding.nav
    move_to_site(nav, settings.site)
    if aiding.frame.unchecked or (nav.observed.localised and aiding.frame.first == 0):
        _leave_local_map(aiding, settings, config.sensor, row)
    aiding.curvature = take(row, CURVATURE)
    upgraded, receiver.status = row[STATUS] > receiver.status, float(row[STATUS])
    if position_fix.fuse(receiver.fix, config.sensor, aiding, settings, row, upgraded, 0):
        note_frame(nav.observed, True, nav.time)


# fmt: off
SOURCE = Source(
    topic="gps/fix",
    types=("sensor_msgs/msg/NavSatFix",),
    fields=("position", "position_variance", "status"),
    screen=screen,
    state=Receiver,
    fuse=fuse,
    config=Config,
    parameters=(
        noise("stddev", 1.5, "m", "Horizontal error of a fix that reports none; the vertical is twice it.", 300.0),
        Parameter("accept_unknown_status", bool, False, "", "Use fixes whose driver leaves the status at unknown (−2)."),
    ),
    mounting="lever_arm",
    stamped_on_arrival=True,
    pace=Pace.CARRIES_ON,
    jumps=(
        Jump("the fixes jumped", Change.OFFSET, 1e-2, 1.0, 1e7, lasts=10.0),
        Jump("the fixes ran away", Change.DRIFT, 2e-3, 1.0, 100.0, lasts=7.0, walk=0.02, when=When.ACCOMPANIED, drags=True),
        Jump("the fixes began to scatter", Change.SCATTER, 1e-3, 1.0, 1e7),
        Jump("the fixes stepped", Change.POSITION, 1e-2, 0.05, 0.3),
        Jump("the fixes moved for good", Change.POSE, 4e-4, 0.05, 1e7, Event.LOCK_OUT),
    ),
)
# fmt: on
