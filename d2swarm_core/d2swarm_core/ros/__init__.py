"""The ROS 2 host of components. Only this package imports rclpy, and it needs d2swarm_msgs to be built.

Every message is sent and taken as CDR bytes: rclpy's own classes cost far more for each field.
"""
