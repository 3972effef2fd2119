# TUM-VI bags. The calibration is the data set's Kalibr file: --calib camchain-imucam-imucalib.yaml
format: 1
inputs:
  imu_topic: /imu0
  camera_topics: [/cam0/image_raw, /cam1/image_raw]
