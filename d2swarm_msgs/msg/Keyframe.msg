# A new keyframe, with the newest estimates of the few before it.
int64 id  # its stamp in nanoseconds, on its drone's clock
int64 session
float64[7] pose_odom_imu
float64[36] step_covariance  # of the pose relative to the previous keyframe, rotation first
int64[] recent_ids
float64[] recent_pose_odom_imu
int64[] track_ids  # -1 for a LiDAR point
float32[] points  # x y z in this keyframe's IMU frame
float64[] pose_imu_cameras  # at the instant of exposure, by the refined calibration; may be empty
