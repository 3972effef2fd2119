# Livox Mid-360 with livox_ros_driver2. Set its xfer_format to 0: PointCloud2 costs far less CPU than CustomMsg.
# The driver publishes no TF for its IMU, so also give --calib mid360.
format: 1
inputs:
  imu_topic: /livox/imu
  lidar_topic: /livox/lidar
  accel_unit: g
