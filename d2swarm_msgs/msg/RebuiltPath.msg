# Further keyframes of a drone, rebuilt from its map packets.
uint16 drone
int64 session
int64[] keyframe_ids
float64[] pose_odom_imu
float64[] step_covariances  # 6x6 each, from the keyframe before; huge where there is none
