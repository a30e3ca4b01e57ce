# eskf_node. These are the defaults, and suit most robots as they are.
# docs/parameters.md lists the rest.
/**:
  ros__parameters:
    platform: generic  # wheeled, for a vehicle that neither slides nor flies
    tf: both           # or map_to_odom, odom_to_base, none
    two_d_mode: false

    # Continuous-time densities, as in Kalibr; `kf_fusion calibrate imu` measures them.
    # They are a floor: the filter adds what vibration and its innovations call for.
    imu:
      gyroscope_noise_density: 2.0e-4      # rad/s/sqrt(Hz)
      gyroscope_random_walk: 2.0e-5        # rad/s^2/sqrt(Hz)
      accelerometer_noise_density: 2.0e-3  # m/s^2/sqrt(Hz)
      accelerometer_random_walk: 5.0e-4    # m/s^3/sqrt(Hz)

    gnss:
      stddev: 1.5  # m, for fixes that report no covariance
      # lever_arm: [0.0, 0.0, 0.0]  # the antenna in base_link, m, if /tf_static lacks it
