# A measured pose between two keyframes.
uint16 drone_a
int64 keyframe_a
uint16 drone_b
int64 keyframe_b
float64[7] pose_a_b
float64[36] covariance  # of a perturbation in b's frame, rotation first
