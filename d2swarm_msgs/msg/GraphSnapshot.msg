# One drone's pose graph, for graph.g2o. Edges name poses by their place in these arrays.
uint16[] drones
int64[] keyframe_ids
float64[] pose_map_imu
int64[] a
int64[] b
float64[] pose_a_b
float64[] information  # 6x6 for each edge, rotation first
