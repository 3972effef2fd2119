# Verified matches between one of this drone's recent keyframes and a teammate's.
int64 keyframe
uint16 teammate
int64 teammate_session
int64 teammate_keyframe
float64[7] pose_imu_teammate
float64[36] covariance
float64[] pose_teammate_camera
float64 teammate_sigma_rad
int64[] track_ids  # -1 where a match lies on no track
uint8[] cameras
float64[] bearings
float64[] inverse_depths
float64[] inverse_depth_sigmas
uint8[] teammate_cameras
float64[] teammate_bearings
float64[7] pose_odom_teammate_keyframe  # in the teammate's odom frame
