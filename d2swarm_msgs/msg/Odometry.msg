# The estimator's state at one frame or scan. Poses are x y z qx qy qz qw; matrices are row-major.
int64 t_ns
int64 session  # changes when the estimator restarts with a new odom frame
float64[7] pose_odom_imu
float64[3] velocity  # in odom
float64[3] angular_velocity  # in the IMU frame, without bias
float64[3] acceleration  # in odom, without gravity
float64[3] gyro_bias
float64[3] accel_bias
float64[36] covariance  # of the rotation about odom's axes, then of the position
float64[9] velocity_covariance
