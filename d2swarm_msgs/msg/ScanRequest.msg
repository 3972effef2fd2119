# Asks the receiver for the cloud of a LiDAR place that it has announced.
uint16 sender
uint16 receiver
int64 keyframe
