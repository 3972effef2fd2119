# Livox Mid-360 with livox_ros_driver2. Both PointCloud2 and CustomMsg are read.
# The driver publishes no TF for its IMU, so also give --calib mid360.
format: 1
inputs:
  imu_topic: /livox/imu
  lidar_topic: /livox/lidar
  accel_unit: g
