# For mekf_node: a fibre-optic gyroscope, and a star tracker that looks along its own z axis.
/**:
  ros__parameters:
    map_frame: inertial
    imu:
      gyroscope_noise_density: 3.2e-7  # rad/s/sqrt(Hz)
      gyroscope_random_walk: 3.2e-10   # rad/s^2/sqrt(Hz)
    attitude:
      stddev: [1.7e-5, 1.7e-5, 1.2e-4]  # rad; roll about the boresight is the noisiest
