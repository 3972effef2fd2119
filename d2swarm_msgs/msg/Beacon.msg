# What a drone tells a ground station. It travels in a Packet on /swarm/beacons.
int64 t_ns  # of the pose, on the drone's clock; 0 if it has none
int64 map_id  # as in MapFrame; 0 without a map
float32[7] pose_map_imu
uint8 health  # 0 good, 1 degraded, 2 lost, 3 starting
string reason
uint8 heard  # teammates
uint8 localised
float32 cpu_cores
float32 sent_bytes_per_s
# A stretch of its path, at even steps in time, and a few of its loop edges. It sends all of both in turn.
int64 path_from_ns
int64 path_to_ns
float32 unit_m  # of path and edges, which are positions in the map, less the pose's
int16[] path  # x y z
uint8[] edge_slots  # an edge replaces the earlier one in its slot
int16[] edges  # x y z of one end, then of the other
