"""Cameras in the LiDAR-inertial filter."""
