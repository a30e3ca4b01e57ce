# A ground robot with wheel odometry and an IMU, indoors or in a simulator, for eskf_node.
# It publishes odom to base_link and leaves map to odom to AMCL or slam_toolbox.
# Turn off the wheel driver's own odom to base_link transform.
/**:
  ros__parameters:
    platform: wheeled
    two_d_mode: true  # Nav2's costmaps are flat
    tf: odom_to_base
    publish_rate: 50.0
    mag:
      topic: ""  # steel and motors make a compass worse than none indoors
