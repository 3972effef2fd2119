# A stretch of flight as independent relative factors: an FS-VIP packet.
int64 session
int64[] keyframe_ids
float64[] pose_odom_imu  # only the steps between them are measurements
float32[] step_roots  # lower triangles of the Cholesky factors of 6x6 covariances, rotation first
uint8[] anchors  # for each landmark, the row of a keyframe that saw it
float32[] landmarks  # x y z in that keyframe's IMU frame
float32[] landmark_roots  # likewise, of 3x3 covariances
