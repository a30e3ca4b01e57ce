# A multicopter or an aeroplane, for eskf_node: IMU, GNSS and a compass, which a hover needs.
/**:
  ros__parameters:
    platform: generic
    two_d_mode: false
    # Add mag.hard_iron and mag.soft_iron from `kf_fusion calibrate mag`.
