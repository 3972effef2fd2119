# Where the leader wants the virtual stereo camera next.
uint16 sender
int64 t_ns
int64 map_id
float64[7] pose_map_centre  # level, with the leader on its right
float32 baseline_m
