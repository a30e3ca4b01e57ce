"""A heading from east, as two GNSS antennas or an attitude and heading reference give it."""

from __future__ import annotations

from kf_fusion.aiding.heading import heading_fix
from kf_fusion.aiding.heading.heading_fix import HeadingFix
from kf_fusion.aiding.shared import Aiding
from kf_fusion.faults.jump import Change, Jump
from kf_fusion.geometry.quaternion import normalise, put_quaternion, take_quaternion
from kf_fusion.geometry.vector import put, take
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import Event, Health, count
from kf_fusion.inertial.settings import Sensor, Settings
from kf_fusion.jit.kernels import Array, kernel
from kf_fusion.sources.screening import OK, is_rotation, usable_angle_variance
from kf_fusion.sources.source import Source, noise

_LEAST_STDDEV = 0.001  # rad


@kernel
def screen(sensor: Sensor, settings: Settings, health: Health, row: Array) -> Event:
    q, (first, _, yaw) = (
        take_quaternion(row, sample.ORIENTATION),
        take(row, sample.ORIENTATION_VARIANCE),
    )
    if not is_rotation(q) or (first < 0 and q[2] == 0):  # −1 on a placeholder: no orientation
        return Event.INVALID
    if not yaw > 0:
        count(health, sensor.index, Event.NO_COVARIANCE if yaw == 0 else Event.BAD_COVARIANCE)
    variance = usable_angle_variance(yaw, sensor.stddev, _LEAST_STDDEV)
    put_quaternion(row, sample.ORIENTATION, normalise(q))
    put(row, sample.ORIENTATION_VARIANCE, (0.0, 0.0, variance))
    return OK if variance > 0 else Event.NOT_MEASURED


@kernel
def fuse(fix: HeadingFix, sensor: Sensor, aiding: Aiding, settings: Settings, row: Array) -> None:
    if aiding.nav.observed.own_north:
        count(aiding.nav.health, sensor.index, Event.UNUSED)
        return
    fix.deviation = heading_fix.deviation_states(fix.deviation, aiding.nav, settings)
    model = heading_fix.model_of(
        take_quaternion(row, sample.ORIENTATION),
        sensor.mounting,
        settings.map_yaw,
        0,
        fix.deviation,
    )
    variance = take(row, sample.ORIENTATION_VARIANCE)[2]
    heading_fix.fuse(fix, aiding, settings, model, variance, 1)


# fmt: off
SOURCE = Source(
    topic="",
    types=("sensor_msgs/msg/Imu", "geometry_msgs/msg/QuaternionStamped"),
    fields=("angular_velocity", "acceleration", "orientation", "orientation_variance"),  # as the IMU's
    screen=screen,
    state=HeadingFix,
    fuse=fuse,
    parameters=(noise("stddev", 0.03, "rad", "Error of a heading that reports none.", 3.0),),
    jumps=(
        Jump("the heading jumped", Change.OFFSET, 5e-2, 0.05, 4.0, lasts=5.0),
        Jump("the heading began to scatter", Change.SCATTER, 3e-3, 0.0, 4.0),
        Jump("the heading moved for good", Change.POSE, 1e-3, 0.0, 4.0, Event.LOCK_OUT),
    ),
)
# fmt: on
