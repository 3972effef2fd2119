# Where the sender's pose graph now puts its submaps.
uint16 sender
int64 map_id
int64[] anchors
float32[] pose_map_anchor
