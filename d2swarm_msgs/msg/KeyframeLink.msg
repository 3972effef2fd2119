# CEC-VIO: what the features that two keyframes have in common say of the pose between them.
uint16 sender
int64 keyframe
uint16 teammate
int64 teammate_keyframe
float64[7] pose_imu_teammate
float64[36] covariance
