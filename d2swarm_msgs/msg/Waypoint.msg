# A place and a heading in a drone's odom frame.
int64 t_ns
float64[3] position
float64 yaw
