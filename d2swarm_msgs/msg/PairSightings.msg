# Where this drone's tracks are in a teammate's keyframe.
uint16 teammate
int64 keyframe
float64 focal_px
int64[] track_ids
float64[] bearings  # x y z of a unit vector in the teammate's camera
