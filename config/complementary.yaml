# complementary_node. These are the defaults; docs/parameters.md lists the rest.
/**:
  ros__parameters:
    tf: both  # or map_to_odom, odom_to_base, none

    # Seconds. A longer one trusts the IMU for longer against that reference.
    complementary:
      tilt_time_constant: 3.0      # against gravity
      heading_time_constant: 12.0  # against the compass
      position_time_constant: 1.5  # against GNSS

    # The gains are fixed, so these only set the published covariance of rate and acceleration.
    imu:
      gyroscope_noise_density: 2.0e-4      # rad/s/sqrt(Hz)
      accelerometer_noise_density: 2.0e-3  # m/s^2/sqrt(Hz)
