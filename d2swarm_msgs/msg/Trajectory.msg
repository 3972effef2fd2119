# All keyframes of one drone in the publishing drone's map.
uint16 drone
int64 map_id
int64[] keyframe_ids
float64[] pose_map_imu
