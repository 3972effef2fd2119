"""One drone's own LiDAR-inertial odometry."""
