# DISC-VIO: two keyframes have features in common, and this is where the sender believes its own to be.
uint16 sender
uint16 receiver
int64 keyframe
int64 receiver_keyframe
float64[7] pose_imu_receiver  # between the two keyframes
float64[36] covariance
uint16 founder  # the drone that began the sender's swarm frame
int64 founded  # and the stamp at which it did
float64[7] pose_swarm_imu
float64[36] swarm_covariance
bool wants_answer
