# The compact descriptor of a LiDAR place.
uint16 sender
int64 keyframe
int64 map_id  # as in MapFrame; 0 without a map
float64[7] pose_map_imu
float64[3] up  # against gravity, in the IMU frame. The shortest rotation that turns it onto z gives the level frame
float64[3] centre  # the mean of the points, in the IMU frame
float64 range_m  # their median distance
float64 cell_m
# Three bytes for each cell that holds an upright surface: x and y in the level frame, in quarters of a cell, with the
# centre at 128; then the direction of the surface's normal in degrees below 180, or 180 if it is not flat.
uint8[] outline
