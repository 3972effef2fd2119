"""From the messages of LiDAR drivers to scans."""
