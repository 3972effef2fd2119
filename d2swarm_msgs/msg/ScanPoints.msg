# One LiDAR sweep in the frame of the LiDAR, not deskewed.
int64 t_ns  # of its last point
float32[] points
float32[] offsets_s
float32[] reflectivity
