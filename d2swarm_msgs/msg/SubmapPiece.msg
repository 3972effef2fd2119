# Some of the surface of a finished submap, in the frame of the keyframe that it hangs on.
uint16 sender
int64 anchor  # that keyframe's id
uint16 piece
int16[] positions_cm
uint8[] greys
