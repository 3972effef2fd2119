"""Drones as ROS 2 nodes: which to start, how to start them, and a player of recordings."""
