# One exposure of every camera, 8-bit grey.
int64 t_ns
uint32[] shapes  # height and width of each; 0 for a missing image
uint8[] pixels  # one image after the other
