# Every localised teammate at the instant of one own frame.
int64 t_ns
uint16[] ids
float64[] pose_imu_teammate
float64[] covariances  # 6x6 each: rotation, then position, on the own IMU's axes
