# Checked IMU samples, in SI units, with those marked that the accelerometer has clipped.
int64[] t_ns
float64[] gyro
float64[] accel
uint8[] clipped  # 1 or 0 for each sample; empty when none is clipped
