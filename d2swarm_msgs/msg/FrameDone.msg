# The estimator has taken in this frame or scan.
int64 t_ns
