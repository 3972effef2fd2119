# The landmarks that a keyframe's tracks lie on, for teammates that see the same corners.
uint16 sender
int64 session
int64 keyframe
float32[7] pose_odom_imu
float32[7] pose_imu_camera  # of the first camera, from which all landmarks are given
float32 pixel_rad  # the angle of one pixel
float32 drift_m2  # the variance that its position has gathered in this session, on each axis
bool has_stereo  # whether its depths have a scale of their own
uint16[] track_ids  # their low bits
int16[] bearings  # x y z of a unit vector in the camera's frame, times 32767
uint16[] inverse_depths  # 8192 / range in metres
uint8[] depth_sigmas  # as a share of the range, times 1000
