# The distance between the two drones' antennas.
int64 t_ns
float64 distance_m
