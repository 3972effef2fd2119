# A LiDAR drone's newest state, and the teammates that it has sighted since its last one.
uint16 sender
int64 session
int64 t_ns
float32[7] pose_odom_imu
float32[3] velocity  # in odom
float32[3] angular_velocity  # in the IMU frame
float32[3] acceleration  # in odom, without gravity
float32 drift_m2  # the variance that its position has gathered in this session
float32 doubt_m2  # the variance of its position while its LiDAR is degenerate; otherwise 0
uint8 hops  # 0 when its LiDAR fixes its pose; one more than the teammate that holds it; 255 when adrift
uint16[] sighted_ids
float32[] sightings  # for each: x y z in odom, seconds after t_ns, sigma in metres
