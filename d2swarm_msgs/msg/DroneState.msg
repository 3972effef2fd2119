# A drone's odometry at one frame, for its teammates.
uint16 sender
int64 session
int64 t_ns
float32[7] pose_odom_imu
float32[3] velocity
float32[3] angular_velocity
float32[3] acceleration
float32 travelled_m
int64 map_id  # 0 without a map
float32[7] pose_map_odom
float32 map_sigma_m
