# A drone's health, for its teammates. A drone that has always been in good health sends none.
uint16 sender
int64 session
int64 t_ns
uint8 state  # as in Health
float32 drift_rad  # what its odometry may have drifted by in this session, while its health was not good
float32 drift_m
