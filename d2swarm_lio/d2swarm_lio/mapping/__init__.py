"""The map of planes, and the registration of points to it."""
