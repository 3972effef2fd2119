# Where the pose graph puts this drone's odom frame.
int64 session
int64 map_id  # equal on drones whose maps are merged
float64[7] pose_map_odom
float64 sigma_m
