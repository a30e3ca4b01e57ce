"""The parameters, mountings and place, in the form that kernels read."""

from __future__ import annotations

import enum

from kf_fusion.geometry.earth import Site
from kf_fusion.geometry.quaternion import Quat
from kf_fusion.geometry.vector import Vec3
from kf_fusion.inertial.innovation_log import InnovationLog
from kf_fusion.jit.dispatch import Slots, viewer
from kf_fusion.jit.kernels import Record, record


class Pace(enum.IntEnum):
    """Whether an input's stamps can be the filter's clock while the IMU is silent."""

    NEVER = 0
    CARRIES_ON = enum.auto()  # once an IMU has started the filter
    STARTS = enum.auto()  # even on a robot with no IMU


@record
class Sensor(Record):
    """What every input has. A source with more puts this first in a record of its own."""

    index: int  # of the input
    role: int
    batched: bool  # it comes often, and is averaged rather than fused sample by sample
    carries: bool  # its source has a `carry`
    stamped_on_arrival: bool  # its drivers often stamp a sample late
    pace: int
    time_offset: float
    delay: float  # s by which the filter has found its stamps to be late, beyond that offset
    stddev: float  # of a sample that reports none
    mounting: Quat  # base_from_sensor
    arm: Vec3  # from the IMU to the sensor, in base axes


@record
class Settings(Record):
    """See `kf_fusion.parameters`. Filters work at the IMU's position, in the base frame's axes."""

    inputs: Slots
    gyroscope_noise_density: float
    gyroscope_random_walk: float
    accelerometer_noise_density: float
    accelerometer_random_walk: float
    max_delay: float
    tilt_time_constant: float
    heading_time_constant: float
    position_time_constant: float
    imu_to_base: Vec3
    imu_heading: int  # the input that is given the IMU's own heading, or zero
    first_stamp: int
    haste: float  # from 0 to 1: how far a node that is short of CPU narrows the bank's margin

    has_datum: bool  # the user has said where map is on the Earth
    datum_is_old: bool  # an earlier run has learnt it
    site: Site
    origin: Vec3  # of map, in ECEF
    altitude: float  # of that origin
    map_from_ecef: Quat
    map_yaw: float
    place: Vec3  # where `site` was worked out, in ECEF

    adaptive: bool
    wheeled: bool
    two_d_mode: bool
    uses_accelerometer: bool
    bridges_imu: bool  # the filter can carry on without one
    innovations: InnovationLog


sensor_of = viewer(Sensor)
