# mekf_node. It uses these figures exactly, so give it your sensors' own.
# These are the defaults, for a MEMS gyroscope and a small tracker; see also spacecraft.yaml.
/**:
  ros__parameters:
    imu:
      gyroscope_noise_density: 2.0e-4  # angle random walk, rad/s/sqrt(Hz)
      gyroscope_random_walk: 2.0e-5    # rate random walk, rad/s^2/sqrt(Hz)
    attitude:
      stddev: 1.0e-4  # rad; or three numbers, about the tracker's own axes
      # mounting_rpy: [0.0, 0.0, 0.0]  # the tracker in base_link, if /tf_static lacks it
