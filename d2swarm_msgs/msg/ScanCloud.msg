# A sample of a LiDAR place's points, and the space that its LiDAR saw to be free.
uint16 sender
uint16 receiver
int64 keyframe
int16[] points_cm  # x y z in the IMU frame
# 32 rows of the angle from the IMU's z axis, by 64 columns of azimuth from -180 degrees. Space is free up to
# 0.1 m times 1.03^value in that direction.
uint8[2048] clearance
