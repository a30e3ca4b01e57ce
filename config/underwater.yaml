# A submersible, for eskf_node: IMU, Doppler log and depth sensor. A compass is used if it is
# published, and so is GNSS at the surface.
/**:
  ros__parameters:
    platform: generic
    twist:
      topic: dvl/twist  # its frame needs a transform, or twist.mounting_rpy and twist.lever_arm
    pressure:
      topic: pressure
      medium: water
