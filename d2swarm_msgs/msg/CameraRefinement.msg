# The cameras' calibration as the estimator has refined it so far, from the one that the drone was started with.
float64[] pose_imu_cameras
float64[] lens_steps  # for each camera: the focal length's relative change; the centre's shift in focal lengths
float64 time_offset_s  # on top of the calibration's
float64 readout_s  # of a rolling shutter, from the top row to the bottom
