# Checked IMU samples, in SI units.
int64[] t_ns
float64[] gyro
float64[] accel
