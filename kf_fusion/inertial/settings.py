"""The parameters, mountings and place, in the form that kernels read."""

from __future__ import annotations

from kf_fusion.compiled import Array, Record, array, record
from kf_fusion.geometry.earth import Site
from kf_fusion.geometry.quaternion import Quat
from kf_fusion.geometry.vector import Vec3
from kf_fusion.inertial.sample import ROLES


@record
class Settings(Record):
    """See `kf_fusion.parameters`. Filters work at the IMU's position, in the base frame's axes."""

    gyroscope_noise_density: float
    gyroscope_random_walk: float
    accelerometer_noise_density: float
    accelerometer_random_walk: float
    gyroscope_scale: float
    accelerometer_scale: float
    hard_iron: Vec3
    soft_iron: Array = array(3, 3)
    fix_stddev: float
    velocity_stddev: float
    wheel_stddev: float
    attitude_stddev: Vec3
    time_offsets: Array = array(ROLES)
    max_delay: float
    tilt_time_constant: float
    heading_time_constant: float
    position_time_constant: float

    base_from_imu: Quat
    base_from_mag: Quat
    base_from_tracker: Quat
    imu_to_base: Vec3
    imu_to_antenna: Vec3

    site: Site
    origin: Vec3  # of map, in ECEF
    map_from_ecef: Quat
    map_yaw: float
    place: Vec3  # where `site` was worked out, in ECEF

    adaptive: bool
    wheeled: bool
    two_d_mode: bool
    gravity_removed: bool
    accept_unknown_status: bool
    uses_accelerometer: bool
