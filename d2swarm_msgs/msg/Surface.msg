# Points on every surface that this drone knows, its teammates' too, in its map frame.
int64 t_ns
float32[] points  # x, y, z, and grey from 0 to 255
