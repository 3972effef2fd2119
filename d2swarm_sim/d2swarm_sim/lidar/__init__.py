"""Simulated LiDAR swarms: a forest and a smooth corridor."""
