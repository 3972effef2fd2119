# Whether the drone's odometry can be trusted, from t_ns until the next message.
int64 t_ns
uint8 state  # 0 good: fit to fly on; 1 degraded: it may not be; 2 lost: the pose is of no use
string cause  # a short tag, such as frozen_image; empty when good
string reason  # a sentence for the user
