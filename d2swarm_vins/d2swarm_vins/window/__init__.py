"""The sliding window of one drone: the odometry of `admm`, and the start and bookkeeping of the filters."""
