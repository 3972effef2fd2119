# Ouster with ouster_ros. Without --calib, the LiDAR's pose in the IMU's frame is read from /tf_static.
format: 1
inputs:
  imu_topic: /ouster/imu
  lidar_topic: /ouster/points
