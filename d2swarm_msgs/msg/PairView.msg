# A keyframe's image, small and without distortion: a pinhole's, with its axis through the middle.
uint16 sender
int64 keyframe
int64 t_ns
float64 focal_px
uint8[] jpeg
