# EuRoC MAV bags. The calibration is in the data set's folder: --calib MH_01_easy
format: 1
inputs:
  imu_topic: /imu0
  camera_topics: [/cam0/image_raw, /cam1/image_raw]
