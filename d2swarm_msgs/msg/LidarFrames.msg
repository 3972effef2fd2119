# How a LiDAR drone's odom frame lies to its newest keyframe, to the map, and to some of the teammates it has seen.
uint16 sender
int64 session
int64 keyframe_id
float32[7] pose_odom_keyframe
int64 map_id  # 0 without a map
float32[7] pose_map_odom
float32 map_sigma_m
uint16[] teammates
int64[] teammate_sessions
float32[] pose_odom_teammate_odom
float32[] covariance_roots  # 6x6 each: L, where L L^T is the covariance of a perturbation in the sender's odom frame
