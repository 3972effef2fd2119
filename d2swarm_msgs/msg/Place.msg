# A whole keyframe: the fields of PlaceSummary, then its features.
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
float64[] pose_imu_camera
float32 pixel_rad  # the angle of one pixel
uint8[] cameras
int16[] bearings  # x y z of a unit vector in its camera's frame, times 32767
uint8[] sizes  # a feature is 2^(size / 32) times as large as the finest
uint16[] inverse_depths  # 8192 / range in metres
uint8[] inverse_depth_sigmas  # 2^(value / 16) in the same unit; 255 where the depth is unknown
uint8[] descriptors  # 32 bytes each, shared equally among the extractor's dimensions
