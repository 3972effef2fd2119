# What the sensor node has found out. The other nodes start anew when life or the clock offset changes.
int64 life  # changes at a reset
int64 clock_offset_ns  # the sensors' clock minus the nodes'; 0 unless they are far apart
string imu_topic
uint8[] rig  # a zip file of the calibration
