# A compact keyframe: enough to tell whether the whole is worth asking for.
uint16 sender
uint16 receiver  # 0 for all
int64 session
int64 keyframe
int64 t_ns
int64 order  # a Lamport clock. Of two keyframes, the drone with the earlier one matches them
string extractor  # drones match only if theirs are equal
float64[7] pose_odom_imu
float32[3] focus  # the middle of what is seen, in the IMU frame
float32 range_m  # the median distance of what is seen
uint8[1024] signature  # the global descriptor, as bits
