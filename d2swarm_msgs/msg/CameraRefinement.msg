# The cameras' calibration as the estimator has refined it so far, from the one that the drone was started with.
float64[] pose_imu_cameras
float64[] lens_steps  # four for each camera: relative change of focal length, centre's shift over that, distortion
float64 time_offset_s  # on top of the calibration's
float64 readout_s  # of a rolling shutter, from the top row to the bottom
