# The measurements along a stretch of flight. With few landmarks, it is an MKCS-VIP packet.
int64 session
int64[] keyframe_ids
float64[] pose_odom_imu  # this and the next two are the odometry's, to start from
float32[] velocities
float32[6] bias  # gyro, then accelerometer

# Preintegrated IMU samples from each keyframe to the next, around that bias.
float32[] increments  # rotation vector, position, velocity
float32[] bias_jacobians  # 9x6 each
float32[] increment_roots  # lower triangles of the Cholesky factors of 9x9 covariances
float32[6] bias_walks  # densities

float64[] pose_imu_camera
float32[] mount_shifts  # for each keyframe, xi in Exp(xi) · pose_imu_camera: the time offset and the calibration then
float32[] sigmas_rad  # of a bearing in each camera
uint8[] seen  # 0 or 1, by landmark, then camera, then keyframe
int16[] bearings  # for each 1: x / (1 + z) and y / (1 + z) of a unit vector in the camera's frame, times 16384
