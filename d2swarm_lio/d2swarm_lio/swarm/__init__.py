"""Finding teammates, and keeping their odom frames calibrated to this drone's."""
