"""The ROS 2 host of components, with the sensor and output nodes, the player and launching.

Private: nothing here is public API. See docs/reference/api.md for what is.
"""
