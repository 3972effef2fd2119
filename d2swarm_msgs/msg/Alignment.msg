# How a teammate's odom frame lies in the sender's.
uint16 sender
int64 session
uint16 teammate
int64 teammate_session
float64[7] pose_odom_teammate_odom
float64[36] covariance  # of a perturbation in the sender's odom frame, rotation first
float32 travelled_m
float32 teammate_travelled_m
