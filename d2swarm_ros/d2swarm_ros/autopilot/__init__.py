"""Odometry for the autopilot: estimates only, never a command. docs/reference/autopilot.md cites each convention.

Only `topics` needs ROS 2.
"""
