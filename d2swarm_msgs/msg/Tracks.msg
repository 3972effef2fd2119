# The features of one frame, an entry for each sighting.
int64 t_ns
bool is_keyframe
int64[] ids
uint8[] cameras
float64[] bearings  # unit vectors, each in its camera's frame
