"""LiDAR-inertial swarm odometry (Swarm-LIO2).

Private: nothing here is public API. See docs/reference/api.md for what is.
"""
