"""LiDAR place recognition: loop edges within a drone, between drones and to a saved map."""
