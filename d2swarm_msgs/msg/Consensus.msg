# One ADMM round between two sliding windows: the sender's dual variables for all poses that they share.
uint16 sender
uint16 receiver
int64 session
int64 receiver_session
uint32 round
int64 oldest_keyframe  # of the sender's window
float64[7] pose_odom_link  # the link frame begins as the odom frame of the lower id
uint16[] owners  # the drone whose pose each is
int64[] keyframes
float32[] pose_link_imu  # the estimate plus its scaled dual variable
