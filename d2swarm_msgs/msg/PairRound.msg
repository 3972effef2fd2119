# The outcome of one ADMM round of variable-baseline stereo.
uint16 sender
int64 t_ns
int64 sender_clock_ns  # t_ns as it was sent, which places the sender's keyframes in time
int64 session
int64 map_id  # 0 without a map
float64[7] pose_odom_map
float32[3] antenna  # in the sender's camera frame
uint16[] owners
int64[] keyframes
float32[] pose_map_camera  # the dual variables, as the poses that they pull towards
float32[] depths_m  # of the scene, which sets each pose's penalty
int64[] range_stamps  # the sender's newest ranges, on its clock
float32[] ranges_m
