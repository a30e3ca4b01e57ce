# A wheeled robot under Nav2, for eskf_node: IMU, GNSS and, if there is any, wheel odometry.
# Turn off the wheel driver's own odom to base_link transform, or set tf: map_to_odom.
/**:
  ros__parameters:
    platform: wheeled
    two_d_mode: true  # Nav2's costmaps are flat
    tf: both
    publish_rate: 50.0
    # datum: [47.4, 8.5]  # fixes the map's origin from one run to the next
