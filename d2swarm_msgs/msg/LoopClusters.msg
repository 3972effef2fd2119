# Edges of the coarse pose graph, from one life of one drone. A cluster is a group of consistent loop edges.
uint16 sender
uint16 receiver  # 0 for all
int64 origin  # the first map id of the drone that holds the loop edges
uint32 after  # no change between this version and the last one here is left out
uint16[] slots  # a newer version replaces what a slot held
uint32[] versions
int64[] segments  # pairs, for the ends a and b
float64[] pose_odom_a
float64[] pose_odom_b
float64[] drifts  # pairs of upper triangles of 6x6 covariances
float64[] pose_a_b
float64[] covariances  # upper triangles
uint32[] clusters  # 0 empties the slot
uint32[] sizes  # of the cluster, for the edge that represents it; else 0
float64[] weights  # how many independent edges they are worth
