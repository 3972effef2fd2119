"""From what drivers send to what components are promised: finite SI values, rising stamps, synchronised images.

Both hosts use this package. ROS messages are read by their fields alone, so rosbags' and rclpy's both serve.
"""
