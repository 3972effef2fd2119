# CEC-VIO: one keyframe of the sender's own filter, as linear operations on its errors.
uint16 sender
int64 session
uint32 number  # of the keyframe; its slot is this modulo the count of slots
float64[7] pose_odom_imu  # as published at this keyframe
int64[] keyframes  # of each slot; 0 while it is empty
float64[] pose_filter_imu  # of each slot, after the correction
float64[] first_positions
float64[225] transition  # of pose, velocity and biases, from the keyframe before
float64[225] noise
uint16[] columns  # residuals = H * errors[columns] + noise of unit variance
float32[] triangle  # H on and above its diagonal, row by row
float64[] residuals
float64[] correction  # what the sender then applied to its state
float64[] covariance  # its upper triangle after all this; empty unless asked for
uint16[] asks  # the drones whose covariance the sender lacks
