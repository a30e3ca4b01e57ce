# In place of imu_filter_madgwick, for eskf_node or complementary_node: read imu/data.
/**:
  ros__parameters:
    tf: none
    base_link_frame: imu_link  # your IMU's frame id, so that the output stays in its axes
    # mag.declination: 0.0     # rad east of true north; with no GNSS the place is not known
