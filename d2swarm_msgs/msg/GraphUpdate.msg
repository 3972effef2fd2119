# What one drone's pose graph tells another's. It repeats everything that is not yet acknowledged.
uint16 sender
uint16 receiver
int64 boot  # changes when the sender's graph starts afresh
int64 receiver_boot  # as the sender knows it; 0 if it does not
uint32 sequence  # 0 if there is nothing to acknowledge
uint32 acknowledged  # the newest sequence that the sender has received
uint8 stage  # 0 rotation initialisation, 1 poses
int64[] wanted_ids  # keyframes of the receiver that the sender's loop edges name

# Offers: keyframes of the sender that the receiver wanted.
int32[] offer_keys
int64[] offer_ids
int64[] offer_segments
int64[] offer_map_ids
float64[] offer_pose_map_imu
float64[] offer_pose_odom_imu
float64[] offer_drifts  # upper triangles of 6x6 covariances
float32[] offer_penalties  # for rotation and position

float64 penalty_scale  # the duals are for this multiple of the offered penalties
int32[] dual_keys  # of the sender's offers; negated for the receiver's
float32[] duals  # 9 each in stage 0, 6 in stage 1

int64[] merge_map_ids  # pairs: a map of the receiver, and the sender's map that it should join
float64[] merge_pose_new_old

float32[] wanted_variances  # for each of wanted_ids, those of the edge's rotation and position
int32[] released_keys  # of the receiver's offers, which the sender no longer needs
