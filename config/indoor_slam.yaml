# A ground robot whose localiser (AMCL, slam_toolbox) publishes poses in map, for eskf_node.
# This node then owns both transforms: turn off the localiser's and the wheel driver's.
/**:
  ros__parameters:
    platform: wheeled
    two_d_mode: true  # Nav2's costmaps are flat
    tf: both
    publish_rate: 50.0
    pose:
      topic: pose  # slam_toolbox's name; AMCL's is amcl_pose
    mag:
      topic: ""  # steel and motors make a compass worse than none indoors
